"""``component_posterior`` by Laplace's method, for a likelihood that has none."""

from collections.abc import Iterator
from functools import cached_property
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular

from chdp_core import Array, ComponentPosterior, Model, Params, State, Step
from chdp_core.moves import Stage, component
from chdp_plugins.updates.local.components import Components, components_of
from chdp_plugins.updates.local.newton import Mode, Target, find_mode

# The most iterations from the prior's centre, and from a fit to similar rows.
COLD, WARM = 50, 20
# So many of the latest fits that share most rows are tried as starts.
_RELATIVES = 4


class Fitter:
    """Fits components to sets of rows, at the shared variables that a state has now."""

    def __init__(self, state: State) -> None:
        self.components = Components(state.model.likelihood)
        self.data, self.params = state.data, state.params(self.components.part)
        self.centre, self.scale = self.components.prior_bulk(self.params)

    def target(self, rows: Array) -> Target:
        return Target(self.components, self.data, self.params, rows, self.scale)

    def theta(self, point: Array) -> Params:
        return component(
            self.components.part, self.components.from_free(point[None], self.params), 0
        )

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
        return (
            point if self.target(point[None])[0] > mode.value - 2 * len(point) - 10 else mode.point
        )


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
