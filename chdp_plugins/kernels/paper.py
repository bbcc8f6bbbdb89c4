"""The paper's steps on the Gaussian and periodic kernels, and the slice variables u behind them."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaincc, gammainccinv, log_ndtr, ndtri_exp

from chdp_core import Array, Model, Params, Part, State, Stats, Step
from chdp_core.moves import KernelTarget, Stage, other_kernels, parts_in, sum_own
from chdp_core.numerics import accept, adapted_scale, compiled, haario_learn, haario_step
from chdp_plugins.kernels.hierarchy import shifts
from chdp_plugins.tuning import tune_variance

_SLICE_READS = ("kernel_ceiling", "log_xi", "log_weights", "log_kernel", "z")

# From the variables and a step in free space: the variables that change, and the log of the
# target's ratio times the Jacobian's.
Move = Callable[[State, Params, Array], tuple[Params, Array]]


@attrs.frozen
class PaperSlice:
    """Gibbs: u_ij ~ Uniform(0, exp(−ξ_i q_jd K_ij)).

    Given u, the kernel must stay under −log(u_ij) / (ξ_i q_jd). The log of that bound is what
    is kept, as ``kernel_ceiling``.

    In the paper: Section 4.1, "A Data Augmentation Trick", and Appendix A.4.1, "Latent Parameters
    u".
    """

    name: ClassVar[str] = "paper_u"
    stage: ClassVar[Stage] = Stage.SLICE

    def steps(self, model: Model) -> Iterator[Step]:
        group = model.weights.data.group

        def run(rng: Generator, state: State) -> None:
            log_kernel = state["log_kernel"]
            log_rate = state["log_xi"][:, None] + state["log_weights"][group]
            slack = np.log(rng.standard_exponential(log_kernel.shape)) - log_rate
            state["kernel_ceiling"] = np.logaddexp(log_kernel, slack)

        reads = ["log_xi", "log_weights", "log_kernel"]
        if model.kernels:
            yield Step(self.name, run, reads=reads, writes=["kernel_ceiling"])


def _ceiling(state: State, part: Part) -> Array:
    """(n, J) the bound that u puts on this kernel's log K; none where it is not negative."""
    rest = other_kernels(state, part)
    return state["kernel_ceiling"] if rest is None else state["kernel_ceiling"] - rest


def _widest(state: State, part: Part, distance: Array) -> Array:
    """(D, J) σ⁺: the largest σ² that u allows when log K = −distance / σ²."""
    bound = _ceiling(state, part)
    top = np.full((len(part.data.groups), part.components), np.inf)
    np.minimum.at(top, part.data.group, np.where(bound < 0, distance / -bound, np.inf))
    return top


def _sliced_steps(
    name: str, model: Model, family: str, variable: str, run: Callable[..., Stats | None]
) -> Iterator[Step]:
    """For each kernel of the family, a step that moves one variable within the bounds of u."""
    for part in parts_in(model, family):
        yield Step(
            f"{name}:{part.plugin.covariate}",
            partial(run, part),
            reads=[*_SLICE_READS, *part.keys.values()],
            writes=[part.key(variable)],
        )


# The Gaussian kernel.


@compiled()
def allowed_centres(
    x: Array, order: Array, starts: Array, ceiling: Array, variance: Array
) -> tuple[Array, Array, Array]:
    """The intervals of centres with log K < ceiling at every row: flat (d, j) index, low, high."""
    groups, size = variance.shape
    most = (len(x) + groups) * size
    owner, low, high = np.empty(most, dtype=np.int64), np.empty(most), np.empty(most)
    count = 0
    for d in range(groups):
        for j in range(size):
            first = count
            owner[count], low[count], high[count] = d * size + j, -np.inf, np.inf
            count += 1
            for i in order[starts[d] : starts[d + 1]]:
                if ceiling[i, j] >= 0:
                    continue
                reach = math.sqrt(-2 * variance[d, j] * ceiling[i, j])
                left, right = x[i] - reach, x[i] + reach
                for k in range(count - 1, first - 1, -1):
                    if low[k] < left and right < high[k]:
                        owner[count], low[count], high[count] = owner[k], right, high[k]
                        high[k] = left
                        count += 1
                    elif low[k] < left:
                        high[k] = min(high[k], left)
                    elif right < high[k]:
                        low[k] = max(low[k], right)
                    else:
                        count -= 1
                        low[k], high[k] = low[count], high[count]
    return owner[:count], low[:count], high[:count]


def truncated_normal(rng: Generator, owner: Array, low: Array, high: Array) -> Array:
    """For each owner 0, 1, …, a standard normal draw restricted to the union of its intervals."""
    sign = np.where(low > 0, -1.0, 1.0)  # Reflect into the lower tail, where the CDF is exact.
    log_top = log_ndtr(np.maximum(sign * low, sign * high))
    share = -np.expm1(log_ndtr(np.minimum(sign * low, sign * high)) - log_top)
    # The Gumbel-max draw, since owners have different numbers of intervals and masses underflow.
    score = log_top + np.log(share) + rng.gumbel(size=len(owner))
    picked = np.lexsort((score, owner))[np.bincount(owner).cumsum() - 1]
    depth = np.log1p(-rng.random(len(picked)) * share[picked])
    return sign[picked] * ndtri_exp(log_top[picked] + depth)


def _draw_centres(part: Part, rng: Generator, state: State) -> None:
    params = state.params(part)
    data = part.data
    variance = np.exp(params["log_bandwidth"])
    totals = np.bincount(data.group * part.components + state["z"], part.x, variance.size)
    precision = 1 / params["centre_spread"] + state["counts"] / variance
    pulled = (params["centre_mean"] + shifts(part, params, "centre")) / params["centre_spread"]
    mean = ((pulled + totals.reshape(variance.shape) / variance) / precision).ravel()
    sd = precision.ravel() ** -0.5
    owner, *ends = allowed_centres(part.x, *data.by_group, _ceiling(state, part), variance)
    standard = truncated_normal(rng, owner, *((np.array(ends) - mean[owner]) / sd[owner]))
    state[part.key("centre")] = (mean + sd * standard).reshape(variance.shape)


def _move_bandwidths(part: Part, rng: Generator, state: State) -> Stats:
    params = state.params(part)
    data = part.data
    label = part.key("paper_bandwidth")
    mean = params["log_bandwidth_mean"] + shifts(part, params, "log_bandwidth")
    sd = np.sqrt(params["log_bandwidth_spread"])
    distance = 0.5 * (part.x[:, None] - params["centre"][data.group]) ** 2
    own = sum_own(distance, state["z"], data.group, len(data.groups))
    top = np.log(_widest(state, part, distance))

    def log_room(value: Array) -> Array:
        """log(1 − σ²/σ⁺): the log Jacobian, and the gap between log σ² and its free form."""
        return np.log(-np.expm1(np.minimum(value - top, -1e-300)))

    def log_target(value: Array) -> Array:
        return -own * np.exp(-value) - 0.5 * ((value - mean) / sd) ** 2 + log_room(value)

    old = params["log_bandwidth"]
    used = state["counts"] > 0
    free = haario_step(rng, state, label, (old - log_room(old))[..., None])[..., 0]
    new = -np.logaddexp(-free, -top)
    taken, stats = accept(rng, (log_target(new) - log_target(old))[used])
    depth = log_ndtr((top - mean) / sd) - rng.standard_exponential(old.shape)
    value = mean + sd * ndtri_exp(depth)
    value[used] = np.where(taken, new[used], old[used])
    state[part.key("log_bandwidth")] = value
    haario_learn(state, label, (value - log_room(value))[..., None])
    return stats


@attrs.frozen
class PaperCentre:
    """Gibbs for each centre: a normal, truncated to the region that u allows.

    In the paper: Appendix A.4.2, "Centre".
    """

    name: ClassVar[str] = "paper_centre"
    stage: ClassVar[Stage] = Stage.TRUNCATED

    def steps(self, model: Model) -> Iterator[Step]:
        return _sliced_steps(self.name, model, "gaussian kernel", "centre", _draw_centres)


@attrs.frozen
class PaperBandwidth:
    """The paper's adaptive walk on −log(1/σ² − 1/σ⁺); the truncated prior where N_jd = 0.

    In the paper: Appendix A.4.3, "Bandwidth".
    """

    name: ClassVar[str] = "paper_bandwidth"
    stage: ClassVar[Stage] = Stage.TRUNCATED

    def steps(self, model: Model) -> Iterator[Step]:
        return _sliced_steps(self.name, model, "gaussian kernel", "log_bandwidth", _move_bandwidths)


# The periodic kernel. The paper's μ is phase × period, and its λ is period / π.


def _walk(name: str, part: Part, writes: list[str], reads: list[str], move: Move) -> Step:
    """A random walk whose variance starts at 0.01 and adapts toward an acceptance of 0.44."""
    label = f"{name}:{part.key(writes[0])}"

    def run(rng: Generator, state: State) -> Stats:
        old = state.params(part)
        shape = part.shape(writes[0])
        step = np.sqrt(adapted_scale(state, label, 0.01, shape)) * rng.standard_normal(shape)
        new, ratio = move(state, old, step)
        taken, stats = accept(rng, ratio)
        state.write(part, {name: np.where(taken, new[name], old[name]) for name in new})
        tune_variance(state, label, ratio)
        return stats

    return Step(label, run, reads=reads, writes=[part.key(name) for name in writes])


def _free_step(part: Part, name: str, old: Params, step: Array) -> tuple[Params, Array]:
    """A step in the variable's free space, with the log ratio of its prior there."""
    prior = part.variables[name].given(old)
    value = prior.domain.from_free(prior.domain.to_free(old[name]) + step)
    after, before = (
        prior.log_density(each) + prior.domain.log_jacobian(each) for each in (value, old[name])
    )
    return {name: value}, after - before


def _move_location(target: KernelTarget, state: State, old: Params, step: Array) -> Any:
    new, ratio = _free_step(target.part, "phase", old, step)
    return new, ratio + target(state, {**old, **new}) - target(state)


def _move_period(target: KernelTarget, state: State, old: Params, step: Array) -> Any:
    """A step on log(period − 2|μ|) with μ held; the density there is the prior's over period²."""
    bound = 2 * np.abs(old["phase"])
    growth = np.log(bound + (1 - bound) * np.exp(step))
    new = {"log_period": old["log_period"] + growth, "phase": old["phase"] * np.exp(-growth)}
    prior = target.part.variables["log_period"].given(old)
    ratio = prior.log_density(new["log_period"]) - prior.log_density(old["log_period"])
    return new, ratio + step - 2 * growth + target(state, {**old, **new}) - target(state)


def _move_hyperparameter(part: Part, name: str, state: State, old: Params, step: Array) -> Any:
    new, ratio = _free_step(part, name, old, step)
    after, before = (
        part.variables["bandwidth"].given(each).log_density(old["bandwidth"])
        for each in ({**old, **new}, old)
    )
    return new, ratio + (after - before).sum(axis=0 if step.ndim else None)


def _draw_bandwidths(part: Part, rng: Generator, state: State) -> None:
    params = state.params(part)
    data = part.data
    unit = {**params, "bandwidth": np.ones_like(params["bandwidth"])}
    distance = -part.plugin.log_kernel(part.x, data.group, unit)
    prior: Any = part.variables["bandwidth"].given(params)
    scale = prior.scale + sum_own(distance, state["z"], data.group, len(data.groups))
    mass = gammaincc(prior.shape, scale / _widest(state, part, distance))
    drawn = scale / gammainccinv(prior.shape, mass * (1 - rng.random(mass.shape)))
    # Whether the allowed mass underflows does not depend on σ², so standing still there is exact.
    state[part.key("bandwidth")] = np.where(mass > 1e-280, drawn, params["bandwidth"])


@attrs.frozen
class PaperLocation:
    """The paper's adaptive random walk on the logit of μ within its period, given ξ and q.

    In the paper: Appendix B.2.1, "Location".
    """

    name: ClassVar[str] = "paper_location"
    stage: ClassVar[Stage] = Stage.KERNELS

    def steps(self, model: Model) -> Iterator[Step]:
        for part in parts_in(model, "periodic kernel"):
            target = KernelTarget(model, part, collapsed=False)
            yield _walk(self.name, part, ["phase"], target.reads, partial(_move_location, target))


@attrs.frozen
class PaperPeriod:
    """The paper's adaptive random walk on log(λ − 2|μ|/π), given ξ and q.

    In the paper: Appendix B.2.2, "Period".
    """

    name: ClassVar[str] = "paper_period"
    stage: ClassVar[Stage] = Stage.KERNELS

    def steps(self, model: Model) -> Iterator[Step]:
        for part in parts_in(model, "periodic kernel"):
            if "log_period" in part.variables:
                target = KernelTarget(model, part, collapsed=False)
                move = partial(_move_period, target)
                yield _walk(self.name, part, ["log_period", "phase"], target.reads, move)


@attrs.frozen
class PaperPeriodicBandwidth:
    """Gibbs for each σ²: an inverse-gamma, truncated to the region that u allows.

    In the paper: Appendix B.2.3, "Bandwidth". The prior's scale there is h² + h³/m²; here it is h +
    h³/m², which gives the mean h.
    """

    name: ClassVar[str] = "paper_periodic_bandwidth"
    stage: ClassVar[Stage] = Stage.TRUNCATED

    def steps(self, model: Model) -> Iterator[Step]:
        return _sliced_steps(self.name, model, "periodic kernel", "bandwidth", _draw_bandwidths)


@attrs.frozen
class PaperPeriodicHyperparameters:
    """The paper's adaptive random walks on log h_j and log m².

    In the paper: Appendices B.4.3, "Prior Means h_j", and B.4.4, "Prior Variance m²".
    """

    name: ClassVar[str] = "paper_periodic_hyperparameters"
    stage: ClassVar[Stage] = Stage.HYPERPARAMETERS

    def steps(self, model: Model) -> Iterator[Step]:
        for part in parts_in(model, "periodic kernel"):
            for name in ("bandwidth_mean", "bandwidth_spread"):
                move = partial(_move_hyperparameter, part, name)
                yield _walk(self.name, part, [name], list(part.keys.values()), move)
