"""The variables ξ, which free the weights from their normalising sums.

With ξ_i ~ Exp(Σ_j q_jd K_ij), the allocation's likelihood is, for each j and d,

    q_jd^N_jd · Π_{i: z_i = j} K_ij · exp(−q_jd S_jd),    S_jd = Σ_{i in d} ξ_i K_ij,

and a Gamma(a_j, 1) weight integrates out to Γ(N_jd + a_j) / Γ(a_j) · (1 + S_jd)^−(N_jd + a_j).
"""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Model, Params, Part, State, Step
from chdp_core.numerics import LogGamma, log_sum_exp
from chdp_plugins.stages import Stage
from chdp_plugins.updates._compiled import sum_exposure, sum_own, weigh_rows

XI_READS = ("log_xi", "log_kernel", "z")
_NO_MATRIX, _NO_VECTOR = np.empty((0, 0)), np.empty(0)


def has_gamma_weights(model: Model) -> bool:
    return hasattr(model.weights.plugin, "gamma_shape") and "log_q" not in model.fixed


def shape_keys(model: Model) -> list[str]:
    """The variables that the Gamma shapes depend on."""
    return [key for key in model.weights.keys if key != "log_q"]


def gamma_shape(state: State) -> Array:
    params = {key: state[key] for key in shape_keys(state.model)}
    return state.model.weights.plugin.gamma_shape(params)


def _normaliser(state: State, log_q: Array | None = None) -> Array:
    log_q, group = state["log_weights"] if log_q is None else log_q, state.model.weights.data.group
    return weigh_rows(log_q, group, state["log_kernel"], _NO_MATRIX, _NO_VECTOR)[0]


def log_normaliser(state: State, log_q: Array | None = None) -> Array:
    """(n,) log Σ_j q_jd K_ij, at the state's own weights or at others."""
    if log_q is not None:
        return _normaliser(state, log_q)
    return state.derive(_normaliser, "log_weights", "log_kernel")


def _exposure(state: State, log_kernel: Array | None = None) -> Array:
    data = state.model.weights.data
    log_kernel = state["log_kernel"] if log_kernel is None else log_kernel
    return sum_exposure(log_kernel, state["log_xi"], data.group, len(data.groups))


def log_exposure(state: State) -> Array:
    """(D, J) log S_jd."""
    return state.derive(_exposure, "log_xi", "log_kernel")


def other_kernels(state: State, part: Part) -> Array | None:
    """(n, J) log of the product of every kernel but this one, if there are any."""
    factors = [state[other.derived] for other in state.model.kernels if other is not part]
    return sum(factors[1:], factors[0]) if factors else None


@attrs.frozen
class KernelTarget:
    """The (D, J) log-likelihood of one kernel's variables given z and ξ, independent by entry.

    Attributes:
        collapsed: integrate q out rather than condition on it.
    """

    model: Model
    part: Part
    collapsed: bool

    @property
    def reads(self) -> list[str]:
        weights = shape_keys(self.model) if self.collapsed else ["log_weights"]
        return [*self.part.keys.values(), *XI_READS, *weights]

    @property
    def integrates_out(self) -> list[str]:
        return ["log_q"] if self.collapsed else []

    def __call__(self, state: State, params: Params | None = None) -> Array:
        """At ``params``, or at the state's own values."""
        data = self.part.data
        if params is None:
            log_kernel, exposure = state["log_kernel"], log_exposure(state)
        else:
            log_kernel = self.part.plugin.log_kernel(self.part.x, data.group, params)
            rest = other_kernels(state, self.part)
            log_kernel = log_kernel if rest is None else log_kernel + rest
            exposure = _exposure(state, log_kernel)
        own = sum_own(log_kernel, state["z"], data.group, len(data.groups))
        if self.collapsed:
            return own - (state["counts"] + gamma_shape(state)) * np.logaddexp(0.0, exposure)
        return own - np.exp(state["log_weights"] + exposure)


@attrs.frozen
class Xi:
    """Gibbs: ξ_i ~ Exp(Σ_j q_jd K_ij), held as ``log_xi``."""

    name: ClassVar[str] = "xi"
    stage: ClassVar[Stage] = Stage.AUGMENT

    def steps(self, model: Model) -> Iterator[Step]:
        def run(rng: Generator, state: State) -> None:
            noise = rng.standard_exponential(len(model.data))
            state["log_xi"] = np.log(noise) - log_normaliser(state)

        yield Step(self.name, run, reads=["log_weights", "log_kernel"], writes=["log_xi"])


@attrs.frozen
class Weights:
    """Gibbs: q_jd ~ Gamma(N_jd + a_j, 1 + S_jd)."""

    name: ClassVar[str] = "weights"
    stage: ClassVar[Stage] = Stage.WEIGHTS

    def steps(self, model: Model) -> Iterator[Step]:
        def run(rng: Generator, state: State) -> None:
            shape = state["counts"] + gamma_shape(state)
            log_rate = np.logaddexp(0.0, log_exposure(state))
            state["log_q"] = LogGamma(shape).draw(rng, shape.shape) - log_rate

        if has_gamma_weights(model):
            yield Step(self.name, run, reads=[*XI_READS, *shape_keys(model)], writes=["log_q"])


@attrs.frozen
class Rescale:
    """Gibbs: each group's Σ_j q_jd, which the data say nothing about, from Gamma(Σ_j a_j, 1)."""

    name: ClassVar[str] = "rescale"
    stage: ClassVar[Stage] = Stage.COMPONENTS

    def steps(self, model: Model) -> Iterator[Step]:
        def run(rng: Generator, state: State) -> None:
            log_q = state["log_q"]
            total = LogGamma(gamma_shape(state).sum()).draw(rng, log_q.shape[:1])
            state["log_q"] = log_q + (total - log_sum_exp(log_q))[:, None]

        if has_gamma_weights(model):
            yield Step(self.name, run, reads=list(model.weights.keys), writes=["log_q"])
