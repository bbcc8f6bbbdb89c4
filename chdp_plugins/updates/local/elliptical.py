"""Elliptical slice sampling of each cluster's variables together, about its frame.

The posterior is written as a Student density t, with the frame's centre and shape, times what is
left over. Given the scale s that makes t a normal, the state and a draw from that normal define an
ellipse, and a slice of the leftover on it gives the next state. A frame that is out of date makes
the steps short, never wrong.

Sources: Murray, Adams and MacKay (2010), "Elliptical slice sampling"; Nishihara, Murray and Adams
(2014), "Parallel MCMC with generalized elliptical slice sampling".
"""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Model, State, Stats, Step
from chdp_plugins.options import positive
from chdp_plugins.updates.local.components import Components, components_of
from chdp_plugins.updates.local.frames import framed

_DOF = 10.0
# A component that has found no point after so many stays where it is.
_MOST_TRIES = 10
_COORDINATES_A_TURN, _MOST_TURNS = 15, 3


def _log_student(standard: Array) -> Array:
    return -(_DOF + standard.shape[1]) / 2 * np.log1p(np.square(standard).sum(axis=1) / _DOF)


def _move(rng: Generator, state: State, components: Components, turns: int) -> Stats:
    which, frames, points = framed(state, components)
    if not len(which):
        return Stats()
    standard, size = frames.whitened(points), components.size
    left_over = components.own_targets(state, which, points) - _log_student(standard)
    moved, accepted, tried = np.zeros(len(which), dtype=bool), 0, 0
    for _ in range(turns):
        variance = (_DOF + np.square(standard).sum(axis=1)) / rng.chisquare(_DOF + size, len(which))
        other = np.sqrt(variance)[:, None] * rng.standard_normal(standard.shape)
        level = left_over - rng.standard_exponential(len(which))
        angle = rng.uniform(0, 2 * np.pi, len(which))
        low, high, waiting = angle - 2 * np.pi, angle.copy(), np.arange(len(which))
        for _ in range(_MOST_TRIES):
            trial = np.cos(angle)[:, None] * standard + np.sin(angle)[:, None] * other
            proposal = frames.centre + frames.coloured(trial)
            height = components.own_targets(state, which[waiting], proposal[waiting])
            height -= _log_student(trial[waiting])
            inside = height > level[waiting]
            taken, waiting = waiting[inside], waiting[~inside]
            standard[taken], points[taken] = trial[taken], proposal[taken]
            left_over[taken], moved[taken] = height[inside], True
            accepted, tried = accepted + len(taken), tried + len(inside)
            if not len(waiting):
                break
            low, high = np.where(angle < 0, angle, low), np.where(angle < 0, high, angle)
            angle = rng.uniform(low, high)
    if moved.any():
        components.write(state, which[moved], points[moved])
    return Stats(accepted, tried)


@attrs.frozen
class Elliptical:
    """Moves all of a cluster's variables at once, along the shape that warm-up found for them.

    Attributes:
        turns: in a sweep. Default: one for every 15 coordinates, and at most three.
    """

    name: ClassVar[str] = "elliptical"
    supplementary: ClassVar[bool] = True
    turns: int | None = attrs.field(default=None, validator=positive)

    def steps(self, model: Model) -> Iterator[Step]:
        if (components := components_of(model)) is None:
            return
        turns = self.turns or min(-(-components.size // _COORDINATES_A_TURN), _MOST_TURNS)

        def run(rng: Generator, state: State) -> Stats:
            return _move(rng, state, components, turns)

        yield Step(self.name, run, reads=["z", *components.part.keys], writes=list(components.axes))
