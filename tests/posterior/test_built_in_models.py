"""Predictions from short runs of the built-in plugins, read back from disk."""

import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp

SHORT = {"chains": 1, "warmup": 40, "draws": 30, "refit_draws": 30, "jobs": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")


def table():
    rng = np.random.default_rng(0)
    x = rng.random(90)
    return pd.DataFrame(
        {
            "y": 8.0 * (rng.random(90) < x) + rng.normal(size=90),
            "x": x,
            "w": rng.normal(size=90),
            "kind": rng.choice(["u", "v"], 90),
            "g": np.repeat(["a", "b", "c"], 30),
        }
    )


def run(covariates, **options):
    return chdp.fit(table(), "y", "g", covariates, components=4, seed=0, **SHORT, **options)


@pytest.fixture(scope="module")
def fit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit") / "run"
    run(["x", "kind"], out=folder, likelihood={"name": "regression", "predictors": ["w"]})
    return chdp.load(folder)


@pytest.mark.parametrize("group", ["b", "unseen"])
def test_densities_integrate_to_one(fit, group):
    # Empty components are prior draws, which may lie far out and be wide.
    y = 4 + 10 * np.sinh(np.linspace(-8, 8, 8001))
    rows = pd.DataFrame({"y": y, "x": 0.3, "w": 0.5, "kind": "v", "g": group})
    np.testing.assert_allclose(np.trapezoid(np.exp(fit.log_density(rows)), y), 1, atol=1e-4)


def test_the_log_likelihood_adds_up_to_the_samplers_own(fit):
    total = fit.trace["sample_stats"]["log_density"]
    np.testing.assert_allclose(fit.log_likelihood().sum("obs"), total)
    np.testing.assert_allclose(fit.log_density(table()).sum("row"), total)


def test_the_grid_crosses_values_with_levels(fit):
    for scope, groups in (("group", 3), ("new", 1), ("global", 1)):
        curves = fit.weight_curves(scope=scope)
        totals = curves.groupby(["group", "x", "kind"])["mean"].sum()
        np.testing.assert_allclose(totals, np.ones(groups * 101 * 2))
    assert fit.predict_weights(table()[["x", "kind", "g"]]).notnull().all()


def test_a_new_category_is_refused(fit):
    with pytest.raises(chdp.ChdpError, match="'other'"):
        fit.predict(table().assign(kind="other"))


def test_plain_ddp_ignores_the_group():
    fit, rows = run(["x"], weights="ddp"), table()[:3]
    known = fit.predict(rows)
    pd.testing.assert_frame_equal(fit.predict(rows.assign(g="unseen")), known)
    pd.testing.assert_frame_equal(fit.predict(rows.drop(columns="g")), known)


def test_ddp_with_a_group_kernel_says_why_it_has_no_new_group():
    fit = run(["x", "g"], weights="ddp")
    curves = fit.weight_curves()
    assert list(curves) == ["group", "cluster", "x", "mean", "lower", "upper"]
    assert curves.groupby(["cluster", "x"])["mean"].nunique().min() == 3
    with pytest.raises(chdp.ChdpError, match=r"'unseen'.*fixed categories"):
        fit.predict_mean(table().assign(g="unseen"))
    with pytest.raises(chdp.ChdpError, match="fixed categories"):
        fit.weight_curves(scope="new")


def test_var_predicts_all_but_the_first_row_of_each_group():
    fit = run(["x"], likelihood="var")
    assert np.flatnonzero(fit.clusters["cluster"].isna()).tolist() == [0, 30, 60]
    assert np.flatnonzero(fit.predict(table())["mean_y"].isna()).tolist() == [0, 30, 60]
