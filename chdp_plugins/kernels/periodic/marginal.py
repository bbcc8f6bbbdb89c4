"""Moves on weights and periodic kernels with both z and ξ summed out. They are not in the paper.

**Target.** Call (l, φ, v, u) = (log q_jd, the phase, log σ²_jd, the log period) a wave, with

    log w(x) = l − 2 e^−v sin²(π (x e^−u − φ)).

The waves and their means h_j, r_j have their priors times the likelihood in ``kernels.marginal``.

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
3. Add one ε to log h_j and widen every group's wave by it; add another to r_j and stretch them all;
   add a third to log h_j alone. The ratio is that of likelihood × all of the component's priors.
"""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Model, Part, State, Stats, Step
from chdp_core.moves import Stage, has_gamma_weights, parts_in
from chdp_core.numerics import compiled
from chdp_plugins.kernels import marginal
from chdp_plugins.kernels.marginal import Given, Rows, inner
from chdp_plugins.kernels.periodic.waves import squared_sine
from chdp_plugins.options import positive
from chdp_plugins.tuning import accept_one

LEVEL, TURN, WIDEN, STRETCH, STAY = range(5)
# The deviation of each map's longest steps. The shortest are √n times shorter for a group of n
# rows, and those of ``stretch`` shorter again by the number of cycles.
_LONGEST = (2.0, 0.4, 2.0, 0.3, 0.5)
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
    """One row of the table above, with c as ``depth``. ``STAY`` changes nothing."""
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


@inner
def _move_wave(
    rng: Generator,
    d: int,
    j: int,
    waves: list[Wave],
    fits: Array,
    means: Array,
    rows: Rows,
    middle: float,
    given: Given,
    priors: Priors,
    tally: Array,
) -> None:
    """Step 2."""
    size, shape = given.starts[d + 1] - given.starts[d], given.shape[d, j]
    prior = _wave_prior(waves[d], shape, means[0, j], means[1, j], priors)
    for kind in range(STRETCH + (priors.period_spread > 0)):
        new = apply_map(kind, waves[d], _draw_step(rng, kind, size, priors), rng.random(), middle)
        new_fit = _log_likelihood(new, rows, given.starts, d)
        new_prior = _wave_prior(new, shape, means[0, j], means[1, j], priors)
        if accept_one(rng, new_fit - fits[d] + new_prior - prior, tally):
            waves[d], fits[d], prior = new, new_fit, new_prior


@inner
def _move_component(
    rng: Generator,
    kind: int,
    j: int,
    waves: list[Wave],
    fits: Array,
    means: Array,
    rows: Rows,
    middles: Array,
    given: Given,
    priors: Priors,
    tally: Array,
) -> None:
    """One of the three moves of step 3."""
    step, depth = _draw_step(rng, kind, len(rows.x), priors), rng.random()
    log_h, r = means[0, j], means[1, j]
    new_log_h, new_r = (log_h, r + step) if kind == STRETCH else (log_h + step, r)
    ratio = _mean_prior(new_log_h, new_r, priors) - _mean_prior(log_h, r, priors)
    new_fits = np.empty(len(fits))
    for d, wave in enumerate(waves):
        new = apply_map(kind, wave, step, depth, middles[d])
        new_fits[d] = fits[d] if kind == STAY else _log_likelihood(new, rows, given.starts, d)
        ratio += new_fits[d] + _wave_prior(new, given.shape[d, j], new_log_h, new_r, priors)
        ratio -= fits[d] + _wave_prior(wave, given.shape[d, j], log_h, r, priors)
    if accept_one(rng, ratio, tally):
        means[0, j], means[1, j] = new_log_h, new_r
        for d, wave in enumerate(waves):
            waves[d], fits[d] = apply_map(kind, wave, step, depth, middles[d]), new_fits[d]


@compiled(error_model="numpy")
def marginal_moves(
    rng: Generator,
    given: Given,
    values: Array,
    means: Array,
    middles: Array,
    priors: Priors,
    rounds: int,
) -> Array:
    """Change ``values``, (3, D, J) φ, v and u, and ``means``, (2, J) log h, r. Returns a tally."""
    starts, log_q, sums = given.starts, given.log_q, marginal.begin_visits(given)
    tally, fits = np.zeros(3), np.empty(len(middles))
    for place, j in enumerate(given.visited):
        rows = marginal.visit(given, sums, place)
        waves = [
            Wave(log_q[d, j], values[0, d, j], values[1, d, j], values[2, d, j])
            for d in range(len(fits))
        ]
        for d, wave in enumerate(waves):
            weight = marginal.fresh_weight(rng, given.shape[d, j])
            fresh = Wave(weight, wave.phase, wave.log_bandwidth, wave.log_period)
            fits[d] = _log_likelihood(wave, rows, starts, d)
            new_fit = _log_likelihood(fresh, rows, starts, d)
            if accept_one(rng, new_fit - fits[d], tally):
                waves[d], fits[d] = fresh, new_fit
        for _ in range(rounds):
            for d in range(len(fits)):
                _move_wave(rng, d, j, waves, fits, means, rows, middles[d], given, priors, tally)
            for kind in range(WIDEN, STAY + 1):
                if kind != STRETCH or priors.period_spread:
                    _move_component(
                        rng, kind, j, waves, fits, means, rows, middles, given, priors, tally
                    )
        for d, wave in enumerate(waves):
            log_q[d, j], values[0, d, j], values[1, d, j], values[2, d, j] = wave
            _write(wave, rows, starts[d], starts[d + 1])
    return tally


@attrs.frozen
class PeriodicMarginal:
    """Metropolis on each weight with its phase, bandwidth and period, under the mixture likelihood.

    Attributes:
        rounds: how often each kind of proposal is made per sweep. Default: 2, and up to 8 where
            rows are so few that proposals cost next to nothing.
    """

    name: ClassVar[str] = "periodic_marginal"
    stage: ClassVar[Stage] = Stage.MARGINAL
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
            r = params.get("log_period_mean", log_period[0])
            values = np.array([params["phase"], np.log(params["bandwidth"]), log_period])
            means = np.array([np.log(params["bandwidth_mean"]), r])
            top, period = kernel.bandwidth, (0.0, 0.0, 0.0)
            if kernel.log_period:
                spread = float(params["log_period_spread"])
                period = kernel.log_period.mean, kernel.log_period.sd, spread
            numbers = top.log_mean, top.log_sd, params["bandwidth_spread"], *period
            priors = Priors(*map(float, numbers))
            tally = marginal_moves(rng, given, values, means, middles, priors, rounds)
            moved = values[0], np.exp(values[1]), np.exp(means[0]), values[2], means[1]
            state.write(part, dict(zip(names, moved, strict=False)))
            return Stats(*tally)

        label = f"{self.name}:{kernel.covariate}"
        return marginal.marginal_step(label, model, part, names, move)
