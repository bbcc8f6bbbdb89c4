"""The local shape of each cluster's posterior, learned in warm-up and frozen after it.

A frame is a Laplace approximation: a centre, a deviation for each coordinate, and a stretch along
those principal axes of the correlations that are furthest from round.
"""

from typing import NamedTuple, Self

import numpy as np

from chdp_core import Array, State
from chdp_plugins.updates.local.components import Components
from chdp_plugins.updates.local.newton import Mode, polished
from chdp_plugins.updates.local.posterior import WarmFitter

_MOST_AXES = 80
_FEWEST_ROWS = 3
# Every so many sweeps, a frame is learned anew if its cluster's size has changed by this factor
# or its variables have left it.
_INTERVAL, _GROWTH = 10, 1.15
# At this share of warm-up, all are.
_LAST_LOOK = 0.9


class Frames(NamedTuple):
    """For K components; ``rows`` (K,) are those that each was learned on, 0 if it has no frame."""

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


def _frame(mode: Mode, rows: int) -> tuple[Array | int, ...]:
    scale = 1 / np.linalg.norm(mode.root, axis=1)
    root = mode.root * scale[:, None]
    curvature, axes = np.linalg.eigh(root @ root.T)
    stretch = np.maximum(curvature, 1e-10) ** -0.5
    kept = np.argsort(-np.abs(np.log(stretch)), kind="stable")[:_MOST_AXES]
    return rows, mode.point, scale, axes.T[kept], stretch[kept]


def _stored(state: State, size: int) -> Frames:
    keys = [f"frames:{field}" for field in Frames._fields]
    if keys[0] not in state.tuning:
        count, rank = state.model.components, min(size, _MOST_AXES)
        shapes = (), (size,), (size,), (rank, size), (rank,)
        for key, shape, value in zip(keys, shapes, (0.0, 0.0, 1.0, 0.0, 1.0), strict=True):
            state.tuning[key] = np.full((count, *shape), value)
    return Frames(*(state.tuning[key] for key in keys))


def _learn(state: State, components: Components, frames: Frames, sizes: Array) -> None:
    points = components.to_free(state.params(components.part))
    strayed = np.square(frames.whitened(points)).sum(axis=1) > 3 * components.size + 20
    resized = np.abs(np.log(sizes / frames.rows)) > np.log(_GROWTH)
    last = state.sweep // _INTERVAL == _LAST_LOOK * state.warmup // _INTERVAL
    stale = np.flatnonzero((sizes >= _FEWEST_ROWS) & (strayed | resized | last))
    if not len(stale):
        return
    fitter = WarmFitter(state)
    for j in stale:
        fit = fitter.fit(np.flatnonzero(state["z"] == j), sharp=True)
        mode = polished(fit.target, fit.mode) if 2 * state.sweep >= state.warmup else fit.mode
        if np.isfinite(mode.log_evidence):
            for array, value in zip(frames, _frame(mode, sizes[j]), strict=True):
                array[j] = value


def framed(state: State, components: Components) -> tuple[Array, Frames, Array]:
    """The occupied components that have a frame, those frames, and the (K, d) points."""
    frames, sizes = _stored(state, components.size), state["counts"].sum(axis=0)
    if state.adapting and state.sweep % _INTERVAL == 1:
        _learn(state, components, frames, sizes)
    which = np.flatnonzero((sizes > 0) & (frames.rows > 0))
    if not len(which):
        return which, frames.take(which), frames.centre[which]
    points = components.to_free(components.pick(state.params(components.part), which))
    return which, frames.take(which), points
