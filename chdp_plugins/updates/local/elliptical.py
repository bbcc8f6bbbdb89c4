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
from chdp_plugins.updates.local.components import Clusters, Components, components_of
from chdp_plugins.updates.local.frames import framed

_DOF = 10.0
# So many points of an ellipse are evaluated at once. If none will do, the component stays.
_TRIES = 6
_COORDINATES_A_TURN, _MOST_TURNS = 15, 2


def _log_student(standard: Array) -> Array:
    return -(_DOF + standard.shape[-1]) / 2 * np.log1p(np.square(standard).sum(axis=-1) / _DOF)


def _angles(rng: Generator, count: int) -> Array:
    """(count, 1 + tries) 0, and then those that a bracket shrinks through while all are refused."""
    angles = [np.zeros(count), rng.uniform(0, 2 * np.pi, count)]
    low, high = angles[1] - 2 * np.pi, angles[1]
    while len(angles) <= _TRIES:
        angles.append(angle := rng.uniform(low, high))
        low, high = np.where(angle < 0, angle, low), np.where(angle < 0, high, angle)
    return np.transpose(angles)


def _move(rng: Generator, state: State, components: Components, turns: int) -> Stats:
    which, frames, points = framed(state, components)
    if not len(which):
        return Stats()
    target, each = Clusters(components, state, which), np.arange(len(which))
    standard, taken = frames.whitened(points), np.empty((turns, len(which)), dtype=int)
    for turn in range(turns):
        squares = _DOF + np.square(standard).sum(axis=1)
        sd = np.sqrt(squares / rng.chisquare(_DOF + components.size, len(which)))
        other = sd[:, None] * rng.standard_normal(standard.shape)
        angles = _angles(rng, len(which))[..., None]

        def around(first: Array, second: Array, angles: Array = angles) -> Array:
            return np.cos(angles) * first[:, None] + np.sin(angles) * second[:, None]

        trials = around(standard, other)
        proposals = frames.centre[:, None] + around(points - frames.centre, frames.coloured(other))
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
            return _move(rng, state, components, 1 if state.adapting else turns)

        yield Step(self.name, run, reads=["z", *components.part.keys], writes=list(components.axes))
