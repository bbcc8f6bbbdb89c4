"""Moves between the modes of a period, given z and ξ.

The ratio is that of ``KernelTarget``, times that of the periods' prior, times reverse proposal /
proposal for the period and for the phase.
"""

from collections.abc import Iterator
from functools import partial
from typing import ClassVar, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import i0e

from chdp_core import Array, Model, Params, Part, State, Stats, Step, numerics
from chdp_core.moves import KernelTarget, Stage, choose, has_gamma_weights, parts_in
from chdp_plugins.kernels.periodic.waves import resultant

# Jumps between modes are seldom accepted, so most proposals are local steps.
_NEIGHBOUR_SHARE = 0.2
_HARMONIC_SHARE = 0.2
# Modes lie about one cycle over the range apart; this is the deviation about that, in cycles.
_NEIGHBOUR_SD = 0.2
# The ratios by which a period is commonly mistaken. Doubling is the commonest, so it counts twice.
_LOG_HARMONICS = np.log([2, 2, 3, 1.5])
# A local step in log period is e^−8 to 1 long: a mode is narrower the more cycles the data span.
_LOG_LOCAL_STEPS = (-8, 0)
# Groups can change mode alone only if their spread is wide, so this share of moves takes them all.
_WHOLE_SHARE = 0.5
# A component's own rows make the phase von Mises with concentration |resultant| / σ². That ignores
# the other rows, so the proposal is made wider.
_PHASE_TEMPERING = 0.5


@attrs.frozen
class PeriodJump:
    """Metropolis–Hastings to a new period, with the phase drawn afresh to suit it.

    The period moves to a harmonic, to a neighbouring mode (one cycle more or fewer over the
    range), or by a step of any size; for one group at a time, or for a whole component with its
    mean. The phase is von Mises about the circular mean of the component's rows.
    """

    name: ClassVar[str] = "period_jump"
    stage: ClassVar[Stage] = Stage.KERNELS
    # The generic random walk still serves the variables that this writes.
    supplementary: ClassVar[bool] = True

    def steps(self, model: Model) -> Iterator[Step]:
        for part in parts_in(model, "periodic kernel"):
            target = KernelTarget(model, part, has_gamma_weights(model))
            names = [n for n in ("phase", "log_period", "log_period_mean") if n in part.variables]
            yield Step(
                f"{self.name}:{part.plugin.covariate}",
                partial(_jump, target, names),
                reads=target.reads,
                writes=[part.key(name) for name in names],
                integrates_out=target.integrates_out,
            )


def _shift(rng: Generator, log_period: Array) -> tuple[Array, Array]:
    """Changes to log periods, and the log of reverse proposal / proposal."""
    shape = log_period.shape
    kind = rng.random(shape)
    sign = 2.0 * rng.integers(2, size=shape) - 1
    growth = 1 + sign * rng.normal(1, _NEIGHBOUR_SD, shape) * np.exp(log_period)
    neighbour = -np.log(np.where(growth > 0, growth, 1.0))
    harmonic = sign * _LOG_HARMONICS[rng.integers(len(_LOG_HARMONICS), size=shape)]
    local = sign * np.exp(rng.uniform(*_LOG_LOCAL_STEPS, shape))
    to_neighbour = kind < _NEIGHBOUR_SHARE
    to_harmonic = ~to_neighbour & (kind < _NEIGHBOUR_SHARE + _HARMONIC_SHARE)
    step = np.where(to_neighbour, neighbour, np.where(to_harmonic, harmonic, local))
    # A step to a neighbour is symmetric in frequency, so in log period it has the ratio e^step.
    return step, np.where(to_neighbour, step, 0.0)


class _VonMises(NamedTuple):
    """(D, J) the proposal for 2π × phase."""

    centre: Array
    concentration: Array

    def log_density(self, phase: Array) -> Array:
        """But for a constant."""
        closeness = np.cos(2 * np.pi * phase - self.centre) - 1
        return self.concentration * closeness - np.log(i0e(self.concentration))


def _phase_proposal(part: Part, z: Array, params: Params) -> _VonMises:
    pull = resultant(part.x, part.data.group, z, part.plugin.frequency(params))
    return _VonMises(np.angle(pull), _PHASE_TEMPERING * np.abs(pull) / params["bandwidth"])


def _jump(target: KernelTarget, names: list[str], rng: Generator, state: State) -> Stats:
    part: Part = target.part
    old = state.params(part)
    new = dict(old)
    whole = False
    period_ratio = np.zeros(part.shape("phase"))
    if "log_period" in old:
        whole = rng.random() < _WHOLE_SHARE
        moving = "log_period_mean" if whole else "log_period"
        step, period_ratio = _shift(rng, old[moving])
        new["log_period"] = old["log_period"] + step
        if whole:  # The groups keep their distances from the mean, so their prior is unchanged.
            new["log_period_mean"] = old["log_period_mean"] + step
        prior = part.variables[moving].given(old)
        period_ratio += prior.log_density(new[moving]) - prior.log_density(old[moving])

    forward = _phase_proposal(part, state["z"], new)
    reverse = _phase_proposal(part, state["z"], old)
    new["phase"] = rng.vonmises(forward.centre, forward.concentration) / (2 * np.pi)
    phase_ratio = reverse.log_density(old["phase"]) - forward.log_density(new["phase"])
    likelihood_ratio = target(state, new) - target(state)
    ratio = phase_ratio + likelihood_ratio
    dims: tuple[str, ...] = ("group", "component")
    if whole:
        ratio = ratio.sum(axis=0)
        dims = ("component",)
    taken, stats = numerics.accept(rng, period_ratio + ratio)
    moved = {name: new[name] for name in names if new[name] is not old[name]}
    state.write(part, choose(part, dims, taken, moved, old))
    return stats
