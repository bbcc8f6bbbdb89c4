"""The sampler for plugins that bring none: adaptive Metropolis from their declarations alone."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from chdp_core import Array, Model, Params, Part, State, Step, Update, moves
from chdp_core.traits import HasGammaWeights
from chdp_plugins.updates.laplace.components import components_of
from chdp_plugins.updates.trials import stand_apart, with_values
from chdp_plugins.updates.walk import MOST_PROPOSALS, Evidence, Walk

# The log of a probability that is zero, but that a sum of products can still hold.
_RULED_OUT = -1e100


def _likelihood_evidence(model: Model, by_row: bool) -> Evidence:
    part, data, components = model.likelihood, model.data, components_of(model)

    def log_value(state: State, params: Params | None) -> Array:
        z, used = state["z"], np.arange(model.components)
        if components:  # The empty ones need not be evaluated.
            used = np.flatnonzero(state["counts"].any(axis=0))
            z = np.searchsorted(used, z)
            given = params or {name: state[key] for name, key in part.direct.items()}
            table = part.plugin.log_density(state.data, components.pick(given, used))
        elif params:
            table = part.plugin.log_density(state.data, params)
        else:
            table = state["log_likelihood"]
        if by_row:
            return table[np.arange(len(data)), z]
        sums = np.zeros((len(data.groups), model.components))
        sums[:, used] = moves.sum_own(table, z, data.group, len(data.groups))
        return sums

    return Evidence(("obs",) if by_row else ("group", "component"), log_value, ["z"])


def _weights_given_xi(model: Model) -> Evidence:
    """Each weight has a term of its own, so many can move at once."""

    def log_value(state: State, params: Params | None) -> Array:
        log_q = state["log_weights"] if params is None else model.weights.table(params)
        counts, exposure = state["counts"], moves.log_exposure(state)
        return np.where(counts > 0, counts * log_q, 0.0) - np.exp(log_q + exposure)

    return Evidence(("group", "component"), log_value, list(moves.XI_READS))


def _weights_without_xi(model: Model) -> Evidence:
    """log P(z | the weights) in each group. ξ would hold a group's total weight where it is."""
    part = model.weights
    group, groups = part.data.group, len(part.data.groups)

    def log_value(state: State, params: Params | None) -> Array:
        log_q = state["log_weights"] if params is None else part.table(params)
        log_q, counts = log_q - log_q.max(axis=1, keepdims=True), state["counts"]
        own = np.where(counts > 0, counts * log_q, 0.0).sum(axis=1)
        if not model.factors:
            return own - counts.sum(axis=1) * np.log(np.exp(log_q).sum(axis=1))
        if part.by_row:
            state = state if params is None else with_values(state, params)
            own += moves.sum_own(state["log_kernel"], state["z"], group, groups).sum(axis=1)
        return own - np.bincount(group, moves.log_normaliser(state, log_q), groups)

    return Evidence(("group",), log_value, ["z", "log_kernel"])


def _shapes_evidence(model: Model) -> Evidence:
    """For the parents of Gamma weights, with those integrated out."""

    def log_value(state: State, params: Params | None) -> Array:
        shape, counts = moves.gamma_shape(state, params), state["counts"]
        rate = np.logaddexp(0.0, moves.log_exposure(state))
        return gammaln(counts + shape) - gammaln(shape) - shape * rate

    reads = [*moves.XI_READS, *moves.shape_keys(model)]
    return Evidence(("group", "component"), log_value, reads, ["log_q"])


def _weights_stage(model: Model, name: str, collapse: bool) -> moves.Stage:
    """Where a weight prior's variable is best moved: before ξ, with q integrated out, or after."""
    part = model.weights
    if collapse and name in moves.parents(part, part.draw(np.random.default_rng(0)))["log_q"]:
        return moves.Stage.CONCENTRATIONS
    if name not in part.direct:
        return moves.Stage.HYPERPARAMETERS
    alone = name in moves.over(part, "component") and not moves.coupled(part, name, "component")
    return moves.Stage.HYPERPARAMETERS if alone and not part.by_row else moves.Stage.COMPONENTS


def _redraw_empty(part: Part) -> Step:
    """Gibbs for the likelihood's components that hold no row: a draw from the prior."""
    names = moves.over(part, "component")

    def run(rng: Generator, state: State) -> None:
        empty = np.equal(state["counts"].sum(axis=0), 0)
        if empty.any():
            params = state.params(part)
            drawn = part.draw(rng, {n: value for n, value in params.items() if n not in names})
            state.write(
                part,
                moves.choose(part, ("component",), empty, {n: drawn[n] for n in names}, params),
            )

    return Step("metropolis:empty", run, reads=["z", *part.keys], writes=names, in_passing=names)


@attrs.frozen
class Metropolis:
    """Adaptive random-walk Metropolis for any variable, from its prior, domain and density.

    Steps on kernels and weight priors need ``xi`` earlier in the sweep.

    Attributes:
        variables: the keys to update; all by default.
        collapse: integrate Gamma weights out of the steps on kernels; ``weights`` must follow.
        rests: the sweeps left out between two walks on the variables of the likelihood's
            components, if those have more than six values.
    """

    name: ClassVar[str] = "metropolis"
    variables: tuple[str, ...] | None = None
    collapse: bool = True
    rests: int = attrs.field(default=0, validator=attrs.validators.ge(0), kw_only=True)

    def steps(self, model: Model) -> Iterator[Step]:
        wanted = set(model.variables if self.variables is None else self.variables)
        for part in (model.likelihood, *model.weighting):
            names = [name for name, key in part.keys.items() if key in wanted]
            example = part.draw(np.random.default_rng(0)) if names else {}
            own = [name for name in moves.over(part, "component") if name in names]
            size = sum(example[name].size for name in own) / model.components
            resting = own if part is model.likelihood and size > MOST_PROPOSALS else []
            for name in names:
                walk = Walk(part, name, self._evidence(model, part, name), self.name)
                yield walk.step(self.rests if name in resting else 0)
        part = model.likelihood
        if wanted.issuperset(moves.over(part, "component")) and stand_apart(part, "component"):
            yield _redraw_empty(part)

    def _collapses(self, model: Model) -> bool:
        """Integrate q out only if ``gamma_shape`` is declared: other sweeps may not redraw q."""
        declared = model.weights.traits.has(HasGammaWeights)
        return self.collapse and declared and moves.has_gamma_weights(model)

    def _evidence(self, model: Model, part: Part, name: str) -> Evidence | None:
        if part.variables[name].hyper:
            return None
        if part is model.likelihood:
            return _likelihood_evidence(model, "obs" in part.variables[name].dims)
        if part is model.weights:
            return _weights_without_xi(model) if part.by_row else _weights_given_xi(model)
        target = moves.KernelTarget(model, part, self._collapses(model))
        return Evidence(("group", "component"), target, target.reads, target.integrates_out)

    def covering(self, model: Model, keys: Sequence[str], sweep: str) -> list[Update]:
        """A copy for each kind of plugin that has some of the variables, at the stage it suits."""
        wanted = [key for key in keys if self.variables is None or key in self.variables]
        collapse = self.collapse and sweep != "paper"  # The paper's slice steps condition on q.
        is_gamma = collapse and moves.has_gamma_weights(model) and "log_q" not in wanted
        stages = dict.fromkeys(model.likelihood.keys, moves.Stage.COMPONENTS)
        stages |= {key: moves.Stage.KERNELS for p in model.kernels for key in p.keys.values()}
        stages |= {k: _weights_stage(model, k, is_gamma) for k in model.weights.keys if k in wanted}
        return [
            _StagedMetropolis(own, collapse, stage, rests=self.rests)
            for stage in moves.Stage
            if (own := tuple(key for key in stages if stages[key] == stage and key in wanted))
        ]


@attrs.frozen
class _StagedMetropolis(Metropolis):
    stage: moves.Stage = moves.Stage.COMPONENTS

    def _collapses(self, model: Model) -> bool:
        return self.collapse and moves.has_gamma_weights(model)

    def _evidence(self, model: Model, part: Part, name: str) -> Evidence | None:
        if part is model.weights and self.stage == moves.Stage.COMPONENTS:
            return _weights_without_xi(model)
        if self.stage == moves.Stage.CONCENTRATIONS and self._collapses(model):
            return _shapes_evidence(model)
        return super()._evidence(model, part, name)


def _allocation_evidence(model: Model, part: Part) -> Evidence:
    """log p(z | the rest): the law's density with f = 1 at each row's z, and 0 elsewhere."""

    def log_value(state: State, params: Params | None) -> Array:
        trial = with_values(state, {part.key(n): v for n, v in params.items()}) if params else state
        known = np.where(state["z"][:, None] == np.arange(model.components), 0.0, _RULED_OUT)
        return np.asarray(model.law(trial, known).log_density.sum())

    own = model.allocation.direct if model.allocation else ()
    return Evidence((), log_value, ["z", "log_weights", "log_kernel", *own])


@attrs.frozen
class AllocationWalk:
    """Adaptive Metropolis for the weights, the kernels and the allocation's own variables.

    It needs no more of an allocation than its law, which each proposal computes for all the rows.

    Attributes:
        variables: the keys to update; all of those by default.
    """

    name: ClassVar[str] = "allocation_walk"
    stage: ClassVar[moves.Stage] = moves.Stage.HYPERPARAMETERS
    any_allocation: ClassVar[bool] = True
    knows_sticky: ClassVar[bool] = True
    variables: tuple[str, ...] | None = None

    def steps(self, model: Model) -> Iterator[Step]:
        if model.allocation is None:
            return
        for part in (*model.weighting, model.allocation):
            for name, key in part.keys.items():
                if self.variables is None or key in self.variables:
                    evidence = _allocation_evidence(model, part) if name in part.direct else None
                    yield Walk(part, name, evidence, self.name).step()
