"""Scoring rounded responses by the mass of their intervals.

A density with a spike on every value of a grid is as high there as it likes, and predicts nothing
better. So a rounded response is scored by the mean density over the interval that it stands for.
"""

from collections.abc import Iterator

import numpy as np

from chdp_core import Array
from chdp_core.draws import Draws, spread
from chdp_core.numerics import ties
from chdp_plugins.analyses.prediction.mixture import Predictor

# A point mass off any grid stands for an interval of this many deviations.
_POINT_WIDTH = 0.1
_SIMULATED_ROWS = 200


def continuous(draws: Draws, y: Array) -> Array:
    """(G,) whether the likelihood has a density in each response, judged by what it simulates."""
    model = draws.model
    at = Predictor.for_fitted(model, 0, spread(len(model.data), _SIMULATED_ROWS))
    simulated = next(at.mixtures(draws.thinned(1))).simulate(np.random.default_rng(0))
    exact = [np.isin(new, old) | (new % 1 == 0) for new, old in zip(simulated.T, y.T, strict=True)]
    return np.mean(exact, axis=1) < 0.02


def interval_widths(y: Array) -> Array:
    """(n, G) of the interval that each response stands for; 0 where it is exact."""
    widths = np.zeros(y.shape)
    for cells, own in zip(y.T, widths.T, strict=True):
        column = cells[~np.isnan(cells)]
        values = np.unique(column)
        if len(values) == 2 and len(column) > 2:
            own[:] = values[1] - values[0]
        elif step := ties.rounding_step(column):
            own[:] = step
        elif len(column):
            own[np.isin(cells, ties.point_masses(column)[0])] = _POINT_WIDTH * column.std()
    return widths


def points_within(y: Array, widths: Array) -> Iterator[Array]:
    """Ever more versions of (n, G) ``y`` that cover its intervals evenly, by Roberts' sequence."""
    size, ratio = y.shape[1], 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    place = np.random.default_rng(0x1D7E2A11).random(y.shape)
    step = ratio ** -np.arange(1, size + 1)
    while True:
        place = (place + step) % 1
        yield y + (place - 0.5) * widths
