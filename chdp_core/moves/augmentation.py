"""The variables ξ, which free the weights from their normalising sums.

With ξ_i ~ Exp(Σ_j q_jd K_ij), the allocation's likelihood is, for each j and d,

    q_jd^N_jd · Π_{i: z_i = j} K_ij · exp(−q_jd S_jd),    S_jd = Σ_{i in d} ξ_i K_ij,

and a Gamma(a_j, 1) weight integrates out to Γ(N_jd + a_j) / Γ(a_j) · (1 + S_jd)^−(N_jd + a_j).
"""

from contextlib import suppress
from typing import cast

import attrs
import numpy as np

from chdp_core.data import Array
from chdp_core.model import Model, Part, log_sum_exp
from chdp_core.moves.loops import sum_exposure, sum_own, weigh_rows
from chdp_core.moves.plates import parents
from chdp_core.numerics import LogGamma
from chdp_core.protocols import Kernel, Params
from chdp_core.state import State
from chdp_core.traits import BringsUpdates, HasGammaWeights, TakesDesign

# What a step that conditions on ξ and the allocation reads.
XI_READS = ("log_xi", "log_kernel", "z")
# Gamma shapes are raised to this, so that log q, which is about −1 / shape, stays finite.
SMALLEST_SHAPE = 1e-100
_TRIALS = 3
_NO_MATRIX, _NO_VECTOR = np.empty((0, 0)), np.empty(0)


def has_gamma_weights(model: Model) -> bool:
    """Whether q is free and Gamma, so that a step may integrate it out."""
    return "log_q" not in model.fixed and keeps_gamma_promise(model.weights)


def keeps_gamma_promise(part: Part) -> bool:
    """Whether ``log_weights`` is the variable ``log_q``, with a ``LogGamma`` prior.

    A weight prior need not say so, unless it has updates of its own, which may not expect q to be
    integrated out, and no design, which keeps it from stating its shapes. A subclass may inherit
    ``gamma_shape`` and change the prior, so it is checked.
    """
    if HasGammaWeights not in part.memory:
        may = any(map(part.traits.has, (HasGammaWeights, TakesDesign)))
        may = may or not part.traits.has(BringsUpdates)
        may = may and "log_q" in part.variables and not part.by_row
        rng = np.random.default_rng(0)
        ignored = () if part.traits.has(HasGammaWeights) else (Exception,)
        with np.errstate(all="ignore"), suppress(*ignored):
            trials = (_is_gamma_at(part, part.draw(rng)) for _ in range(_TRIALS))
            part.memory[HasGammaWeights] = may and all(trials)
    return part.memory.setdefault(HasGammaWeights, False)


def _is_gamma_at(part: Part, params: Params) -> bool:
    log_q, prior = params["log_q"], part.variables["log_q"].given(params)
    same_prior = type(prior) is LogGamma
    if part.traits.has(HasGammaWeights):
        stated = LogGamma(_shape(part, {name: params[name] for name in params if name != "log_q"}))
        same_prior = np.allclose(
            prior.log_density(log_q), stated.log_density(log_q), equal_nan=True
        )
    is_parent = any("log_q" in asked for asked in parents(part, params).values())
    is_table = np.array_equal(part.plugin.log_weights(params), log_q, equal_nan=True)
    return same_prior and is_table and not is_parent


def _shape(part: Part, params: Params) -> Array:
    if plugin := part.traits.get(HasGammaWeights):
        return plugin.gamma_shape(params)
    shape = cast(LogGamma, part.variables["log_q"].given(params)).shape
    return np.maximum(shape, np.full(part.components, SMALLEST_SHAPE))


def shape_keys(model: Model) -> list[str]:
    """The variables that the Gamma shapes depend on."""
    return [key for key in model.weights.keys if key != "log_q"]


def gamma_shape(state: State, proposed: Params | None = None) -> Array:
    """(J,) or (D, J) a at the state's variables, or with some replaced by ``proposed`` ones."""
    params = {key: state[key] for key in shape_keys(state.model)}
    return _shape(state.model.weights, params | dict(proposed or {}))


def _normaliser(state: State, log_q: Array | None = None) -> Array:
    log_q, group = state["log_weights"] if log_q is None else log_q, state.model.weights.data.group
    if not state.model.factors:
        return log_sum_exp(log_q)[group]
    return weigh_rows(log_q, group, state["log_kernel"], _NO_MATRIX, _NO_VECTOR)[0]


def log_normaliser(state: State, log_q: Array | None = None) -> Array:
    """(n,) log Σ_j q_jd K_ij, at the state's own weights or at others."""
    if log_q is not None:
        return _normaliser(state, log_q)
    return state.derive(_normaliser, "log_weights", "log_kernel")


def _exposure(state: State, log_kernel: Array | None = None) -> Array:
    model, data = state.model, state.model.weights.data
    if log_kernel is None:  # With no kernels, one column serves every component.
        log_kernel = state["log_kernel"] if model.factors else np.zeros((len(data), 1))
    exposure = sum_exposure(log_kernel, state["log_xi"], data.group, len(data.groups))
    return exposure + np.zeros(model.components)


def log_exposure(state: State) -> Array:
    """(D, J) log S_jd."""
    return state.derive(_exposure, "log_xi", "log_kernel")


def other_kernels(state: State, part: Part) -> Array | None:
    """(n, J) log of the product of every kernel but this one, if there are any."""
    factors = [state[name] for name in state.model.factors if name != part.derived]
    return sum(factors[1:], factors[0]) if factors else None


@attrs.frozen
class KernelTarget:
    """The (D, J) log-likelihood of one kernel's variables given z and ξ.

    Its entries are independent, unless ``coupled`` says otherwise.

    Attributes:
        collapsed: integrate q out rather than condition on it.
    """

    model: Model
    part: Part[Kernel]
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
            log_kernel = self.part.table({**state.params(self.part), **params})
            rest = other_kernels(state, self.part)
            log_kernel = log_kernel if rest is None else log_kernel + rest
            exposure = _exposure(state, log_kernel)
        own = sum_own(log_kernel, state["z"], data.group, len(data.groups))
        if self.collapsed:
            return own - (state["counts"] + gamma_shape(state)) * np.logaddexp(0.0, exposure)
        return own - np.exp(state["log_weights"] + exposure)
