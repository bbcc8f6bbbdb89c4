"""Files and objects, turned into rows. These are also the names of ``chdp_core.reading``."""

from chdp_core import suggestion, warn
from chdp_plugins.readers.matrix import Matrix
from chdp_plugins.readers.requests import Reader, Request
from chdp_plugins.readers.tables.column import Column, folded
from chdp_plugins.readers.tables.formats import unpacked
from chdp_plugins.readers.tables.sheets import Sheet
from chdp_plugins.readers.tables.text import open_bytes, open_text

__all__ = [
    "Column",
    "Matrix",
    "Reader",
    "Request",
    "Sheet",
    "folded",
    "open_bytes",
    "open_text",
    "suggestion",
    "unpacked",
    "warn",
]
