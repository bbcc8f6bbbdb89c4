"""Joining ``data.metadata`` to the rows. It may have a line for each row, group or file.

Rows are matched by the key columns that both tables have, or by their own names: whichever matches
more. Failing that, by their group or their file. Position is the last resort.
"""

import difflib
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, warn
from chdp_core.errors import first_few
from chdp_plugins.readers.file_lines import by_file
from chdp_plugins.readers.tables.column import Column
from chdp_plugins.readers.tables.sheets import Sheet, Sheets

# A barcode, and what tools put around it: a sample's name before, "-1" or "_2" after.
_AFFIXED = re.compile(r"(.*?)([ACGT]{8,})(.*)")
Keys = list[tuple[Column, Column]]  # Each of the rows' columns, with the metadata's.
_SEARCHED = 20_000  # Names among which the nearest is sought; more would take seconds.


def cell_key(name: str | None) -> str:
    """A cell's name as it survives R, which turns the hyphen of a barcode into a dot."""
    return re.sub(r"[-. ]", ".", name or "")


def naming_columns(metadata: Sheet) -> list[Array]:
    """The labels of each column that could name the cells."""
    return [column.labels() for column in metadata.all_columns]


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


def _lines_of(ours: Sequence[Array], theirs: Sequence[Array]) -> Array | None:
    """Each row's line, by some columns of labels; −1 for none. None if two lines are alike."""
    lines = pd.DataFrame(dict(enumerate(theirs))).dropna(how="all").fillna("")
    if lines.duplicated().any():
        return None
    rows = pd.MultiIndex.from_frame(pd.DataFrame(dict(enumerate(ours))).fillna(""))
    return np.append(lines.index, -1)[pd.MultiIndex.from_frame(lines).get_indexer(rows)]


def _keys(table: Sheet, metadata: Sheet) -> Keys:
    """The columns that both have, but for those of fractions, which may be rounded apart."""
    pairs = [(own, each) for each in metadata.columns if each.name for own in table.find(each.name)]
    return [pair for pair in pairs if not any(map(_has_fractions, pair))]


def _has_fractions(column: Column) -> bool:
    numbers = pd.to_numeric(pd.unique(column.labels())[:_SEARCHED], errors="coerce")
    return bool(np.any(numbers % 1 > 0))


def _names_of_rows(sheet: Sheet) -> Iterator[tuple[str, Array]]:
    """The columns of text in which no two rows are alike."""
    for column in (each for each in sheet.columns if each.holds_labels()):
        if pd.Index(labels := column.labels()).is_unique:
            yield column.name, labels


def _by_value(table: Sheet, metadata: Sheet, group: str | None) -> Array | None:
    """By a column of the metadata that lists the groups, or the rows, under another heading."""
    is_grouped = group and Sheets([table]).has_all(group)
    grouped = [(group, Sheets([table]).labels(group or ""))] if is_grouped else []
    for name, labels in itertools.chain(grouped, _names_of_rows(table)):
        found = (_lines_of([labels], [each]) for each in naming_columns(metadata))
        good = [rows for rows in found if rows is not None and np.mean(rows >= 0) > 0.5]
        if any(not np.array_equal(rows, good[0]) for rows in good):
            raise ChdpError(
                f"Several columns of {metadata.name} could be {name!r} of {table.name}. Give the "
                "right one that heading."
            )
        if good:
            return good[0]
    return None


def _varies_within(column: Column, lines: Array) -> bool:
    values = pd.Series(column.labels()[lines >= 0])
    return bool(values.groupby(lines[lines >= 0]).nunique().gt(1).any())


def _keyed(table: Sheet, metadata: Sheet, group: str | None) -> tuple[Keys, Array | None]:
    """The key columns, and each row's line.

    A sample sheet needs only the group's columns, and any that vary within a group.
    """

    def lines(chosen: Keys) -> Array | None:
        ours, theirs = ([pair[side].labels() for pair in chosen] for side in (0, 1))
        return _lines_of(ours, theirs) if chosen else None

    keys = _keys(table, metadata)
    chosen = _of_group(table, keys, group)
    if (rows := lines(chosen)) is None:
        return keys, lines(keys)
    chosen += [pair for pair in keys if _varies_within(pair[0], rows)]
    return chosen, lines(chosen)


def _of_group(table: Sheet, keys: Keys, group: str | None) -> Keys:
    """The keys that make up the group, if all its columns are keys."""
    parts = Sheets([table]).parts(group or "")
    own = [pair for pair in keys if any(pair[0] in table.find(name) for name in parts)]
    return own if len(own) == len(parts) else []


def _beside(table: Sheet, metadata: Sheet, rows: Array, keys: Keys) -> Sheet:
    """The metadata overrules a column of the rows, unless it is a key or varies within a line."""
    own, added = [each for each, _ in keys], []
    for theirs in (each for each in metadata.columns if all(each is not k for _, k in keys)):
        added.append(theirs.take(rows))
        for ours in table.find(theirs.name)[:1]:
            if _varies_within(ours, rows):
                own.append(ours)
                if ours.name == theirs.name:
                    added.pop()
                    warn(
                        f"{ours.name!r} of {metadata.name} is not used, since that of {table.name} "
                        "varies among the rows of one line. To use both, rename one."
                    )
            elif (keys or metadata.length < table.length) and not _has_fractions(ours):
                for row in np.flatnonzero((rows >= 0) & (ours.labels() != added[-1].labels()))[:1]:
                    warn(f"{metadata.name} overrules {ours.name!r}, first in {ours.place(row)}.")
    joined = attrs.evolve(table, name=f"{table.name} or {metadata.name}", columns=[*own, *added])
    return joined.beside(table.columns)


def _by_name(table: Sheet, metadata: Sheet, label: str) -> Array | None:
    if table.row_names is None:
        return None
    names = list(table.row_names.labels())
    rows = _rows_of(names, metadata, label)
    if np.all(rows < 0) and (respelled := _respelled(names, metadata)):
        warn(
            f"The cells of {table.name} are matched to {metadata.name} by their barcodes alone, "
            f"since only one of the two adds something to them. The first is {names[0]!r}."
        )
        return _rows_of(respelled, metadata, label)
    return rows


def _matched(rows: Array | None) -> int:
    return 0 if rows is None else int(np.sum(rows >= 0))


def _by_position(table: Sheet, metadata: Sheet, keys: Keys) -> Array:
    if table.length != metadata.length:
        repeats = f"Some of its lines have the same {first_few(own.name for own, _ in keys)}. "
        raise ChdpError(
            f"Nothing matches {metadata.name} to {table.name}. {repeats if keys else ''}It needs a "
            "column that names each file, or key columns that both have. Or it must list the "
            f"{table.length} rows in order, but it has {metadata.length} rows."
        )
    ours, others = (next(_names_of_rows(each), None) for each in (table, metadata))
    if ours and others and not keys:
        text = (
            f"{table.name} names its rows in {ours[0]!r} ({ours[1][0]!r}) and {metadata.name} in "
            f"{others[0]!r} ({others[1][0]!r}), but the names differ."
        )
        listed = [*map(cell_key, others[1][:_SEARCHED])]
        if difflib.get_close_matches(cell_key(ours[1][0]).lower(), map(str.lower, listed), 1, 0.5):
            raise ChdpError(f"{text} Spell them alike, or take one out to join them by position.")
        warn(f"{text} They are joined by position.")
    for own, theirs in keys:
        for row in np.flatnonzero(own.labels() != theirs.labels())[:1]:
            raise ChdpError(
                f"{table.name} and {metadata.name} are not in the same order: they differ on "
                f"{own.name!r} in {own.place(row)}. Give both a column that names each row."
            )
    return np.arange(table.length)


def with_metadata(
    table: Sheet, metadata: Sheet, path: Path | None, label: str, group: str | None, *, whole: bool
) -> Sheet:
    """The rows of the file called ``label``, with the metadata's columns before their own.

    Unless they are the ``whole`` of it, it is no error that the metadata has none of them.
    """
    keys, keyed = _keyed(table, metadata, group)
    rows = keyed
    if _matched(keyed) < table.length or metadata.length >= table.length:
        with suppress(*[ChdpError] * (_matched(keyed) > 0)):
            rows = max(_by_name(table, metadata, label), keyed, key=_matched)
    ways = {"the rows' names": rows, first_few(own.name for own, _ in keys): keyed}
    are_numbers = not (_of_group(table, keys, group) or any(own.holds_labels() for own, _ in keys))
    if rows is keyed and are_numbers and 0 < _matched(keyed) < table.length:
        # A measurement may share a heading by chance, as a cytometer's time does with a sheet's.
        ways["the files' names"] = own_line = by_file(table, metadata, path, label, whole)
        rows = keyed if own_line is None else own_line
    if not _matched(rows):
        ways["a column with the same labels"] = other = _by_value(table, metadata, group)
        if other is None:
            ways["the files' names"] = other = by_file(table, metadata, path, label, whole)
        rows = next((each for each in (other, rows, keyed) if each is not None), None)
    if rows is None:
        if metadata.of_files and not keys and table.length != metadata.length:
            raise ChdpError(
                f"{metadata.name} does not have exactly one line for {path}, and no key columns "
                "that both have. Give it one line, or a column that names each row."
            )
        rows = ways["position"] = _by_position(table, metadata, keys)
    for column in metadata.columns[:1]:
        column.origin.facts.append(f"joined by {[way for way in ways if ways[way] is rows][-1]}")
    if len(absent := np.flatnonzero(rows < 0)):
        by = [own for own, _ in keys] if rows is keyed else [table.row_names]
        by = by if by[0] else table.find(Sheets([table]).parts(group or "")[0])
        name = ", ".join(str(each.labels()[absent[0]]) for each in by if each)
        name = name or f"row {absent[0] + 1}"
        noun = "cell(s)" if table.row_names else "row(s)"
        rows_are = f"{len(absent):,} {noun} of {table.name}, such as {name!r}, are"
        if whole and len(absent) == len(rows):
            raise ChdpError(
                f"All {rows_are} in no column of {metadata.name}. {_nearest(name, metadata)}"
            )
        warn(f"{rows_are} not in {metadata.name}.")
    return _beside(table, metadata, rows, keys if rows is keyed else [])
