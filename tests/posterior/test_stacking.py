"""Chains in different modes count by how well they predict, and the results say so."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import chdp_core as chdp
from chdp_core.draws import Draws
from chdp_plugins.analyses.partitions.stacks import restacked, stacked_draws
from chdp_plugins.analyses.stacking import best_weights

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")


def test_the_weights_maximise_the_stated_aim():
    logs = np.random.default_rng(0).normal([[0.0], [-0.3]], 1, (2, 200))

    def loss(w):
        return -logsumexp(logs, b=[[w], [1 - w]], axis=0).sum() - 3 * np.log(w * (1 - w))

    best = minimize_scalar(loss, bounds=(0, 1)).x
    assert best_weights(logs, 3) == pytest.approx([best, 1 - best], abs=1e-4)
    for huge in (1e308, np.inf):
        assert best_weights(logs - 1e5, huge) == pytest.approx([0.5, 0.5])
    assert best_weights(logs, 1e-320).sum() == pytest.approx(1)


def numbered(weights):
    """A stand-in for a fit, whose variable x numbers the draws of chains of 100."""
    x = np.arange(100.0 * len(weights)).reshape(-1, 100)
    coords = {"chain": np.arange(len(x)), "draw": np.arange(100)}
    posterior = xr.Dataset({"x": (("chain", "draw"), x)}, coords)
    trace = xr.DataTree.from_dict({"refit": xr.Dataset({"chain_weight": ("c", weights)})})
    return SimpleNamespace(summarised=True, trace=trace, draws=lambda: Draws.of(None, posterior))


@pytest.mark.parametrize("limit", [None, 60])
def test_each_chain_gives_its_share_of_the_draws_from_all_along_it(limit):
    taken = stacked_draws(numbered([0.7, 0.0, 0.3])).thinned(limit)
    x = taken.array("x").ravel()
    assert [each["x"] for each in taken.each(["x"])] == list(x)
    assert np.mean(x < 100) == pytest.approx(0.7)
    assert not ((x >= 100) & (x < 200)).any()
    assert x[x < 100].mean() == pytest.approx(49.5, abs=2)


@pytest.mark.parametrize("limit", [1, 2, 4, 8])
def test_a_few_draws_favour_neither_the_first_chain_nor_the_last(limit):
    x = stacked_draws(numbered([0.01, 0.97, 0.01, 0.01])).thinned(limit).array("x")
    assert x.size == limit
    assert (x // 100 == 1).all()


def test_values_by_draw_are_restacked_as_the_draws_are():
    fit = numbered([0.2, 0.5, 0.3])
    assert np.array_equal(restacked(fit, fit.draws().dataset["x"]), stacked_draws(fit).array("x"))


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
    assert "count them alike" in " ".join(pooled.summary["warnings"])
    assert pooled.summary["chain_weights"] == pytest.approx([1 / 6] * 6)
    assert any(
        "stack the chains" in each and "not the posterior" in each
        for each in fit.summary["warnings"]
    )


def test_the_results_follow_the_stack(fits):
    fit, pooled = fits
    new, weights = two_kinds(100, 1), fit.analysis("stacking").values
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
    kept = fit.analysis("stacking").values[[1, 4]]
    assert fit.with_trace(trace).analysis("stacking").values == pytest.approx(kept / kept.sum())


def test_chains_that_meet_and_the_papers_summaries_are_not_stacked():
    assert (
        "chain_weights" not in trapped({"sampler.sweep": "default"}, chains=2, warmup=100).summary
    )
    assert trapped({"sampler.summaries": "refit"}).analysis("stacking") is None


def test_a_bad_prior_is_refused_before_sampling():
    with pytest.raises(chdp.ChdpError, match=r"analysis\.stacking.*prior_rows"):
        trapped({"analysis.stacking.prior_rows": 0})


def test_the_report_of_a_stack_is_whole(tmp_path):
    table = two_kinds(200, 0).assign(batch=["a", "b"] * 100)
    sweep = ["normal_gibbs", "normal_shifts", "batch_shrinkage", "xi", "concentrations", "weights"]
    options = {"chains": 6, "warmup": 100, "draws": 40, "components": 3, "seed": 1, "jobs": 1}
    settings = {"sampler.sweep": [*sweep, Trap()]}
    fit = chdp.fit(
        table, "y,w", batch="batch", settings=settings, out=tmp_path, progress=False, **options
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "stack the chains" in page
    assert "The report lacks" not in page
    mean = fit.trace["posterior"]["batch_effect"].weighted(fit.analysis("stacking"))
    spread = np.ptp(mean.mean(("chain", "draw")).values, axis=0)
    stated = pd.read_csv(tmp_path / "batch_effects.csv").groupby("response", sort=False)["mean"]
    assert stated.agg(np.ptp).values == pytest.approx(spread, abs=0.03)
