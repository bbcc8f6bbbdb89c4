"""CSV, TSV and their kin."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import attrs
import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from chdp_core import Array, ChdpError, warn
from chdp_core.recipe.options import DataOptions
from chdp_plugins.readers.matrix import Matrix, stack_columns, stack_lines
from chdp_plugins.readers.tables import headers
from chdp_plugins.readers.tables.column import Column, Origin, trimmed
from chdp_plugins.readers.tables.numbers import MISSING, is_number
from chdp_plugins.readers.tables.sheets import Sheet
from chdp_plugins.readers.tables.stacked import heading
from chdp_plugins.readers.tables.text import CHUNK, open_text

_SEPARATORS = "\t;|,"  # On a tie the comma loses, since it may be a decimal one.
_COMMENT = ("#", "```")


def _reader(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _detect_separator(head: Sequence[str]) -> str:
    declared = headers.DECLARED.fullmatch(head[0])
    if declared:
        return declared[1]
    lines = [line for line in head if line.strip()]
    if "," not in lines[0] and all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in lines[1:]):
        return ";" if len(lines) > 1 else ","  # One column, perhaps with decimal commas.
    lines = [line for line in lines if not line.startswith(("# ", "% ", "// "))] or lines
    shapes = {each: headers.usual_width(_reader(lines, each)) for each in _SEPARATORS + " "}
    rows = {each: count if width > 1 else 0 for each, (width, count) in shapes.items()}
    best = max(_SEPARATORS, key=lambda each: rows[each] * (1 if each == "," else 1.25))
    if rows[best] <= len(lines) / 2 and rows[" "] > max(rows[best], len(lines) / 2):
        return " "
    return best if rows[best] else ","


@attrs.frozen
class Body:
    """An open file below its header, which ends on line ``start``.

    Attributes:
        names: the header, with "" first if it has no field for R's row names.
        head: the next lines, which have been read from ``file`` already.
        origin: for its columns.
    """

    path: Path
    names: list[str]
    separator: str
    start: int
    head: list[str]
    file: IO[str]
    origin: Origin

    def records(self, lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
        """Each row that is not blank, as its line and as many fields as there are names."""
        reader, width, short = _reader(lines, self.separator), len(self.names), []
        end = self.start
        for row in reader:
            line, end = end + 1, self.start + reader.line_num
            if line in (self.origin.options.skip or ()):
                continue
            if end > line and any(
                "\n" in cell
                and cell.count(self.separator) >= (end - line) * max(width - 1, 1)
                and (width > 3 or end - line > 1)
                for cell in row
            ):
                raise ChdpError(f"A quote on line {line} of {self.path.name} is never closed.")
            if len(row) != width:
                if not "".join(row).strip() or row[0].startswith(_COMMENT):
                    continue
                if "".join(row[width:]).strip():
                    model = f"the header on line {self.start}" if self.start else "the usual line"
                    raise ChdpError(
                        f"Line {line} of {self.path.name} has {len(row)} fields, but {model} "
                        f"has {width}. Quote any value that holds "
                        f"{self.separator!r}, or set data.separator or data.header."
                    )
                if any(self.names[len(row) :]):
                    short.append(line)
                row = row[:width] + [""] * (width - len(row))
            yield line, row
        if short:
            warn(
                f"{len(short)} line(s) of {self.path.name}, first line {short[0]}, have fewer "
                "fields than the header. The last columns are taken to be missing there. If it "
                "is the header that has a field too many, correct it: the names may be shifted."
            )


@contextmanager
def open_body(path: Path, options: DataOptions, wanted: Collection[str]) -> Iterator[Body]:
    with open_text(path, options.encoding) as file:
        skipped = max(headers.first_line(options), 1) - 1
        head: list[str] = []
        size = 0
        for line in itertools.islice(file, skipped, skipped + headers.HEAD):
            head.append("\n" if skipped + len(head) + 1 in (options.skip or ()) else line)
            if (size := size + len(line)) > CHUNK // 8 and len(head) > 20:
                break
        if not re.search(r"[^\s,;]", "".join(head)):
            raise ChdpError(f"{path} is empty{' from data.header on' if skipped else ''}.")
        try:
            separator = options.separator or _detect_separator(head)
            reader = _reader(head, separator)
            rows, ends = zip(*((row, reader.line_num) for row in reader), strict=True)
            lines = ["".join(head[start:end]) for start, end in itertools.pairwise((0, *ends))]
            top = headers.Top(path.name, lines, rows, separator)
            origin = Origin(path.name, options, separator=separator)
            if options.header is False:
                above, names = top.no_header()
            else:
                above, names = top.header(wanted, first=bool(options.header))
                starts = [skipped + 1 + each for each in (0, *ends[:-1])]
                found = heading(rows, starts, above - 1, names, options, path.name)
                above, names, origin.aliases = found.rows.stop, found.names, found.aliases
                origin.facts = [found.fact, f"separator {separator!r}"]
            end = ends[above - 1] if above else 0
            yield Body(path, names, separator, skipped + end, head[end:], file, origin)
        except csv.Error as error:
            raise ChdpError(
                f"Cannot split {path} into fields; is a quote never closed? ({error})"
            ) from None


def _read_regular(raw: io.BytesIO, body: Body) -> tuple[list[Any], Array] | None:
    """The fast way, for a file in which each line is blank or one whole row."""
    if body.separator == " " or any(f'{body.separator} "' in line for line in body.head):
        return None
    fields, content = [str(index) for index in range(len(body.names))], raw.getvalue()
    blank: list[int] = []

    def skip_if_blank(row: Any) -> str:
        blank.append(row.number - 1)
        return "error" if row.text.strip(f" \t{body.separator}") else "skip"

    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(column_names=fields, use_threads=False, block_size=CHUNK),
            arrow_csv.ParseOptions(
                delimiter=body.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=skip_if_blank,
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(fields, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    lines = content.count(b"\n") + (not content.endswith(b"\n"))
    if len(table) + len(blank) != lines:
        return None
    return table.columns, body.start + 1 + np.delete(np.arange(lines), blank)


def _read_irregular(raw: io.BytesIO, body: Body) -> tuple[list[Any], Array]:
    raw.seek(0)
    records = body.records(io.TextIOWrapper(raw, "utf-8"))
    chunks: list[list[Any]] = [[] for _ in body.names]
    lines: list[int] = []
    while batch := list(itertools.islice(records, 1 + 200_000 // len(chunks))):
        lines += [line for line, _ in batch]
        for column, cells in zip(chunks, zip(*(row for _, row in batch), strict=True), strict=True):
            column.append(pa.array(cells, pa.string()))
    return [pa.chunked_array(column, pa.string()) for column in chunks], np.array(lines)


def read_delimited(path: Path, options: DataOptions, wanted: Collection[str]) -> Sheet:
    with open_body(path, options, wanted) as body, io.BytesIO() as raw:
        for chunk in itertools.chain(body.head, iter(partial(body.file.read, CHUNK), "")):
            raw.write(chunk.encode())
        texts, lines = _read_regular(raw, body) or _read_irregular(raw, body)
    return headers.sheet_from_text(body.names, texts, lines, body.origin)


def split_sheet(sheet: Sheet, is_note: Callable[[str], bool], advice: str) -> tuple[Sheet, Matrix]:
    noted = {each for each in sheet.columns if is_note(each.name) or each.holds_labels()}
    others = [each for each in sheet.columns if each not in noted]
    values = stack_columns((each.numbers(f" {advice}") for each in others), sheet.length)
    notes = attrs.evolve(sheet, columns=[each for each in sheet.columns if each in noted])
    return notes, Matrix(values, tuple(each.name for each in others), name=sheet.name)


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


def split_text(body: Body, is_note: Callable[[str], bool]) -> tuple[Sheet, Matrix]:
    """Read a line at a time and keep only what is not zero, so that no dense copy exists."""
    names = [name.strip() for name in body.names]
    lines = body.records(itertools.chain(body.head, body.file))
    records = ((line, row) for line, row in lines if any(map(str.strip, row)))
    head = list(itertools.islice(records, 20))
    if not head:
        raise ChdpError(f"{body.path.name} has no rows below its header.")
    noted = [
        index
        for index, name in enumerate(names)
        if is_note(name) or _is_text([row[index] for _, row in head])
    ]
    across = np.delete(np.array(names, dtype=object), noted)
    origin = body.origin
    notes: dict[int, list[str]] = {}

    def split(line: int, row: list[str]) -> tuple[Array, Array]:
        notes[line] = [row.pop(index) for index in reversed(noted)][::-1]
        where = [index for index, cell in enumerate(row) if cell != "0"]
        values = _line_numbers([row[index] for index in where], across[where], line, origin)
        return np.array(where)[values != 0], values[values != 0]

    values = stack_lines(itertools.starmap(split, itertools.chain(head, records)), len(across))
    origin.lines = np.array(list(notes))
    texts = [trimmed(pa.array(cells, pa.string())) for cells in zip(*notes.values(), strict=True)]
    if headers.ends_in_totals(texts, origin.lines, origin.lines > 0, body.path.name):
        values, texts = values[:-1], [text[:-1] for text in texts]
    origin.texts = texts
    columns = [Column(names[index], text, origin) for index, text in zip(noted, texts, strict=True)]
    columns = [each for each in columns if each.name or each.stored.null_count < len(each.stored)]
    row_names = columns.pop(0) if columns and not columns[0].name else None
    sheet = Sheet(body.path.name, values.shape[0], columns, row_names)
    return sheet, Matrix(values, tuple(across), name=sheet.name)
