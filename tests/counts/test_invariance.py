"""Each count update, by itself, keeps the joint distribution of the variables and the counts."""

import attrs
import numpy as np
import pytest

from chdp_core import State, Step
from chdp_core.moves import Stage, in_stages, named_sweep
from chdp_core.scheduler import Scheduler
from chdp_core.testing import check
from chdp_core.testing.cases import Case
from chdp_plugins.likelihoods.baynorm import BayNorm
from chdp_plugins.likelihoods.counts.updates import allocation
from chdp_plugins.likelihoods.counts.updates import conditionals as capture_updates
from chdp_plugins.likelihoods.counts.updates import conditionals as gene_updates
from tests.conformance.stock import in_batches

# A quadratic trend, an off-centre mean and a prior for each group reach every term.
LIKELIHOOD = BayNorm(
    log_mean_centre=1.5,
    log_mean_variance=1.0,
    trend_mean=[0.3, 0.6, -0.1],
    trend_shape=6,
    trend_scale=1.0,
    capture_prior=[[3, 2], [2, 5]],
)
WITH_BASELINES = attrs.evolve(LIKELIHOOD, gene_spread=0.4)
UPDATES = [
    gene_updates.ExpressionLaplace,
    gene_updates.ExpressionWalk,
    gene_updates.TrendCollapsed,
    gene_updates.TrendGibbs,
    capture_updates.CaptureGrid,
    capture_updates.CaptureScale,
    capture_updates.CaptureWalk,
    allocation.CaptureAllocation,
]


@pytest.mark.slow
def test_leaving_out_empty_components_is_invariant(monkeypatch):
    """As on large data, with the kernel moves that sum z out. Each component costs a pass."""
    monkeypatch.setattr(allocation, "is_large", lambda data: True)
    monkeypatch.setattr(allocation, "WIDTH", 1)
    monkeypatch.setattr(allocation, "_INTERVAL", 3)
    check(LIKELIHOOD, sweep="default", only=["saving", "geweke"])


def test_only_anchored_places_are_evaluated(monkeypatch):
    monkeypatch.setattr(allocation, "is_large", lambda data: True)
    model, rng = Case.around(LIKELIHOOD, []).model, np.random.default_rng(0)
    state = State.from_prior(model, rng)
    state["z"] = z = 2 * (np.arange(len(model.data)) % 2)
    whole = state["log_likelihood"]
    allocation.OccupiedOnly().run(rng, state)
    seen = np.isfinite(table := state["log_likelihood"])
    np.testing.assert_allclose(table[seen], whole[seen])
    assert seen[np.arange(len(z)), z].all()
    assert not seen[:, 1].any()
    state["z"] = z
    np.testing.assert_array_equal(state["log_likelihood"], whole)


def test_the_step_declares_the_table_that_it_replaces():
    model = Case.around(LIKELIHOOD, []).model
    (step,) = model.steps_of(allocation.OccupiedOnly())
    assert step.writes == ("log_likelihood",)
    check(LIKELIHOOD, sweep="default", only=["audit"])


@attrs.frozen
class Onlooker:
    name = "onlooker"
    stage = Stage.MARGINAL
    takes_masked: bool
    seen: list = attrs.Factory(list)

    def steps(self, model):
        def run(rng, state):
            self.seen.append(np.isinf(state["log_likelihood"]).any())

        reads = ["log_likelihood"]
        yield Step(self.name, run, reads=reads, writes=[], takes_masked=self.takes_masked)


@pytest.mark.parametrize("takes_masked", [False, True])
def test_only_a_step_that_allows_for_it_sees_a_masked_table(monkeypatch, takes_masked):
    monkeypatch.setattr(allocation, "is_large", lambda data: True)
    model, rng = Case.around(LIKELIHOOD, []).model, np.random.default_rng(0)
    onlooker = Onlooker(takes_masked)
    scheduler = Scheduler(model, in_stages([*named_sweep("default", model), onlooker]))
    scheduler.run(rng, State.from_prior(model, rng))
    assert onlooker.seen == [takes_masked]


@pytest.mark.slow
@pytest.mark.parametrize("update", UPDATES, ids=lambda update: update.name)
def test_update_is_invariant(update):
    check(update, LIKELIHOOD, only=["audit", "geweke"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "update",
    [gene_updates.ExpressionLaplace, gene_updates.TrendCollapsed, capture_updates.CaptureScale],
    ids=lambda update: update.name,
)
def test_update_is_invariant_with_baselines(update):
    check(update, WITH_BASELINES, only=["audit", "geweke"])


@pytest.mark.slow
def test_whole_sweep_with_baselines_and_batches():
    only = ["density", "component_posterior", "saving", "audit", "geweke"]
    check(in_batches(WITH_BASELINES), only=only, sweep="default", effort=0.6)
