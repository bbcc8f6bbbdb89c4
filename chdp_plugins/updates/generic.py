"""The sampler for plugins that bring none: adaptive Metropolis from their declarations alone."""

from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, ChdpError, Model, Params, Part, State, Stats, Step, Update, moves
from chdp_core.numerics import Domain, accept, adapted_scale, tune_scale
from chdp_plugins.updates.laplace.components import components_of

Dims = tuple[str, ...]
# A block's coordinates move one at a time, or in this many random sets if there are more.
_MOST_PROPOSALS = 6
# Each step's length is multiplied by e^u, u ~ Laplace(0, 0.7), so that a poor scale or a far start
# still moves: one step in four is off by a factor above e. Stopping u at 3 keeps proposals finite.
_JITTER_SCALE = 0.7
_MOST_JITTER = 3.0
# The best acceptance falls from 0.44 for one coordinate toward 0.234 for many: Roberts and
# Rosenthal (2001), "Optimal scaling for various Metropolis-Hastings algorithms".
_ACCEPTANCE_SINGLY = 0.4
_ACCEPTANCE_IN_SETS = 0.3
# The log of a probability that is zero, but that a sum of products can still hold.
_RULED_OUT = -1e100


@attrs.frozen
class _Evidence:
    """What the data say about a variable: ``log_value(state, params or None)``, over ``dims``."""

    dims: Dims
    log_value: Callable[[State, Params | None], Array]
    reads: list[str]
    integrates_out: list[str] = attrs.Factory(list)


def _likelihood_evidence(model: Model, by_row: bool) -> _Evidence:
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

    return _Evidence(("obs",) if by_row else ("group", "component"), log_value, ["z"])


def _weights_evidence(model: Model) -> _Evidence:
    def log_value(state: State, params: Params | None) -> Array:
        log_q = state["log_weights"] if params is None else model.weights.plugin.log_weights(params)
        counts = state["counts"]
        terms = np.where(counts > 0, counts * log_q, 0.0) - np.exp(
            log_q + moves.log_exposure(state)
        )
        return terms.sum(axis=1)

    return _Evidence(("group",), log_value, list(moves.XI_READS))


def _evidence(model: Model, part: Part, name: str, collapse: bool) -> _Evidence | None:
    if part.variables[name].hyper:
        return None
    if part is model.likelihood:
        return _likelihood_evidence(model, "obs" in part.variables[name].dims)
    if part is model.weights:
        return _weights_evidence(model)
    target = moves.KernelTarget(model, part, collapsed=collapse and moves.has_gamma_weights(model))
    return _Evidence(("group", "component"), target, target.reads, target.integrates_out)


def _sum_to(block: Dims, dims: Dims, terms: Array) -> Array:
    """Sum an array over the leading ``dims`` down to the block's dimensions."""
    return np.add.reduce(terms, tuple(k for k in range(terms.ndim) if dims[k] not in block))


class _Walk:
    """A random walk on one variable, in unconstrained space.

    The variable is cut into blocks along those of its leading dimensions over which its prior,
    its children's priors and the data all factorise. Every block is proposed at once, and each
    is accepted or rejected alone.
    """

    def __init__(self, part: Part, name: str, evidence: _Evidence | None, example: Params) -> None:
        self.part = part
        self.name = name
        self.label = f"metropolis:{part.key(name)}"
        self.evidence = evidence
        asked = moves.parents(part, example)
        self.terms = [each for each in part.variables if each == name or name in asked[each]]
        self.needs = sorted(set(self.terms).union(*(asked[each] for each in self.terms)))
        spans = [self.evidence.dims] if self.evidence else []
        for each in self.terms:
            variable = part.variables[each]
            for member in ("log_density", "domain") if each == name else ("log_density",):
                if not hasattr(variable.given(example), member):
                    raise ChdpError(
                        f"In {part}, the prior of {each!r} has no {member}, which the generic "
                        "sampler needs."
                    )
            spans.append(variable.dims[: variable.given(example).log_density(example[each]).ndim])
        self.block: Dims = ()
        for dim in part.variables[name].dims:
            if dim not in moves.PLATES or not all(dim in span for span in spans):
                break
            self.block += (dim,)
        self.shape = part.shape(name)[: len(self.block)]
        if self.evidence:
            self.needs = sorted({*self.needs, *part.direct})

    def step(self, rests: int) -> Step:
        evidence = self.evidence
        return Step(
            self.label,
            lambda rng, state: Stats() if state.sweep % (rests + 1) else self.run(rng, state),
            reads=[*map(self.part.key, self.needs), *(evidence.reads if evidence else ())],
            writes=[self.part.key(self.name)],
            integrates_out=evidence.integrates_out if evidence else (),
        )

    def _log_target(self, state: State, params: Params, current: bool) -> Array:
        total = np.zeros(self.shape)
        for name in self.terms:
            variable = self.part.variables[name]
            prior = variable.given(params)
            total += _sum_to(self.block, variable.dims, prior.log_density(params[name]))
            if name == self.name:
                total += _sum_to(self.block, variable.dims, prior.domain.log_jacobian(params[name]))
        if self.evidence:
            terms = self.evidence.log_value(state, None if current else params)
            total += _sum_to(self.block, self.evidence.dims, terms)
        return total

    def _try(self, state: State, params: Params, proposal: Array, domain: Domain) -> Array:
        """The target at a proposal; −inf where it has rounded onto the edge of its domain."""
        dims = self.part.variables[self.name].dims
        try:
            inside = np.isfinite(_sum_to(self.block, dims, domain.log_jacobian(proposal)))
            if not inside.all():  # The plugin never sees such a value.
                spread = inside.reshape(inside.shape + (1,) * (proposal.ndim - inside.ndim))
                proposal = np.where(spread, proposal, params[self.name])
            target = self._log_target(state, {**params, self.name: proposal}, current=False)
        except np.linalg.LinAlgError:
            return np.full(self.shape, np.nan)
        return np.where(inside, target, -np.inf)

    def _rows(self, state: State) -> Array | float:
        """How many rows inform each block; steps shrink with its root as components fill."""
        if self.evidence is None or "component" not in self.block:
            return 0.0
        data = self.part.data
        size = self.part.components
        counts = np.bincount(data.group * size + state["z"], minlength=len(data.groups) * size)
        return _sum_to(self.block, ("group", "component"), counts.reshape(-1, size))

    def run(self, rng: Generator, state: State) -> Stats:
        params = {name: state[self.part.keys[name]] for name in self.needs}
        value = params[self.name]
        domain = self.part.variables[self.name].given(params).domain
        free = domain.to_free(value)
        layout = free.shape
        broadcast = self.shape + (1,) * (value.ndim - len(self.block))
        free = free.reshape(*self.shape, -1)
        size = free.shape[-1]
        scale = adapted_scale(state, self.label, 1.0, free.shape)
        jitter = np.exp(np.minimum(rng.laplace(0, _JITTER_SCALE, self.shape), _MOST_JITTER))
        jitter = jitter / np.sqrt(1 + self._rows(state))
        noise = scale * jitter[..., None] * rng.standard_normal(free.shape)
        sets = rng.permutation(size) % _MOST_PROPOSALS
        current = self._log_target(state, params, current=True)
        acceptance = np.empty(free.shape)
        tally = np.zeros(3)
        for number in range(min(size, _MOST_PROPOSALS)):
            moved = free + noise * (sets == number)
            proposal = domain.from_free(moved.reshape(layout))
            target = self._try(state, params, proposal, domain)
            taken, stats = accept(rng, target - current)
            free = np.where(taken[..., None], moved, free)
            value = np.where(taken.reshape(broadcast), proposal, value)
            current = np.where(taken, target, current)
            acceptance[..., sets == number] = taken[..., None]
            tally += stats
        state[self.part.keys[self.name]] = value
        aim = _ACCEPTANCE_SINGLY if size <= _MOST_PROPOSALS else _ACCEPTANCE_IN_SETS
        tune_scale(state, self.label, acceptance, aim)
        return Stats(*tally)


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
            resting = own if part is model.likelihood and size > _MOST_PROPOSALS else []
            for name in names:
                walk = _Walk(part, name, _evidence(model, part, name, self.collapse), example)
                yield walk.step(self.rests if name in resting else 0)
        part = model.likelihood
        if wanted.issuperset(moves.over(part, "component")) and moves.separable(part, "component"):
            yield _redraw_empty(part)

    def covering(self, model: Model, keys: Sequence[str], sweep: str) -> list[Update]:
        """A copy for each kind of plugin that has some of the variables, at the stage it suits."""
        wanted = [key for key in keys if self.variables is None or key in self.variables]
        stages: dict[moves.Stage, Sequence[Part]] = {
            moves.Stage.COMPONENTS: [model.likelihood],
            moves.Stage.KERNELS: model.kernels,
            moves.Stage.HYPERPARAMETERS: [model.weights],
        }
        collapse = self.collapse and sweep != "paper"  # The paper's slice steps condition on q.
        return [
            _StagedMetropolis(own, collapse, stage, rests=self.rests)
            for stage, parts in stages.items()
            if (own := tuple(k for part in parts for k in part.keys.values() if k in wanted))
        ]


@attrs.frozen
class _StagedMetropolis(Metropolis):
    stage: moves.Stage = moves.Stage.COMPONENTS


def _allocation_evidence(model: Model, part: Part) -> _Evidence:
    """log p(z | the rest), which is the law's density of responses that would give z away."""

    def log_value(state: State, params: Params | None) -> Array:
        trial = state
        if params is not None:
            trial = State(model, {key: state[key] for key in model.variables})
            trial.write(part, params)
        known = np.where(state["z"][:, None] == np.arange(model.components), 0.0, _RULED_OUT)
        return np.asarray(model.law(trial, known).log_density.sum())

    own = model.allocation.direct if model.allocation else ()
    return _Evidence((), log_value, ["z", "log_weights", "log_kernel", *own])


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
            example = part.draw(np.random.default_rng(0))
            for name, key in part.keys.items():
                if self.variables is None or key in self.variables:
                    evidence = _allocation_evidence(model, part) if name in part.direct else None
                    walk = _Walk(part, name, evidence, example)
                    walk.label = f"{self.name}:{key}"  # Its tuning is not that of metropolis.
                    yield walk.step(rests=0)
