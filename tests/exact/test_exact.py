"""Six-row models whose posteriors were found by enumerating all 729 allocations.

Each ``expected.json`` has a standard error under 0.001. A run must give every co-clustering
probability within 0.02 and every mean within 5%.
"""

import json
from pathlib import Path

import numpy as np
import pytest

import chdp_core as chdp
from chdp_core.scheduler import Scheduler

HERE = Path(__file__).parent
# With Gamma(1, 1) concentrations and narrow kernels; it is there to catch underflow.
EXTREME = "chdp_paper_priors"
# The paper's sweep mixes more slowly, so it gets this many sweeps for each of the recipe's draws.
THIN = {
    "chdp_baynorm": 3,
    "chdp_gaussian": 3,
    "chdp_mixed_regression": 3,
    "chdp_negative_binomial": 3,
    "chdp_periodic_var": 3,
    "ddp_gaussian": 3,
    "ddp_with_group": 3,
    "hdp_gaussian": 2,
}


def run(case, settings=None):
    recipe = HERE / case / "recipe.toml"
    return chdp.run(recipe, settings=settings, jobs=1, trace_only=True, progress=False)


def assert_matches(case, fit, draws=None):
    expected = json.loads((HERE / case / "expected.json").read_text())
    assert fit.trace["posterior"]["obs"].values.tolist() == expected["rows"]
    draws = fit.trace["posterior"] if draws is None else draws
    z = np.reshape(np.asarray(draws["z"]), (-1, 6))
    together = (z[:, :, None] == z[:, None, :]).mean(axis=0)
    np.testing.assert_allclose(together, expected["co_clustering"], atol=0.02, rtol=0)
    for name, mean in expected["posterior_mean"].items():
        assert np.mean(np.asarray(draws[name])) == pytest.approx(mean, rel=0.05)


# The others take longer, and their plugins have Geweke tests among the slow ones.
USUAL = dict.fromkeys(["chdp_gaussian", "hdp_gaussian"], pytest.mark.slow)


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=USUAL.get(case, pytest.mark.exhaustive)) for case in THIN]
)
def test_the_default_sweep(case):
    assert_matches(case, run(case))


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", ["chdp_gaussian", "hdp_gaussian"])
def test_screened_splits_and_merges(case):
    screened = {"name": "split_merge", "attempts": 20, "probability": 1.0}
    assert_matches(case, run(case, {"sampler.replace": {"split_merge": screened}}))


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", THIN)
def test_the_papers_sweep(case):
    assert_matches(case, run(case, {"sampler.sweep": "paper", "sampler.thin": THIN[case]}))


@pytest.mark.exhaustive
def test_both_sweeps_under_the_papers_priors():
    """The default sweep finds the posterior, and the paper's, started in it, stays there.

    From one start, the paper's sweep needs millions of sweeps to reach this accuracy.
    """
    fit = run(EXTREME)
    assert_matches(EXTREME, fit)
    scheduler, rng = Scheduler(fit.model, "paper"), np.random.default_rng(1)
    tuned = chdp.State.from_prior(fit.model, rng, warmup=1000)
    for _ in range(1000):
        scheduler.run(rng, tuned)
    ends = []
    for state in fit.states(limit=6000):
        state.tuning = tuned.tuning
        assert sum(scheduler.run(rng, state)[:, 2].sum() for _ in range(6)) == 0
        ends.append(state.draw())
    assert_matches(EXTREME, fit, {key: [end[key] for end in ends] for key in ends[0]})
