"""Count matrices saved as tables, either way round."""

import itertools
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pyarrow as pa

from chdp_core.data import Array
from chdp_core.errors import ChdpError
from chdp_core.inputs.column import Column, Origin, trimmed
from chdp_core.inputs.delimited import open_body
from chdp_core.inputs.grid import ends_in_totals, is_number
from chdp_core.inputs.matrix import Matrix, cell_frame, stack_columns, stack_lines, unique_names
from chdp_core.inputs.metadata import cell_key, naming_columns
from chdp_core.inputs.numbers import MISSING
from chdp_core.inputs.options import DataOptions
from chdp_core.inputs.table import Sheet, folded

_HINT = "With no response named, a table is read as a count matrix; else name it with --response."
_CELL = re.compile(r"(?i:^cells?\b|^cell[-_ .]?(\d|id|name)|^barcode)|[ACGT]{10}")
_GENE = re.compile(r"(?i)^genes?\b|^gene[-_ .]?(\d|id|name|symbol)|^ens[a-z]*g\d|^symbol|^feature")
# Headings of columns that may hold whole numbers and yet are never a gene's or a cell's counts.
_TITLES = ("id", "cell", "cell id", "gene", "gene id", "geneid")
_NOTES = (
    "",
    "group",
    "batch",
    "sample",
    "label",
    "cluster",
    "truth",
    "chr",
    "start",
    "end",
    "length",
)


@attrs.frozen(slots=False)
class Clues:
    """What tells genes from cells and annotations.

    Attributes:
        columns: the annotations that are needed, which are therefore no genes.
        genes: the genes that are needed, if they are known.
        metadata: a table that names the cells.
    """

    columns: Collection[str]
    genes: Collection[str] = ()
    metadata: Sheet | None = None

    @cached_property
    def _notes(self) -> set[str]:
        return {*_TITLES, *_NOTES, *map(folded, self.columns)}

    def is_annotation(self, name: str) -> bool:
        return folded(name) in self._notes


def _genes_in_rows(
    notes: Sheet, down: Sequence[str], across: Sequence[str], clues: Clues
) -> bool | None:
    """Whether ``down`` names genes and ``across`` cells; None if nothing shows it."""
    genes, corner = set(clues.genes), [column.name for column in notes.columns[:1]]
    listings = naming_columns(clues.metadata) if clues.metadata else []
    cells = [set(map(cell_key, names)) for names in listings]

    def listed(names: Sequence[str]) -> int:
        return max((len(each.intersection(map(cell_key, names))) for each in cells), default=0)

    def like(pattern: re.Pattern[str], names: Sequence[str]) -> bool:
        return sum(bool(pattern.search(name)) for name in names) > len(names) / 2

    leanings = (  # The strongest evidence comes first.
        len(genes.intersection(down)) - len(genes.intersection(across)),
        -sum(bool(notes.find(name)) for name in clues.columns),
        listed(across) - listed(down),
        like(_GENE, corner) - like(_CELL, corner),
        like(_GENE, down) + like(_CELL, across) - like(_CELL, down) - like(_GENE, across),
    )
    return next((leaning > 0 for leaning in leanings if leaning), None)


def _row_titles(notes: Sheet, clues: Clues) -> Column | None:
    """The column that names the rows."""
    free = (
        c for c in notes.columns if folded(c.name) in _TITLES or not clues.is_annotation(c.name)
    )
    return notes.row_names or next(free, None)


def _orient(
    notes: Sheet, values: Any, across: Sequence[str], options: DataOptions, clues: Clues
) -> tuple[Sheet, Matrix | None]:
    """The cells and their matrix, from a table's ``values`` and the ``notes`` beside them."""
    titles = _row_titles(notes, clues)
    down = [] if titles is None else [name or "" for name in titles.labels()]
    strangers = clues.genes and set(clues.genes).isdisjoint([*down, *across])
    if strangers and not options.response and (clues.columns or not across):
        return notes, None  # New rows without their counts.
    if not across:
        raise ChdpError(f"{notes.name} has no column of counts. {_HINT}")
    matrix = Matrix(notes.name, values, tuple(across), lambda: "" if options.response else _HINT)
    in_rows = _genes_in_rows(notes, down, across, clues)
    if options.genes_in:
        in_rows = options.genes_in == "rows"
    if in_rows is None:
        matrix.require_counts()
        raise ChdpError(
            f"Nothing shows whether the genes of {notes.name} are its rows or its columns. Set "
            f"data.genes_in to 'rows' or 'columns'. {_HINT}"
        )
    if not in_rows:
        if len(set(down)) == notes.length:
            notes = attrs.evolve(notes, row_names=titles)
        return notes, attrs.evolve(matrix, genes=unique_names(across, notes.name))
    numbered = enumerate(down or [""] * notes.length, 1)
    genes = unique_names((name or f"gene_{number}" for number, name in numbered), notes.name)
    cells = Sheet.from_frame(cell_frame(across), notes.name, options)
    return cells, attrs.evolve(matrix, values=values.T.tocsr(), genes=genes)


def counts_from_sheet(
    sheet: Sheet, options: DataOptions, clues: Clues
) -> tuple[Sheet, Matrix | None]:
    notes = {
        each for each in sheet.columns if clues.is_annotation(each.name) or each.holds_labels()
    }
    counts = [each for each in sheet.columns if each not in notes]
    values = stack_columns((each.numbers(f" {_HINT}") for each in counts), sheet.length)
    sheet = attrs.evolve(sheet, columns=[each for each in sheet.columns if each in notes])
    return _orient(sheet, values, [each.name for each in counts], options, clues)


class _Line(Origin):
    """The origin of cells that lie side by side on one line."""

    def place(self, row: int) -> str:
        return self.name


def _line_numbers(cells: list[str], names: Array, line: int, origin: Origin) -> Array:
    """Only a line with an unusual spelling takes the slow way, which knows them all."""
    options = origin.options
    if not options.missing and options.decimal != ",":
        with suppress(ValueError):
            return np.array(cells, dtype=float)
    if origin.separator != ";":  # Counts have no decimals, so a comma groups thousands.
        options = attrs.evolve(options, decimal=options.decimal or ".")
    place = _Line(f"line {line} of {origin.name}", options, separator=origin.separator)

    def read(cells: list[str], name: str) -> Array:
        return Column(name, trimmed(pa.array(cells, pa.string())), place).numbers()

    try:
        return read(cells, "")
    except ChdpError:  # Again, one by one, to name the column.
        return np.concatenate([read([cell], name) for cell, name in zip(cells, names, strict=True)])


def _is_text(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if cell.strip().lower() not in ("", *MISSING)]
    return sum(map(is_number, present)) < len(present) / 2


def read_count_text(path: Path, options: DataOptions, clues: Clues) -> tuple[Sheet, Matrix | None]:
    """Read a line at a time and keep only what is not zero, so that no dense copy exists."""
    with open_body(path, options, clues.columns) as body:
        names = [name.strip() for name in body.names]
        lines = body.records(itertools.chain(body.head, body.file))
        records = ((line, row) for line, row in lines if any(map(str.strip, row)))
        head = list(itertools.islice(records, 20))
        if not head:
            raise ChdpError(f"{path.name} has no rows below its header.")
        noted = [
            index
            for index, name in enumerate(names)
            if clues.is_annotation(name) or _is_text([row[index] for _, row in head])
        ]
        across = np.delete(np.array(names, dtype=object), noted)
        origin = Origin(path.name, options, separator=body.separator)
        notes: dict[int, list[str]] = {}

        def split(line: int, row: list[str]) -> tuple[Array, Array]:
            notes[line] = [row.pop(index) for index in reversed(noted)][::-1]
            where = [index for index, cell in enumerate(row) if cell != "0"]
            values = _line_numbers([row[index] for index in where], across[where], line, origin)
            return np.array(where)[values != 0], values[values != 0]

        values = stack_lines(itertools.starmap(split, itertools.chain(head, records)), len(across))
    origin.lines = np.array(list(notes))
    texts = [trimmed(pa.array(cells, pa.string())) for cells in zip(*notes.values(), strict=True)]
    if ends_in_totals(texts, origin.lines, origin.lines > 0, path.name):
        values, texts = values[:-1], [text[:-1] for text in texts]
    origin.texts = texts
    columns = [Column(names[index], text, origin) for index, text in zip(noted, texts, strict=True)]
    columns = [each for each in columns if each.name or each.stored.null_count < len(each.stored)]
    row_names = columns.pop(0) if columns and not columns[0].name else None
    sheet = Sheet(path.name, values.shape[0], columns, row_names)
    return _orient(sheet, values, list(across), options, clues)
