"""Moves of all of a cluster's variables at once, under a mass matrix that warm-up learns.

**The mass matrix** is the precision of Laplace's approximation to the cluster's posterior. It is
held as a centre, a deviation for each coordinate, and a stretch along those principal axes of the
correlations that are furthest from round. It is frozen when warm-up ends.

**Elliptical slices.** The posterior is written as a Student density t, with that centre and shape,
times what is left over. Given the scale s that makes t a normal, the state and a draw from that
normal define an ellipse, and a slice of the leftover on it gives the next state. A mass matrix that
is out of date makes the steps short, never wrong.

**Hamiltonian Monte Carlo.** The likelihood gives its gradient with respect to the variables
themselves. Finite differences, which touch no row, carry that to the free coordinates and add the
prior's. Leapfrog steps are reversible and keep volume even if the gradient is wrong, so an error in
it costs only acceptance.

**Sources.** Murray, Adams and MacKay (2010), "Elliptical slice sampling"; Nishihara, Murray and
Adams (2014), "Parallel MCMC with generalized elliptical slice sampling".
"""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Model, Params, State, Stats, Step
from chdp_core.moves import parents
from chdp_core.numerics import accept, adapted_scale, tune_scale
from chdp_core.traits import HasGradient
from chdp_plugins.options import positive
from chdp_plugins.updates.laplace.components import (
    ABSURD,
    Clusters,
    Components,
    components_of,
    each_or_nothing,
)
from chdp_plugins.updates.laplace.posterior import Mode, WarmFitter, polished

_MOST_AXES = 80
_FEWEST_ROWS = 3
# Every so many sweeps, a mass matrix is learned anew if its cluster's size has changed by this
# factor or its variables have strayed far from the centre.
_INTERVAL, _GROWTH = 10, 1.15
# At this share of warm-up, all are.
_LAST_LOOK = 0.9

_STUDENT_DOF = 10.0
# So many points of an ellipse are evaluated at once. If none will do, the component stays.
_TRIES = 6
_COORDINATES_A_TURN, _MOST_TURNS = 15, 2

# Of a difference, in posterior deviations.
_GRADIENT_SPAN = 1e-4
_HAMILTONIAN_ACCEPTANCE = 0.7


class MassMatrices(NamedTuple):
    """For K components, with their centres. ``rows`` (K,) counts those learned on, or is 0."""

    rows: Array
    centre: Array
    scale: Array
    axes: Array
    stretch: Array

    def take(self, which: Array) -> Self:
        return type(self)(*(each[which] for each in self))

    def stretched(self, vectors: Array, power: int) -> Array:
        along = (self.axes @ vectors[..., None])[..., 0] * (self.stretch**power - 1)
        return vectors + (along[:, None] @ self.axes)[:, 0]

    def whitened(self, points: Array) -> Array:
        return self.stretched((points - self.centre) / self.scale, -1)

    def coloured(self, standard: Array) -> Array:
        """The offsets from the centre that have these whitened coordinates."""
        return self.scale * self.stretched(standard, 1)


def _mass_matrix(mode: Mode, rows: int) -> tuple[Array | int, ...]:
    scale = 1 / np.linalg.norm(mode.root, axis=1)
    root = mode.root * scale[:, None]
    curvature, axes = np.linalg.eigh(root @ root.T)
    stretch = np.maximum(curvature, 1e-10) ** -0.5
    kept = np.argsort(-np.abs(np.log(stretch)), kind="stable")[:_MOST_AXES]
    return rows, mode.point, scale, axes.T[kept], stretch[kept]


def _stored(state: State, size: int) -> MassMatrices:
    # Checkpoints hold the mass matrices under these names.
    keys = [f"frames:{field}" for field in MassMatrices._fields]
    if keys[0] not in state.tuning:
        count, rank = state.model.components, min(size, _MOST_AXES)
        shapes = (), (size,), (size,), (rank, size), (rank,)
        for key, shape, value in zip(keys, shapes, (0.0, 0.0, 1.0, 0.0, 1.0), strict=True):
            state.tuning[key] = np.full((count, *shape), value)
    return MassMatrices(*(state.tuning[key] for key in keys))


def _learn(state: State, components: Components, mass: MassMatrices, sizes: Array) -> None:
    points = components.to_free(state.params(components.part))
    strayed = np.square(mass.whitened(points)).sum(axis=1) > 3 * components.size + 20
    resized = np.abs(np.log(sizes / mass.rows)) > np.log(_GROWTH)
    last = state.sweep // _INTERVAL == _LAST_LOOK * state.warmup // _INTERVAL
    stale = np.flatnonzero((sizes >= _FEWEST_ROWS) & (strayed | resized | last))
    if not len(stale):
        return
    fitter = WarmFitter(state)
    for j in stale:
        fit = fitter.fit(np.flatnonzero(state["z"] == j), sharp=True)
        mode = polished(fit.target, fit.mode) if 2 * state.sweep >= state.warmup else fit.mode
        if np.isfinite(mode.log_evidence):
            for array, value in zip(mass, _mass_matrix(mode, sizes[j]), strict=True):
                array[j] = value


def _with_mass_matrices(state: State, components: Components) -> tuple[Array, MassMatrices, Array]:
    """The occupied components that have a mass matrix, those matrices, and the (K, d) points."""
    mass, sizes = _stored(state, components.size), state["counts"].sum(axis=0)
    if state.adapting and state.sweep % _INTERVAL == 1:
        _learn(state, components, mass, sizes)
    which = np.flatnonzero((sizes > 0) & (mass.rows > 0))
    if not len(which):
        return which, mass.take(which), mass.centre[which]
    points = components.to_free(components.pick(state.params(components.part), which))
    return which, mass.take(which), points


# Elliptical slice sampling.


def _log_student(standard: Array) -> Array:
    power = -(_STUDENT_DOF + standard.shape[-1]) / 2
    return power * np.log1p(np.square(standard).sum(axis=-1) / _STUDENT_DOF)


def _angles(rng: Generator, count: int) -> Array:
    """(count, 1 + tries) 0, and then those that a bracket shrinks through while all are refused."""
    angles = [np.zeros(count), rng.uniform(0, 2 * np.pi, count)]
    low, high = angles[1] - 2 * np.pi, angles[1]
    while len(angles) <= _TRIES:
        angles.append(angle := rng.uniform(low, high))
        low, high = np.where(angle < 0, angle, low), np.where(angle < 0, high, angle)
    return np.transpose(angles)


def _slice_move(rng: Generator, state: State, components: Components, turns: int) -> Stats:
    which, mass, points = _with_mass_matrices(state, components)
    if not len(which):
        return Stats()
    target, each = Clusters(components, state, which), np.arange(len(which))
    standard, taken = mass.whitened(points), np.empty((turns, len(which)), dtype=int)
    for turn in range(turns):
        squares = _STUDENT_DOF + np.square(standard).sum(axis=1)
        sd = np.sqrt(squares / rng.chisquare(_STUDENT_DOF + components.size, len(which)))
        other = sd[:, None] * rng.standard_normal(standard.shape)
        angles = _angles(rng, len(which))[..., None]

        def around(first: Array, second: Array, angles: Array = angles) -> Array:
            return np.cos(angles) * first[:, None] + np.sin(angles) * second[:, None]

        trials = around(standard, other)
        proposals = mass.centre[:, None] + around(points - mass.centre, mass.coloured(other))
        left_over = target(proposals) - _log_student(trials)
        level = left_over[:, :1] - rng.standard_exponential((len(which), 1))
        inside = left_over > level
        inside[:, 0] = False
        taken[turn] = inside.argmax(axis=1)
        standard, points = trials[each, taken[turn]], proposals[each, taken[turn]]
    if (moved := taken.any(axis=0)).any():
        components.write(state, which[moved], points[moved])
    return Stats((taken > 0).sum(), np.where(taken, taken, _TRIES).sum())


@attrs.frozen
class Elliptical:
    """Moves all of a cluster's variables at once, along the shape that warm-up found for them.

    Attributes:
        turns: in a sweep. Default: two, or one for up to 15 coordinates. Warm-up takes one.
    """

    name: ClassVar[str] = "elliptical"
    supplementary: ClassVar[bool] = True
    turns: int | None = attrs.field(default=None, validator=positive)

    def steps(self, model: Model) -> Iterator[Step]:
        if (components := components_of(model)) is None:
            return
        turns = self.turns or min(-(-components.size // _COORDINATES_A_TURN), _MOST_TURNS)

        def run(rng: Generator, state: State) -> Stats:
            return _slice_move(rng, state, components, 1 if state.adapting else turns)

        yield Step(self.name, run, reads=["z", *components.part.keys], writes=list(components.axes))


# Hamiltonian Monte Carlo.


class Gradient:
    """The gradient of the components' log posteriors, in the free coordinates."""

    def __init__(self, components: Components) -> None:
        self._components, part = components, components.part
        example = part.draw(np.random.default_rng(0))
        has_children = set().union(*parents(part, example).values())

        def is_elementwise(name: str) -> bool:
            prior = part.variables[name].given(example)
            alone = np.shape(prior.log_density(example[name])) == example[name].shape
            return alone and not prior.domain.event_axes and name not in has_children

        self._plugin = part.traits.get(HasGradient)
        # All the coordinates of such a variable can be nudged at once.
        self._elementwise = [name for name in components.axes if is_elementwise(name)]
        self._others = np.ones(components.size, dtype=bool)
        for name in self._elementwise:
            self._others[components.slices[name]] = False

    def __call__(self, state: State, which: Array, points: Array, span: Array) -> Array:
        """(K, d) at a point for each of the components ``which``; 0 where it is not finite."""
        try:
            gradient = (self._stated if self._plugin else self._numerical)(
                state, which, points, span
            )
        except ABSURD:
            return np.full(points.shape, np.nan)
        return np.where(np.isfinite(gradient), gradient, 0.0)

    def _numerical(self, state: State, which: Array, points: Array, span: Array) -> Array:
        components, gradient = self._components, np.empty(points.shape)
        for k, j in enumerate(which):
            rows = np.flatnonzero(state["z"] == j)
            shared = components.part.of_rows(state.params(components.part), rows)
            nudged = np.vstack([points[k] + np.diag(span[k]), points[k]])
            values = components.terms(state.data.take(rows), shared, nudged).sum(axis=0)
            gradient[k] = (values[:-1] - values[-1]) / span[k]
        return gradient

    def _stated(self, state: State, which: Array, points: Array, span: Array) -> Array:
        components, part = self._components, self._components.part
        params = components.from_free(points, state.params(part))
        rows = np.flatnonzero(np.isin(state["z"], which))
        data = state.data if len(rows) == len(state.data) else state.data.take(rows)
        direct = part.of_rows({name: params[name] for name in part.direct}, rows)
        z = np.searchsorted(which, state["z"][rows])
        given = part.traits.require(HasGradient).log_density_gradient(data, z, direct)
        slopes = {name: np.asarray(given[name]) for name in components.axes if name in part.direct}
        gradient = np.empty(points.shape)
        for name in self._elementwise:
            ahead, behind = (self._alone(name, params, slopes, points + s) for s in (span, -span))
            gradient[:, components.slices[name]] = ahead - behind
        if self._others.any():
            gradient[:, self._others] = 2 * self._one_by_one(params, slopes, points, span)
        return gradient / (2 * span)

    def _alone(self, name: str, params: Params, slopes: Params, points: Array) -> Array:
        """(K, ·) each coordinate's log prior, plus the likelihood taken as linear in the value."""
        prior = self._components.part.variables[name].given(params)
        value = prior.domain.from_free(self._components.block(name, points))
        terms = prior.log_density(value) + prior.domain.log_jacobian(value)
        terms = terms + slopes.get(name, 0.0) * (value - params[name])
        return np.moveaxis(terms, self._components.axes[name], 0).reshape(len(points), -1)

    def _one_by_one(self, params: Params, slopes: Params, points: Array, span: Array) -> Array:
        """(K, ·) the same terms' forward differences along the other coordinates."""
        components = self._components
        nudges = np.vstack([np.eye(components.size)[self._others], np.zeros(components.size)])
        nudged = (points[:, None] + span[:, None] * nudges).reshape(-1, components.size)

        def linearised(places: Array) -> Array:
            moved, owner = components.from_free(nudged[places], params), places // len(nudges)
            total = components.log_prior(moved)
            for name, slope in slopes.items():
                axis = components.axes[name]
                change = moved[name] - params[name].take(owner, axis)
                total = total + components.summed(name, slope.take(owner, axis) * change)
            return total[None]

        values = each_or_nothing(linearised, np.arange(len(nudged)), 1).reshape(len(points), -1)
        return values[:, :-1] - values[:, -1:]


@attrs.frozen
class Hamiltonian:
    """Moves all of a cluster's variables at once, along the gradient.

    It is in the default sweep for a likelihood with ``log_density_gradient``. For another, it
    takes finite differences, at the cost of an evaluation for each coordinate.

    Attributes:
        leaps: the leapfrog steps in a proposal. Their size is tuned in warm-up.
    """

    name: ClassVar[str] = "hamiltonian"
    supplementary: ClassVar[bool] = True
    leaps: int = attrs.field(default=4, validator=positive)

    def steps(self, model: Model) -> Iterator[Step]:
        if (components := components_of(model)) is None:
            return
        gradient = Gradient(components)

        def run(rng: Generator, state: State) -> Stats:
            return self._move(rng, state, components, gradient)

        yield Step(self.name, run, reads=["z", *components.part.keys], writes=list(components.axes))

    def _move(
        self, rng: Generator, state: State, components: Components, gradient: Gradient
    ) -> Stats:
        which, mass, start = _with_mass_matrices(state, components)
        step_size = adapted_scale(state, self.name, 0.3)
        if not len(which):
            return Stats()
        sizes = state["counts"].sum(axis=0)[which]
        step_size = step_size * np.sqrt(np.minimum(mass.rows / sizes, 1)) * rng.uniform(0.5, 1.5)
        step_size = step_size[:, None]

        def kick(points: Array) -> Array:
            slope = gradient(state, which, points, _GRADIENT_SPAN * mass.scale)
            return step_size * mass.stretched(mass.scale * slope, 1)

        first = rng.standard_normal(start.shape)
        points, momentum = start, first + kick(start) / 2
        for steps_left in range(self.leaps, 0, -1):
            points = points + step_size * mass.coloured(momentum)
            momentum = momentum + kick(points) / (1 if steps_left > 1 else 2)
        before, after = Clusters(components, state, which)(np.stack([start, points], axis=1)).T
        ratio = after - before - (np.square(momentum) - np.square(first)).sum(axis=1) / 2
        taken, stats = accept(rng, np.where(np.isnan(ratio), -np.inf, ratio))
        if taken.any():
            components.write(state, which[taken], points[taken])
        tune_scale(state, self.name, np.average(taken, weights=sizes), _HAMILTONIAN_ACCEPTANCE)
        return stats
