"""Numbers, dates, labels and missing values in their usual spellings."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from chdp_core import ChdpError
from chdp_plugins.readers.sources import read_table

NAN = np.nan


@pytest.fixture
def column(write):
    def column(cells, other="1", sep="\t", **options):
        lines = [f"v{sep}other", *(f"{cell}{sep}{other}" for cell in cells.split("|"))]
        return read_table(write("\n".join(lines)), separator=sep, **options)

    return column


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1|+2.5|-.5|1e3|1.5E-02|7.", [1, 2.5, -0.5, 1000, 0.015, 7]),
        ("1|NA|n/a||NaN|null|.|-|#N/A|#DIV/0!|2", [1, *[NAN] * 9, 2]),
        ("1,5|-0,25|3|1,5e2", [1.5, -0.25, 3, 150]),
        ("1,234.5|12|1,000,000", [1234.5, 12, 1e6]),
        ("1.234,5|12|1.000", [1234.5, 12, 1000]),
        ("1 234,5|1\xa0000|1'000", [1234.5, 1000, 1000]),
        ("−1.5|(2.5)|3-|１２", [-1.5, -2.5, -3, 12]),
        ("$1,200.50|-$3|4 €", [1200.5, -3, 4]),
        ("12%|7.5 %", [12, 7.5]),
        ("12 mm|7.5 mm|NA", [12, 7.5, NAN]),
        ("1.234|2.500|850", [1.234, 2.5, 850]),
        ("Inf|-inf|1", [np.inf, -np.inf, 1]),
    ],
)
def test_numbers(column, cells, expected):
    assert_array_equal(column(cells).values("v"), expected)


def test_true_and_false_are_labels_unless_numbers_are_needed(column):
    table = column("TRUE|FALSE|true")
    assert (table.holds_labels("v"), list(table.numbers("v"))) == (True, [1, 0, 1])


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        ("1,234|850", {"other": "0.5"}, [1234, 850]),
        ("1,234|850", {"other": "0,5"}, [1.234, 850]),
        ("1.234|850", {"other": "0,5"}, [1234, 850]),
        ("1,234|850", {"sep": ";"}, [1.234, 850]),
        ("1.234|850", {"decimal": ","}, [1234, 850]),
        ("1,234|850", {"decimal": "."}, [1234, 850]),
    ],
)
def test_a_mark_that_could_group_thousands_is_settled_by_the_file(column, cells, options, expected):
    assert list(column(cells, **options).numbers("v")) == expected


@pytest.mark.parametrize(("cells", "sep"), [("1,234|850", "\t"), ("1.234|850", ";")])
def test_a_mark_that_nothing_settles_is_refused(column, cells, sep):
    with pytest.raises(ChdpError, match=r"row 1 .*data\.decimal"):
        column(cells, sep=sep).numbers("v")


@pytest.mark.parametrize("stray", ["oops", "<0.1", "1,5", "12 mm", "1_0", "0x10", "2020-01-02"])
def test_a_stray_word_is_reported_by_row(column, stray):
    with pytest.raises(ChdpError, match=rf"'v' has '{stray}' in row 3 \(line 4 of table.csv\)"):
        column(f"1.5|2.5|{stray}|4").values("v")


def test_mixed_units_are_not_dropped(column):
    with pytest.raises(ChdpError, match="'1 m' in row 1"):
        column("1 m|20 cm").numbers("v")


def test_more_missing_values_can_be_declared(column):
    assert_array_equal(column("1|-999.0|n.d.", missing=[-999, "n.d."]).values("v"), [1, NAN, NAN])
    assert list(column("a|NA|na", missing="NA").labels("v")) == ["a", None, "na"]


def test_labels_keep_their_spelling(column):
    table = column("NA|007|7|1.10| None |")
    assert list(table.labels("v")) == ["NA", "007", "7", "1.10", "None", None]
    assert all(
        column(cells).holds_labels("v")
        for cells in ("2h|24h", "w1|w2", "May|June", "a|b|1", "1.2.3|1.2.4")
    )


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y"),
        *(
            "%d/%m/%y",
            "%d %b %Y",
            "%d-%b-%y",
            "%B %d, %Y",
            "%d%b%Y",
            "%a, %d %b %Y",
            "%Y年%m月%d日",
        ),
    ],
)
def test_dates(column, spelling):
    days = pd.to_datetime(["2024-01-31", None, "1999-03-04"])
    table = column("|".join(days.strftime(spelling).fillna("NA")))
    assert_array_equal(table.values("v"), days.to_numpy())


@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("2024-01-31T13:05", "2024-01-31T13:05"),
        ("2024-01-31 13:05:09.25", "2024-01-31T13:05:09.25"),
        ("2024-01-31T13:05:00Z", "2024-01-31T13:05"),
        ("2024-01-31 00:30:00+05:30", "2024-01-30T19:00"),
        ("1/31/2024 1:05 PM", "2024-01-31T13:05"),
        ("1/31/2024 12:05:00 AM", "2024-01-31T00:05"),
        ("March 3rd, 2024", "2024-03-03"),
        ("03.04.2024", "2024-04-03"),
        ("2024-03", "2024-03-01"),
        ("9:05", "1970-01-01T09:05"),
        ("Mar 2024", "2024-03-01"),
    ],
)
def test_times(column, cell, expected):
    assert column(cell).values("v")[0] == np.datetime64(expected)


def test_day_or_month_first_needs_the_option(column):
    with pytest.raises(ChdpError, match=r"'03/04/2024' in row 2.*data\.date_order"):
        column("01/01/2024|03/04/2024").values("v")
    for order, day in {"dmy": "2024-04-03", "mdy": "2024-03-04"}.items():
        assert column("03/04/2024", date_order=order).values("v")[0] == np.datetime64(day)


@pytest.mark.parametrize("stray", ["2023-02-29", "2024-13-01", "soon", "1500-01-01"])
def test_a_bad_date_is_reported_by_row(column, stray):
    with pytest.raises(ChdpError, match=f"'{stray}' in row 2 .* not a date"):
        column(f"2024-01-01|{stray}|2024-01-03").values("v")


def test_the_types_of_a_frame():
    frame = pd.DataFrame(
        {
            "small": np.array([10000.001, 10000.002], dtype="float32"),
            "nullable": pd.array([2**60 + 1, None]),
            "coded": pd.Categorical([3, 10]),
            "whole": [1.0, NAN],
            "zoned": pd.to_datetime(["2024-01-01 01:00", None]).tz_localize("Etc/GMT-1"),
            "lapse": pd.to_timedelta([36, 12], unit="h"),
            "mixed": [1.5, "2"],
        }
    )
    table = read_table(frame)
    assert_array_equal(table.values("small"), frame["small"].astype(float))
    assert list(table.labels("nullable")) == [str(2**60 + 1), None]
    assert (list(table.values("coded")), list(table.measures("coded"))) == (["3", "10"], [3, 10])
    assert list(table.labels("whole")) == ["1", None]
    assert_array_equal(table.values("zoned"), np.array(["2024-01-01", "NaT"], "datetime64[ns]"))
    assert list(table.values("lapse")) == [1.5, 0.5]
    assert list(table.values("mixed")) == [1.5, 2]
