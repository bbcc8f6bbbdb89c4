"""The common atoms model, in which the groups themselves fall into classes."""

from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from chdp_core import (
    Array,
    Data,
    Derivation,
    Model,
    Params,
    State,
    Step,
    Update,
    Variable,
    hookimpl,
    moves,
)
from chdp_core.numerics import Categorical, Gamma, LogDirichlet, LogGamma, accept, log_sum_exp
from chdp_plugins.options import positive
from chdp_plugins.weights.gamma import GammaWeights

__all__ = ["CommonAtoms"]


@attrs.frozen(kw_only=True)
class CommonAtoms(GammaWeights):
    """Groups of one class share their weights: Denti et al. (2023), J. Am. Stat. Assoc. 118.

    This is the finite form: π ~ Dirichlet(1/C, …, 1/C), c_d ~ Categorical(π), ω_jc ~ Gamma(α₀/J, 1)
    and q_jd = ω_{j c_d}. Each group still has kernels of its own.

    Attributes:
        components: J, the most clusters there can be.
        classes: C, the most classes there can be.
        alpha_0_prior: Gamma shape and rate of α₀; a large α₀ means many clusters.
    """

    name: ClassVar[str] = "common_atoms"
    derivation: ClassVar[Derivation] = Derivation("atoms", updates=("variables", "log_weights"))
    classes: int = attrs.field(default=10, validator=positive)

    def variables(self, data: Data) -> list[Variable]:
        coords = {"class": range(self.classes)}
        return [
            Variable("alpha_0", (), Gamma(*self.alpha_0_prior), hyper=True),
            Variable("log_pi", "class", LogDirichlet(1 / self.classes), hyper=True, coords=coords),
            Variable("group_class", "group", lambda p: Categorical(p["log_pi"])),
            Variable(
                "log_omega",
                ("component", "class"),
                lambda p: LogGamma(p["alpha_0"] / self.components),
            ),
        ]

    def log_weights(self, params: Params) -> Array:
        return params["log_omega"].T[params["group_class"].astype(int)]

    def updates(self, sweep: str) -> list[Update]:
        return [AtomClasses()]


def _log_marginal(shape: Any, counts: Array, log_rate: Array) -> Array:
    """Each class's likelihood given ξ, with its ω integrated out. ``log_rate`` is log(1 + S)."""
    return (gammaln(counts + shape) - gammaln(shape) - (counts + shape) * log_rate).sum(axis=-1)


def _redraw_classes(rng: Generator, state: State, shape: Array, log_exposure: Array) -> Array:
    """Gibbs for each group in turn, with ω and π integrated out. It rescales ``log_exposure``.

    A group's ξ are on the scale of its class's Σω. So they are multiplied, for each class, by what
    makes the expected count of the group's rows the same. On the log scale that is a shift.
    """
    classes, counts = state["group_class"].astype(int), state["counts"]
    member = np.equal.outer(range(len(state["log_pi"])), classes)
    for d, size in enumerate(counts.sum(axis=1)):
        member[:, d] = False
        others = member @ counts
        terms = np.where(member[:, None], log_exposure.T, -np.inf)
        log_rate = np.logaddexp(0.0, log_sum_exp(terms))
        expected = log_sum_exp(np.log(others + shape) - log_rate + log_exposure[d])
        shift = expected[classes[d]] - expected if size else np.zeros(len(member))
        joined = np.logaddexp(log_rate, log_exposure[d] + shift[:, None])
        odds = _log_marginal(shape, others + counts[d], joined) + size * shift
        odds += np.log(member.sum(axis=1) + 1 / len(member))
        odds -= _log_marginal(shape, others, log_rate)
        classes[d] = np.argmax(odds + rng.gumbel(size=len(odds)))
        member[classes[d], d] = True
        log_exposure[d] += shift[classes[d]]
    return member


def _run(rng: Generator, state: State) -> None:
    part, size = state.model.weights, state.model.components
    group, groups = part.data.group, len(part.data.groups)
    log_xi = np.log(rng.standard_exponential(len(group))) - moves.log_normaliser(state)
    log_exposure = moves.sum_exposure(state["log_kernel"], log_xi, group, groups)
    member = _redraw_classes(rng, state, state["alpha_0"] / size, log_exposure)
    counts = member @ state["counts"]
    log_rate = np.logaddexp(0.0, log_sum_exp(np.where(member[:, None], log_exposure.T, -np.inf)))

    def log_target(alpha_0: Array) -> Array:
        prior = part.variables["alpha_0"].given({}).log_density(alpha_0) + np.log(alpha_0)
        return prior + _log_marginal(alpha_0 / size, counts, log_rate).sum()

    if "alpha_0" not in state.model.fixed:
        proposed = state["alpha_0"] * rng.lognormal(0, 0.7)
        if accept(rng, log_target(proposed) - log_target(state["alpha_0"]))[0]:
            state["alpha_0"] = proposed
    log_omega = LogGamma(counts + state["alpha_0"] / size).draw(rng, counts.shape) - log_rate
    state["log_omega"], state["group_class"] = log_omega.T, member.argmax(axis=0).astype(float)
    state["log_pi"] = LogDirichlet(member.sum(axis=1) + 1 / len(member)).draw(rng, (len(member),))


@attrs.frozen
class AtomClasses:
    """The groups' classes and α₀, with ω integrated out given a ξ of its own; and then ω."""

    name: ClassVar[str] = "atom_classes"

    def steps(self, model: Model) -> Iterator[Step]:
        if moves.parts_in(model, "atoms"):
            keys = list(model.weights.keys)
            writes = [key for key in keys if key != "alpha_0" or key not in model.fixed]
            yield Step(self.name, _run, reads=["z", "log_kernel", *keys], writes=writes)


@hookimpl
def chdp_weight_priors() -> list[type]:
    return [CommonAtoms]


@hookimpl
def chdp_updates() -> list[type]:
    return [AtomClasses]
