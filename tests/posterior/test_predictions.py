"""Predictions, against formulas written out for the toy plugins."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm

from chdp_core import ChdpError, ChdpWarning
from chdp_core import draws as draws_module
from chdp_core.posterior import hpd, mean_and_hpd
from chdp_plugins.analyses.prediction import by_draw
from chdp_plugins.analyses.prediction import mixture as predictive
from chdp_plugins.analyses.prediction import mixture as simulated
from tests.posterior import toys
from tests.posterior.toys import prior_fit, table

THIRDS = np.tile(np.arange(40) % 3, (2, 30, 1))
NEW = pd.DataFrame({"y": [0.5, -2.0, 4.0], "x": [12.0, 20.0, 45.0], "g": ["b", "a", "b"]})


@pytest.fixture(scope="module")
def fit():
    return prior_fit(z=THIRDS)


def plain_weights(draws, rows):
    """(chain, draw, row, component)"""
    group, x = (rows["g"] == "b").to_numpy(int), (rows["x"].to_numpy()[:, None] - 10) / 20
    log_q, centre = (draws[name].values[:, :, group] for name in ("log_q", "x_centre"))
    return softmax(log_q - 2 * (x - centre) ** 2, axis=-1)


def plain_joint(draws, rows):
    centre = draws["mu"].values[:, :, None, :, 0]
    return plain_weights(draws, rows) * norm.pdf(rows["y"].to_numpy()[:, None], centre)


def test_means_and_densities_use_the_full_posterior(fit):
    posterior = fit.trace["posterior"]
    mean, density = fit.predict_mean(NEW), fit.log_density(NEW)
    assert mean.dims == ("chain", "draw", "row", "response")
    assert density.dims == ("chain", "draw", "row")
    np.testing.assert_allclose(mean, plain_weights(posterior, NEW) @ posterior["mu"].values)
    np.testing.assert_allclose(density, np.log(plain_joint(posterior, NEW).sum(axis=-1)))


def test_weights_and_clusters_can_use_the_refit():
    fit = prior_fit(z=THIRDS, summaries="refit")
    refit = fit.trace["refit"]
    np.testing.assert_allclose(fit.predict_weights(NEW), plain_weights(refit, NEW))
    joint = plain_joint(refit, NEW).mean(axis=(0, 1))
    np.testing.assert_allclose(fit.cluster_probabilities(NEW), joint / joint.sum(1, keepdims=True))
    np.testing.assert_allclose(
        fit.cluster_probabilities(NEW.drop(columns="y")), plain_weights(refit, NEW).mean((0, 1))
    )


def test_allocation_probabilities_can_average_over_the_refit():
    fit = prior_fit(z=THIRDS, summaries="refit")
    joint = plain_joint(fit.trace["refit"], table())
    plain = (joint / joint.sum(axis=-1, keepdims=True)).mean(axis=(0, 1))
    np.testing.assert_allclose(fit.cluster_probabilities(), plain)


def test_the_table_averages_the_draws_and_keeps_incomplete_rows_in_place(fit):
    rows = pd.concat([NEW, NEW], ignore_index=True)
    rows.loc[3, "x"] = rows.loc[4, "y"] = np.nan
    found = fit.predict(rows)
    levels = ["cluster", "probability", "metacluster", "metacluster_probability"]
    assert list(found) == ["row", "log_density", "mean_y", *levels, "novel"]
    density = logsumexp(fit.log_density(rows), axis=(0, 1)) - np.log(60)
    np.testing.assert_allclose(found["log_density"], density)
    np.testing.assert_allclose(
        found["mean_y"], fit.predict_mean(rows).mean(("chain", "draw"))[:, 0]
    )
    assert found.loc[3].isna().tolist() == [False] + [True] * 7
    assert found.loc[4].isna().tolist() == [False, True] + [False] * 5 + [True]
    assert "log_density" not in fit.predict(NEW.drop(columns="y"))
    assert fit.predict(rows.loc[[3]])["mean_y"].isna().all()
    with pytest.raises(ChdpError, match="needs the responses"):
        fit.log_density(NEW.drop(columns="y"))


@pytest.mark.parametrize("likelihood", [toys.Unit(), toys.Integrated()], ids=lambda each: each.name)
@pytest.mark.parametrize("group", ["a", "unseen"])
def test_densities_integrate_to_one_and_to_the_mean(likelihood, group):
    fit, y = prior_fit(likelihood=likelihood, refit=False), np.linspace(-25, 25, 201)
    rows = pd.DataFrame({"y": y, "x": 17.0, "g": group})
    density = np.exp(fit.log_density(rows).values)
    np.testing.assert_allclose(np.trapezoid(density, y), 1, atol=1e-8)
    mean = fit.predict_mean(rows[:1])[..., 0, 0]
    np.testing.assert_allclose(np.trapezoid(density * y, y), mean, atol=1e-7)


def test_a_new_group_is_drawn_from_the_prior_given_each_draw():
    fit = prior_fit(draws=1000, chains=1, kernels=[], z=np.resize([0, 1, 2], (1, 1000, 40)))
    refit = fit.trace["refit"]
    p, alpha = np.exp(refit["log_p"].values[0]), refit["alpha"].values[0, :, None]
    weights = fit.predict_weights(pd.DataFrame({"g": ["u", "u", "v"]})).values[0]
    np.testing.assert_array_equal(weights[:, 0], weights[:, 1])
    first, second = ((weights[:, i] - p) / np.sqrt(p * (1 - p) / (alpha + 1)) for i in (0, 2))
    for zero_mean in (first, first**2 - 1, first * second):  # Dirichlet(α p), independently.
        assert (abs(zero_mean.mean(0)) < 4 * zero_mean.std(0) / np.sqrt(1000)).all()


def test_a_new_group_leaves_the_fitted_ones_alone(fit):
    mixed = pd.concat([NEW, NEW.assign(g="c")], ignore_index=True)
    np.testing.assert_allclose(fit.predict_mean(mixed)[:, :, :3], fit.predict_mean(NEW))
    np.testing.assert_allclose(
        fit.predict_weights(NEW[["x"]], scope="new"), fit.predict_weights(mixed)[:, :, 3:]
    )


def test_global_weights_follow_the_global_parameters():
    fit = prior_fit(z=THIRDS, kernels=[toys.GlobalBump(covariate="x")])
    log_p, middle = (fit.trace["refit"][name].values[:, :, None] for name in ("log_p", "x_middle"))
    plain = softmax(log_p - 2 * ((NEW[["x"]].to_numpy() - 10) / 20 - middle) ** 2, axis=-1)
    np.testing.assert_allclose(fit.predict_weights(NEW, scope="global"), plain)


def test_without_global_parameters_they_average_over_new_groups(fit):
    many = pd.DataFrame({"x": 20.0, "g": [f"new {number}" for number in range(2000)]})
    weights = fit.predict_weights(many)
    found = fit.predict_weights(many[:1], scope="global")[:, :, 0]
    assert (abs(found - weights.mean("row")) < 5 * weights.std("row") / np.sqrt(32)).all()


def test_pooled_weights_ignore_the_group():
    fit = prior_fit(z=THIRDS, weights=toys.Pooled())
    rows = pd.DataFrame({"x": 15.0, "g": ["a", "b", "unseen"]})
    for values in (fit.predict_mean(rows), fit.predict_weights(rows)):
        assert np.ptp(values.values, axis=2).max() < 1e-12
    np.testing.assert_allclose(fit.predict_weights(rows, scope="global"), fit.predict_weights(rows))


def test_a_missing_mean_is_simulated(fit):
    error = prior_fit(z=THIRDS, likelihood=toys.Bare()).predict_mean(NEW) - fit.predict_mean(NEW)
    assert 0 < abs(error).max() < 5 / np.sqrt(simulated._MOST)


def test_row_variables_are_drawn_for_new_rows_and_kept_for_fitted_ones():
    drawn, exact = (
        prior_fit(likelihood=each, refit=False, draws=300)
        for each in (toys.Shifted(), toys.Integrated())
    )
    for error in (
        drawn.predict_mean(NEW) - exact.predict_mean(NEW),
        np.exp(drawn.log_density(NEW)) - np.exp(exact.log_density(NEW)),
    ):
        error = error.values.reshape(600, 3)
        assert (abs(error.mean(0)) < 4 * error.std(0) / np.sqrt(600)).all()
    total = exact.trace["sample_stats"]["log_density"]
    np.testing.assert_allclose(exact.log_likelihood().sum("obs"), total)


def test_rows_that_a_lagged_model_conditions_on_stay_as_nan(monkeypatch):
    fit = prior_fit(likelihood=toys.Lagged(), z=THIRDS[..., 1:])
    rows = NEW.assign(y=[0.5, -2.0, np.nan])
    posterior, mean = fit.trace["posterior"], fit.predict_mean(rows)
    plain = plain_weights(posterior, rows) @ posterior["mu"].values + [[np.nan], [0.25], [-1.0]]
    np.testing.assert_allclose(mean, plain)
    assert fit.predict(rows)["log_density"].notna().tolist() == [False, True, False]
    assert fit.log_likelihood()["obs"].values.tolist() == list(range(1, 40))
    monkeypatch.setattr(predictive, "_MEAN_VALUES", 1)
    np.testing.assert_allclose(fit.predict_mean(rows), plain)


def test_reading_in_blocks_and_thinning_give_the_same_draws(fit, monkeypatch):
    whole = fit.predict_mean(NEW)
    monkeypatch.setattr(draws_module, "_BLOCK", 50)
    np.testing.assert_array_equal(fit.predict_mean(NEW), whole)
    few = fit.predict_mean(NEW, limit=7)
    assert few["draw"].values.tolist() == [9, 19, 29]
    np.testing.assert_array_equal(few, whole.sel(draw=few["draw"]))
    states = list(fit.states(refit=True, limit=4))
    assert len(states) == 4
    np.testing.assert_array_equal(states[-1]["mu"], fit.trace["refit"]["mu"][0, -1])
    np.testing.assert_array_equal(states[0]["z"], fit.point_partition())


def test_a_result_too_large_to_hold_is_refused(fit, monkeypatch):
    monkeypatch.setattr(by_draw, "_LARGEST_RESULT", 100)
    with pytest.raises(ChdpError, match="limit="):
        fit.predict_mean(NEW)
    assert len(fit.predict(NEW)) == 3


def test_posterior_simulations_have_each_draws_moments(fit):
    rows, posterior = NEW.iloc[[1] * 2000], fit.trace["posterior"]
    y = fit.simulate(rows, limit=60).values[..., 0]
    weights, mu = plain_weights(posterior, NEW)[:, :, 1], posterior["mu"].values[..., 0]
    for values, moment in ((y, mu), (y**2, mu**2 + 1)):
        error = values.mean(axis=2) - (weights * moment).sum(axis=-1)
        assert (abs(error) < 4.5 * values.std(axis=2) / np.sqrt(2000)).all()
    assert fit.simulate(NEW, seed=1).equals(fit.simulate(NEW, seed=1))
    assert not fit.simulate(NEW, seed=1).equals(fit.simulate(NEW, seed=2))


def test_prior_simulations_have_the_priors_moments(fit):
    y = fit.simulate(NEW.assign(g=["a", "b", "unseen"]), prior=True, limit=1000).values[0, :, :, 0]
    for zero_mean in (y, y**2 - 10):
        assert (abs(zero_mean.mean(0)) < 4 * zero_mean.std(0) / np.sqrt(1000)).all()


def test_before_summarising_only_per_cluster_results_are_missing():
    fit = prior_fit(refit=False)
    with pytest.warns(ChdpWarning, match="summarise"):
        found = fit.predict(NEW)
    assert found["cluster"].isna().all() and found["mean_y"].notna().all()
    with pytest.raises(ChdpError, match="summarise"):
        fit.weight_curves()
    assert "not summarised" in repr(fit)


def test_mistakes_are_named(fit):
    with pytest.raises(ChdpError, match="not a response"):
        fit.predict_mean(NEW, responses=["w"])
    with pytest.raises(ChdpError, match="Did you mean 'global'"):
        fit.predict_weights(NEW, scope="globl")
    with pytest.raises(ChdpError, match="at least 1"):
        fit.log_density(NEW, limit=0)
    with pytest.raises(ChdpError, match="between 0 and 1"):
        fit.weight_curves(probability=95)


def test_intervals_are_the_shortest(fit):
    from arviz_stats.base import array_stats

    draws = np.random.default_rng(0).gamma(2.0, size=(501, 3, 2))
    theirs = array_stats.hdi(draws, 0.9, axis=0)
    np.testing.assert_array_equal(np.stack(hpd(draws, 0.9), axis=-1), theirs)
    assert hpd(np.array([2.0])) == (2, 2)
    mean = fit.predict_mean(NEW.assign(x=[12, np.nan, 14]))
    summary = mean_and_hpd(mean)
    assert summary["lower"].dims == ("row", "response")
    assert summary["upper"].isnull().values.ravel().tolist() == [False, True, False]
    np.testing.assert_allclose(summary["mean"], mean.mean(("chain", "draw")))
