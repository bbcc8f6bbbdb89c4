"""The filter and the sampler against sums over every path."""

from collections import Counter
from itertools import product

import numpy as np
import pytest
from scipy.special import betaln, gammaln, logsumexp, softmax
from scipy.stats import chisquare

from chdp_core import Data, Model, State
from chdp_core.scheduler import Scheduler
from chdp_core.serial import Links, paths_of
from chdp_core.testing import check
from chdp_plugins.allocations.sticky import Sticky
from chdp_plugins.allocations.sticky.markov import Paths
from chdp_plugins.likelihoods.gaussian import Gaussian
from chdp_plugins.updates.split_merge import BirthDeath, SplitMerge
from chdp_plugins.weights.ddp import Ddp
from tests.conformance import stock
from tests.support import small_model

# Two series, whose rows are out of order.
LINKS = Links(np.array([3, 0, 4, 2, 1]), np.array([False, True, True, False, True]))


def random_paths(scale):
    rng = np.random.default_rng(0)
    return Paths(LINKS, rng.random(3), *rng.normal(0, scale, (2, 5, 3)))


def enumerated(paths):
    """Every path, and its log joint density."""
    log_p = paths.log_entry - logsumexp(paths.log_entry, axis=1, keepdims=True)
    every = np.array(list(product(range(3), repeat=5)))
    total = paths.log_likelihood[np.arange(5), every].sum(axis=1)
    for before, row, linked in zip(np.roll(LINKS.order, 1), *LINKS, strict=True):
        last, now = every[:, before], every[:, row]
        stay = paths.stay[last] * linked
        with np.errstate(divide="ignore"):
            total += np.logaddexp(np.log(stay * (now == last)), np.log1p(-stay) + log_p[row, now])
    return every, total


@pytest.mark.parametrize("scale", [1, 30])
def test_density_and_smoothed_probabilities(scale):
    paths = random_paths(scale)
    every, joint = enumerated(paths)
    assert paths.log_density.sum() == pytest.approx(logsumexp(joint))
    expected = np.einsum("p,pij->ij", softmax(joint), np.eye(3)[every])
    np.testing.assert_allclose(paths.smoothed, expected, atol=1e-12)
    one_step = logsumexp(paths.log_likelihood, b=paths.predicted, axis=1)
    np.testing.assert_allclose(one_step, paths.log_density)


def test_a_row_that_only_an_unlikely_state_explains_keeps_its_density():
    log_entry, log_f = np.zeros((2, 5, 3))
    log_entry[:, 2], log_f[4, :2] = -900, -5000
    paths = Paths(LINKS, np.full(3, 0.9), log_entry, log_f)
    assert paths.draw(np.random.default_rng(0))[4] == 2
    # Paths that entered the state a row or two early are too rare to be kept.
    assert paths.log_density.sum() == pytest.approx(-900 + np.log(0.1 / 2))


def test_drawn_paths_follow_their_posterior():
    paths, rng = random_paths(0.4), np.random.default_rng(1)
    every, joint = enumerated(paths)
    drawn = Counter(tuple(paths.draw(rng)) for _ in range(20_000))
    counts, expected = np.array([drawn[tuple(z)] for z in every]), 20_000 * softmax(joint)
    bins = np.where(expected > 5, np.arange(len(every)) + 1, 0)
    kept = np.bincount(bins) > 0
    assert chisquare(*(np.bincount(bins, each)[kept] for each in (counts, expected))).pvalue > 1e-3


def test_with_no_chance_to_stay_it_is_the_plain_model():
    plain, rng = small_model(), np.random.default_rng(0)
    sticky = small_model(sticky=Sticky(), fixed={"stay": 0.0})
    state, scheduler = State.from_prior(sticky, rng), Scheduler(sticky)
    for _ in range(3):
        scheduler.run(rng, state)
        same = State(plain, {key: state[key] for key in plain.variables})
        assert not state["stayed"].any()
        np.testing.assert_allclose(state["log_mixture"], same["log_mixture"])
        given = softmax(same["log_probability"] + same["log_likelihood"], axis=1)
        np.testing.assert_allclose(paths_of(state).smoothed, given, atol=1e-12)


def exact_co_clustering(model, share, stay_prior):
    """Summed over z and the rows that stayed, with θ, κ and the weights integrated out."""
    data, plugin, size = model.data, model.likelihood.plugin, model.components
    linked, (a, b) = np.diff(data.group, prepend=-1) == 0, stay_prior
    every, log_posterior = np.array(list(product(range(size), repeat=len(data)))), []
    for z in every:
        last, terms = np.roll(z, 1), []
        for stayed in map(np.array, product(*({False, bool(m)} for m in linked & (z == last)))):
            stays, leaves = (np.bincount(last, n, size) for n in (stayed, linked & ~stayed))
            entries = np.bincount(z, ~stayed, size)
            weights = gammaln(entries + share).sum() - gammaln(entries.sum() + size * share)
            terms.append(weights + betaln(a + stays, b + leaves).sum())
        fits = (plugin.component_posterior(data, {}, np.flatnonzero(z == j)) for j in set(z))
        log_posterior.append(logsumexp(terms) + sum(each.log_evidence for each in fits))
    return np.tensordot(softmax(log_posterior), every[:, :, None] == every[:, None, :], 1)


@pytest.mark.slow
def test_the_default_sweep_finds_an_enumerated_posterior():
    y = np.array([[-1.2], [0.9], [1.1], [-0.8], [0.2], [1.4]])
    data = Data(y=y, responses=("y",), group=np.array([0, 0, 0, 0, 1, 1]), groups=("a", "b"))
    likelihood = Gaussian(coef_variance=4.0, cov_dof=5.0, cov_scale=1.0, resolution=0.0)
    sticky = Sticky(stay_prior=(2.0, 1.0))
    model = Model.build(data, likelihood, Ddp(components=3), fixed={"alpha_0": 2.4}, sticky=sticky)
    rng, scheduler = np.random.default_rng(1), Scheduler(model)
    state, draws = State.from_prior(model, rng), []
    for _ in range(8000):
        scheduler.run(rng, state)
        draws.append(state["z"][:, None] == state["z"])
    expected = exact_co_clustering(model, 2.4 / 3, sticky.stay_prior)
    np.testing.assert_allclose(np.mean(draws, axis=0), expected, atol=0.03, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "plugins",
    [
        [stock.SERIES],
        [SplitMerge(probability=1.0), stock.COUNTS],
        [BirthDeath(probability=1.0), stock.CYCLE],
    ],
    ids=stock.label,
)
def test_sweeps_on_spells_keep_the_joint_distribution(plugins):
    only = ["saving", "audit", "geweke", "geweke_refit"]
    check(*plugins, sticky=True, sweep="default", only=only, effort=0.6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("sweep", ["default", "paper"])
@pytest.mark.parametrize(
    "plugin", stock.built_in("kernel", "likelihood", "weights"), ids=stock.label
)
def test_every_plugin_keeps_it(plugin, sweep):
    check(plugin, sticky=True, sweep=sweep, only=["sweep", "saving", "audit", "geweke"], effort=0.6)
