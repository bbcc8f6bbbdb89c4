"""Count matrices saved as tables, either way round, and the metadata of their cells."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pyarrow as pa

from chdp_core.data import Array
from chdp_core.errors import ChdpError, warn
from chdp_core.inputs.column import Column, Origin, trimmed
from chdp_core.inputs.delimited import open_body
from chdp_core.inputs.grid import is_number
from chdp_core.inputs.matrix import (
    Matrix,
    cell_frame,
    cell_key,
    stack_columns,
    stack_lines,
    unique_names,
)
from chdp_core.inputs.numbers import MISSING
from chdp_core.inputs.options import DataOptions
from chdp_core.inputs.table import Sheet, folded

NO_RESPONSE = (
    "With no response named, a table is read as a count matrix: name them with --response."
)

_CELL = re.compile(r"(?i:^cells?\b|^cell[-_ .]?(\d|id|name)|^barcode)|[ACGT]{10}")
_GENE = re.compile(r"(?i)^genes?\b|^gene[-_ .]?(\d|id|name|symbol)|^ens[a-z]*g\d|^symbol|^feature")


@attrs.frozen
class Clues:
    """What tells genes from cells and annotations.

    Attributes:
        columns: the annotations that are needed, which are therefore no genes.
        genes: the genes that are needed, if they are known.
        metadata: a table that names the cells.
    """

    columns: Collection[str]
    genes: Collection[str]
    metadata: Sheet | None

    def is_annotation(self, name: str) -> bool:
        return folded(name) in {"", "id", *map(folded, self.columns)}


def _name_columns(metadata: Sheet) -> Iterator[Array]:
    for column in (metadata.row_names, *metadata.columns):
        if column is not None:
            yield column.labels()


def _genes_in_rows(
    notes: Sheet, down: Sequence[str], across: Sequence[str], clues: Clues
) -> bool | None:
    """Whether ``down`` names genes and ``across`` cells; None if nothing shows it."""
    genes = set(clues.genes)
    cells = (
        [set(map(cell_key, names)) for names in _name_columns(clues.metadata)]
        if clues.metadata
        else []
    )
    corner = [column.name for column in notes.columns[:1]]

    def named(names: Sequence[str]) -> int:
        return max((len(each.intersection(map(cell_key, names))) for each in cells), default=0)

    def like(pattern: re.Pattern[str], names: Sequence[str]) -> bool:
        return sum(bool(pattern.search(name)) for name in names) > len(names) / 2

    leanings = (
        len(genes.intersection(down)) - len(genes.intersection(across)),
        -sum(bool(notes.find(name)) for name in clues.columns),
        named(across) - named(down),
        like(_GENE, corner) - like(_CELL, corner),
        like(_GENE, down) + like(_CELL, across) - like(_CELL, down) - like(_GENE, across),
        -(not down),
    )
    return next((leaning > 0 for leaning in leanings if leaning), None)


def _orient(
    notes: Sheet, values: Any, across: Sequence[str], options: DataOptions, clues: Clues
) -> tuple[Sheet, Matrix | None]:
    """``values`` has a row for each row of ``notes``, the other columns, and is named ``across``."""
    titles = notes.row_names or next(
        (
            each
            for each in notes.columns
            if folded(each.name) == "id" or not clues.is_annotation(each.name)
        ),
        None,
    )
    down = [] if titles is None else [name or "" for name in titles.labels()]
    if clues.genes and not options.response and set(clues.genes).isdisjoint([*down, *across]):
        return notes, None
    if not across:
        raise ChdpError(f"{notes.name} has no column of counts. {NO_RESPONSE}")
    in_rows = (
        options.genes_in == "rows"
        if options.genes_in
        else _genes_in_rows(notes, down, across, clues)
    )
    matrix = Matrix(
        notes.name, values, tuple(across), lambda: "" if options.response else NO_RESPONSE
    )
    if in_rows is None:
        matrix.require_counts()
        raise ChdpError(
            f"Nothing shows whether the genes of {notes.name} are its rows or its columns. Set "
            f"data.genes_in to 'rows' or 'columns'. {NO_RESPONSE}"
        )
    if not in_rows:
        unique = titles is not None and len(set(down)) == len(down)
        notes = attrs.evolve(notes, row_names=titles if unique else notes.row_names)
        return notes, attrs.evolve(matrix, genes=unique_names(across, notes.name))
    genes = unique_names(down or (f"gene_{row + 1}" for row in range(notes.length)), notes.name)
    cells = Sheet.from_frame(cell_frame(across), notes.name, options)
    return cells, attrs.evolve(matrix, values=values.T.tocsr(), genes=genes)


def counts_from_sheet(
    sheet: Sheet, options: DataOptions, clues: Clues
) -> tuple[Sheet, Matrix | None]:
    is_note = [clues.is_annotation(each.name) or each.holds_labels() for each in sheet.columns]
    counts = [each for each, note in zip(sheet.columns, is_note, strict=True) if not note]
    notes = attrs.evolve(sheet, columns=list(itertools.compress(sheet.columns, is_note)))
    values = stack_columns((each.numbers(f" {NO_RESPONSE}") for each in counts), sheet.length)
    return _orient(notes, values, [each.name for each in counts], options, clues)


def _is_text(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if cell.strip().lower() not in ("", *MISSING)]
    return sum(map(is_number, present)) < len(present) / 2


def read_count_text(path: Path, options: DataOptions, clues: Clues) -> tuple[Sheet, Matrix | None]:
    """Read a line at a time and keep only what is not zero, so that no dense copy exists."""
    with open_body(path, options, clues.columns) as body:
        names = [name.strip() for name in body.names]
        records = body.records(itertools.chain(body.head, body.file))
        records = (record for record in records if any(record[1]))
        head = list(itertools.islice(records, 20))
        if not head:
            raise ChdpError(f"{path.name} has no rows below its header.")
        noted = [
            index
            for index, name in enumerate(names)
            if clues.is_annotation(name)
            or (index == 0 and folded(name) in ("cell", "gene", "gene id", "cell id"))
            or _is_text([row[index] for _, row in head])
        ]
        across = [names[index] for index in sorted(set(range(len(names))) - set(noted))]
        origin = Origin(path.name, options, separator=body.separator)
        notes: list[list[str]] = []
        lines: list[int] = []

        def split(line: int, row: list[str]) -> tuple[Array, Array]:
            lines.append(line)
            notes.append([row.pop(index) for index in reversed(noted)][::-1])
            where = np.array([index for index, cell in enumerate(row) if cell != "0"], dtype=int)
            values = _numbers([row[index] for index in where], where, across, line, origin)
            return where[values != 0], values[values != 0]

        values = stack_lines(itertools.starmap(split, itertools.chain(head, records)), len(across))
    origin.lines = np.array(lines)
    origin.texts = [trimmed(pa.array(cells, pa.string())) for cells in zip(*notes, strict=True)]
    columns = [
        Column(names[index], text, origin) for index, text in zip(noted, origin.texts, strict=True)
    ]
    row_names = columns.pop(0) if noted[:1] == [0] and not names[0] else None
    return _orient(Sheet(path.name, len(lines), columns, row_names), values, across, options, clues)


def _numbers(
    cells: list[str], where: Array, across: Sequence[str], line: int, origin: Origin
) -> Array:
    """One line's cells; only a line with an unusual spelling takes the way that knows them all."""
    if not origin.options.missing and origin.options.decimal != ",":
        with suppress(ValueError):
            return np.array(cells, dtype=float)

    def read(cells: list[str], name: str) -> Array:
        text = trimmed(pa.array(cells, pa.string()))
        return Column(
            name,
            text,
            _LineOrigin(
                f"line {line} of {origin.name}", origin.options, separator=origin.separator
            ),
        ).numbers()

    try:
        return read(cells, "")
    except ChdpError:  # Again, one by one, to name the column.
        return np.concatenate(
            [read([cell], across[i]) for cell, i in zip(cells, where, strict=True)]
        )


class _LineOrigin(Origin):
    def place(self, row: int) -> str:
        return self.name


def with_metadata(cells: Sheet, metadata: Sheet, group: str) -> Sheet:
    """Add the metadata's columns, matching cells by whichever of its columns names the most.

    Where several files share one table, a cell may be called "<group>_<name>" there, or a column
    may hold ``group``, the name of the cell's file.
    """
    if cells.row_names is None:
        if cells.length != metadata.length:
            raise ChdpError(
                f"The {cells.length} cells of {cells.name} have no names, so {metadata.name} must "
                f"list them in order, but it has {metadata.length} rows."
            )
        return attrs.evolve(metadata.beside(cells.columns), name=cells.name)
    names, columns = cells.row_names.labels(), list(_name_columns(metadata))
    own = next((each == group for each in columns if np.any(each == group)), None)
    spellings = [
        [cell_key(prefix + (name or "")) for name in names] for prefix in (f"{group}_", "")
    ]
    keyed = [[cell_key(name) for name in column] for column in columns]
    keys, listed = max(
        itertools.product(spellings, keyed), key=lambda pair: len(set(pair[0]) & set(pair[1]))
    )
    wanted, counts = set(keys) - {""}, Counter(listed)
    repeats = own is not None and any(counts[key] > 1 for key in wanted)
    index: dict[str, int] = {}
    for row, key in enumerate(listed):
        if (
            key in wanted
            and not (repeats and own is not None and not own[row])
            and index.setdefault(key, row) != row
        ):
            raise ChdpError(
                f"{metadata.name} has more than one row for the cell {names[keys.index(key)]!r}. "
                "With a file per group, give data.metadata as a list of as many tables."
            )
    rows = np.array([index.get(key, -1) for key in keys])
    absent = names[rows < 0]
    if not index:
        raise ChdpError(
            f"No column of {metadata.name} names the cells of {cells.name}, such as {absent[0]!r}."
        )
    if len(absent):
        warn(
            f"{len(absent):,} cell(s) of {cells.name}, such as {absent[0]!r}, are not in {metadata.name}."
        )
    added = attrs.evolve(cells, columns=[column.take(rows) for column in metadata.columns])
    return attrs.evolve(added.beside(cells.columns), name=f"{cells.name} or {metadata.name}")
