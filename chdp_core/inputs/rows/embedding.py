"""The picture of its rows that an input brings along."""

import re
from contextlib import suppress

import numpy as np

from chdp_core.data import Array
from chdp_core.errors import ChdpError, diverted
from chdp_core.inputs.columns.table import Table

# In order of preference.
_METHODS = {"UMAP": r"umap", "t-SNE": r"t[-_.]?sne"}


def find_embedding(table: Table) -> dict[str, Array]:
    """Two columns such as UMAP_1 and UMAP_2. Nothing rests on them, so faulty ones are skipped."""
    for method, pattern in _METHODS.items():
        for name in table.names:
            if re.fullmatch(rf"(?i)(x_)?{pattern}[-_. ]?1", name) and f"{name[:-1]}2" in table:
                with suppress(ChdpError), diverted():
                    axes = {f"{method} {k}": table.numbers(f"{name[:-1]}{k}") for k in (1, 2)}
                    if all(np.isfinite(axis).any() for axis in axes.values()):
                        return axes
    return {}
