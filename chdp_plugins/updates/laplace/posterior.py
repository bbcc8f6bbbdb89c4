"""``component_posterior`` by Laplace's method, for a likelihood that has none.

Newton's method finds the mode of one component's posterior, by finite differences.

Central differences along the d coordinates give the gradient, the Hessian's diagonal and each
row's score. The scores' correlations, shrunk by how few the rows are, fill in the rest. Where that
is likely to be far out, the curvature is then measured: along a common shift of each variable,
which a softmax hardly feels, and for a proposal along every principal axis of the scores.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar, NamedTuple

import attrs
import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_solve, solve_triangular

from chdp_core import Array, ComponentPosterior, Data, Model, Params, State, Step
from chdp_core.moves import Stage, component
from chdp_plugins.updates.laplace.components import Components, components_of

_ROWS_AT_ONCE = 2000
# Differences span this share of a posterior deviation, which smooths over a density's kinks.
_SPAN = 0.3
# Before that is known, they span this share of a prior deviation.
_FIRST_SPAN = 1e-3
# The multiples of each step that are tried.
_LENGTHS = np.array([4.0, 2.0, 1.0, 0.5, 0.2, 0.05, 0.005])[:, None]
# Far out, a density's rounding errors can look like a peak. So no coordinate moves by more than a
# prior deviation at first, and that limit grows by this factor only while it binds.
_WIDENING = 1.5
# A gain of more than this times what the gradient promises is rounding error at an absurd point.
_CREDIBLE = 5.0
# The whole Hessian takes d² / 2 evaluations, and is measured up to so many coordinates.
_WHOLE_HESSIAN = 120
# A gain of so many nats for each √d, the deviation of the log density at a draw, is negligible.
_TOLERANCE = 0.05

# The most iterations from the prior's centre, and from a fit to similar rows.
COLD, WARM = 50, 20
# So many of the latest fits that share most rows are tried as starts.
_RELATIVES = 4


# The mode, and the Hessian there.


class Mode(NamedTuple):
    """A point (d,), the log posterior there, and a lower Cholesky factor of the precision."""

    point: Array
    value: float
    root: Array

    @property
    def log_evidence(self) -> float:
        """By Laplace's method."""
        return self.value - np.log(self.root.diagonal() / np.sqrt(2 * np.pi)).sum()


class Target:
    """The log posterior of a component that holds some rows, given the shared variables.

    ``scale`` (d,) is the prior's deviation.
    """

    def __init__(
        self, components: Components, data: Data, params: Params, rows: Array, scale: Array
    ) -> None:
        self.components = components
        self.scale = scale
        self.least_precision = 0.05 / scale**2
        count = -(-len(rows) // _ROWS_AT_ONCE)
        self._pieces = [
            (data.take(rows[k::count]), components.part.of_rows(params, rows[k::count]))
            for k in range(count)
        ]

    def terms(self, points: Array) -> tuple[Array, Array, Array]:
        """(P,) the log prior and the log-likelihood; and (m, P) the latter by row, for some."""
        total = np.zeros(len(points))
        for data, params in self._pieces:
            terms = self.components.terms(data, params, points)
            total += terms[1:].sum(axis=0)
        return terms[0], total, terms[1:]

    def __call__(self, points: Array) -> Array:
        prior, likelihood, _ = self.terms(points)
        return prior + likelihood

    def best(self, points: Array, ceilings: Array | float = np.inf) -> tuple[Array, float]:
        values = self(points)
        values[values > np.where(np.isfinite(ceilings), ceilings, np.inf)] = -np.inf
        return points[values.argmax()], values.max()


def _finite(values: Array, otherwise: Array | float = 0.0) -> Array:
    return np.where(np.isfinite(values), values, otherwise)


def _either_side(point: Array, steps: Array) -> Array:
    return np.vstack([point + steps, point - steps, point])


def _first_differences(values: Array) -> Array:
    """From values at ``_either_side``, the first differences."""
    ahead, behind = np.split(values[..., :-1], 2, axis=-1)
    return _finite((ahead - behind) / 2)


def _second_differences(values: Array) -> Array:
    """Likewise the size of the second differences; 1 where a step leaves the support."""
    ahead, behind = np.split(values[:-1], 2)
    return _finite(np.abs(2 * values[-1] - ahead - behind), 1.0)


def _gradient_and_hessian(target: Target, point: Array, span: Array) -> tuple[Array, Array, Array]:
    """The gradient, the Cholesky factor of minus the Hessian, and some rows' centred scores."""
    prior, likelihood, by_row = target.terms(_either_side(point, np.diag(span)))
    scores = _first_differences(by_row) / span
    scores -= scores.mean(axis=0)
    of_rows = _second_differences(likelihood) / span**2
    of_prior = np.maximum(_second_differences(prior) / span**2, target.least_precision)
    trust = 0.99 - min(len(point) / len(scores), 0.99) ** 2
    precision = np.zeros((len(point), len(point)))
    if trust > 0.02:
        lengths = np.linalg.norm(scores, axis=0)
        scaled = scores * _finite(np.sqrt(of_rows) / lengths)
        precision = trust * scaled.T @ scaled
    np.fill_diagonal(precision, of_rows + of_prior)
    # Noise in the correlations lowers the determinant, which would favour small clusters.
    precision *= np.exp(trust**2 * min(len(point) / len(scores), 1) / 2)
    shifts = [each for each in target.components.slices.values() if each.stop - each.start > 1]
    root = _cholesky(precision)
    if shifts:
        whitened = np.transpose([root[each].sum(axis=0) for each in shifts])
        root = _measured(target, point, root, np.linalg.qr(whitened)[0])
    return _first_differences(prior + likelihood) / span, root, scores


def _cholesky(precision: Array) -> Array:
    try:
        return np.linalg.cholesky(precision)
    except np.linalg.LinAlgError:
        return np.diag(np.sqrt(np.clip(_finite(precision.diagonal(), 1.0), 1e-200, None)))


def _measured(target: Target, point: Array, root: Array, axes: Array) -> Array:
    """The factor, with the true curvature along (d, r) axes that are orthonormal once whitened."""
    steps = _SPAN * solve_triangular(root.T, axes, check_finite=False).T
    curvature = np.clip(
        _second_differences(target(_either_side(point, steps))) / _SPAN**2, 1e-5, 1e5
    )
    images = root @ axes
    return _cholesky(
        root @ root.T + images * (curvature - 1) @ images.T + np.diag(target.least_precision)
    )


def polished(target: Target, mode: Mode) -> Mode:
    """With the whole Hessian, by differences in the whitened coordinates, if that is affordable."""
    size = len(mode.point)
    if size > _WHOLE_HESSIAN:
        return mode
    steps = _SPAN / 3 * solve_triangular(mode.root, np.eye(size), lower=True, check_finite=False)
    a, b = np.tril_indices(size)
    singly = target(mode.point + steps)
    differences = singly[a] + singly[b] - target(mode.point + steps[a] + steps[b]) - mode.value
    if not np.isfinite(differences).all():
        return mode
    hessian = np.zeros((size, size))
    hessian[a, b] = differences / (_SPAN / 3) ** 2
    curvature, axes = np.linalg.eigh(hessian)
    images = mode.root @ axes
    precision = images * np.maximum(np.abs(curvature), 0.02) @ images.T
    return mode._replace(root=_cholesky(precision + np.diag(target.least_precision)))


def _direction(gradient: Array, root: Array, history: list[tuple[Array, Array]]) -> Array:
    """Newton's step, corrected as in L-BFGS by the earlier steps and their changes of gradient."""
    if not history:
        return cho_solve((root, True), gradient, check_finite=False)
    step, change = history[-1]
    along = step @ gradient / (step @ change)
    inner = _direction(gradient - along * change, root, history[:-1])
    return inner + step * (along - change @ inner / (step @ change))


def find_mode(target: Target, starts: Array, iterations: int, *, sharp: bool = False) -> Mode:
    """Climb from the best of some (S, d) points.

    A ``sharp`` precision costs one more set of differences, and is good enough for proposals.
    """
    point, value = target.best(starts)
    span, history = _FIRST_SPAN * target.scale, list[tuple[Array, Array]]()
    step = last_gradient = np.zeros(len(point))
    limit = scale = target.scale
    for _ in range(iterations):
        gradient, root, scores = _gradient_and_hessian(target, point, span)
        span = _SPAN * np.minimum(1 / np.linalg.norm(root, axis=1), scale)
        if step @ (last_gradient - gradient) > 0:
            history = [*history[-3:], (step, last_gradient - gradient)]
        ways = [_direction(gradient, root, each) for each in ([], history)[: 1 + bool(history)]]
        steps = np.clip(np.vstack([_LENGTHS * way for way in ways]), -limit, limit)
        if np.any(np.abs(ways[0]) > limit):
            steps = np.vstack([steps, _LENGTHS[2:] * ways[0] / np.abs(ways[0] / limit).max()])
        reached, height = target.best(point + steps, value + _CREDIBLE * (steps @ gradient + 1))
        gain = height - value
        if gain > 0:
            step, last_gradient, point, value = reached - point, gradient, reached, height
            limit = np.where(np.abs(step) > 0.99 * limit, _WIDENING * limit, scale)
        if not gain > _TOLERANCE * np.sqrt(len(point)):
            break
    if sharp and len(scores) > len(point) / 2:
        whitened = solve_triangular(root, scores.T, lower=True, check_finite=False)
        root = _measured(target, point, root, np.linalg.eigh(_finite(whitened @ whitened.T))[1])
    return Mode(point, value, root)


# The posterior of a component.


class Fitter:
    """Fits components to sets of rows, at the shared variables that a state has now."""

    def __init__(self, state: State) -> None:
        self.components = Components(state.model.likelihood)
        self.data, self.params = state.data, state.params(self.components.part)
        self.centre, self.scale = self.components.prior_bulk(self.params)

    def target(self, rows: Array) -> Target:
        return Target(self.components, self.data, self.params, rows, self.scale)

    def theta(self, point: Array) -> Params:
        alone = self.components.from_free(point[None], self.params)
        return component(self.components.part, alone, 0)

    def __call__(self, rows: Array) -> ComponentPosterior:
        """It depends on no component's present value, so exact moves can use it."""
        if not len(rows):
            return _Prior(self)
        target = self.target(rows)
        return Laplace(self, target, find_mode(target, self.centre[None], COLD))


@attrs.frozen(eq=False)
class _Prior:
    fitter: Fitter
    log_evidence: float = 0.0

    def draw(self, rng: Generator) -> Params:
        components, params = self.fitter.components, self.fitter.params
        shared = {name: value for name, value in params.items() if name not in components.axes}
        return component(components.part, components.part.draw(rng, shared), 0)

    def log_weight(self, theta: Params) -> float:
        return 0.0

    def log_fit(self, rows: Array) -> Array:
        return np.zeros(len(rows))


@attrs.frozen(eq=False, slots=False)
class Laplace:
    """g is normal in the free coordinates."""

    fitter: Fitter
    target: Target
    mode: Mode

    @property
    def log_evidence(self) -> float:
        return self.mode.log_evidence

    def draw_point(self, rng: Generator) -> Array:
        noise = rng.standard_normal(len(self.mode.point))
        return self.mode.point + solve_triangular(self.mode.root.T, noise, check_finite=False)

    def draw(self, rng: Generator) -> Params:
        return self.fitter.theta(self.draw_point(rng))

    def log_weight(self, theta: Params) -> float:
        components, root = self.fitter.components, self.mode.root
        alone = {name: np.expand_dims(theta[name], axis) for name, axis in components.axes.items()}
        try:
            point = components.to_free({**self.fitter.params, **alone})
        except np.linalg.LinAlgError:  # It has rounded onto the edge of its domain.
            return np.nan
        log_g = np.log(root.diagonal() / np.sqrt(2 * np.pi)).sum()
        log_g -= np.square((point - self.mode.point) @ root).sum() / 2
        return float(self.target(point)[0] - log_g)

    @cached_property
    def _at_mode(self) -> Array:
        fitter = self.fitter
        return fitter.components.terms(fitter.data, fitter.params, self.mode.point[None])[1:, 0]

    def log_fit(self, rows: Array) -> Array:
        return self._at_mode[rows]


class _Safe(Laplace):
    """For warm-up, where a draw is taken unchecked: if it is absurdly bad, the mode stands in."""

    def draw_point(self, rng: Generator) -> Array:
        point, mode = super().draw_point(rng), self.mode
        lowest = mode.value - 2 * len(point) - 10
        return point if self.target(point[None])[0] > lowest else mode.point


class WarmFitter(Fitter):
    """For warm-up. It starts from the state's components and its own earlier fits."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._z, self._present = state["z"], self.components.to_free(self.params)
        self._fits: dict[bytes, tuple[Array, Laplace]] = {}
        self._blends: dict[bytes, Array] = {}

    def fit(self, rows: Array, iterations: int = WARM, *, sharp: bool = False) -> Laplace:
        """``rows`` are in order."""
        key = rows.tobytes()
        if key not in self._fits:
            starts = [self.centre, *self._present[np.unique(self._z[rows])]]
            starts += [self._blends[key]] if key in self._blends else []
            starts += self._relatives(rows)
            target = self.target(rows)
            mode = find_mode(target, np.array(starts), iterations, sharp=sharp)
            self._fits[key] = rows, _Safe(self, target, mode)
        return self._fits[key][1]

    def __call__(self, rows: Array) -> ComponentPosterior:
        return self.fit(rows) if len(rows) else _Prior(self)

    def _relatives(self, rows: Array) -> list[Array]:
        member = np.bincount(rows, minlength=len(self._z))
        found = [
            fit.mode.point
            for others, fit in self._fits.values()
            if 2 * member[others].sum() > min(len(rows), len(others))
        ]
        return found[-_RELATIVES:]

    def rough_evidence(self, first: Array, second: Array) -> float:
        """Of two clusters as one, at the precision-weighted mean of their modes."""
        modes, rows = [self.fit(first).mode, self.fit(second).mode], np.union1d(first, second)
        precisions = [mode.root @ mode.root.T for mode in modes]
        precision = precisions[0] + precisions[1]
        try:
            shift = np.linalg.solve(precision, precisions[1] @ (modes[1].point - modes[0].point))
            root = np.linalg.cholesky(precision)
        except np.linalg.LinAlgError:
            return -np.inf
        points = np.array([modes[0].point + shift, modes[0].point, modes[1].point])
        self._blends[rows.tobytes()], value = self.target(rows).best(points)
        return Mode(points[0], value, root).log_evidence


@attrs.frozen
class FittedStart:
    """While a chain settles on its first partition, fit each cluster's variables to its rows."""

    name: ClassVar[str] = "fitted_start"
    stage: ClassVar[Stage] = Stage.SEARCH
    supplementary: ClassVar[bool] = True

    def steps(self, model: Model) -> Iterator[Step]:
        if (components := components_of(model)) is None:
            return

        def run(rng: Generator, state: State) -> None:
            if state.sweep == 0 and "z" in model.fixed:
                fitter, used = WarmFitter(state), np.unique(state["z"])
                fits = (fitter.fit(np.flatnonzero(state["z"] == j), COLD) for j in used)
                components.write(state, used, np.array([fit.draw_point(rng) for fit in fits]))

        reads, writes = ["z", *components.part.keys], list(components.axes)
        yield Step(self.name, run, reads=reads, writes=writes, warmup_only=True)
