"""Joining a table of cell metadata to the cells of a matrix."""

import difflib
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence

import attrs
import numpy as np

from chdp_core import Array, ChdpError, warn
from chdp_plugins.readers.tables.sheets import Sheet

# A barcode, and what tools put around it: a sample's name before, "-1" or "_2" after.
_AFFIXED = re.compile(r"(.*?)([ACGT]{8,})(.*)")
_SEARCHED = 20_000  # Names among which the nearest is sought; more would take seconds.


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


def _by_barcode(names: Iterable[str | None]) -> dict[str, set[tuple[str, str]]]:
    """What comes before and after each barcode in these names."""
    found: dict[str, set[tuple[str, str]]] = {}
    for match in filter(None, (_AFFIXED.fullmatch(cell_key(name)) for name in names)):
        found.setdefault(match[2], set()).add((match[1], match[3]))
    return found


def _respelled(names: Sequence[str], metadata: Sheet) -> list[str] | None:
    """The names as the metadata has them, if one side merely adds the same affixes to them all.

    Barcodes recur between samples, so "-1" is not "-2", and a few shared ones prove nothing.
    """
    ours = _by_barcode(names)
    for theirs in map(_by_barcode, naming_columns(metadata)):
        shared = ours.keys() & theirs.keys()
        if len(shared) <= min(len(ours), len(theirs)) / 2:
            continue
        old = set.union(*ours.values())
        new = set.union(*(theirs[barcode] for barcode in shared))
        if len(old) == len(new) == 1:
            (before, after), (start, end) = old.pop(), new.pop()
            short, long = sorted((f"{before}\n{after}", f"{start}\n{end}"), key=len)
            if short in long:
                bare = (cell_key(name).removeprefix(before).removesuffix(after) for name in names)
                return [start + name + end for name in bare]
    return None


def _nearest(name: str | None, metadata: Sheet) -> str:
    """A sentence that shows the metadata's name that is most like ``name``, if one is."""
    known = [each for column in naming_columns(metadata) for each in column if each]
    barcode = next(iter(_by_barcode([name])), name or "")
    alike = [each for each in known if barcode.casefold() in each.casefold()]
    nearest = alike or difflib.get_close_matches(name or "", known[:_SEARCHED], n=1)
    if not nearest:
        return "Give it a column of the cells' names."
    return f"The nearest name there is {nearest[0]!r}. Name the cells alike in both."


def with_metadata(cells: Sheet, metadata: Sheet, file: str, *, whole: bool = True) -> Sheet:
    """The cells of the file called ``file``, with the metadata's columns before their own.

    Unless they are the ``whole`` of it, it is no error that the metadata has none of them.
    """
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
    if np.all(rows < 0) and (respelled := _respelled(list(names), metadata)):
        rows = _rows_of(respelled, metadata, file)
        warn(
            f"The cells of {cells.name} are matched to {metadata.name} by their barcodes alone, "
            f"since only one of the two adds something to them. The first is {names[0]!r}."
        )
    absent = names[rows < 0]
    if len(absent):
        cells_are = f"{len(absent):,} cell(s) of {cells.name}, such as {absent[0]!r}, are"
        if whole and len(absent) == len(names):
            hint = _nearest(absent[0], metadata)
            raise ChdpError(f"All {cells_are} in no column of {metadata.name}. {hint}")
        warn(f"{cells_are} not in {metadata.name}.")
    added = attrs.evolve(cells, name=both, columns=[each.take(rows) for each in metadata.columns])
    return added.beside(cells.columns)
