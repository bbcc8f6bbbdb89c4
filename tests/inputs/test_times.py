"""Periods, zones and durations are read as time, or else a message says that they were not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from chdp_core import ChdpError, ChdpWarning
from chdp_core.recipe.job import prepare
from chdp_core.recipe.schema import Recipe
from chdp_plugins.readers.chunks import read_rows
from chdp_plugins.readers.sources import read_table

pytestmark = pytest.mark.filterwarnings("error::chdp_core.errors.ChdpWarning")

MONTHS = pd.date_range("2020-01-01", periods=36, freq="MS")
POLISH_MONTHS = "sty lut mar kwi maj cze lip sie wrz paź lis gru"


def table(cells, **options):
    return read_table(pd.DataFrame({"t": cells}), **options)


def twice(cells):
    values = [*cells, *cells]
    return pd.DataFrame({"y": np.random.default_rng(0).normal(size=len(values)), "t": values})


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("07/2020|7-2020|2020m7|2020M07|2020-M07|2020年7月", "2020-07-01"),
        ("2020-Jul|2020 July|2020JUL|JUL2020|Jul/2020|July, 2020", "2020-07-01"),
        ("03/2020|2020/03|Mär 2020|März 2020|1. Mrz. 2020|1 de marzo de 2020", "2020-03-01"),
        ("Okt 2020|OKT2020|octobre 2020|ottobre 2020|1. Oktober 2020", "2020-10-01"),
        ("2020-W05-3|29 janv. 2020|29 januari 2020", "2020-01-29"),
        ("Jul-98|JUL98|Jul '98", "1998-07-01"),
        ("2020Q3|2020-Q3|2020 q3|2020:Q3|Q3 2020|Q3/2020|3Q2020|2020h2", "2020-07-01"),
        ("2025-W01|2025W01|2025-W01-1", "2024-12-30"),
        ("2025w2|08JAN25|8jan2025", "2025-01-08"),
        (
            "26OCT2024:12:00:00|26OCT24:12:00|20241026T120000Z|20241026 12:00|2024:10:26 12:00:00"
            "|2024-10-26 14:00:00 CEST|2024-10-26 13:00 CET|10/26/2024 8:00 AM EDT"
            "|26OCT2024:14:00:00 CEST|Sat Oct 26 14:00:00 CEST 2024|Sat Oct 26 12:00:00 2024"
            "|26/Oct/2024:14:00:00 +0200|2024-10-26 14:00:00 +0200 CEST|2024-10-26 12:00:00,000"
            "|2024-10-26T14:00+02:00[Europe/Paris]|October 26, 2024 at 12:00 p.m."
            "|Sat Oct 26 2024 14:00:00 GMT+0200 (Central European Summer Time)",
            "2024-10-26T12:00",
        ),
    ],
)
def test_spellings(cells, expected):
    for cell in cells.split("|"):
        wanted = np.array([expected, "NaT"], "datetime64[ns]")
        assert_array_equal(table([cell, "NA"]).values("t"), wanted, cell)


def test_the_hour_that_comes_twice_is_told_apart():
    times = table(["2024-10-27 02:00:00 CEST", "2024-10-27 02:00:00 CET"]).values("t")
    assert np.diff(times) == np.timedelta64(1, "h")


def test_a_zone_with_several_meanings_is_announced():
    with pytest.warns(ChdpWarning, match="CST is taken as UTC-06:00"):
        assert table(["2024-01-01 06:00 CST"]).values("t") == np.datetime64("2024-01-01T12:00")


def test_months_with_short_years_get_the_gaussian_kernel(job):
    rows = twice(MONTHS.strftime("%b-%y"))
    with pytest.warns(ChdpWarning, match="'Jan-20' is taken as January 2020"):
        ready = job(rows, response="y", covariates="t")
    assert ready.recipe.kernels[0].name == "gaussian"
    assert_array_equal(ready.data.columns["t"][:36], MONTHS)


def test_the_categorical_kernel_keeps_the_labels(job):
    rows = twice(MONTHS.strftime("%b-%y"))
    assert list(job(rows, response="y", covariates="t:categorical").data.columns["t"]) == [*rows.t]


@pytest.mark.parametrize(
    "cells", ["Marker-12|Marker-13", "1/2000|1/4000", "2019Q4|baseline", "Q1|Q2", "2019-20|2020-21"]
)
def test_labels_that_resemble_dates_stay_labels(cells):
    assert list(table(cells.split("|")).values("t")) == cells.split("|")


@pytest.mark.parametrize(
    "cells",
    [
        *("1/10|1/20|1/30|1/40|1/80", "1-10|11-20|21-30", "1/1800|1/1900|1/2000"),
        *("1:10|1:100", "neat|1:10|1:20|1:40", "1:10|1:20|1:40|1:80|1:160", "50:50|70:30|90:10"),
        *("MAR1|SEP2|DEC1|OCT4|SEPT9", "SEPT10|SEPT11|SEPT14|MARCH10", "1q21|2q33|3q26"),
        *("Q1|Q2|Q3|Q4", "W1|W2|W4|W8|W12", "Marker 2020|Decoy 2020", "Set 2019|Set 2020"),
        "PI 1987|PI 1988|PI 1999|PI 2001|PI 2003",
        "S2019a|S2019b|S2020a|S2020b|S2021a",
        "1800-1850|1850-1900|1900-1950|1950-2000|2000-2050",
    ],
)
def test_ratios_genes_and_names_with_years_are_categories_with_no_warning(job, cells):
    rows = twice(cells.split("|"))
    assert list(job(rows, response="y", covariates="t").data.columns["t"]) == [*rows.t]


@pytest.mark.parametrize("cell", ["3Q20", "Q3-20", "Q3'20", "Q3 20", "20Q3"])
def test_a_quarter_with_a_short_year_is_announced(cell):
    with pytest.warns(ChdpWarning, match="taken as July 2020.* t:categorical"):
        assert table([cell]).values("t") == np.datetime64("2020-07-01")


@pytest.mark.parametrize(
    "cells",
    [
        *("2020-045|2020-046|2020-047", "2020/3|2020/4|2020/5", "03/20|04/20|05/20"),
        *("W05 2020|W06 2020|W07 2020", "FY20 Q1|FY20 Q2|FY20 Q3", "3 Mär|4 Okt|5 Dez"),
        POLISH_MONTHS.replace(" ", " 2020|") + " 2020",
    ],
)
def test_dates_left_as_categories_are_pointed_out_until_the_kernel_is_named(job, cells):
    rows = twice(cells.split("|"))
    with pytest.warns(ChdpWarning, match="looks like dates.* t:categorical"):
        assert job(rows, response="y", covariates="t").data.columns["t"].dtype.kind == "O"
    job(rows, response="y", covariates="t:categorical")


@pytest.mark.parametrize("cells", ["1/2/20|3/4/20", "2020-01-02|2020-01-03|soon", "30:15|40:15|x"])
def test_a_refusal_names_the_way_to_categories(cells):
    with pytest.raises(ChdpError, match=" t:categorical"):
        table(cells.split("|")).values("t")


def test_months_beside_counts_are_no_gene(job, counts):
    data = job(counts.assign(when=MONTHS[:12].strftime("%m/%Y")), genes_in="columns").data
    assert data.responses == tuple(counts.columns)


def test_a_period_that_does_not_exist_is_refused():
    with pytest.raises(ChdpError, match=r"'2021-W53' in row 2 .* not a date"):
        table(["2021-W51", "2021-W53", "2021-W52"]).values("t")


@pytest.mark.parametrize(
    ("spelling", "dates"),
    [
        ("%b-%d", pd.date_range("1900-01-20", periods=20)),
        ("%d-%b", pd.date_range("1900-01-20", periods=20)),
        ("%Y-%m-%d %H:%M WIB", MONTHS),
        ("month %m of %Y", MONTHS),
        ("%Y%m", MONTHS),
        ("%Y%j", MONTHS),
        ("%Y-%j", MONTHS),
        ("%m.%Y", MONTHS),
        ("%Y%m%d%H%M", MONTHS),
    ],
)
def test_other_dates_are_pointed_out_and_take_a_format(job, write, spelling, dates):
    path = write(twice(dates.strftime(spelling)).to_csv(index=False))
    with pytest.warns(ChdpWarning, match=r"looks like dates.*data\.date_formats\.t"):
        assert job(path, response="y", covariates="t").data.columns["t"].dtype.kind != "M"
    ready = job(path, {"data.date_formats.t": spelling}, response="y", covariates="t")
    assert_array_equal(ready.data.columns["t"][: len(dates)], dates)


def test_a_format_is_saved_and_serves_new_rows(job, write):
    path = write(twice(MONTHS.strftime("%Y%m")).to_csv(index=False))
    recipe = job(path, response="y", covariates="t", date_formats={"T": "%Y%m"}).recipe
    assert Recipe.from_toml(recipe.to_toml()) == recipe
    ready = prepare({"data": recipe.data, "kernels": [{"covariate": "t"}]})
    for cell in (202302, 202302.0, "2023-02-01"):
        assert read_rows(ready, {"t": cell}).columns["t"] == np.datetime64("2023-02-01")


@pytest.mark.parametrize(
    ("spelling", "message"),
    [("%Y%m", "'202013' in row 2"), ("yyyymm", "needs a format"), ("%Q", "is no format")],
)
def test_a_format_that_does_not_fit_is_refused(spelling, message):
    with pytest.raises(ChdpError, match=message):
        table([202012, 202013], date_formats={"t": spelling}).values("t")


@pytest.mark.parametrize(
    "cells",
    [
        "6:00:00|36:00:00|-1:30:00",
        "6:00:00|1 day, 12:00:00|-1 day, 22:30:00",
        "0 days 06:00:00|1 days 12:00:00.000|-1 days +22:30:00",
    ],
)
def test_durations_count_days(cells):
    assert_allclose(table([*cells.split("|"), ""]).values("t") * 24, [6, 36, -1.5, np.nan])


def test_a_duration_of_two_parts_is_announced():
    with pytest.warns(ChdpWarning, match="'6:00' in row 1 .* hours and minutes"):
        assert_allclose(table(["6:00", "36:30"]).values("t") * 24, [6, 36.5])
