"""Gibbs and Metropolis steps: accepting, adapting a scale or a covariance, and whole updates."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core.data import Array
from chdp_core.errors import near_miss, warn
from chdp_core.model import Model
from chdp_core.numerics.compiling import compiled
from chdp_core.numerics.distributions import REAL, Domain
from chdp_core.protocols import Stats, Step
from chdp_core.state import State


def accept(rng: Generator, log_ratio: Any) -> tuple[Array, Stats]:
    """Decide independent proposals. A NaN or +inf ratio is rejected and counted as non-finite.

    Args:
        rng: the chain's generator.
        log_ratio: each proposal's log acceptance ratio.

    Returns:
        A mask of those accepted, and their ``Stats``.
    """
    ratio = np.asarray(log_ratio)
    valid = ratio < np.inf
    taken = valid & (ratio > -rng.standard_exponential(ratio.shape))
    count = int(np.count_nonzero(taken))
    return taken, Stats(count, ratio.size, ratio.size - int(np.count_nonzero(valid)))


def adapted_scale(state: State, name: str, initial: float, shape: tuple[int, ...] = ()) -> Array:
    """The proposal scale that ``tune_scale`` keeps under ``name``.

    Args:
        state: the chain's state.
        name: its key in ``state.tuning``.
        initial: its first value.
        shape: that of an array of scales.
    """
    if name not in state.tuning:
        state.tuning[name] = np.full(shape, initial, dtype=float)
    return state.tuning[name]


def tune_scale(state: State, name: str, acceptance: Any, target: float = 0.44) -> None:
    """In warm-up, nudge a scale toward the target acceptance (Robbins–Monro on its log).

    Args:
        state: the chain's state.
        name: its key in ``state.tuning``.
        acceptance: of the last proposals.
        target: the acceptance to aim for.
    """
    if state.adapting:
        factor = np.exp((acceptance - target) * (state.sweep + 1) ** -0.5)
        state.tuning[name] = np.clip(state.tuning[name] * factor, 1e-10, 1e10)


def _moments(state: State, name: str, free: Array) -> Array:
    """(blocks, d + 2, d): the count, the mean and the centred sum of squares of each block."""
    if name not in state.tuning:
        size = free.shape[-1]
        state.tuning[name] = np.zeros((math.prod(free.shape[:-1]), size + 2, size))
    return state.tuning[name]


def haario_step(rng: Generator, state: State, name: str, free: Array, scale: Any = None) -> Array:
    """A proposal for each d-vector in ``free`` (..., d), from Normal(free, s (Σ + 0.01 I)).

    Σ is the covariance of what ``haario_learn`` was shown under ``name``, and s is ``scale``,
    2.4² / d by default. Until it has seen 100 values, the covariance is 0.01 I.
    """
    moments = _moments(state, name, free)
    factor = 2.4**2 / free.shape[-1] if scale is None else float(scale)
    noise = rng.standard_normal(moments.shape[::2])
    return free + _correlate(moments, factor, noise).reshape(free.shape)


def haario_learn(state: State, name: str, free: Array) -> None:
    """In warm-up, add the current values to the running covariances.

    Args:
        state: the chain's state.
        name: their key in ``state.tuning``.
        free: (..., d) the values, in unconstrained coordinates.
    """
    if state.adapting:
        moments = _moments(state, name, free)
        moments[:, 0] += 1
        count, deviation = moments[:, 0], free.reshape(moments.shape[::2]) - moments[:, 1]
        moments[:, 1] += deviation / count
        moments[:, 2:] += deviation[:, :, None] * (deviation * (1 - 1 / count))[:, None, :]


@compiled(error_model="numpy")
def _correlate(moments: Array, scale: float, noise: Array) -> Array:
    blocks, size = noise.shape
    steps, root = np.zeros((blocks, size)), np.zeros((size, size))
    for block in range(blocks):
        count = moments[block, 0, 0]
        for row in range(size):
            for column in range(row + 1):
                entry = 0.01 * (row == column)
                if count >= 100:
                    entry = scale * (entry + moments[block, 2 + row, column] / (count - 1))
                for k in range(column):
                    entry -= root[row, k] * root[column, k]
                if row == column:
                    root[row, row] = math.sqrt(max(entry, 1e-300))
                else:
                    root[row, column] = entry / root[column, column]
                steps[block, row] += root[row, column] * noise[block, column]
    return steps


def _update_class(step: Step, source: Callable[..., Any]) -> type:
    @attrs.frozen
    class FunctionUpdate:
        name: ClassVar[str] = step.name

        def steps(self, model: Model) -> Iterator[Step]:
            if set(step.writes) <= set(model.variables):
                yield step
            elif meant := near_miss(step.writes[0], model.variables):
                warn(
                    f"The update {step.name!r} is left out: it writes {step.writes[0]!r}, which "
                    f"is no variable of the model. Did you mean {meant!r}?"
                )

    for attribute in ("__name__", "__qualname__", "__module__", "__doc__"):
        setattr(FunctionUpdate, attribute, getattr(source, attribute))
    return FunctionUpdate


def gibbs(
    writes: str, *, reads: Sequence[str], integrates_out: Sequence[str] = ()
) -> Callable[[Callable[[Generator, State], Array]], type]:
    """Turn ``draw(rng, state)``, a draw of ``writes`` from its conditional, into an update class.

    The update takes the function's name.

    Args:
        writes: the variable's name in the state.
        reads: the variables and derived arrays that it conditions on.
        integrates_out: the variables that its target sums over.
    """

    def decorate(draw: Callable[[Generator, State], Array]) -> type:
        def run(rng: Generator, state: State) -> None:
            state[writes] = draw(rng, state)

        step = Step(draw.__name__, run, reads=reads, writes=[writes], integrates_out=integrates_out)
        return _update_class(step, draw)

    return decorate


def metropolis(
    writes: str, *, reads: Sequence[str], domain: Domain = REAL, integrates_out: Sequence[str] = ()
) -> Callable[[Callable[[Array, State], Any]], type]:
    """Turn ``log_target(value, state)`` into an adaptive random-walk update class.

    The target is the log conditional density of ``writes`` on its ``domain``; the Jacobian is
    added here. If it returns an array over the variable's leading axes, those blocks must be
    conditionally independent, and each is accepted on its own.

    Args:
        writes: the variable's name in the state.
        reads: the variables and derived arrays that it conditions on.
        domain: the variable's support.
        integrates_out: the variables that its target sums over.
    """

    def decorate(log_target: Callable[[Array, State], Any]) -> type:
        name = log_target.__name__

        def free_target(value: Array, state: State) -> Array:
            target = np.asarray(log_target(value, state))
            return target + np.reshape(domain.log_jacobian(value), (*target.shape, -1)).sum(-1)

        def run(rng: Generator, state: State) -> Stats:
            value = state[writes]
            before, free = free_target(value, state), domain.to_free(value)
            spread = (..., *[None] * (value.ndim - before.ndim))
            scale = adapted_scale(state, name, 0.5, before.shape)
            proposal = domain.from_free(free + scale[spread] * rng.standard_normal(free.shape))
            taken, stats = accept(rng, free_target(proposal, state) - before)
            state[writes] = np.where(taken[spread], proposal, value)
            tune_scale(state, name, taken, 0.44 if free.size == before.size else 0.25)
            return stats

        step = Step(name, run, reads=reads, writes=[writes], integrates_out=integrates_out)
        return _update_class(attrs.evolve(step, reads=[writes, *step.reads]), log_target)

    return decorate
