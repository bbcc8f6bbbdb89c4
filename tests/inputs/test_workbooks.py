"""What a workbook holds besides plain values: merged cells, formulas and durations."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from chdp_core import ChdpError, ChdpWarning
from chdp_plugins.readers.sources import read_table

pytestmark = pytest.mark.filterwarnings("error::chdp_core.errors.ChdpWarning")


@pytest.fixture
def workbook(tmp_path):
    def workbook(rows, merged="", number_format=None):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged.split():
            book.active.merge_cells(cells)
        for cell in book.active["A"] if number_format else ():
            cell.number_format = number_format
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


def test_a_frame_with_two_index_levels(frame, tmp_path):
    frame = frame.sort_values(["site", "kind"])
    frame.set_index(["site", "kind", "day"]).to_excel(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx")
    for name in ("site", "kind", "mass_g"):
        assert list(table.values(name)) == list(frame[name])


def test_a_merged_title_and_note_are_not_spread(workbook):
    rows = [
        ["Survey"],
        ["g", "x", "y"],
        ["a", 1, 2],
        [None, 3, 4],
        [None, 5, 6],
        [],
        ["In mm only"],
    ]
    with pytest.warns(ChdpWarning, match="footnote"):
        table = read_table(workbook(rows, "A1:C1 A3:A4 A7:C7"))
    assert list(table.labels("g")) == ["a", "a", None]
    assert list(table.numbers("y")) == [2, 4, 6]


def test_a_value_merged_sideways_fills_no_other_column(workbook):
    path = workbook([["g", "x", "y"], ["a", 1, 2], ["b", 3]], "B3:C3")
    assert list(read_table(path, ["g", "x"]).numbers("x")) == [1, 3]
    with pytest.warns(ChdpWarning, match="'y' .* missing .* merged .* line 3"):
        assert_array_equal(read_table(path, ["x", "y"]).numbers("y"), [2, np.nan])


@pytest.mark.parametrize(("row", "merged"), [([1, None, 2], "A2:B2"), ([None, 1, 2], "")])
def test_a_name_merged_sideways_finds_its_values(workbook, row, merged):
    table = read_table(workbook([["x", None, "y"], row], f"A1:B1 {merged}"))
    assert {name: list(table.numbers(name)) for name in table.names} == {"x": [1], "y": [2]}


def test_one_name_over_two_columns_is_announced(workbook):
    with pytest.warns(ChdpWarning, match="'x' .* merged over 2 columns"):
        table = read_table(workbook([["g", "x"], ["a", 1, 2]], "B1:C1"), ["g", "x"])
    assert list(table.numbers("x")) == [1]


@pytest.mark.parametrize("wanted", [["x", "y"], ["g", "x"]])
def test_a_name_merged_down_to_the_header(workbook, wanted):
    rows = [["g", "size"], [None, "x", "y"], ["a", 1, 2]]
    assert read_table(workbook(rows, "A1:A2 B1:C1"), wanted).names == ["g", "x", "y"]


def test_a_row_of_double_height_counts_once(workbook):
    rows = [["g", "y"], ["a", 1], [], ["b", 2]]
    assert list(read_table(workbook(rows, "A2:A3 B2:B3")).numbers("y")) == [1, 2]


def test_no_header(workbook):
    table = read_table(workbook([["a", 1.5], [None, 2]], "A1:A2"), header=False)
    assert (list(table.labels("V1")), list(table.numbers("V2"))) == (["a", "a"], [1.5, 2])


@pytest.fixture
def formulas(workbook):
    """A table whose one formula has this saved value and type."""

    def formulas(value, kind=b""):
        path = workbook([["x", "y"], [1, 5], [2, "=A3*2"]])
        cell = b'<c r="B3"%b><f>A3*2</f><v>%b</v></c>' % (kind, value)
        with zipfile.ZipFile(path) as draft:
            parts = {name: draft.read(name) for name in draft.namelist()}
        with zipfile.ZipFile(path, "w") as final:
            for name, content in parts.items():
                final.writestr(name, re.sub(b'<c r="B3".*?</c>', cell, content))
        return read_table(path)

    return formulas


@pytest.mark.parametrize("value", [b"", b"0"], ids=["openpyxl", "XlsxWriter"])
def test_an_unsaved_formula_is_refused_where_it_is_needed(formulas, value):
    table = formulas(value)
    assert list(table.numbers("x")) == [1, 2]
    for read in (table.numbers, table.labels):
        with pytest.raises(ChdpError, match=r"'y' has 1 formula.*no saved value.*line 3.*Excel"):
            read("y")


def test_a_saved_formula_gives_its_value(formulas):
    assert list(formulas(b"4").numbers("y")) == [5, 4]
    assert_array_equal(formulas(b"", b' t="str"').numbers("y"), [5, np.nan])


def test_a_row_of_unsaved_formulas_is_announced(workbook):
    with pytest.warns(ChdpWarning, match="first line 4, hold only formulas"):
        assert list(read_table(workbook([["y"], [1], [2], ["=SUM(A2:A3)"]])).numbers("y")) == [1, 2]


@pytest.mark.parametrize("formula", ["=SUM(C2:C3)", "=STDEV($C$2:$C$3)", "=SUBTOTAL(109,T[y])"])
def test_a_footer_that_sums_up_its_column_is_left_out(workbook, formula):
    rows = [["g", "x", "y"], ["a", 1, 2], ["b", 3, 4], ["Both sites", None, formula]]
    with pytest.warns(ChdpWarning, match="From line 4 on.* totals"):
        assert list(read_table(workbook(rows)).numbers("y")) == [2, 4]


def test_unsaved_formulas_that_are_not_used_do_no_harm(workbook):
    rows = [["id", "y"], [1, 2], ["=MAX(A$2:A2)+1", 4, None, "=B3"], [None, None, None, "=B2"]]
    table = read_table(workbook(rows))
    assert (list(table.numbers("y")), table.ids()) == ([2, 4], None)


@pytest.mark.parametrize("number_format", ["[h]:mm:ss", "[h]:mm", "h:mm"])
def test_durations_count_days(workbook, number_format):
    days = [0.25, 0.5, 1.5, 12.125]
    path = workbook([["t"], *([day] for day in days)], number_format=number_format)
    assert_allclose(read_table(path).values("t"), days)


def test_durations_keep_their_labels(workbook):
    path = workbook([["t"], [datetime.timedelta(hours=36)]])
    assert list(read_table(path).labels("t")) == ["1 day, 12:00:00"]
