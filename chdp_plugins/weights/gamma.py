"""What C-HDP, HDP and DDP share: q_jd ~ Gamma(a_j, 1), held as logs, and the updates of the a_j."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Data, Derivation, Model, Params, State, Stats, Step
from chdp_core.moves import SMALLEST_SHAPE, XI_READS, Stage, log_exposure, parts_in
from chdp_core.numerics import accept, adapted_scale, compiled, haario_learn, haario_step
from chdp_plugins.options import positive
from chdp_plugins.tuning import accept_one, tune_variance

_PRIOR = ("variables", "gamma_shape", "log_weights")
GAMMA = Derivation("gamma weights", updates=_PRIOR, reshare=_PRIOR)

_compiled = compiled(error_model="numpy")
_CONCENTRATION_ROUNDS = 3


def gamma_prior(pair: Sequence[float]) -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise ValueError(f"a Gamma prior is [shape, rate]; got {pair!r}")
    return float(pair[0]), float(pair[1])


@attrs.frozen(kw_only=True)
class GammaWeights:
    components: int = attrs.field(default=20, validator=positive)
    alpha_0_prior: tuple[float, float] = attrs.field(
        default=(1.0, 1.0), converter=gamma_prior, validator=positive
    )

    def log_weights(self, params: Params) -> Array:
        return params["log_q"]

    def _shares(self, data: Data, z: Array) -> Array:
        """(D, J) smoothed shares of each group's rows, for starting values."""
        counts = np.full((len(data.groups), self.components), 0.01)
        np.add.at(counts, (data.group, z), 1)
        return counts / counts.sum(axis=1, keepdims=True)


# Updates of α, α₀ and the global weights p.


@attrs.frozen
class Concentrations:
    """Metropolis on α₀ and each log(α p_j), given ξ and with q integrated out.

    The target is their prior times Π_jd Γ(N_jd + a_j) / Γ(a_j) · (1 + S_jd)^−a_j.
    """

    name: ClassVar[str] = "concentrations"
    stage: ClassVar[Stage] = Stage.CONCENTRATIONS

    def steps(self, model: Model) -> Iterator[Step]:
        if not parts_in(model, GAMMA.family):
            return
        keys = [key for key in model.weights.keys if key != "log_q"]

        def run(rng: Generator, state: State) -> Stats:
            counts = np.ascontiguousarray(state["counts"].T)
            rates = np.logaddexp(0.0, log_exposure(state)).sum(axis=0)
            if "log_p" in keys:
                return move_hierarchy(rng, state, counts, rates, np.empty((len(rates), 0)))
            return _move_pooled(rng, state, counts, rates)

        reads = [*keys, *XI_READS]
        yield Step(self.name, run, reads=reads, writes=keys, integrates_out=["log_q"])


def move_hierarchy(
    rng: Generator, state: State, counts: Array, rates: Array, factors: Array
) -> Stats:
    plugin: Any = state.model.weights.plugin
    log_shape = np.log(state["alpha"]) + state["log_p"]
    priors = plugin.alpha_prior + plugin.alpha_0_prior
    log_alpha, state["alpha_0"], tally = hierarchical_moves(
        rng, log_shape, float(state["alpha_0"]), counts, rates, priors, factors
    )
    state["alpha"], state["log_p"] = np.exp(log_alpha), log_shape - log_alpha
    return Stats(*tally)


def _move_pooled(rng: Generator, state: State, counts: Array, rates: Array) -> Stats:
    plugin: Any = state.model.weights.plugin
    prior = plugin.alpha_0_prior
    old = float(state["alpha_0"])
    new = old * np.exp(rng.standard_normal())
    ratio = pooled_term(new, counts, rates, prior) - pooled_term(old, counts, rates, prior)
    taken, stats = accept(rng, ratio)
    if taken:
        state["alpha_0"] = new
    return stats


def _paper_step(name: str, model: Model, key: str, child: str) -> Iterator[Step]:
    """The paper's adaptive random walk on one variable, whose only child is ``child``."""
    part = model.weights
    if not parts_in(model, GAMMA.family) or key not in part.keys:
        return
    own, below = part.variables[key], part.variables[child]
    vector = bool(own.dims)

    def log_target(params: dict[str, Array]) -> float:
        prior, value = own.given(params), params[key]
        total = prior.log_density(value) + prior.domain.log_jacobian(value)
        return total + below.given(params).log_density(params[child]).sum()

    def run(rng: Generator, state: State) -> Stats | None:
        params = state.params(part)
        domain = own.given(params).domain
        free = domain.to_free(params[key]).reshape(-1)
        if not free.size:
            return None
        scale = adapted_scale(state, f"{name} scale", 0.001) if vector else None
        moved = haario_step(rng, state, name, free, scale)
        proposal = domain.from_free(moved if vector else moved[0])
        ratio = log_target(params | {key: proposal}) - log_target(params)
        taken, stats = accept(rng, ratio)
        if taken:
            state[key] = proposal
        haario_learn(state, name, moved if taken else free)
        if vector:
            tune_variance(state, f"{name} scale", ratio, target=0.234)
        return stats

    reads = [each for each in part.keys if each != "log_q" or child == "log_q"]
    yield Step(name, run, reads=reads, writes=[key])


@attrs.frozen
class PaperAlpha:
    """The paper's adaptive random walk on log α, given q and p.

    In the paper: Appendix A.5.1, "Concentration Parameter α".
    """

    name: ClassVar[str] = "paper_alpha"
    stage: ClassVar[Stage] = Stage.CONCENTRATIONS

    def steps(self, model: Model) -> Iterator[Step]:
        return _paper_step(self.name, model, "alpha", "log_q")


@attrs.frozen
class PaperAlpha0:
    """The paper's adaptive random walk on log α₀, given p (or q, for the DDP).

    In the paper: Appendix A.5.2, "Concentration Parameter α₀".
    """

    name: ClassVar[str] = "paper_alpha_0"
    stage: ClassVar[Stage] = Stage.CONCENTRATIONS

    def steps(self, model: Model) -> Iterator[Step]:
        child = "log_p" if "log_p" in model.weights.keys else "log_q"
        return _paper_step(self.name, model, "alpha_0", child)


@attrs.frozen
class PaperP:
    """The paper's random walk on log(p_j / p_J), with adaptive covariance and scale.

    In the paper: Appendix A.7, "Component Probabilities".
    """

    name: ClassVar[str] = "paper_p"
    stage: ClassVar[Stage] = Stage.CONCENTRATIONS

    def steps(self, model: Model) -> Iterator[Step]:
        return _paper_step(self.name, model, "log_p", "log_q")


# The compiled steps of ``concentrations``.


@_compiled
def component_term(log_shape: float, counts: Array, rate: float, factors: Array) -> float:
    """log Π_d Γ(N_d + a f_d) / Γ(a f_d) · (1 + S_d)^−a f_d, with ``rate`` Σ_d f_d log(1 + S_d).

    With no ``factors``, each f_d is 1.
    """
    shape = max(math.exp(log_shape), SMALLEST_SHAPE)
    total, used = -shape * rate, 0
    for d in range(len(counts)):
        if counts[d] > 0 and len(factors):
            own = max(math.exp(log_shape) * factors[d], SMALLEST_SHAPE)
            total += math.lgamma(counts[d] + own) - math.lgamma(own)
        elif counts[d] > 0:
            total += math.lgamma(counts[d] + shape)
            used += 1
    return total - used * math.lgamma(shape) if used else total


@_compiled
def _log_total(logs: Array) -> float:
    top, total = logs[0], 0.0
    for value in logs:
        top = max(top, value)
    for value in logs:
        total += math.exp(value - top)
    return top + math.log(total)


@_compiled
def hierarchy_term(log_shape: Array, alpha_0: float, priors: tuple[float, ...]) -> float:
    """The log prior density of (log α p_1, …, log α p_J, log α₀)."""
    shape, rate, shape_0, rate_0 = priors
    size, log_alpha = len(log_shape), _log_total(log_shape)
    total = shape * log_alpha - rate * math.exp(log_alpha)
    for value in log_shape:
        total += alpha_0 / size * (value - log_alpha)
    total += math.lgamma(alpha_0) - size * math.lgamma(alpha_0 / size)
    return total + shape_0 * math.log(alpha_0) - rate_0 * alpha_0


@_compiled
def hierarchical_moves(
    rng: Generator,
    log_shape: Array,
    alpha_0: float,
    counts: Array,
    rates: Array,
    priors: tuple[float, ...],
    factors: Array,
) -> tuple[float, float, Array]:
    """Move each log(α p_j), then α alone, then α₀ alone, then α₀ with the empty components.

    An empty component's log(α p_j) is about −Exp(1) J / α₀, so the last move rescales it.
    ``counts`` is (J, D), ``factors`` is (J, D) or (J, 0), and ``log_shape`` is changed in place.
    Returns log α, α₀ and the tally.
    """
    size = len(log_shape)
    used, terms, tally = np.zeros(size), np.empty(size), np.zeros(3)
    tables = 1.0
    for j in range(size):
        for count in counts[j]:
            used[j] += count > 0
        tables += used[j]
        terms[j] = component_term(log_shape[j], counts[j], rates[j], factors[j])
    prior = hierarchy_term(log_shape, alpha_0, priors)
    new, new_terms = np.empty(size), np.empty(size)
    for _ in range(_CONCENTRATION_ROUNDS):
        for move in range(size + 3):
            step, new_alpha_0, ratio = rng.standard_normal(), alpha_0, 0.0
            if move > size:
                new_alpha_0 = alpha_0 * math.exp(step)
            for j in range(size):
                new[j], new_terms[j] = log_shape[j], terms[j]
                if move == j:
                    new[j] += step * (2 / math.sqrt(used[j]) if used[j] else 2 + size / alpha_0)
                elif move == size:
                    new[j] += step * 2 / math.sqrt(tables)
                elif move == size + 2 and not used[j]:
                    new[j] *= math.exp(-step)
                    ratio -= step
                else:
                    continue
                new_terms[j] = component_term(new[j], counts[j], rates[j], factors[j])
                ratio += new_terms[j] - terms[j]
            new_prior = hierarchy_term(new, new_alpha_0, priors)
            ratio += new_prior - prior
            if accept_one(rng, ratio, tally):
                alpha_0, prior = new_alpha_0, new_prior
                for j in range(size):
                    log_shape[j], terms[j] = new[j], new_terms[j]
    return _log_total(log_shape), alpha_0, tally


@_compiled
def pooled_term(alpha_0: float, counts: Array, rates: Array, prior: tuple[float, ...]) -> float:
    """The log target of log α₀ when every shape is α₀ / J."""
    total = prior[0] * math.log(alpha_0) - prior[1] * alpha_0
    for j in range(len(rates)):
        total += component_term(math.log(alpha_0 / len(rates)), counts[j], rates[j], rates[:0])
    return total
