"""A likelihood's components as points in unconstrained space, many at a time.

A likelihood takes the number of components from its variables' shapes. So one call can evaluate a
whole set of trial points, each as a component of its own.
"""

from collections.abc import Callable

import numpy as np

from chdp_core import Array, Data, Model, Params, Part, State
from chdp_core.moves import over, separable

# A fit factorises a matrix with a row for each coordinate.
_MOST_COORDINATES = 2500
# The most rows × points × responses in one call, since a plugin may make an array of that size.
_VALUES = 1_000_000
_PRIOR_DRAWS = 64
# What sound code may raise at an absurd point.
ABSURD = (np.linalg.LinAlgError, ValueError, ArithmeticError)


def each_or_nothing(function: Callable[[Array], Array], points: Array, rows: int) -> Array:
    """(rows, P) ``function(points)``, with −inf for the points that raise or give NaN."""
    try:
        return np.fmax(function(points), -np.inf)
    except ABSURD:
        if len(points) == 1:
            return np.full((rows, 1), -np.inf)
    return np.hstack([each_or_nothing(function, half, rows) for half in np.array_split(points, 2)])


class Components:
    """The variables with a "component" dimension, as d free coordinates for each component."""

    def __init__(self, part: Part) -> None:
        self.part = part
        self.axes = {n: part.variables[n].dims.index("component") for n in over(part, "component")}
        example = part.draw(np.random.default_rng(0))
        self.shapes = {name: self._free(name, example).shape[1:] for name in self.axes}
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes.values())])
        self.slices = {name: slice(*ends[k : k + 2]) for k, name in enumerate(self.axes)}
        self.size = int(ends[-1])
        self._taken: dict[int, tuple[Data, Array, Data]] = {}

    def _free(self, name: str, params: Params) -> Array:
        domain = self.part.variables[name].given(params).domain
        return np.moveaxis(domain.to_free(params[name]), self.axes[name], 0)

    def rows_of(self, j: int, data: Data, rows: Array) -> Data:
        """``data.take(rows)``. It is reused, with its cache, while component j keeps them."""
        last = self._taken.get(j)
        if last is None or last[0] is not data or not np.array_equal(last[1], rows):
            last = self._taken[j] = data, rows, data.take(rows)
        return last[2]

    def pick(self, params: Params, which: Array) -> dict[str, Array]:
        """The variables of a model that has just these components."""
        axes = self.axes
        return {
            n: value.take(which, axes[n]) if n in axes else value for n, value in params.items()
        }

    def to_free(self, params: Params) -> Array:
        """(J, d)."""
        blocks = [self._free(name, params) for name in self.axes]
        return np.hstack([each.reshape(len(each), each[0].size) for each in blocks])

    def block(self, name: str, points: Array) -> Array:
        """One variable's coordinates of (P, d) points, laid out as its domain takes them."""
        block = points[:, self.slices[name]].reshape(len(points), *self.shapes[name])
        return np.moveaxis(block, 0, self.axes[name])

    def from_free(self, points: Array, shared: Params) -> dict[str, Array]:
        """The variables of a model with a component for each point, and otherwise ``shared``."""
        params = dict(shared)
        for name in self.axes:
            domain = self.part.variables[name].given(params).domain
            params[name] = domain.from_free(self.block(name, points))
        return params

    def summed(self, name: str, terms: Array) -> Array:
        """(P,) from terms that are laid out as the variable is."""
        return terms.sum(axis=tuple(k for k in range(terms.ndim) if k != self.axes[name]))

    def log_prior(self, params: Params) -> Array:
        """(P,) of the free coordinates, so with the Jacobians."""
        total = np.zeros(())
        for name in self.axes:
            prior, value = self.part.variables[name].given(params), params[name]
            total = total + self.summed(name, prior.log_density(value))
            total = total + self.summed(name, prior.domain.log_jacobian(value))
        return total

    def terms(self, data: Data, shared: Params, points: Array) -> Array:
        """(1 + n, P) the log prior at each point, and then each row's log density there."""
        step = max(1, _VALUES // max(len(data) * len(data.responses), 1))

        def evaluate(points: Array) -> Array:
            params = self.from_free(points, shared)
            terms = np.full((1 + len(data), len(points)), -np.inf)
            terms[0] = self.log_prior(params)
            inside = np.flatnonzero(np.isfinite(terms[0]))  # The plugin sees no other point.
            for first in range(0, len(inside), step):
                which = inside[first : first + step]
                some = params if len(which) == len(points) else self.pick(params, which)
                terms[1:, which] = self.part.table(some, data)
            return np.where(terms < np.inf, terms, -np.inf)

        return each_or_nothing(evaluate, points, 1 + len(data))

    def write(self, state: State, which: Array, points: Array) -> None:
        """Move these components, one at least, to these points."""
        params = state.params(self.part)
        moved = self.from_free(points, params)
        for name, axis in self.axes.items():
            value = params[name].copy()
            np.moveaxis(value, axis, 0)[which] = np.moveaxis(moved[name], axis, 0)
            state[self.part.key(name)] = value

    def prior_bulk(self, params: Params) -> tuple[Array, Array]:
        """(d,) the prior's median and a robust deviation, given the shared variables."""
        rng, draws = np.random.default_rng(0), list[Array]()
        shared = {name: value for name, value in params.items() if name not in self.axes}
        while len(draws) < _PRIOR_DRAWS:
            draws += list(self.to_free(self.part.draw(rng, shared)))
        low, middle, high = np.nan_to_num(np.quantile(draws, [0.25, 0.5, 0.75], axis=0))
        return middle, np.clip((high - low) / 1.35, 1e-100, 1e100)


class Clusters:
    """The log posteriors of the components ``which``, each from its own rows alone."""

    def __init__(self, components: Components, state: State, which: Array) -> None:
        self._components, self._params = components, state.params(components.part)
        self._rows = [np.flatnonzero(state["z"] == j) for j in which]
        self._data = [
            components.rows_of(j, state.data, rows)
            for j, rows in zip(which, self._rows, strict=True)
        ]

    def __call__(self, points: Array) -> Array:
        """(K, B) at (K, B, d) points."""
        components, (count, each, size) = self._components, points.shape
        flat = points.reshape(-1, size)

        def evaluate(places: Array) -> Array:
            params = components.from_free(flat[places], self._params)
            total = components.log_prior(params)
            owner = np.where(np.isfinite(total), places // each, -1)
            for k in np.unique(owner[owner >= 0]):
                own = np.flatnonzero(owner == k)
                given = components.part.of_rows(components.pick(params, own), self._rows[k])
                total[own] += components.part.table(given, self._data[k]).sum(axis=0)
            return np.where(total < np.inf, total, -np.inf)[None]

        return each_or_nothing(evaluate, np.arange(len(flat)), 1).reshape(count, each)


def components_of(model: Model) -> Components | None:
    """None unless the components are free, independent, and can be evaluated in any number."""
    part = model.likelihood
    names = over(part, "component")
    if any(part.key(n) in model.fixed or "obs" in part.variables[n].dims for n in names):
        return None
    try:
        with np.errstate(all="ignore"):
            components = Components(part) if separable(part, "component") else None
            usable = components and 0 < components.size <= _MOST_COORDINATES
            return components if components and usable and _any_number_will_do(components) else None
    except Exception:  # An option may hold a value for each component, or a prior have no domain.
        return None


def _any_number_will_do(components: Components) -> bool:
    part = components.part
    rows = np.arange(min(len(part.data), 4))
    data, params = part.data.take(rows), part.of_rows(part.draw(np.random.default_rng(0)), rows)

    def table(params: Params) -> Array:
        return np.vstack([components.log_prior(params), part.table(params, data)])

    whole, reordered = table(params), np.arange(-1, part.components)[::-1]
    return all(
        np.allclose(table(components.pick(params, which)), whole[:, which], equal_nan=True)
        for which in (reordered[:1], reordered)
    )
