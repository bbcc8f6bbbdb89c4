"""Forecasts and checks of the autoregression, against the formulas that they follow."""

import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_core import ChdpError, report
from chdp_plugins.analyses.autoregression import continued
from chdp_plugins.analyses.partitions.matching import match
from chdp_plugins.likelihoods import var
from chdp_plugins.simulations import switching_autoregression
from tests.posterior.toys import table
from tests.report.pages import Page, blank, fit_with

pytestmark = pytest.mark.filterwarnings("error:The report lacks")

RESPONSES = ["y1", "y2"]
# The offset makes the centre matter.
SERIES = switching_autoregression(1)[0].assign(y1=lambda t: t.y1 + 100)
DAYS = pd.date_range("2021-03-01", periods=20)
SHORT = table(40).assign(day=DAYS.repeat(2), load=np.random.default_rng(0).uniform(size=40))


@pytest.fixture(scope="module")
def fit():
    run = {"chains": 2, "warmup": 100, "draws": 200, "seed": 1, "jobs": 1, "progress": False}
    return chdp.fit(
        SERIES, RESPONSES, "group", ["t:periodic"], likelihood="var", components=4, **run
    )


def short_fit(frame=SHORT, kernels=(), rows=38, **options):
    likelihood = {"name": "var", **options}
    return fit_with(frame, np.arange(rows) % 2, kernels=kernels, likelihood=likelihood)


def test_one_step_ahead_has_the_predictive_mean(fit):
    ends = SERIES.groupby("group").tail(1)
    rows = pd.concat([ends, ends.assign(t=1 + 1 / 150, y1=np.nan, y2=np.nan)])
    expected = fit.predict_mean(rows).values[:, :, 2:]
    errors = (var.forecast(fit, 1).values[:, :, :, 0] - expected).reshape(-1, 2, 2)
    assert (np.abs(errors.mean(axis=0)) < 4 * errors.std(axis=0) / np.sqrt(len(errors))).all()


def test_many_steps_follow_the_recursion():
    """With one component, m_h = a + B m_(h−1) and V_h = B V_(h−1) Bᵀ + Σ in each draw."""
    weights, rows = {"name": "hdp", "components": 1}, SERIES[:151]
    run = {"chains": 1, "warmup": 1, "draws": 1500, "refit_draws": 1, "seed": 1, "progress": False}
    fit = chdp.fit(rows, RESPONSES, likelihood="var", weights=weights, jobs=1, **run)
    coef, cov = (fit.trace["posterior"][key].values[0, :, 0] for key in ("coef", "cov"))
    centre, b = np.array(fit.recipe.likelihood.predictor_centre), coef[:, 1:].mT
    paths = var.forecast(fit, 6, limit=None).values[0, :, 0]
    mean, variance = np.tile(rows[RESPONSES].to_numpy()[-1], (1500, 1)), np.zeros_like(cov)
    for step in range(6):
        mean = coef[:, 0] + np.einsum("sgh,sh->sg", b, mean - centre)
        variance = b @ variance @ b.mT + cov
        white = np.linalg.solve(np.linalg.cholesky(variance), (paths[:, step] - mean)[..., None])
        assert np.abs(white.mean(axis=0)).max() < 4 / np.sqrt(1500)
        assert np.abs(np.cov(white[..., 0].T) - np.eye(2)).max() < 4 * np.sqrt(2 / 1500)


def test_a_forecast_is_labelled_and_seeded(fit):
    paths = var.forecast(fit, 3, groups="g2", limit=10)
    assert dict(paths.sizes) == {"chain": 2, "draw": 5, "group": 1, "step": 3, "response": 2}
    np.testing.assert_allclose(paths["time"], [1 + np.arange(1, 4) / 150])
    assert paths.equals(var.forecast(fit, 3, groups="g2", limit=10))
    assert not paths.equals(var.forecast(fit, 3, groups="g2", limit=10, seed=2))
    assert var.forecast(fit, limit=1).shape == (1, 1, 2, 20, 2)


def test_given_covariates_steer_the_forecast(fit):
    """In g1, the dynamics that pull y1 to about 102.3 hold at t = 0.2, and those to 100 at 0.6."""
    for time, level in ((0.2, 102.3), (0.6, 100)):
        future = pd.DataFrame({"group": "g1", "t": [time] * 30})
        paths = var.forecast(fit, future=future, limit=50).sel(group="g1", step=30, response="y1")
        assert paths.median() == pytest.approx(level, abs=0.3)


def test_future_weights_are_the_weights_at_future_times(fit):
    weights = var.future_weights(fit, 4, groups=["g2", "g1"])
    ahead = weights[weights.cluster == 2]
    np.testing.assert_allclose(ahead.t, 1 + ahead.step / 150)
    draws = fit.predict_weights(ahead[["group", "t"]], refit=False)
    expected = draws.sel(cluster=2).mean(("chain", "draw"))
    np.testing.assert_allclose(ahead["mean"], expected)
    np.testing.assert_allclose(weights.groupby(["group", "step"])["mean"].sum(), np.ones(8))


def test_coefficients_are_in_the_datas_own_terms(fit):
    draws, state = var.coefficients(fit), next(fit.states())
    first, previous = draws.isel(chain=0, draw=0), SERIES[RESPONSES].to_numpy()[0]
    expected = fit.model.likelihood.plugin.mean(
        fit.model.data, state.params(state.model.likelihood)
    )
    expected = expected[0, match(state["z"], fit.point_partition()).chief]
    np.testing.assert_allclose(first.intercept + first.transition.values @ previous, expected)
    largest = draws.transition.sel(cluster=1)
    error = np.abs(largest.mean(("chain", "draw")) - np.array([[0.9, -0.1], [0.1, 0.8]]))
    assert (error < 4 * largest.std(("chain", "draw"))).all()


def test_fitted_means_average_each_draws_own_component(fit):
    part = fit.model.likelihood
    means = [
        part.plugin.mean(part.data, state.params(part))[np.arange(300), state["z"]]
        for state in fit.states(limit=20)
    ]
    fitted = var.fitted_means(fit, limit=20)
    np.testing.assert_allclose(fitted["mean"], np.mean(means, axis=0))
    np.testing.assert_array_equal(fitted["observed"], SERIES.dropna()[RESPONSES])
    some = var.fitted_means(fit, [200, 5], responses="y2", limit=20)
    np.testing.assert_allclose(some["upper"], fitted["upper"].sel(row=[200, 5], response=["y2"]))


def test_replicates_cover_data_from_the_model(fit):
    inside = var.replicate_checks(fit, probability=0.8)["inside"]
    assert inside.mean() == pytest.approx(0.8, abs=4 * np.sqrt(0.8 * 0.2 / 300))


@pytest.mark.parametrize(
    ("past", "expected"),
    [
        ([1.0, 2, 3, 4, 5, 6, 9], [10, 11]),
        ([0.5, 0.5], [0.5, 0.5]),
        ([1.0, 5, 2, 8], None),
        ([1.0, 2, 4, 8, 16], None),
        ([3.0], None),
        (np.array(["a", "a"], object), ["a", "a"]),
        (np.array(["a", "b"], object), None),
        (["2021-01-31", "2021-02-28", "2021-03-31"], ["2021-04-30", "2021-05-31"]),
        (pd.bdate_range("2021-03-01", "2021-03-11"), ["2021-03-12", "2021-03-15"]),
        (DAYS.delete(17), ["2021-03-21", "2021-03-22"]),
        (DAYS[[0, 0, 0]], ["2021-03-01", "2021-03-01"]),
    ],
)
def test_how_a_covariate_is_continued(past, expected):
    dates = isinstance(expected and expected[0], str) and "-" in expected[0]
    past = np.array(past, "datetime64[ns]" if dates else None)
    values = continued("x", past, 2)
    assert values is None if expected is None else (values == np.array(expected, past.dtype)).all()


def test_the_forecast_starts_from_the_last_complete_row_in_time():
    frame = SHORT.copy()
    frame.loc[39, "y"] = np.nan
    with pytest.warns(chdp.ChdpWarning, match="incomplete"):
        fit = short_fit(frame[::-1], rows=37, time="day")
    times = var.forecast(fit, 1)["time"].values[:, 0]
    np.testing.assert_array_equal(times, np.array(["2021-03-21", "2021-03-20"], "datetime64[ns]"))


def test_an_irregular_covariate_must_be_given(tmp_path):
    fit = short_fit(kernels=[("day", "gaussian"), ("load", "gaussian")])
    with pytest.raises(ChdpError, match="'load' is neither constant nor rising"):
        var.forecast(fit)
    paths = var.forecast(fit, future=pd.DataFrame({"load": [0.1, 0.2]}))
    assert paths.sizes["group"] == paths.sizes["step"] == 2
    assert paths["time"].values[0, 1] == np.datetime64("2021-03-22")
    assert "There is no forecast here. In the group 'a', 'load'" in Page.of(fit, tmp_path).text


def test_a_group_of_one_row_and_no_covariate(tmp_path):
    frame = pd.concat([SHORT, SHORT[:1].assign(g="$c$")])
    assert np.isfinite(var.forecast(short_fit(frame, time="day"), 2).sel(group="$c$")).all()
    page = Page.of(short_fit(frame), tmp_path)
    assert "3 rows used only to predict others" in page.text
    assert any("place in the series" in figure for figure in page.figures)


def test_the_figures_show_the_analyses(fit):
    image = var.plot_coefficients(fit, 2, ax=blank()).images[0].get_array()
    mean = var.coefficients(fit, limit=200).transition.mean(("chain", "draw"))
    np.testing.assert_allclose(image, mean.sel(cluster=2))
    median, past = var.plot_forecast(fit, "y2", group="g2", steps=5, ax=blank()).lines
    paths = var.forecast(fit, 5, groups="g2").sel(group="g2", response="y2")
    np.testing.assert_allclose(median.get_ydata()[1:], paths.median(("chain", "draw")))
    np.testing.assert_array_equal(past.get_ydata(), SERIES.y2[-30:])
    points = var.plot_lag(fit, "y1", clusters=[3], ax=blank()).collections[0].get_offsets()
    rows = np.flatnonzero(fit.clusters.cluster.fillna(0) == 3)
    np.testing.assert_allclose(points, np.column_stack([SERIES.y1[rows - 1], SERIES.y1[rows]]))
    line = var.plot_future_weights(fit, "g1", steps=5, ax=blank()).lines[0]
    ahead = var.future_weights(fit, 5, groups="g1")
    np.testing.assert_allclose(line.get_ydata()[-5:], ahead["mean"][:5])
    points = var.plot_replicates(fit, last=40, ax=blank()).collections[1].get_offsets()
    np.testing.assert_array_equal(points, SERIES[["t", "y1"]][111:151])
    colours = var.plot_series(fit, group="g2", ax=blank()).collections[0].get_facecolors()
    assert len(np.unique(colours[1:], axis=0)) == fit.clusters.cluster[151:].nunique()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: var.forecast(fit, 0), "at least 1"),
        (lambda fit: var.forecast(fit, groups="g3"), "'g3' is not a group"),
        (lambda fit: var.forecast(fit, 3, future=SERIES[:2]), "must have 3 rows"),
        (lambda fit: var.forecast(fit, future=SERIES[:160]), "the same number of rows"),
        (lambda fit: var.forecast(fit, future=pd.DataFrame({"t": ["soon"]})), "must be numbers"),
        (lambda fit: var.forecast(fit, future=pd.DataFrame({"t": [np.nan]})), "have a gap"),
        (lambda fit: var.forecast(fit, future=pd.DataFrame({"T": [1.5]})), "none of the columns"),
        (lambda fit: var.fitted_means(fit, [0]), "row 0 is not modelled"),
        (lambda fit: var.plot_coefficients(fit, 9, ax=blank()), "numbered 1 to"),
        (lambda fit: report.plot_density(fit, ax=blank()), "conditions each row on others"),
        (lambda _: var.forecast(fit_with(SHORT, np.arange(40) % 2)), "not 'gaussian'"),
    ],
)
def test_mistakes_are_named(fit, call, message):
    with pytest.raises(ChdpError, match=message):
        call(fit)


@pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
@pytest.mark.parametrize(("start", "ahead"), [(0, [20, 21]), (100, [130, 131])])
def test_a_forecast_goes_on_from_the_recording_that_starts_last(start, ahead):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"y": rng.normal(size=50), "t": np.r_[start : start + 30, 0:20]})
    rows["take"] = np.repeat(["first", "second"], [30, 20])
    short = {"chains": 1, "warmup": 5, "draws": 5, "jobs": 1, "progress": False, "seed": 1}
    likelihood = {"name": "var", "time": "t"}
    fit = chdp.fit(rows, "y", likelihood=likelihood, series="take", sticky=True, **short)
    assert var.forecast(fit, 2)["time"].values.tolist() == [ahead]
    assert len(report.plot_states(fit, ax=blank()).images) == 2


@pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
@pytest.mark.parametrize(
    ("second", "ahead"),
    [([200], [[205, 210], [12, 17]]), (range(200, 220), [[220, 221], [8, 9]])],
)
def test_a_group_of_one_row_takes_its_step_from_the_last_recordings_or_any(second, ahead):
    t = np.r_[0:150:5, second, 7]
    rows = pd.DataFrame({"y": np.random.default_rng(0).normal(size=len(t)), "t": t})
    rows["site"] = np.repeat(["p", "q"], [len(t) - 1, 1])
    rows["take"] = np.repeat(["first", "second", "third"], [30, len(second), 1])
    short = {"chains": 1, "warmup": 5, "draws": 5, "jobs": 1, "progress": False, "seed": 1}
    likelihood = {"name": "var", "time": "t"}
    fit = chdp.fit(rows, "y", group="site", likelihood=likelihood, series="take", **short)
    assert var.forecast(fit, 2)["time"].values.tolist() == ahead
