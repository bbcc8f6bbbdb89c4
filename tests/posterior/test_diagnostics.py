"""Warnings where they are due and nowhere else, and the information criteria."""

import json
import re
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm

from chdp_core import ChdpError, ChdpWarning
from chdp_core.fits import Fit
from chdp_plugins.analyses.diagnostics import verdicts
from chdp_plugins.analyses.diagnostics.traces import convergence, convergence_of
from chdp_plugins.analyses.prediction import criteria
from tests.posterior import toys
from tests.posterior.toys import prior_fit, table

HALVES = np.arange(40) // 20


def summary(z, components=5, **options):
    fit = prior_fit(z=np.asarray(z), refit=False, weights=toys.Shares(components), **options)
    json.dumps(fit.summary, allow_nan=False)
    return SimpleNamespace(
        **fit.summary["diagnostics"], said=" ".join(fit.analysis("diagnostics").warnings)
    )


def steady(labels, chains=2, draws=250):
    return np.tile(labels, (chains, draws, 1))


def test_independent_draws_with_a_constant_partition_raise_no_alarm():
    found = summary(steady(HALVES))
    assert found.said == ""
    assert found.quantities["n_clusters"] == {
        "mean": 2,
        "rhat": None,
        "ess": None,
        "ess_tail": None,
        "constant": True,
    }
    assert {"log_density", "alpha"} < set(found.quantities)
    assert sum(name.startswith("mean of y") for name in found.quantities) == 5
    assert found.agreement["least_ari"] == 1


def test_chains_held_on_different_partitions_are_not_told_to_run_longer():
    frame = table().assign(y=np.repeat([0, 10, 20, 30], 10) + np.arange(40) % 10 / 10)
    chains = [steady(HALVES)[0], *steady(np.arange(40) // 10)]
    found = summary(chains, frame=frame)
    assert "disagree on the metaclusters (50% of the rows are placed differently" in found.said
    assert found.results["predictions"]["agree"]
    assert "more draws will not bring them together" in found.said
    assert "--warmup" not in found.said


def test_chains_that_cut_one_metacluster_in_different_places_keep_it_usable():
    y = np.concatenate([norm.ppf((np.arange(60) + 0.5) / 60), 30 + np.arange(60) / 60])
    chains = [np.digitize(np.arange(120), [cut, 60]) for cut in (15, 30, 45)]
    z = np.array([steady(each)[0] for each in chains])
    fit = prior_fit(table(120).assign(y=y), z=z, refit=False, weights=toys.Shares(5))
    found = fit.summary["diagnostics"]
    assert found["results"]["metaclusters"]["agree"]
    assert not found["results"]["clusters"]["agree"]
    (warning,) = fit.analysis("diagnostics").warnings
    assert "disagree on the clusters" in warning
    assert re.search(r"The metaclusters[^.]* can be used", warning)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_chains_agree_on_a_metacluster_whose_probabilities_round_to_over_one():
    y = norm.ppf((np.arange(240) + 0.5) / 240)
    rng = np.random.default_rng(0)
    moved = rng.random((250, 240)) < 0.3
    chain = np.where(moved, rng.integers(8, size=moved.shape), np.arange(240) // 30)
    z = np.array([chain, chain])
    fit = prior_fit(table(240).assign(y=y), z=z, refit=False, weights=toys.Shares(9))
    assert fit.summary["n_metaclusters"] == 1 < fit.summary["n_clusters"]
    assert fit.summary["diagnostics"]["results"]["metaclusters"]["agree"]


def test_a_variable_that_never_moves_is_named():
    fit = prior_fit(z=steady(HALVES, draws=40), refit=False)
    fit.trace["posterior"]["x_middle"].values[1] = 0.5
    assert fit.summary["diagnostics"]["stuck"] == ["x_middle"]
    assert any("x_middle never changed" in each for each in fit.summary["warnings"])


def test_a_variable_that_cannot_move_is_not_stuck():
    assert summary(steady(0 * HALVES, draws=40), 1).stuck == []


def test_a_refit_that_is_reported_is_diagnosed():
    fit = prior_fit(z=steady(HALVES), summaries="refit")
    fit.trace["refit"]["log_q"].values[0, 125:, :, 0] += 5
    fit.trace["refit"]["mu"].values[0, 125:] += 20
    said = " ".join(fit.summary["warnings"])
    assert "disagree on the weights" in said
    assert "refit's chains disagree on mu of cluster 1" in said


def test_chains_on_one_diffuse_posterior_do_not_disagree():
    rng = np.random.default_rng(0)
    z = np.where(rng.random((4, 200, 1)) < 0.5, HALVES, 0)
    found = summary(z)
    assert found.agreement["least_ari"] < 0.9
    assert found.said == ""


def test_a_stray_cluster_in_one_chain_spoils_only_the_number_of_clusters():
    z = steady(HALVES)
    z[0, :60, 0] = 2
    found = summary(z)
    assert [name for name, each in found.results.items() if not each["agree"]] == [
        "number of clusters"
    ]
    assert "The metaclusters, clusters, weights, predictions and parameters can" in found.said


def test_chains_that_drift_together_and_only_a_little_do_not_agree():
    def drift(stats):
        stats["log_density"] = stats["log_density"] * 1e-3 + np.arange(250) / 250

    found = summary(steady(HALVES, chains=4), edit=drift)
    assert found.results["predictions"]["of_tolerance"] < 0.01
    assert {each["verdict"] for each in found.results.values()} == {"unsettled"}
    assert "can be used" not in found.said


def test_a_slow_value_counts_though_its_chains_have_the_same_mean():
    fit = prior_fit(z=steady(HALVES), refit=False)
    fit.trace["posterior"]["mu"].values[:, :, 1, 0] = np.sin(np.arange(250) * 4 * np.pi / 125)
    found = fit.summary["diagnostics"]
    assert found["results"]["parameters"]["verdict"] == "rough"
    assert found["min_ess"] <= found["results"]["parameters"]["ess"] < 100


def test_chains_with_no_spread_of_their_own_are_described_in_words():
    def freeze(stats):
        stats["log_density"][:] = [[-1.0], [-2.0]]

    found = summary(steady(HALVES), edit=freeze)
    assert found.max_rhat == 100
    assert "R-hat over 100 for the log density" in found.said


def test_a_drift_is_seen_even_in_one_chain():
    def drift(stats):
        stats["log_density"] += 3.0 * np.arange(250)

    found = summary(steady(HALVES, chains=1), edit=drift)
    assert "halves of the chain disagree" in found.said
    assert "for the log density" in found.said
    assert "still improving after warm-up. Fit again with --warmup 1600" in found.said
    assert "one chain" in found.note
    assert found.agreement is None


@pytest.mark.parametrize("draws", [1, 5])
def test_a_few_draws_are_not_judged(draws):
    found = summary(steady(HALVES, draws=draws))
    assert "cannot be judged" in found.said
    assert found.max_rhat is None


def test_a_consensus_run_is_not_expected_to_converge():
    z = np.array([[HALVES], [np.arange(40) // 10], [HALVES]])
    found = summary(z, consensus={"chains": 3, "depth": 5})
    assert found.said == ""
    assert found.max_rhat is None
    assert "not meant to converge" in found.note


def test_the_truncation_warning():
    assert "--components 4" in summary(steady(HALVES, draws=20), 2).said
    strays = steady(HALVES, draws=20)
    strays[:, :14, 0] = 2
    for z, components in ((strays, 3), (0 * strays, 1), (steady(np.arange(40), draws=20), 40)):
        assert "components are in use" not in summary(z, components).said


def test_non_finite_values_are_reported():
    def spoil(stats):
        stats["non_finite"][0, :5] = 1
        stats["log_density"][0, 0] = np.nan

    found = summary(steady(HALVES, draws=20), edit=spoil)
    assert found.non_finite == {"step": 5}
    assert "step often proposed" in found.said
    assert "log density is not finite" in found.said


def test_the_runs_own_warnings_come_first():
    fit = prior_fit(draws=2, refit=False)
    again = Fit(fit.trace, fit.job, notes=["note", "note"], seconds=2.5)
    assert again.summary["warnings"] == ["note", *fit.summary["warnings"]]
    assert again.summary["seconds"] == 2.5


def test_ess_of_an_autoregression():
    from scipy.signal import lfilter

    trace = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(4, 20_000)))
    found = convergence(trace)
    # The estimate's relative error is about √(2 (2 M + 1) / N) for a window of M ≈ 30 lags.
    assert found["ess"] == pytest.approx(80_000 * 0.2 / 1.8, rel=4 * np.sqrt(122 / 80_000))
    assert found["rhat"] < 1.01


@pytest.fixture(scope="module")
def conjugate():
    """y ~ Normal(μ, 1), μ ~ Normal(0, 9), with exact posterior draws; and the exact LOO."""
    y = np.random.default_rng(0).normal(1, 1, 40)
    fit = prior_fit(table().assign(y=y), draws=1000, weights=toys.Shares(1), refit=False)
    mu = fit.trace["posterior"]["mu"].values
    mu[:] = np.random.default_rng(1).normal(y.sum() / (40 + 1 / 9), (40 + 1 / 9) ** -0.5, mu.shape)
    precision = 39 + 1 / 9
    return fit, norm.logpdf(y, (y.sum() - y) / precision, np.sqrt(1 + 1 / precision))


@pytest.mark.parametrize("criterion", ["loo", "waic"])
def test_criteria_match_exact_leave_one_out(conjugate, criterion, monkeypatch):
    fit, exact = conjugate
    monkeypatch.setattr(criteria, "_BLOCK_VALUES", 2000 * 25)
    found = getattr(fit, criterion)()
    error = fit.log_likelihood().std(("chain", "draw")).values / np.sqrt(2000)
    assert (abs(found["elpd_i"] - exact) < 5 * error).all()
    assert found["elpd"] == pytest.approx(found["elpd_i"].sum())


def test_criteria_say_when_they_cannot_be_trusted():
    fit = prior_fit(refit=False)
    for criterion in (fit.loo, fit.waic):
        with pytest.warns(ChdpWarning, match="unreliable"):
            criterion()
        with pytest.raises(ChdpError, match="at least 25 draws"):
            criterion(limit=10)


def test_a_variable_that_no_result_shows_is_named_if_the_chains_have_not_met_on_it():
    fit = prior_fit(z=steady(HALVES), refit=False)
    figures = fit.summary["diagnostics"] | {"slowest": "x_spread"}
    assert "have not met on the variable x_spread" in verdicts._note(figures, consensus=False)
    figures["results"]["refit"] = {"verdict": "rough", "rhat": 1.0, "ess": 45, "ess_tail": 60}
    note = verdicts._note(figures, consensus=False)
    assert "refit (ESS 45)" in note
    assert "Every result" not in note


@pytest.mark.parametrize("shape", [(2, 20), (4, 21), (3, 101), (4, 250)])
def test_the_figures_are_those_of_arviz(shape):
    from arviz_stats.base import array_stats
    from scipy.signal import lfilter

    rng, named = np.random.default_rng(0), {}
    for memory in (-0.9, -0.3, 0, 0.5, 0.9, 1):
        trace = lfilter([1], [1, -memory], rng.normal(size=shape))
        apart = trace + np.arange(shape[0])[:, None]
        named |= {f"{memory}": trace, f"{memory} tied": trace.round(), f"{memory} apart": apart}
    for name, found in convergence_of(named).items():
        trace = named[name]
        assert found["rhat"] == pytest.approx(array_stats.rhat(trace)), name
        assert found["ess"] == pytest.approx(array_stats.ess(trace)), name
        tail = array_stats.ess(trace, method="tail", prob=(0.05, 0.95))
        assert found["ess_tail"] == pytest.approx(tail), name
