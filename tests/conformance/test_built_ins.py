"""Every built-in goes through the checks that third parties get."""

import pickle

import attrs
import numpy as np
import pytest

from chdp_core import ChdpError, State
from chdp_core.scheduler import Scheduler
from chdp_core.testing import check, run_checks
from chdp_core.testing.cases import Case, joint_draw
from chdp_plugins.kernels import marginal
from chdp_plugins.kernels.gaussian.marginal import GaussianMarginal
from chdp_plugins.kernels.periodic.curves import PeriodicCurves
from chdp_plugins.likelihoods.counts.updates.allocation import HoldoutSearch, OccupiedOnly
from chdp_plugins.likelihoods.factor import FactorGibbs
from chdp_plugins.likelihoods.normal.updates import NormalGibbs
from chdp_plugins.updates.generic import Metropolis
from chdp_plugins.updates.kinds import KnownKinds
from chdp_plugins.updates.laplace.posterior import FittedStart
from chdp_plugins.updates.search import ClusterSearch
from chdp_plugins.updates.split_merge import SplitMerge
from chdp_plugins.updates.weights import Weights
from chdp_plugins.weights.pitman_yor import PitmanYor
from chdp_plugins.weights.stick_breaking import StickBreaking
from tests.conformance import stock
from tests.conformance.stock import built_in, label
from tests.counts.test_invariance import UPDATES as COUNT_UPDATES

SLOW, RARE = pytest.mark.slow, pytest.mark.exhaustive
PLUGINS = built_in("kernel", "likelihood", "weights")
EXACT = ["declarations", "shapes", "independence", "bounded", "domains"]
OF_CHAINS = ["sweep", "seeding", "saving", "audit"]
STATISTICAL = ["prior", "density", "component_posterior", "geweke", "geweke_refit"]
# Their statistical checks take longest, and are left to the test under both sweeps.
DEAR = [PitmanYor, StickBreaking]
WARM_UP = [ClusterSearch, FittedStart, HoldoutSearch]
# These serve none of the stock cases, and have tests of invariance beside their models.
TESTED_APART = [*COUNT_UPDATES, OccupiedOnly, KnownKinds]


def test_every_kind_is_found():
    assert len(PLUGINS) >= 11
    assert {Metropolis, SplitMerge, Weights} <= set(built_in("update"))


@pytest.mark.parametrize("plugin", PLUGINS, ids=label)
def test_declarations(plugin):
    check(plugin, only=EXACT)


@pytest.mark.parametrize("plugin", PLUGINS, ids=label)
def test_a_worker_gets_every_option(plugin):
    own = plugin.example() if hasattr(plugin, "example") else None
    own = own or plugin(**{"covariate": "x"} if "covariate" in attrs.fields_dict(plugin) else {})
    assert repr(pickle.loads(pickle.dumps(own))) == repr(own)


@pytest.mark.slow
@pytest.mark.parametrize("plugin", [each for each in PLUGINS if each not in DEAR], ids=label)
def test_plugin_with_its_default_priors(plugin):
    check(plugin, sweep="default", only=OF_CHAINS + STATISTICAL, effort=0.6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("plugin", PLUGINS, ids=label)
def test_plugin_under_both_sweeps(plugin):
    """The paper's is checked if the plugin has steps of its own for it."""
    check(plugin, only=OF_CHAINS + STATISTICAL, effort=0.6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "update",
    [each for each in built_in("update") if each not in (*TESTED_APART, *WARM_UP)],
    ids=label,
)
def test_update_alone_keeps_the_posterior(update):
    """Fails too for an update that serves no model, so none escapes the test."""
    (result,) = run_checks(update, only=["geweke"])
    assert result.passed, result.detail
    assert "statistics" in result.detail


@pytest.mark.parametrize("update", WARM_UP, ids=label)
def test_update_of_warm_up_runs_then_and_only_then(update):
    """It need keep no distribution, but it must move, as declared, to a state that is possible."""
    check(update, only=["audit"])
    rng, model = np.random.default_rng(0), Case.around(update, []).model
    moved = set()
    for _ in range(10):
        draw = joint_draw(rng, model)
        start = {key: draw[key] for key in model.variables} | {"z": rng.permutation(draw["z"])}
        # The fitted start serves a chain whose partition is still held.
        held = attrs.evolve(model, fixed={"z": start["z"]}) if update is FittedStart else model
        scheduler = Scheduler(held, add=[update])
        step = scheduler.steps[0]
        assert step.name == update.name
        scheduler.steps = [step]
        for warmup in (10, 0):
            state = State(held, start, warmup)
            state.data = draw.data
            scheduler.run(rng, state)
            changed = {key for key in start if not np.array_equal(state[key], start[key])}
            assert changed <= set(step.writes if warmup else ())
            assert np.isfinite(state["log_mixture"]).all()
            moved |= changed
    assert moved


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


@pytest.mark.exhaustive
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
    check(
        SplitMerge(probability=1.0, attempts=0), *companions, only=["audit", "geweke"], effort=1.5
    )


@pytest.mark.parametrize(
    "companions",
    [
        pytest.param([stock.BELL, stock.in_batches(stock.SHARING)], marks=SLOW),
        pytest.param([stock.DDP, stock.SERIES], marks=RARE),
    ],
    ids=label,
)
def test_screened_splits_and_merges(companions):
    check(SplitMerge(probability=1.0, attempts=12), *companions, only=["audit", "geweke"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("update", "kernel"),
    [(GaussianMarginal, stock.BELL), (PeriodicCurves, stock.CYCLE)],
    ids=label,
)
def test_marginal_moves_that_leave_some_components_alone(monkeypatch, update, kernel):
    """On so few rows they would visit all."""
    for name, value in {"_FEW_ROWS": 0, "_MINOR_SHARE": 0.3, "_MINOR_CHANCE": 0.3}.items():
        monkeypatch.setattr(marginal, name, value)
    check(update, kernel, stock.CATEGORY, only=["audit", "geweke"])


def test_attempts_are_refused_outside_the_normal_family():
    model = Case.around(SplitMerge, [stock.FACTOR]).model
    with pytest.raises(ChdpError, match="not with factor"):
        Scheduler(model, add=[SplitMerge(attempts=5)])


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
