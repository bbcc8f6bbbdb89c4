"""Metropolis on one variable of any plugin, in unconstrained space.

**Blocks.** The variable is cut along those of its leading dimensions over which its prior, its
children's priors and the data all factorise. The declarations say where they may, and
``moves.coupled`` tries whether they do. Every block is proposed at once, and is accepted alone.

**Steps** are symmetric. A discrete variable's are rounded away from zero.

**Jumps** are for weights, whose logs range from 0 to −10¹⁰⁰, for discrete variables, and for those
that couple the components. One coordinate of each block is drawn anew, from its prior or from a
Cauchy law about zero. The first lets an empty component forget its past. The second brings back,
at once, one that has been given rows. Such a variable's steps are as wide as its prior wherever
there are no rows.

**A simplex** of log probabilities is given a total T ~ Normal(0, 2²), and the walk is on log p + T.
Then a coordinate is one component's alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, ChdpError, Params, Part, State, Stats, Step, moves
from chdp_core.numerics import (
    LOG_SIMPLEX,
    REAL,
    Domain,
    accept,
    adapted_scale,
    log_sum_exp,
    tune_scale,
)

Dims = tuple[str, ...]
# A block's coordinates move one at a time, or in this many random sets if there are more.
MOST_PROPOSALS = 6
# The jumps in a sweep, for blocks of one coordinate and for larger ones.
_JUMPS, _MOST_JUMPS = 2, 4
# Each step's length is multiplied by e^u, u ~ Laplace(0, 0.7), so that a poor scale or a far start
# still moves: one step in four is off by a factor above e. Stopping u at 3 keeps proposals finite.
_JITTER_SCALE = 0.7
_MOST_JITTER = 3.0
# The best acceptance falls from 0.44 for one coordinate toward 0.234 for many: Roberts and
# Rosenthal (2001), "Optimal scaling for various Metropolis-Hastings algorithms".
_ACCEPTANCE_SINGLY = 0.4
_ACCEPTANCE_IN_SETS = 0.3
_CAUCHY_SCALE = _TOTAL_SD = 2.0
_LIFTED = Domain(np.asarray, lambda free: free - log_sum_exp(free)[..., None], np.zeros_like)


@attrs.frozen
class Evidence:
    """What the data say about a variable: ``log_value(state, params or None)``, over ``dims``.

    Attributes:
        integrates_out: the variables whose priors it includes, and sums over.
    """

    dims: Dims
    log_value: Callable[[State, Params | None], Array]
    reads: list[str]
    integrates_out: list[str] = attrs.Factory(list)


class _Point(NamedTuple):
    """A value, its (blocks, coordinates) free form, and each block's own prior and other terms."""

    value: Array
    free: Array
    own: Array
    rest: Array


def _sum_to(block: Dims, dims: Dims, terms: Array) -> Array:
    """Sum an array over the leading ``dims`` down to the block's dimensions."""
    return np.add.reduce(terms, tuple(k for k in range(terms.ndim) if dims[k] not in block))


def _log_cauchy(free: Array) -> Array:
    return -2 * np.log(np.hypot(_CAUCHY_SCALE, free))


class Walk:
    """What can be settled about one variable's moves before any state is seen."""

    def __init__(self, part: Part, name: str, evidence: Evidence | None, label: str) -> None:
        self.part, self.name, self.evidence = part, name, evidence
        self.label = f"{label}:{part.key(name)}"
        self.dims = part.variables[name].dims
        example = part.draw(np.random.default_rng(0))
        asked = moves.parents(part, example)
        terms = [each for each in part.variables if each == name or name in asked[each]]
        gone = evidence.integrates_out if evidence else []
        self.children = [each for each in terms if each != name and part.key(each) not in gone]
        needs = set(terms).union(*(asked[each] for each in terms), part.direct if evidence else ())
        self.needs = sorted(each for each in needs if part.key(each) not in gone)
        spans = {each: self._span(each, example) for each in terms}
        coupled = {dim: moves.coupled(part, name, dim) for dim in self.dims}
        self.block: Dims = ()
        for dim in self.dims:
            shared = [moves.PLATES, *spans.values(), *([evidence.dims] if evidence else [])]
            if coupled[dim] or not all(dim in span for span in shared):
                break
            self.block += (dim,)
        self.shape = part.shape(name)[: len(self.block)]
        self.discrete = moves.is_discrete(part, name)
        self.elementwise = spans[name] == self.dims and not any(name in c for c in coupled.values())
        self.jumps = (
            self.discrete or part.derived == "log_weights" or bool(coupled.get("component"))
        )

    def _span(self, name: str, example: Params) -> Dims:
        """The dimensions that a variable's log prior has entries for."""
        variable = self.part.variables[name]
        for member in ("log_density", "domain") if name == self.name else ("log_density",):
            if not hasattr(variable.given(example), member):
                raise ChdpError(
                    f"In {self.part}, the prior of {name!r} has no {member}, which the generic "
                    "sampler needs."
                )
        return variable.dims[: np.ndim(variable.given(example).log_density(example[name]))]

    def step(self, rests: int = 0) -> Step:
        """It leaves out ``rests`` sweeps between its turns."""
        evidence = self.evidence

        def run(rng: Generator, state: State) -> Stats:
            return Stats() if state.sweep % (rests + 1) else _Turn(self, rng, state).run()

        return Step(
            self.label,
            run,
            reads=[*map(self.part.key, self.needs), *(evidence.reads if evidence else ())],
            writes=[self.part.key(self.name)],
            integrates_out=evidence.integrates_out if evidence else (),
        )


class _Turn:
    """One sweep's proposals."""

    def __init__(self, walk: Walk, rng: Generator, state: State) -> None:
        self._walk, self._rng, self._state = walk, rng, state
        self._params = {name: state[walk.part.keys[name]] for name in walk.needs}
        self._prior: Any = walk.part.variables[walk.name].given(self._params)
        self._domain = REAL if walk.discrete else self._prior.domain
        if walk.jumps and self._domain is LOG_SIMPLEX:
            self._domain = _LIFTED
        value = self._params[walk.name]
        free = self._domain.to_free(value)
        if self._domain is _LIFTED:
            free = free + rng.normal(0, _TOTAL_SD, (*free.shape[:-1], 1))
        self._layout = free.shape
        self._point = self._at(value, free.reshape(*walk.shape, -1), None)
        self._tally = np.zeros(3)

    def run(self) -> Stats:
        if size := self._point.free.shape[-1]:
            self._steps()
            for _ in range((_JUMPS if size == 1 else _MOST_JUMPS) * self._walk.jumps):
                self._jump()
        self._state[self._walk.part.keys[self._walk.name]] = self._point.value
        return Stats(*self._tally)

    def _summed(self, terms: Array, dims: Dims | None = None) -> Array:
        return _sum_to(self._walk.block, self._walk.dims if dims is None else dims, terms)

    def _spread(self, by_block: Array, like: Array) -> Array:
        return by_block.reshape(by_block.shape + (1,) * (like.ndim - by_block.ndim))

    def _at(self, value: Array, free: Array, params: Params | None) -> _Point:
        """With no ``params``, the value is the state's own."""
        walk, given = self._walk, params or self._params
        own = self._summed(self._prior.log_density(value))
        own = own + self._summed(self._domain.log_jacobian(value))
        if self._domain is _LIFTED:
            own = own - self._summed((log_sum_exp(free.reshape(self._layout)) / _TOTAL_SD) ** 2) / 2
        rest = np.zeros(walk.shape)
        for name in walk.children:
            child = walk.part.variables[name]
            rest += self._summed(child.given(given).log_density(given[name]), child.dims)
        if walk.evidence:
            rest += self._summed(walk.evidence.log_value(self._state, params), walk.evidence.dims)
        return _Point(value, free, own, rest)

    def _proposed(self, free: Array) -> _Point:
        """Its terms are −inf where it has left the support, or rounded onto its edge."""
        now, value = self._point, self._domain.from_free(free.reshape(self._layout))
        try:
            edge = self._prior.log_density if self._walk.discrete else self._domain.log_jacobian
            inside = np.isfinite(self._summed(edge(value)))
            if not inside.all():  # The plugin never sees such a value.
                value = np.where(self._spread(inside, value), value, now.value)
            point = self._at(value, free, {**self._params, self._walk.name: value})
        except np.linalg.LinAlgError:
            return now._replace(rest=np.full(self._walk.shape, np.nan))
        return point._replace(rest=np.where(inside, point.rest, -np.inf))

    def _decide(self, new: _Point, log_ratio: Array, *, is_long: bool) -> Array:
        """``log_ratio`` is that of the variable's own prior and of the proposal."""
        log_ratio = log_ratio + (new.rest - self._point.rest)
        if is_long:  # So long a move may overflow, which is no fault of the plugin's.
            log_ratio = np.where(log_ratio < np.inf, log_ratio, -np.inf)
        taken, stats = accept(self._rng, log_ratio)
        pairs = zip(new, self._point, strict=True)
        self._point = _Point(*(np.where(self._spread(taken, a), a, b) for a, b in pairs))
        self._tally += stats
        return taken

    def _drawn(self) -> Array:
        """A draw from the prior, in free form."""
        value = self._prior.draw(self._rng, self._point.value.shape)
        return self._domain.to_free(np.asarray(value, float)).reshape(self._point.free.shape)

    def _rows(self) -> Array:
        """How many rows inform each coordinate; −1 for a variable that is no component's."""
        walk, free = self._walk, self._point.free
        plates = tuple(dim for dim in ("group", "component") if dim in walk.dims)
        if walk.evidence is None or "component" not in plates or walk.dims[: len(plates)] != plates:
            return np.full(free.shape, -1.0)
        data, size = walk.part.data, walk.part.components
        counts = np.bincount(
            data.group * size + self._state["z"], minlength=len(data.groups) * size
        )
        counts = _sum_to(plates, ("group", "component"), counts.reshape(-1, size))
        if counts.shape != self._layout[: counts.ndim]:
            return np.full(free.shape, -1.0)
        zeros = np.zeros(self._layout)
        return (self._spread(counts, zeros) + zeros).reshape(free.shape)

    def _steps(self) -> None:
        walk, rng, state, shape = self._walk, self._rng, self._state, self._point.free.shape
        if np.shape(state.tuning.get(walk.label, np.empty(shape))) != shape:
            del state.tuning[walk.label]  # An earlier release cut the variable otherwise.
        rows = self._rows()
        lengths = adapted_scale(state, walk.label, 1.0, shape)
        if not walk.part.variables[walk.name].hyper:  # Steps shrink as components fill.
            lengths = lengths / np.sqrt(1 + np.maximum(rows, 0))
        is_idle = walk.jumps & (rows == 0)
        if is_idle.any():
            lengths = np.where(is_idle, np.abs(self._drawn() - self._drawn()), lengths)
        jitter = np.exp(np.minimum(rng.laplace(0, _JITTER_SCALE, walk.shape), _MOST_JITTER))
        noise = lengths * jitter[..., None] * rng.standard_normal(shape)
        if walk.discrete:
            noise = np.copysign(np.ceil(np.abs(noise)), noise)
        sets, acceptance = rng.permutation(shape[-1]) % MOST_PROPOSALS, np.empty(shape)
        for number in range(min(shape[-1], MOST_PROPOSALS)):
            new = self._proposed(self._point.free + np.where(sets == number, noise, 0.0))
            taken = self._decide(new, new.own - self._point.own, is_long=is_idle.any())
            acceptance[..., sets == number] = taken[..., None]
        aim = _ACCEPTANCE_SINGLY if shape[-1] <= MOST_PROPOSALS else _ACCEPTANCE_IN_SETS
        tune_scale(state, walk.label, np.where(is_idle, aim, acceptance), aim)

    def _jump(self) -> None:
        walk, rng, now = self._walk, self._rng, self._point
        size = now.free.shape[-1]
        chosen = np.equal.outer(rng.integers(size, size=walk.shape), np.arange(size))
        share = 1.0 if walk.discrete else 0.0 if self._domain is _LIFTED else 0.5
        from_prior = np.asarray(rng.random(walk.shape) < share)
        free = np.where(chosen, _CAUCHY_SCALE * rng.standard_cauchy(now.free.shape), now.free)
        if from_prior.any():
            drawn = np.where(chosen | (not walk.elementwise), self._drawn(), now.free)
            free = np.where(from_prior[..., None], drawn, free)
        new = self._proposed(free)
        cauchy = (_log_cauchy(now.free) - _log_cauchy(free)).sum(axis=-1)
        self._decide(new, np.where(from_prior, 0.0, new.own - now.own + cauchy), is_long=True)
