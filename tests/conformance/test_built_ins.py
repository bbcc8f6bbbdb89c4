"""Every built-in goes through the checks that third parties get."""

import pytest

from chdp_core.testing import check, run_checks
from chdp_plugins.likelihoods.counts.updates.occupied import OccupiedOnly
from chdp_plugins.likelihoods.factor import FactorGibbs
from chdp_plugins.likelihoods.normal.updates import NormalGibbs
from chdp_plugins.updates.generic import Metropolis
from chdp_plugins.updates.split_merge import SplitMerge
from chdp_plugins.updates.weights import Weights
from tests.conformance import stock
from tests.conformance.stock import built_in, label
from tests.counts.test_invariance import UPDATES as COUNT_UPDATES

SLOW, RARE = pytest.mark.slow, pytest.mark.exhaustive
PLUGINS = built_in("kernel", "likelihood", "weights")
EXACT = ["declarations", "shapes", "independence", "bounded", "domains"]
OF_CHAINS = ["sweep", "seeding", "saving", "audit"]
STATISTICAL = ["prior", "density", "component_posterior", "geweke", "geweke_refit"]


def test_every_kind_is_found():
    assert len(PLUGINS) >= 11
    assert {Metropolis, SplitMerge, Weights} <= set(built_in("update"))


@pytest.mark.parametrize("plugin", PLUGINS, ids=label)
def test_declarations(plugin):
    check(plugin, only=EXACT)


@pytest.mark.slow
@pytest.mark.parametrize("plugin", PLUGINS, ids=label)
def test_plugin_with_its_default_priors(plugin):
    """Under both sweeps, if it has steps of its own for each."""
    check(plugin, only=OF_CHAINS + STATISTICAL, effort=0.6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "update",
    [each for each in built_in("update") if each not in (*COUNT_UPDATES, OccupiedOnly)],
    ids=label,
)
def test_update_alone_keeps_the_posterior(update):
    """Fails too for an update that serves no model, so none escapes the test."""
    (result,) = run_checks(update, only=["geweke"])
    assert result.passed, result.detail
    assert "statistics" in result.detail or result.detail == "it runs only in warm-up"


@pytest.mark.parametrize(
    "sweep", [pytest.param("default", marks=SLOW), pytest.param("paper", marks=RARE)]
)
@pytest.mark.parametrize(
    "plugins",
    [
        [stock.BELL, stock.CYCLE, stock.CATEGORY, stock.REGRESSION],
        [stock.DDP, stock.BELL, stock.SECOND_BELL, stock.CATEGORY],
        [stock.KNOWN_CYCLE, stock.DDP],
    ],
    ids=label,
)
def test_products_of_kernels_and_a_known_period(plugins, sweep):
    check(*plugins, sweep=sweep, only=["shapes", "saving", "audit", "geweke"], effort=0.6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("update", "likelihood"), [(NormalGibbs, stock.SHARING), (FactorGibbs, stock.FACTOR)], ids=label
)
def test_priors_that_learn_what_clusters_share(update, likelihood):
    check(update, likelihood, only=["audit", "geweke"], effort=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "likelihood", [stock.SHARING, stock.SERIES, stock.FACTOR, stock.CAPTURED], ids=label
)
def test_whole_sweep_with_batches(likelihood):
    only = ["density", "component_posterior", "saving", "audit", "geweke"]
    check(stock.in_batches(likelihood), only=only, sweep="default", effort=0.6)


@pytest.mark.parametrize(
    "companions",
    [
        *(pytest.param(each, marks=SLOW) for each in ([], [stock.CAPTURED])),
        *(
            pytest.param(each, marks=RARE)
            for each in ([stock.DDP, stock.REGRESSION], [stock.COUNTS])
        ),
    ],
    ids=label,
)
def test_split_merge_in_every_sweep(companions):
    check(SplitMerge(probability=1.0), *companions, only=["audit", "geweke"], effort=1.5)


@pytest.mark.parametrize(
    "companions",
    [
        pytest.param([stock.CAPTURED, stock.CATEGORY], marks=SLOW),
        pytest.param([stock.DDP, stock.CYCLE], marks=RARE),
    ],
    ids=label,
)
def test_generic_sampler_on_built_in_models(companions):
    check(Metropolis, *companions, only=["audit", "geweke"], effort=0.6)
