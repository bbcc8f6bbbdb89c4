"""Values that speak of a misread table, and rows that the model loses."""

import warnings

import numpy as np
import pandas as pd
import pytest

from chdp_core import ChdpError, ChdpWarning
from chdp_core.numerics import LogGamma
from chdp_core.recipe.job import prepare

pytestmark = pytest.mark.filterwarnings(
    "error::chdp_core.errors.ChdpWarning", "ignore:.*incomplete row"
)


def rows(count, **columns):
    return pd.DataFrame({"y": np.random.default_rng(0).normal(size=count).cumsum(), **columns})


@pytest.mark.parametrize(("role", "word"), [("group", "group"), ("covariates", "category")])
def test_a_name_for_each_row_of_a_small_table(job, role, word):
    with pytest.warns(ChdpWarning, match=f"12 of 12 rows a {word} of their own"):
        job(rows(12, x=list("abcdefghijkl")), response="y", **{role: "x"})
    job(rows(12, x=list("abcdef") * 2), response="y", **{role: "x"})


def test_large_numbers_are_not_taken_for_dates(job):
    job(rows(20, x=np.arange(200_001, 200_021)), response="y", covariates="x")


def test_groups_named_once_above_their_rows_are_refused(job):
    with pytest.raises(ChdpError, match=r"only 2 of 20 .* fill it down"):
        job(rows(20, g=["a", *[None] * 9, "b", *[None] * 9]), response="y", group="g")


def test_a_table_with_many_gaps_is_fitted_with_the_cause_named(job):
    sparse = np.where(np.arange(40) % 4 == 1, np.arange(40), np.nan)
    with pytest.warns(ChdpWarning, match="only 10 of 40 .* 'x', missing in 30; without it, 40"):
        ready = job(
            rows(40, x=sparse, g=list("aaabb") * 8), response="y", covariates="x", group="g"
        )
    assert len(ready.model.data) == 10


def test_rows_after_a_gap_in_time_are_counted(job):
    series = rows(20, t=[*range(8), *range(10, 16), *range(20, 26)])
    with pytest.warns(ChdpWarning, match="^2 of 20 .* gap .*'t'.* the first is row 9[.]"):
        ready = job(series, {"likelihood.time": "t"}, response="y", likelihood="var")
    assert len(ready.model.data) == 17


def test_rows_after_an_incomplete_one_are_counted(job):
    series = rows(20, g=list("ab") * 10)
    job(series, response="y", group="g", likelihood="var")
    series.loc[6, "y"] = np.nan
    with pytest.warns(ChdpWarning, match="^1 of 19 .* gap .* the first is row 9[.]"):
        job(series, response="y", group="g", likelihood="var")


def test_a_vanishing_gamma_shape_draws_without_a_warning():
    with warnings.catch_warnings(action="error"):
        logs = LogGamma(np.array([1e-320, 0.0])).draw(np.random.default_rng(0), (2,))
    assert list(logs) == [-np.inf, -np.inf]


def test_a_wild_value_is_named_and_a_long_tail_is_not():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=450), "b": rng.lognormal(0, 1.5, 450)})
    table.loc[7, "a"] = 12345.6
    with pytest.warns(ChdpWarning) as given:
        prepare({"data": {"response": ["a", "b"]}}, table)
    (said,) = (str(each.message) for each in given)
    assert "'a' has 12345.6 in row 8 " in said
