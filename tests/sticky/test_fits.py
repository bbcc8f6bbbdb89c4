"""Sticky states from the table to the report."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import chdp_core as chdp
from chdp_core import ChdpError
from chdp_core.report import plot_states
from chdp_plugins.likelihoods import var
from tests.sticky.series import SHORT, levels, path, switching_var

TABLE = levels(0)


def fitted(table=TABLE, response="y", **options):
    options = SHORT | {"sticky": True} | options
    return chdp.fit(table, response=response, group="group", progress=False, jobs=1, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("sticky") / "run"
    fitted(out=out)
    return out


@pytest.fixture(scope="module")
def fit(folder):
    return chdp.load(folder)


def test_neighbours_settle_what_one_row_cannot(fit):
    plain = fitted(sticky=False)
    assert fit.score(TABLE["truth"], level="metacluster")["ari"] > 0.9
    assert plain.score(TABLE["truth"])["ari"] < 0.75
    timed = fitted(TABLE.assign(frame=TABLE.index), sticky=False, covariates="frame")
    advised = ["--sticky" in str(each.summary["warnings"]) for each in (timed, plain, fit)]
    assert advised == [True, False, False]
    new = levels(1)
    assert fit.predict(new)["log_density"].mean() > plain.predict(new)["log_density"].mean() + 0.2


def test_the_folder_has_the_states(folder, fit):
    table = pd.read_csv(folder / "metacluster_states.csv").set_index(["group", "metacluster"])
    assert table.groupby("group")["share"].sum().tolist() == pytest.approx([1, 1, 1])
    pooled = table.loc["(all)"].head(2)
    assert (pooled["dwell_lower"] < 25).all()
    assert (pooled["dwell_upper"] > 25).all()
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "States over time" in page
    assert "could not" not in page
    assert fit.recipe.sticky is not None


def test_a_rows_density_ignores_the_rows_after_it(fit):
    whole, head = (fit.log_density(rows, limit=3) for rows in (TABLE, TABLE.head(40)))
    np.testing.assert_allclose(whole[..., :40], head)


def test_rows_without_responses_are_a_forecast_that_fades(fit):
    ahead = pd.DataFrame({"group": "g0", "y": [2.5] * 10 + [np.nan] * 150})
    means = fit.predict(ahead)["mean_y"]
    assert means[10] > 2.2
    assert 0.5 < means[159] < 2.0


def test_a_time_column_orders_shuffled_rows_and_marks_gaps():
    in_order = TABLE[~TABLE["t"].between(100, 150)]
    expected = pd.Series(fitted(in_order, sticky={"time": "t"}).partition(), in_order.index)
    table = in_order.sample(frac=1, random_state=0)
    table["t"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(table["t"], "D")
    fit = fitted(table, sticky={"time": "t"})
    assert np.mean(fit.partition() == expected[table.index]) > 0.99
    ribbons = plot_states(fit, ax=Figure().subplots()).images
    clear = np.asarray(ribbons[0].get_array())[0, :, 3] == 0
    assert len(ribbons) == 2
    assert clear.mean() == pytest.approx(51 / 300, abs=0.01)


def test_shuffled_rows_with_no_time_get_a_warning():
    fit = fitted(TABLE.sample(frac=1, random_state=0), warmup=2, draws=4)
    assert any("as if shuffled" in each for each in fit.summary["warnings"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::chdp_core.errors.ChdpWarning")
def test_findings_need_more_than_spells():
    found = []
    for seed in range(6):
        rng, table = np.random.default_rng([seed, 1]), levels(seed, 400, 3, (30, 100)[seed % 2])
        table["slow"], table["c"] = rng.normal(size=1200).cumsum(), path(rng, 1200, 2, 60)
        fit = fitted(table, covariates=["slow", "c:categorical"], draws=20)
        found += fit.summary["findings"]
    assert len(found) <= 1
    lit = levels(0, 1500, 2, 60)
    lit = lit.assign(light=np.where(lit["truth"].shift(-2) == 1, "on", "off"))
    assert "covariate" in [
        each["kind"] for each in fitted(lit, covariates="light").summary["findings"]
    ]


def test_what_needs_independent_rows_is_refused(fit):
    for criterion in (fit.loo, fit.waic):
        with pytest.raises(ChdpError, match="sticky"):
            criterion()
    with pytest.raises(ChdpError, match="--sticky"):
        fitted(sticky=False, warmup=2, draws=4).dwell_times()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sticky": {"time": "truth"}}, "have the same 'truth'"),
        ({"sticky": {"time": "tt"}}, "'tt'"),
        ({"sticky": {"stay_prior": [0, 1]}}, "stay_prior"),
        ({"sticky": {"time": "t"}, "likelihood": "var"}, "orders the rows itself"),
        ({"fixed": {"stay": 1.5}}, "stay"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ChdpError, match=message):
        fitted(**options)


@pytest.mark.slow
@pytest.mark.parametrize("start", [1, None])
def test_a_switching_autoregression_is_recovered(start):
    table = switching_var(0)
    options = {"warmup": 200, "draws": 100, "components": 20, "initial_clusters": start}
    fit = fitted(table, "u,v", likelihood="var", **options)
    assert fit.score(table["truth"], level="metacluster")["ari"] >= 0.95
    times = fit.dwell_times(0.99, level="metacluster").head(3)
    assert ((times["dwell_lower"] < 30) & (times["dwell_upper"] > 30)).all()
    # The next step is nearly as sure as the last state makes it: the noise has a deviation of 0.5.
    spread = var.forecast(fit, 1).quantile([0.16, 0.84], ("chain", "draw")).diff("quantile") / 2
    assert spread.median() < 0.7
