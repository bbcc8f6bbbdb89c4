"""Chains in different modes count by how well they predict, and the results say so."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import chdp_core as chdp
from chdp_core.draws import Draws
from chdp_plugins.analyses.partitions.stacks import stacked
from chdp_plugins.analyses.stacking import best_weights

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")


def test_the_weights_maximise_the_stated_aim():
    logs = np.random.default_rng(0).normal([[0.0], [-0.3]], 1, (2, 200))

    def loss(w):
        return -logsumexp(logs, b=[[w], [1 - w]], axis=0).sum() - 3 * np.log(w * (1 - w))

    best = minimize_scalar(loss, bounds=(0, 1)).x
    assert best_weights(logs, 3) == pytest.approx([best, 1 - best], abs=1e-4)
    assert best_weights(logs - 1e5, np.inf) == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize("limit", [None, 60])
def test_each_chain_gives_its_share_of_the_draws_from_all_along_it(limit):
    values = np.arange(300.0).reshape(3, 100)
    draws = Draws.of(None, xr.Dataset({"x": (("chain", "draw"), values)}))
    taken = stacked(draws, np.array([0.7, 0.0, 0.3])).thinned(limit)
    x = taken.array("x").ravel()
    assert [each["x"] for each in taken.each(["x"])] == list(x)
    assert np.mean(x < 100) == pytest.approx(0.7)
    assert not ((x >= 100) & (x < 200)).any()
    assert x[x < 100].mean() == pytest.approx(49.5, abs=2)


class Trap:
    """Holds a chain in the partition of its first sweep: the two kinds, or else one cluster."""

    name = "trap"
    any_allocation = True

    def steps(self, model):
        def run(rng, state):
            apart = state.tuning.setdefault("apart", np.array(rng.random() < 0.5))
            state["z"] = (model.data.y[:, 0] > 4) * apart * 1

        yield chdp.Step(self.name, run, reads=[], writes=["z"])


def two_kinds(rows, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {"y": rng.normal(8 * (np.arange(rows) // 10 % 2)), "w": rng.normal(size=rows)}
    )


def trapped(settings=None, **options):
    sweep = ["normal_gibbs", "xi", "concentrations", "weights", Trap()]
    settings = {"sampler.sweep": sweep, "sampler.refit_draws": 20} | (settings or {})
    lengths = {"chains": 6, "warmup": 20, "draws": 40, "components": 3, "seed": 1}
    quiet = {"jobs": 1, "progress": False}
    return chdp.fit(two_kinds(200, 0), "y,w", settings=settings, **lengths | quiet | options)


@pytest.fixture(scope="module")
def fits():
    return trapped(), trapped({"analysis.stacking.prior_rows": np.inf})


def test_chains_in_a_bad_mode_count_for_little(fits):
    fit, pooled = fits
    is_bad = fit.trace["sample_stats"]["n_clusters"].values[:, 0] == 1
    assert 0 < is_bad.sum() < len(is_bad)
    weights = np.array(fit.summary["chain_weights"])
    assert weights[is_bad].sum() < 0.05
    assert pooled.summary["chain_weights"] == pytest.approx([1 / 6] * 6)
    assert any(
        "stack the chains" in each and "no posterior" in each for each in fit.summary["warnings"]
    )


def test_the_results_follow_the_stack(fits):
    fit, pooled = fits
    new, weights = two_kinds(100, 1), fit.analysis("stacking")
    by_chain = logsumexp(fit.log_density(new), axis=1) - np.log(40)
    expected = logsumexp(by_chain, b=weights[:, None], axis=0)
    predicted = fit.predict(new)
    assert predicted["log_density"].mean() == pytest.approx(expected.mean(), abs=0.01)
    assert predicted["log_density"].mean() > pooled.predict(new)["log_density"].mean() + 0.05
    assert fit.summary["n_clusters"] == 2
    for probability in (predicted["probability"], fit.clusters["probability"]):
        assert probability.min() > 0.95
    assert pooled.clusters["probability"].min() < 0.9
    widths = [np.ptp(each.weight_curves()[["lower", "upper"]], axis=1).max() for each in fits]
    assert widths[0] < 0.25 < 0.5 < widths[1]


def test_arrays_by_draw_stay_those_of_the_chains(fits):
    assert fits[0].parameters("coef").equals(fits[1].parameters("coef"))


def test_some_of_the_chains_keep_their_relative_weights(fits):
    fit = fits[0]
    trace = fit.trace.copy()
    trace["posterior"] = fit.trace["posterior"].to_dataset().isel(chain=[1, 4])
    kept = fit.analysis("stacking")[[1, 4]]
    assert fit.with_trace(trace).analysis("stacking") == pytest.approx(kept / kept.sum())


def test_chains_that_meet_and_the_papers_summaries_are_not_stacked():
    assert (
        "chain_weights" not in trapped({"sampler.sweep": "default"}, chains=2, warmup=100).summary
    )
    assert trapped({"sampler.summaries": "refit"}).analysis("stacking") is None


def test_a_bad_prior_is_refused_before_sampling():
    with pytest.raises(chdp.ChdpError, match=r"analysis\.stacking.*prior_rows"):
        trapped({"analysis.stacking.prior_rows": 0})
