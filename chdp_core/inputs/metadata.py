"""Joining a table of cell metadata to the cells of a matrix."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence

import attrs
import numpy as np

from chdp_core.data import Array
from chdp_core.errors import ChdpError, warn
from chdp_core.inputs.table import Sheet


def cell_key(name: str | None) -> str:
    """A cell's name as it survives R, which turns the hyphen of a barcode into a dot."""
    return re.sub(r"[-. ]", ".", name or "")


def naming_columns(metadata: Sheet) -> list[Array]:
    """The labels of each column that could name the cells."""
    return [column.labels() for column in (metadata.row_names, *metadata.columns) if column]


def _rows_of(names: Sequence[str], metadata: Sheet, file: str) -> Array:
    """Each cell's row in the metadata, by whichever column names the most; -1 if it has none.

    Where several files share one table, a cell may be called "<file>_<name>" there, or a column
    may hold the name of each cell's file.
    """
    columns = naming_columns(metadata)
    spellings = [[cell_key(f"{prefix}{name}") for name in names] for prefix in (f"{file}_", "")]
    listings = [[cell_key(name) for name in column] for column in columns]
    keys, listed = max(
        itertools.product(spellings, listings), key=lambda pair: len(set(pair[0]) & set(pair[1]))
    )
    wanted = set(keys)
    rows = [row for row, key in enumerate(listed) if key in wanted]
    own = next((column == file for column in columns if np.any(column == file)), None)
    if own is not None and len({listed[row] for row in rows}) < len(rows):
        rows = [row for row in rows if own[row]]
    for key, count in Counter(listed[row] for row in rows).items():
        if count > 1:
            raise ChdpError(
                f"{metadata.name} has {count} rows for the cell {names[keys.index(key)]!r}. With "
                "a file per group, give data.metadata as a list of as many tables."
            )
    index = {listed[row]: row for row in rows}
    return np.array([index.get(key, -1) for key in keys])


def with_metadata(cells: Sheet, metadata: Sheet, file: str) -> Sheet:
    """The cells of the file called ``file``, with the metadata's columns before their own."""
    both = f"{cells.name} or {metadata.name}"
    if cells.row_names is None:
        if cells.length != metadata.length:
            raise ChdpError(
                f"The {cells.length} cells of {cells.name} have no names, so {metadata.name} must "
                f"list them in order, but it has {metadata.length} rows."
            )
        return attrs.evolve(metadata.beside(cells.columns), name=both)
    names = cells.row_names.labels()
    rows = _rows_of(list(names), metadata, file)
    absent = names[rows < 0]
    if len(absent):
        cells_are = f"{len(absent):,} cell(s) of {cells.name}, such as {absent[0]!r}, are"
        if len(absent) == len(names):
            raise ChdpError(f"All {cells_are} in no column of {metadata.name}.")
        warn(f"{cells_are} not in {metadata.name}.")
    added = attrs.evolve(cells, name=both, columns=[each.take(rows) for each in metadata.columns])
    return added.beside(cells.columns)
