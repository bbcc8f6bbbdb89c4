"""The checks catch what they claim to, and say what is wrong."""

import pytest

from chdp_core.testing import check, geweke, run_checks
from chdp_plugins.weights.hdp import Hdp
from tests.conformance import planted
from tests.conformance.planted import Waiting
from tests.conformance.stock import label


def failure(plugin, *companions, name, **options):
    (result,) = run_checks(plugin, *companions, only=[name], **options)
    assert result.name == name, result.detail
    assert not result.passed, result.detail
    return result.detail


@pytest.mark.parametrize(
    ("plugin", "name", "words"),
    [
        (planted.NoNormaliser, "density", "total mass"),
        (planted.NoFactorial, "density", "total mass"),
        (planted.ConstantAdrift, "density", "total mass"),
        (planted.SimulatesWithScale, "density", "does not follow the density"),
        (planted.WrongMean, "density", "mean in entry"),
        (planted.PriorDrawsWithScale, "prior", "'speed'"),
        (planted.DomainWithoutJacobian, "domains", "log_jacobian of 'speed'"),
        (planted.DomainWithoutJacobian, "prior", "'speed'"),
        (planted.Transposed, "shapes", "has shape (3, 12), not (12, 3)"),
        (planted.GlobalGenerator, "seeding", "the simulated responses"),
        (planted.ResolvesAgain, "saving", "resolved again"),
        (planted.Unbounded, "bounded", "never exceed 1"),
        (planted.Recentred, "independence", "depends on the other rows"),
        (planted.FalselyHyper, "shapes", "uses 'apex', which is declared hyper"),
        (planted.EvidenceAdrift, "component_posterior", "total mass"),
    ],
    ids=label,
)
def test_mistake_in_a_model(plugin, name, words):
    assert words in failure(plugin, name=name)


def test_a_kernel_may_couple_the_components_and_is_told_so():
    (result,) = run_checks(planted.Competing, only=["independence"])
    assert result.passed
    assert "'apex' couples the components" in result.detail


@pytest.mark.parametrize(
    ("update", "name", "words"),
    [
        (planted.in_place, "audit", "changes 'speed' in place"),
        (planted.offers_old_table, "audit", "'log_likelihood' is stale"),
        (planted.hidden_read, "audit", "depends on 'z', which its reads leave out"),
        (planted.hidden_write, "audit", "sets 'z', which its writes leave out"),
        (planted.keeps_adapting, "audit", "still adapts 'length' after warm-up"),
        (planted.Remembers, "saving", "A resumed chain differs"),
        (planted.ReadsAfterIntegrating(declared=True), "sweep", "reads 'z' after 'summed_out'"),
        (planted.ReadsAfterIntegrating(declared=False), "audit", "without regard to 'z'"),
        (planted.claims_to_condition, "audit", "does the same whatever z is"),
        (planted.KeepsCollapsedWeights, "audit", "without regard to 'log_q'"),
    ],
    ids=label,
)
def test_step_that_breaks_its_declarations(update, name, words):
    assert words in failure(update, Waiting, name=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("update", "words"),
    [
        (planted.walk_without_jacobian, "'speed'"),
        (planted.rate_for_scale, "joint distribution"),
        (planted.old_responses, "joint distribution"),
        (planted.never_accepts, "accepted none"),
    ],
    ids=label,
)
def test_sampler_of_the_wrong_distribution(update, words):
    assert words in failure(update, Waiting, name="geweke")


@pytest.mark.slow
def test_stale_allocation_behind_sound_declarations():
    """The error is small, and arises only where components compete, so the weights are even."""
    even = Hdp(components=3, alpha_prior=(30, 1), alpha_0_prior=(30, 1))
    detail = failure(planted.claims_to_condition, Waiting, even, name="geweke", effort=4)
    assert "own log_likelihood" in detail


@pytest.mark.slow
def test_wrong_sampler_in_the_refit():
    assert "'speed'" in failure(planted.walk_without_jacobian, Waiting, name="geweke_refit")


@pytest.mark.slow
def test_draws_that_are_centred_but_too_narrow(monkeypatch):
    scores, measure = {}, geweke._z_scores
    monkeypatch.setattr(
        geweke, "_z_scores", lambda *draws: scores.update(measure(*draws)) or scores
    )
    assert "joint distribution" in failure(planted.too_narrow, name="geweke")
    assert abs(scores["first moment of 'coef'"]) < 4
    assert scores["second moment of 'coef'"] < -4


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("plugin", [Waiting, planted.Counting, planted.Hurdle], ids=label)
def test_correct_densities_pass(plugin, seed):
    check(plugin, only=["shapes", "independence", "domains", "prior", "density"], seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("update", [planted.exact_draw, planted.exact_walk], ids=label)
def test_correct_samplers_pass(update, seed):
    check(update, Waiting, only=["audit", "geweke"], seed=seed, effort=0.5)
