"""Updates of the capture efficiencies, alone and together with what they are confounded with."""

from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import expit, logit

from chdp_core import Array, State, Stats
from chdp_core.numerics import accept, haario_learn, haario_step
from chdp_plugins.likelihoods.counts.loops.lanes import WIDTH
from chdp_plugins.likelihoods.counts.model.density import CapturePosterior, run_each
from chdp_plugins.likelihoods.counts.model.laplace import trend_at
from chdp_plugins.likelihoods.counts.updates.genes import (
    CountUpdate,
    count_part,
    factors_of,
    occupancy,
)

CAPTURE = "capture_efficiency"
# In prior deviations. The shorter steps serve components in which some β is near 1.
_RIDGE_STEPS = (2.4, 0.8, 0.25)
# The grid's spacing is uniform between these, in posterior deviations, as those are only rough.
_SPACINGS = (0.6, 1.6)


def cell_priors(state: State) -> Array:
    """(2, n) each cell's Beta a and b."""
    plugin: Any = count_part(state).plugin  # bayNorm, which imports this module.
    return state.data.cached(plugin.cell_priors)


def _for_each_component(state: State, task: Callable[[CapturePosterior], None]) -> None:
    def run(j: int) -> None:
        rows = np.flatnonzero(state["z"] == j)
        for own, logs in factors.split(rows):
            genes = state["log_mean"][j] + logs, state["log_dispersion"][j]
            task(CapturePosterior(state.data, rows[own], genes, priors[:, rows[own]]))

    priors, factors = cell_priors(state), factors_of(state)
    run_each(state.data, run, np.flatnonzero(occupancy(state)).tolist())


def _from_logit(value: Array) -> Array:
    return np.clip(expit(value), np.finfo(float).tiny, 1 - 2.0**-53)


def log_capture_prior(log_capture: Array, a: Array, b: Array) -> Array:
    """The density of log β but for its normaliser; −inf where β ≥ 1."""
    rest = -np.expm1(log_capture)
    return np.where(rest > 0, a * log_capture + (b - 1) * np.log(rest), -np.inf)


def choose(rng: Generator, log_weights: Array) -> Array:
    """One column for each row. A NaN weight counts as zero.

    ``weigh_rows`` makes the same draw, but from weights in three factors, and it counts its
    uniform from the other end, so that using it here would change seeded runs.
    """
    log_weights = np.fmax(log_weights, -np.inf)
    sums = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
    return np.count_nonzero(sums < (1 - rng.random((len(sums), 1))) * sums[:, -1:], axis=1)


@attrs.frozen
class CaptureGrid(CountUpdate):
    """Each logit β, drawn from its exact posterior on a random grid of eight points through it.

    The spacing is near one posterior deviation and ignores the current value, whose place on the
    grid is uniform. Every point would then have made this grid equally often, so the draw is a
    Gibbs step. The eight points cost one pass over the cell's non-zeros. Nothing is tuned.
    """

    name: ClassVar[str] = "capture_grid"
    writes: ClassVar[tuple[str, ...]] = (CAPTURE,)

    def run(self, rng: Generator, state: State) -> Stats:
        current = logit(state[CAPTURE])
        size = len(current)
        place = rng.integers(WIDTH, size=size)
        offsets = (np.arange(WIDTH) - place[:, None]) * rng.uniform(*_SPACINGS, (size, 1))
        sd, values = np.empty(size), np.empty(offsets.shape)

        def evaluate(posterior: CapturePosterior) -> None:
            rows = posterior.rows
            sd[rows] = own = posterior.rough_peak()[1]
            values[rows] = posterior.log_target(current[rows, None] + own[:, None] * offsets[rows])

        _for_each_component(state, evaluate)
        chosen = choose(rng, values)
        state[CAPTURE] = _from_logit(current + sd * offsets[np.arange(size), chosen])
        non_finite = np.count_nonzero(np.isnan(values).any(axis=1))
        return Stats(int(np.count_nonzero(chosen != place)), size, int(non_finite))


@attrs.frozen
class CaptureWalk(CountUpdate):
    """The paper's adaptive Metropolis step on each logit β.

    In the paper: Appendix A.10, "Capture Efficiencies".
    """

    name: ClassVar[str] = "capture_walk"
    writes: ClassVar[tuple[str, ...]] = (CAPTURE,)

    def run(self, rng: Generator, state: State) -> Stats:
        current = logit(state[CAPTURE])[:, None]
        proposal = haario_step(rng, state, self.name, current)
        points = np.where(np.arange(WIDTH) == 0, current, proposal)
        log_ratio = np.empty(len(current))

        def evaluate(posterior: CapturePosterior) -> None:
            values = posterior.log_target(points[posterior.rows])
            log_ratio[posterior.rows] = values[:, 1] - values[:, 0]

        _for_each_component(state, evaluate)
        taken, stats = accept(rng, log_ratio)
        state[CAPTURE] = np.where(taken, _from_logit(proposal[:, 0]), state[CAPTURE])
        haario_learn(state, self.name, logit(state[CAPTURE])[:, None])
        return stats


@attrs.frozen
class CaptureScale(CountUpdate):
    """For each component, multiply its means and divide its cells' β by one factor.

    The likelihood does not change along this ridge, which the other updates would cross in tiny
    steps. It is a random walk on the log factor, scaled by the priors' precision along the ridge.
    """

    name: ClassVar[str] = "capture_scale"
    writes: ClassVar[tuple[str, ...]] = ("log_mean", CAPTURE)
    supplementary: ClassVar[bool] = True

    def run(self, rng: Generator, state: State) -> Stats:
        part = count_part(state)
        z = state["z"]
        prior = part.plugin.gene_prior(state.params(part))
        a, b = cell_priors(state)
        components, genes = state["log_mean"].shape
        occupied = np.flatnonzero(occupancy(state))
        log_mean, log_dispersion = state["log_mean"][occupied], state["log_dispersion"][occupied]
        log_capture = np.log(state[CAPTURE])

        def log_target(shift: Array) -> Array:
            moved = log_mean + shift[occupied, None]
            gaps = np.sum((moved - prior.centre) ** 2, axis=1) / prior.variance
            residuals = np.sum((log_dispersion - trend_at(prior, moved)) ** 2, axis=1)
            cells = np.bincount(z, log_capture_prior(log_capture - shift[z], a, b), components)
            return cells[occupied] - (gaps + residuals / prior.trend_variance) / 2

        slope = prior.b1 + 2 * prior.b2 * prior.centre
        precision = genes * (1 / prior.variance + slope**2 / prior.trend_variance)
        precision += np.bincount(z, a * (a + b) / b, components)
        shift = np.zeros(components)
        current = log_target(shift)
        tallies = []
        for length in _RIDGE_STEPS:
            proposal = shift + length * rng.standard_normal(components) / np.sqrt(precision)
            proposed = log_target(proposal)
            taken, stats = accept(rng, proposed - current)
            shift[occupied[taken]], current[taken] = proposal[occupied[taken]], proposed[taken]
            tallies.append(stats)
        state["log_mean"] = state["log_mean"] + shift[:, None]
        state[CAPTURE] = state[CAPTURE] * np.exp(-shift)[z]
        return Stats(*np.sum(tallies, axis=0))
