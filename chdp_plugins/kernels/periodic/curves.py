"""Moves on weights and periodic kernels, with z and ξ summed out. They are not in the paper.

**Target.** Call (l, φ, v, u) = (log q_jd, the phase, log σ²_jd, the log period) a wave, with

    log w(x) = l − 2 e^−v sin²(π (x e^−u − φ)).

The waves and their means h_j, r_j have their priors times the likelihood in ``kernels.marginal``.
The step then draws z anew. It is given z instead where labels hold some rows in place, and for
sparse counts, whose rows would not change cluster with the weights.

**Proposals and ratios.** Steps ε are symmetric about zero, and their lengths do not depend on the
state. Let c be uniform on (0, 1), and x̄ the middle of the group's rows. Each map is undone by −ε
and has the Jacobian 1:

    map       changes                                keeps
    level     l + ε
    turn      φ + ε, around the circle
    widen     v + ε, and l + c (e^−v′ − e^−v)        w where 2 sin² is c
    stretch   u + ε, and φ + x̄ (e^−u′ − e^−u)        w(x̄)

For each visited component:

1. In each group, draw q_jd from its prior. The ratio is that of the likelihoods.
2. In each group, apply each map. The ratio is that of likelihood × the wave's prior.
3. Add one ε to log h_j and widen every group's wave by it; then add another to r_j and stretch
   them all. The ratio is that of likelihood × all of the component's priors.
"""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Model, Params, Part, State, Stats, Step
from chdp_core.moves import has_gamma_weights, parts_in, weigh_rows
from chdp_core.numerics import compiled
from chdp_plugins.kernels import marginal
from chdp_plugins.kernels.marginal import Given, Rows, inner
from chdp_plugins.kernels.periodic.waves import squared_sine
from chdp_plugins.options import positive
from chdp_plugins.tuning import accept_one

LEVEL, TURN, WIDEN, STRETCH = range(4)
# The deviation of each map's longest steps. The shortest are √n times shorter for a group of n
# rows, and those of ``stretch`` shorter again by the number of cycles.
_LONGEST = (2.0, 0.4, 2.0, 0.3)
# By default, rounds × rows is about this, within the bounds below.
_ROW_BUDGET = 2000
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 8


class Wave(NamedTuple):
    """One component's unnormalised weight in one group, as a function of the covariate."""

    log_q: float
    phase: float
    log_bandwidth: float
    log_period: float


class Priors(NamedTuple):
    """Normal priors of log h_j and r_j, and the groups' spreads. A known period has none."""

    bandwidth_mean: float
    bandwidth_sd: float
    bandwidth_spread: float
    period_mean: float
    period_sd: float
    period_spread: float


@compiled(error_model="numpy")
def apply_map(kind: int, wave: Wave, step: float, depth: float, middle: float) -> Wave:
    """One row of the table above, with c as ``depth``."""
    log_q, phase, log_bandwidth, log_period = wave
    if kind == LEVEL:
        log_q += step
    elif kind == TURN:
        phase += step
    elif kind == WIDEN:
        log_q += depth * math.exp(-log_bandwidth) * math.expm1(-step)
        log_bandwidth += step
    elif kind == STRETCH:
        phase += middle * math.exp(-log_period) * math.expm1(-step)
        log_period += step
    return Wave(log_q, phase - np.rint(phase), log_bandwidth, log_period)


@inner
def _write(wave: Wave, rows: Rows, first: int, last: int) -> None:
    frequency, sharpness = math.exp(-wave.log_period), 2 * math.exp(-wave.log_bandwidth)
    for i in range(np.uint64(first), np.uint64(last)):
        drop = sharpness * squared_sine(frequency * rows.x[i] - wave.phase)
        rows.log_w[i] = wave.log_q - drop + rows.log_rest[i]


@inner
def _log_likelihood(wave: Wave, rows: Rows, starts: Array, d: int) -> float:
    _write(wave, rows, starts[d], starts[d + 1])
    return marginal.log_likelihood(rows, starts[d], starts[d + 1])


@inner
def _wave_prior(wave: Wave, shape: float, log_h: float, r: float, priors: Priors) -> float:
    """σ² is inverse-gamma with mean h and variance m². This is the density of its log."""
    excess = math.exp(2 * log_h) / priors.bandwidth_spread
    log_ratio = log_h + math.log1p(excess) - wave.log_bandwidth
    total = (2 + excess) * log_ratio - math.exp(log_ratio) - math.lgamma(2 + excess)
    if priors.period_spread:
        total -= 0.5 * (wave.log_period - r) ** 2 / priors.period_spread
    return total + marginal.weight_prior(wave.log_q, shape)


@inner
def _mean_prior(log_h: float, r: float, priors: Priors) -> float:
    total = ((log_h - priors.bandwidth_mean) / priors.bandwidth_sd) ** 2
    if priors.period_spread:
        total += ((r - priors.period_mean) / priors.period_sd) ** 2
    return -0.5 * total


@inner
def _draw_step(rng: Generator, kind: int, rows: int, priors: Priors) -> float:
    shortest = 1 / math.sqrt(rows + 1)
    if kind == STRETCH:
        shortest *= min(1.0, math.exp(priors.period_mean))
    return _LONGEST[kind] * shortest ** rng.random() * rng.standard_normal()


class Values(NamedTuple):
    """The variables that move, besides log q: (D, J) φ, v and u; (J,) log h and r."""

    phase: Array
    log_bandwidth: Array
    log_period: Array
    log_h: Array
    r: Array


class _Visit(NamedTuple):
    """Component j, with its wave and log-likelihood in each group, and (D,) the groups' x̄."""

    j: int
    waves: list[Wave]
    fits: Array
    rows: Rows
    middles: Array
    given: Given
    values: Values
    priors: Priors
    tally: Array


@inner
def _refresh_weight(rng: Generator, visit: _Visit, d: int) -> None:
    """Step 1. It also finds the group's log-likelihood, which the later steps keep up to date."""
    wave, starts = visit.waves[d], visit.given.starts
    weight = marginal.fresh_weight(rng, visit.given.shape[d, visit.j])
    fresh = Wave(weight, wave.phase, wave.log_bandwidth, wave.log_period)
    visit.fits[d] = _log_likelihood(wave, visit.rows, starts, d)
    new_fit = _log_likelihood(fresh, visit.rows, starts, d)
    if accept_one(rng, new_fit - visit.fits[d], visit.tally):
        visit.waves[d], visit.fits[d] = fresh, new_fit


@inner
def _move_wave(rng: Generator, visit: _Visit, d: int, kind: int) -> None:
    """One map of step 2."""
    wave, starts, priors = visit.waves[d], visit.given.starts, visit.priors
    shape, log_h, r = visit.given.shape[d, visit.j], visit.values.log_h, visit.values.r
    step = _draw_step(rng, kind, starts[d + 1] - starts[d], priors)
    new = apply_map(kind, wave, step, rng.random(), visit.middles[d])
    new_fit = _log_likelihood(new, visit.rows, starts, d)
    prior = _wave_prior(new, shape, log_h[visit.j], r[visit.j], priors)
    prior -= _wave_prior(wave, shape, log_h[visit.j], r[visit.j], priors)
    if accept_one(rng, new_fit - visit.fits[d] + prior, visit.tally):
        visit.waves[d], visit.fits[d] = new, new_fit


@inner
def _move_component(rng: Generator, visit: _Visit, kind: int) -> None:
    """One move of step 3."""
    j, values, priors = visit.j, visit.values, visit.priors
    step, depth = _draw_step(rng, kind, len(visit.rows.x), priors), rng.random()
    log_h, r = values.log_h[j], values.r[j]
    new_log_h, new_r = (log_h, r + step) if kind == STRETCH else (log_h + step, r)
    ratio = _mean_prior(new_log_h, new_r, priors) - _mean_prior(log_h, r, priors)
    new_fits = np.empty(len(visit.fits))
    for d, wave in enumerate(visit.waves):
        new, shape = apply_map(kind, wave, step, depth, visit.middles[d]), visit.given.shape[d, j]
        new_fits[d] = _log_likelihood(new, visit.rows, visit.given.starts, d)
        ratio += new_fits[d] + _wave_prior(new, shape, new_log_h, new_r, priors)
        ratio -= visit.fits[d] + _wave_prior(wave, shape, log_h, r, priors)
    if accept_one(rng, ratio, visit.tally):
        values.log_h[j], values.r[j] = new_log_h, new_r
        for d, wave in enumerate(visit.waves):
            visit.waves[d] = apply_map(kind, wave, step, depth, visit.middles[d])
            visit.fits[d] = new_fits[d]


@compiled(error_model="numpy")
def move_waves(
    rng: Generator, given: Given, values: Values, middles: Array, priors: Priors, rounds: int
) -> Array:
    """Move the visited components in turn, in ``values``. Returns the fields of ``Stats``."""
    log_q, phase = given.log_q, values.phase
    log_bandwidth, log_period = values.log_bandwidth, values.log_period
    sums, groups, tally = marginal.begin_visits(given), len(middles), np.zeros(3)
    last_map = STRETCH if priors.period_spread else WIDEN
    for place, j in enumerate(given.visited):
        rows = marginal.visit(given, sums, place)
        waves = [
            Wave(log_q[d, j], phase[d, j], log_bandwidth[d, j], log_period[d, j])
            for d in range(groups)
        ]
        visit = _Visit(j, waves, np.empty(groups), rows, middles, given, values, priors, tally)
        for d in range(groups):
            _refresh_weight(rng, visit, d)
        for _ in range(rounds):
            for d in range(groups):
                for kind in range(LEVEL, last_map + 1):
                    _move_wave(rng, visit, d, kind)
            for kind in range(WIDEN, last_map + 1):
                _move_component(rng, visit, kind)
        for d, wave in enumerate(waves):
            log_q[d, j], phase[d, j], log_bandwidth[d, j], log_period[d, j] = wave
            _write(wave, rows, given.starts[d], given.starts[d + 1])
    return tally


@attrs.frozen
class PeriodicCurves:
    """Metropolis on each weight with its phase, bandwidth and period, without ξ.

    Attributes:
        rounds: how often each kind of proposal is made per sweep. Default: 2, and up to 8 where
            rows are so few that proposals cost next to nothing.
    """

    name: ClassVar[str] = "periodic_curves"
    any_likelihood: ClassVar[bool] = True
    rounds: int | None = attrs.field(default=None, validator=positive)

    def steps(self, model: Model) -> Iterator[Step]:
        if has_gamma_weights(model):
            for part in parts_in(model, "periodic kernel"):
                yield self._step(model, part)

    def _step(self, model: Model, part: Part) -> Step:
        kernel, group, groups = part.plugin, part.data.group, len(part.data.groups)
        rounds = self.rounds or min(max(_ROW_BUDGET // len(group), _FEWEST_ROUNDS), _MOST_ROUNDS)
        sizes = np.maximum(np.bincount(group, minlength=groups), 1)
        middles = np.bincount(group, part.x, groups) / sizes
        names = ["phase", "bandwidth", "bandwidth_mean"]
        names += ["log_period", "log_period_mean"] if kernel.log_period else []

        def move(rng: Generator, state: State, given: Given) -> Stats:
            params = state.params(part)
            log_period = params.get("log_period", -np.log(kernel.frequency(params)))
            values = Values(
                phase=params["phase"].copy(),
                log_bandwidth=np.log(params["bandwidth"]),
                log_period=log_period.copy(),
                log_h=np.log(params["bandwidth_mean"]),
                r=params.get("log_period_mean", log_period[0]).copy(),
            )
            tally = move_waves(rng, given, values, middles, _priors(kernel, params), rounds)
            moved = {
                "phase": values.phase,
                "bandwidth": np.exp(values.log_bandwidth),
                "bandwidth_mean": np.exp(values.log_h),
                "log_period": values.log_period,
                "log_period_mean": values.r,
            }
            state.write(part, {name: moved[name] for name in names})
            return Stats(*tally)

        label = f"{self.name}:{kernel.covariate}"
        is_held = "z" in model.fixed or model.data.kinds is not None
        given_z = is_held or model.likelihood.traits.sparse
        step = marginal.marginal_step(label, model, part, names, move, given_z=given_z)
        # h_j moves only together with its groups here, so the generic walk still serves it.
        step = attrs.evolve(step, in_passing=[part.key("bandwidth_mean")])
        return step if given_z else _redrawing_z(step)


def _redrawing_z(step: Step) -> Step:
    """The step, and then a draw of the z that it summed out, so that any update may follow."""

    def run(rng: Generator, state: State) -> Stats | None:
        stats, group = step.run(rng, state), state.model.weights.data.group
        tables = state["log_kernel"], state["log_likelihood"]
        _, state["z"] = weigh_rows(state["log_weights"], group, *tables, rng.random(len(group)))
        return stats

    writes, in_passing = [*step.writes, "z"], [*step.in_passing, "z"]
    return attrs.evolve(
        step, run=run, writes=writes, in_passing=in_passing, integrates_out=[], takes_masked=False
    )


def _priors(kernel: Any, params: Params) -> Priors:
    bandwidth = kernel.bandwidth.log_mean, kernel.bandwidth.log_sd, params["bandwidth_spread"]
    period: tuple[Any, ...] = 0, 0, 0
    if kernel.log_period:
        period = kernel.log_period.mean, kernel.log_period.sd, params["log_period_spread"]
    return Priors(*map(float, (*bandwidth, *period)))
