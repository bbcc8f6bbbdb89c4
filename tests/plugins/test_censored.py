"""The censored likelihood, against a posterior on a grid; and the Gaussian with a stated noise."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import chdp_core as chdp
from chdp_core.testing import check
from chdp_plugins.likelihoods.censored import Censored

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
SHORT = {"chains": 1, "warmup": 50, "refit_draws": 5, "seed": 1, "jobs": 1, "progress": False}


def test_both_kinds_of_censoring_give_the_exact_posterior():
    rng = np.random.default_rng(0)
    y, end = rng.normal(1, 1, 30), rng.normal(1.5, 1, 30).clip(0.6)
    table = pd.DataFrame({"y": np.minimum(y, end), "seen": y < end})
    likelihood = Censored(limit=0.5, event="seen", centre=0, variance=1)
    options = {"components": 1, "draws": 1500, "fixed": {"typical": 1.0}, "trace_only": True}
    fit = chdp.fit(table, "y", likelihood=likelihood, **options, **SHORT)
    mean, variance = np.meshgrid(np.linspace(-1, 3, 200), np.linspace(0.1, 6, 300))
    law, value = stats.norm(mean[..., None], np.sqrt(variance)[..., None]), table["y"].to_numpy()
    rows = np.where(value <= 0.5, law.cdf(0.5), np.where(y < end, law.pdf(value), law.sf(value)))
    density = rows.prod(-1) * stats.norm(0, 2).pdf(mean) * stats.invgamma(5, scale=5).pdf(variance)
    for name, grid in (("mean", mean), ("variance", variance)):
        drawn = fit.trace["posterior"][name].values
        assert drawn.mean() == pytest.approx(
            np.average(grid, weights=density), abs=0.15 * drawn.std()
        )
    params = {"mean": np.array([[mean[0, 50]]]), "variance": np.array([[variance[90, 0]]])}
    stated = likelihood.log_density(fit.model.data, params)[:, 0]
    np.testing.assert_allclose(stated, np.log(rows[90, 50]))


def test_kinds_under_a_detection_limit_are_found_and_predicted():
    rng = np.random.default_rng(0)
    kind = rng.integers(2, size=300)
    table = pd.DataFrame(rng.normal(np.array([[0, 5], [5, 0]])[kind]).clip(0), columns=["a", "b"])
    likelihood = {"name": "censored", "limit": {"a": 0, "b": 0}}
    fit = chdp.fit(table, "a,b", likelihood=likelihood, draws=40, **SHORT)
    assert fit.score(kind, level="metacluster")["ari"] > 0.95
    assert fit.predict(table[:1])["mean_a"].item() == pytest.approx(table["a"].mean(), abs=0.3)


def test_a_limit_is_in_the_inputs_own_units():
    table = pd.DataFrame({"y": np.random.default_rng(0).lognormal(2, 1, 300).clip(5)})
    options = {"likelihood": Censored(limit=5), "transform": "log", "components": 1, "draws": 100}
    fit = chdp.fit(table, "y", trace_only=True, **options, **SHORT)
    assert fit.trace["posterior"]["mean"].mean() == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "detection limit"),
        ({"limit": 50}, "Every value of 'y'"),
        ({"event": "e"}, "but has 2"),
        ({"event": "never"}, "Every value of 'y'"),
        ({"limit": {"z": 0}}, "names 'z'"),
    ],
)
def test_refusals(keys, message):
    table = pd.DataFrame({"y": np.arange(20.0), "e": [1, 2] * 10, "never": 0})
    with pytest.raises(chdp.ChdpError, match=message):
        chdp.fit(table, "y", likelihood={"name": "censored", **keys}, **SHORT)


def test_no_cluster_is_spent_on_a_band_that_is_narrower_than_the_noise():
    rng = np.random.default_rng(0)
    y = np.where(
        rng.random((400, 2)) < 0.5, rng.normal(0, 0.03, (400, 2)), rng.normal(0, 0.8, (400, 2))
    )
    table = pd.DataFrame(y, columns=["a", "b"])
    free, held = (
        chdp.fit(table, "a,b", likelihood={"noise": noise}, draws=40, **SHORT)
        for noise in (None, 0.4)
    )
    assert free.summary["n_clusters"] > 2
    assert held.summary["n_clusters"] == 1
    np.testing.assert_allclose(
        held.parameters("cov")["cov"].mean(("chain", "draw"))[0], 0.4 * np.eye(2), atol=0.01
    )
    judged = held.summary["diagnostics"]
    named = [judged["slowest"], *(each.get("worst") for each in judged["results"].values())]
    assert [name for name in named if name and name.startswith("cov")] == []


@pytest.mark.slow
def test_a_detection_limit_keeps_the_joint_distribution():
    check(Censored(limit=0.0), sweep="default", only=["audit", "geweke"], effort=0.6)
