"""The Gibbs step, the evidence and the splits that sufficient statistics give."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy.special import betaln
from scipy.stats import multivariate_normal

from chdp_core import ChdpError, Data, Variable
from chdp_core.numerics import InverseGamma, LogNormal, Normal
from chdp_core.testing import check
from tests.conformance.stock import label
from tests.generic.models import EACH, Coins, Events, SharedNoise, brief_fit


def rows_of(y):
    names = tuple(f"y{g}" for g in range(y.shape[1]))
    return Data(y=y, responses=names, group=np.zeros(len(y), dtype=int), groups=("all",))


def test_evidence_is_the_closed_form():
    rng, rows = np.random.default_rng(0), np.arange(2, 9)
    y = 1.0 * (rng.random((10, 3)) < 0.4)
    heads = y[rows].sum(axis=0)
    expected = (betaln(2 + heads, 1.5 + len(rows) - heads) - betaln(2, 1.5)).sum()
    assert Coins().component_posterior(rows_of(y), {}, rows).log_evidence == pytest.approx(expected)

    data = rows_of(rng.normal(size=(10, 1)))
    for sd in (0.5, 2.0):
        joint = multivariate_normal(np.ones(len(rows)), 1.5**2 + sd**2 * np.eye(len(rows)))
        found = SharedNoise().component_posterior(data, {"sd": np.array(sd)}, rows)
        assert found.log_evidence == pytest.approx(joint.logpdf(data.y[rows, 0]))


def test_clusters_split_from_one_and_exposure_reaches_prediction():
    rng = np.random.default_rng(0)
    z, hours = np.arange(200) % 2, rng.uniform(20, 60, 200)
    y = rng.poisson(hours[:, None] * np.array([[1.0, 0.1], [0.1, 1.0]])[z])
    table = pd.DataFrame({"a": y[:, 0], "b": y[:, 1], "hours": hours})
    fit = brief_fit(table, ["a", "b"], likelihood=Events(), initial_clusters=1, components=5)
    assert fit.score(z)["ari"] == 1
    assert "conjugate_gibbs" in fit.trace["sample_stats"]["update"]
    new = pd.DataFrame({"hours": [10.0, 1000.0]})
    assert fit.predict(new)["mean_a"].to_numpy() == pytest.approx([5.5, 550], rel=0.15)
    assert fit.simulate(new).sum("response").mean(("chain", "draw")).values == pytest.approx(
        [11, 1100], rel=0.25
    )


@pytest.mark.parametrize(
    ("statistics", "words"),
    [
        (lambda y: {"chance": (1 - y, y)}, "do not give log_density's dependence"),
        (lambda y: {"chance": (y,)}, r"must be \(successes, failures\)"),
        (lambda y: {"chanse": (y, 1 - y)}, "must name each of chance once"),
        (lambda y: {"chance": (y.T, 1 - y.T)}, r"must broadcast to \(6, 2\)"),
    ],
)
def test_wrong_statistics_are_named(statistics, words):
    @attrs.frozen
    class Wrong(Coins):
        def statistics(self, data, params):
            return statistics(data.y)

    data = rows_of(1.0 * np.array([[0, 1], [1, 1], [1, 1], [1, 0], [1, 1], [1, 0]]))
    with pytest.raises(ChdpError, match=words):
        Wrong().component_posterior(data, {}, np.arange(3)).log_evidence  # noqa: B018


def test_a_prior_that_is_not_conjugate_is_refused():
    @attrs.frozen
    class Wrong(Coins):
        def variables(self, data):
            return [Variable("chance", EACH, LogNormal(0.0, 1.0))]

    with pytest.raises(ChdpError, match="need one of these priors: Beta;"):
        Wrong().component_posterior(rows_of(np.eye(2)), {}, np.arange(2))


def test_a_mean_whose_prior_ignores_the_variance_is_refused():
    @attrs.frozen
    class Wrong(SharedNoise):
        def variables(self, data):
            return [Variable("v", EACH, InverseGamma(2, 1)), Variable("loc", EACH, Normal(0, 1))]

        def statistics(self, data, params):
            return {("v", "loc"): (data.y, 1.0)}

    with pytest.raises(ChdpError, match="'loc' is not conjugate"):
        Wrong().component_posterior(rows_of(np.eye(2)), {}, np.arange(2))


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", [Coins, Events, SharedNoise], ids=label)
def test_each_family_keeps_the_posterior(likelihood):
    check(likelihood, only=["component_posterior", "audit", "geweke"], effort=0.5)
