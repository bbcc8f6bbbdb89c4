"""Workbooks: a sheet's values, and what its merged cells and formulas say of them."""

import datetime
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Self
from xml.etree.ElementTree import iterparse

import attrs
import numpy as np
import pyarrow as pa

from chdp_core import Array, ChdpError, suggestion, warn
from chdp_core.recipe.options import DataOptions
from chdp_plugins.readers.tables import headers
from chdp_plugins.readers.tables.column import UNSAVED_REMEDY, Origin, cell_text
from chdp_plugins.readers.tables.formats import is_xlsx, needs
from chdp_plugins.readers.tables.sheets import Sheet
from chdp_plugins.readers.tables.stacked import heading

Cell = tuple[int, int]  # A row and a column, from 0.


def _awaits_calculation(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
        return any(b'fullCalcOnLoad="1"' in archive.read(name) for name in books)


def _sums_up(formula: str, row: int, column: int) -> bool:
    """Whether a formula takes a range of the cells above it. Here both count from 1."""
    from openpyxl.utils import get_column_letter

    letter = get_column_letter(column)
    ends = re.findall(rf"(?<![!\w]){letter}\d+:{letter}(\d+)", formula.replace("$", ""))
    is_table_footer = bool(re.match(r"SUBTOTAL\(\d+,\w*\[", formula))
    return is_table_footer or any(int(end) < row for end in ends)


@attrs.frozen
class Markup:
    """One sheet's markup.

    Attributes:
        merged: the rows and the columns of each merged range.
        unsaved: the formulas that have no saved value.
        totals: the rows with a formula that sums up its own column, and no typed number.
    """

    merged: list[tuple[range, range]]
    unsaved: list[Cell]
    totals: set[int]

    @classmethod
    def of(cls, sheet: Any, path: Path) -> Self:
        """From the sheet's XML, since openpyxl gives neither while it streams the values."""
        from openpyxl.utils import coordinate_to_tuple, range_boundaries

        merged, totals, typed = [], set(), set()
        results: dict[Cell, str] = {}
        row, column = 1, 0  # Needed because a cell may leave out its address.
        with sheet._get_source() as source:  # noqa: SLF001  (openpyxl has no other way to it)
            for _, element in iterparse(source):
                tag = element.tag.rpartition("}")[2]
                if tag == "c":
                    address = element.get("r")
                    row, column = coordinate_to_tuple(address) if address else (row, column + 1)
                    formula = element.findtext("{*}f")
                    if formula and _sums_up(formula, row, column):
                        totals.add(row - 1)
                    if formula is None and element.get("t", "n") == "n" and len(element):
                        typed.add(row - 1)
                    # A formula whose type is text has been run, even if it gave "".
                    if formula is not None and element.get("t") != "str":
                        results[row - 1, column - 1] = element.findtext("{*}v", "")
                elif tag == "row":
                    row, column = int(float(element.get("r", row))) + 1, 0
                    element.clear()
                elif tag == "mergeCell":
                    left, top, right, bottom = range_boundaries(element.get("ref"))
                    merged.append((range(top - 1, bottom), range(left - 1, right)))
        # XlsxWriter saves 0 for every formula, and asks Excel to calculate on opening.
        zeros = set(results.values()) == {"0"} and _awaits_calculation(path)
        unsaved = [cell for cell, result in results.items() if zeros or not result]
        return cls(merged, unsaved, totals - typed)

    def apply(self, rows: list[list[Any]]) -> None:
        """Pad the rows, empty the unsaved formulas, and repeat each merged value downwards.

        A row that is only the lower half of merged cells stays empty.
        """
        width = max(map(len, rows), default=0)
        for cells in rows:
            cells.extend([None] * (width - len(cells)))
        for row, column in self.unsaved:
            rows[row][column] = None
        for down, across in self.merged:
            for cells in rows[down.start + 1 : down.stop] if across[0] < width else ():
                if any(value is not None for value in cells):
                    cells[across[0]] = rows[down[0]][across[0]]


_DAY_ZERO = datetime.datetime(1899, 12, 31)  # Excel counts days from here.


def _rows(sheet: Any) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()  # Some writers state a wrong size.
    return sheet.iter_rows(values_only=True)


def _as_text(rows: Iterable[Sequence[Any]]) -> list[list[str]]:
    return [[cell_text(value) for value in row] for row in rows]


def _choose(
    visible: Mapping[str, bool],
    rows: Callable[[str], Iterable[Sequence[Any]]],
    path: Path,
    choice: str | int | None,
    wanted: Collection[str],
) -> str:
    """The sheet asked for, or else the first with the most wanted names, or else the fullest."""
    titles = list(visible)
    if choice is not None:
        for keys in (titles, [title.casefold() for title in titles], map(str, itertools.count(1))):
            for key, title in zip(keys, titles, strict=False):
                if key in (str(choice), str(choice).casefold()):
                    return title
        raise ChdpError(f"{path} has no sheet {choice!r}. {suggestion(str(choice), titles)}")

    def merit(title: str) -> int:
        head = _as_text(itertools.islice(rows(title), headers.HEAD))
        if wanted:
            return max((headers.names_found(row, wanted) for row in head), default=0)
        return sum(bool(cell) for row in head for cell in row)

    merits = {title: merit(title) for title in [*filter(visible.get, titles)] or titles}
    best, *rivals = [sheet for sheet in merits if merits[sheet] == max(merits.values())]
    if rivals and merits[best]:
        warn(
            f"Only the sheet {best!r} of {path.name} is read, though {rivals[0]!r} "
            "would serve too. Set data.sheet to choose."
        )
    return best


def _grid(
    path: Path, options: DataOptions, wanted: Collection[str]
) -> tuple[list[list[Any]], Markup]:
    import openpyxl

    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions.
        try:
            with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
                visible = {each.title: each.sheet_state == "visible" for each in book.worksheets}
                title = _choose(visible, lambda t: _rows(book[t]), path, options.sheet, wanted)
                sheet = book[title]
                return [list(row) for row in _rows(sheet)], Markup.of(sheet, path)
        except (ChdpError, Warning):
            raise
        except Exception as error:  # Whatever the ZIP and XML parsers beneath it raise.
            raise ChdpError(f"Cannot read {path} as an Excel workbook: {error!r}.") from None


def _other_grid(
    path: Path, options: DataOptions, wanted: Collection[str]
) -> tuple[list[list[Any]], Markup]:
    """Of .xls, .xlsb and .ods. calamine gives values and merged cells, but nothing of formulas."""
    calamine = needs("python_calamine", path.name, "chdp-framework[tables]")
    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        shown = calamine.SheetVisibleEnum.Visible
        visible = {each.name: each.visible == shown for each in book.sheets_metadata}

        def rows(title: str) -> list[list[Any]]:
            sheet = book.get_sheet_by_name(title, load_merged_cells=False)
            cells = sheet.to_python(skip_empty_area=False)
            return [[None if value == "" else value for value in row] for row in cells]

        title = _choose(visible, rows, path, options.sheet, wanted)
        corners: Sequence[Any] = ()
        with suppress(calamine.MergedCellsNotSupported):  # As in .ods.
            corners = book.get_sheet_by_name(title, load_merged_cells=True).merged_cell_ranges or ()
        merged = [(range(a[0], b[0] + 1), range(a[1], b[1] + 1)) for a, b in corners]
        return rows(title), Markup(merged, [], set())
    except calamine.CalamineError as error:
        raise ChdpError(
            f"Cannot read {path} as a workbook ({error}). Save it as .xlsx, with no password."
        ) from None


def _with_durations(column: Sequence[Any]) -> Sequence[Any]:
    """In a column formatted as times of day, 26:00 comes as two o'clock on 1 January 1900."""
    if datetime.time not in map(type, column):
        return column
    return [
        each - _DAY_ZERO if isinstance(each, datetime.datetime) and each.year == 1900 else each
        for each in column
    ]


def _unsaved(
    markup: Markup, rows: list[list[Any]], names: list[str], header: int, path: Path
) -> dict[str, list[int]]:
    """By column, the lines of the formulas with no saved value. Warns of rows with nothing else."""
    lines: dict[str, list[int]] = {}
    lost = set()
    for row, column in markup.unsaved:
        if header < row < len(rows) and names[column]:
            lines.setdefault(names[column], []).append(row + 1)
            if all(value is None for value in rows[row]):
                lost.add(row + 1)
    if lost:
        warn(
            f"{len(lost):,} line(s) of {path.name}, first line {min(lost)}, hold only formulas "
            f"with no saved value, and are left out. If they are data: {UNSAVED_REMEDY}"
        )
    return lines


def _drop_totals(markup: Markup, rows: list[list[Any]], path: Path) -> None:
    """End the table at a row that sums up a column, if no other numbers follow it."""
    end = len(rows)
    for row in reversed(range(len(rows))):
        if row in markup.totals and any(value is not None for value in rows[row]):
            end = row
        elif {int, float}.intersection(map(type, rows[row])):
            if end < len(rows):
                warn(f"From line {end + 1} on, {path.name} is left out as totals of its columns.")
            del rows[end:]
            return


def _place_wide_names(markup: Markup, rows: list[list[Any]], header: int) -> list[tuple[str, str]]:
    """Move a name merged sideways to its first column with values. Gives those with several."""
    doubts = []
    for down, across in markup.merged:
        if header in down and len(across) > 1:
            top, below = rows[header], rows[header + 1 :]
            span = range(len(top))[across.start : across.stop]
            used = [each for each in span if any(row[each] is not None for row in below)]
            if used:
                top[span[0]], top[used[0]] = None, top[span[0]]
            if len(used) > 1:
                doubt = f"is merged over {len(used)} columns of values, and only the first is read"
                doubts.append((cell_text(top[used[0]]).strip(), f"{doubt}. Give each a name."))
    return doubts


def _covered(markup: Markup, names: list[str], lines: Array) -> list[tuple[str, str]]:
    """The named columns in which a cell is hidden by one merged from the left."""
    kept, hidden = set(lines.tolist()), dict[str, list[int]]()
    for down, across in markup.merged:
        for name in filter(None, names[across.start + 1 : across.stop]):
            hidden.setdefault(name, []).extend(row + 1 for row in down if row + 1 in kept)
    doubt = "is taken as missing where a cell to its left is merged over it"
    return [
        (name, f"{doubt}, first on line {min(at)}. If the value holds for both, write it in each.")
        for name, at in hidden.items()
        if at
    ]


def read_excel(path: Path, options: DataOptions, wanted: Collection[str]) -> Sheet:
    rows, markup = (_grid if is_xlsx(path) else _other_grid)(path, options, wanted)
    markup.apply(rows)
    _drop_totals(markup, rows, path)
    rows = [[None] * len(r) if k in (options.skip or ()) else r for k, r in enumerate(rows, 1)]
    first = next((i for i, row in enumerate(rows) if "".join(map(cell_text, row)).strip()), None)
    if first is None or headers.first_line(options) > len(rows):
        raise ChdpError(f"{path} is empty{'' if first is None else ' from data.header on'}.")
    header = first + headers.find_header(_as_text(rows[first : first + headers.HEAD]), wanted)
    header = headers.first_line(options) - 1 if options.header else header
    header = -1 if options.header is False else header
    doubts = _place_wide_names(markup, rows, header)
    top = headers.numbered_names(len(rows[0])) if header < 0 else rows[header]
    origin = Origin(path.name, options)
    if header >= 0:
        head = _as_text(rows[: header + headers.HEAD])
        found = heading(head, range(1, len(head) + 1), header, head[header], options, path.name)
        top, header, origin.aliases = found.names, found.rows.stop - 1, found.aliases
        origin.facts = [found.fact]
    columns = list(map(_with_durations, zip(top, *rows[header + 1 :], strict=True)))
    names = [cell_text(column[0]).strip() for column in columns]
    stored = {cell_text(column[0]).strip() for column in columns if float in map(type, column)}
    texts = [pa.array(map(cell_text, column[1:]), pa.string()) for column in columns]
    lines = np.arange(header + 2, len(rows) + 1)
    origin.stored_numbers, origin.unsaved = stored, _unsaved(markup, rows, names, header, path)
    sheet = headers.sheet_from_text(names, texts, lines, origin)
    for name, doubt in doubts + _covered(markup, names, np.asarray(origin.lines)):
        if not wanted or headers.names_found([name], wanted):
            warn(f"The column {name!r} of {path.name} {doubt}")
    return sheet
