"""Rough values for missing cells, for what needs complete rows and is no part of the posterior."""

import attrs
import numpy as np

from chdp_core.data import Array, Data

_DONORS, _BLOCK = 1500, 1000


def filled(data: Data) -> Data:
    """The rows with each missing cell copied from the nearest row that has it.

    Unlike a mean, that keeps the spread within clusters and the gaps between them.
    """
    return data.cached(_filled) if data.has_gaps else data


def _donors(known: Array) -> Array:
    """Evenly spaced rows, and for each response some that have it."""
    step = -(-len(known) // _DONORS)
    having = [np.flatnonzero(column)[:20] for column in known.T]
    return np.unique(np.concatenate([np.arange(0, len(known), step), *having]))


def _filled(data: Data) -> Data:
    y, known = data.y.copy(), ~np.isnan(data.y)
    columns = np.ma.masked_invalid(y)
    sd = columns.std(axis=0).filled(0.0)
    standard = ((columns - columns.mean(axis=0)) / np.where(sd > 0, sd, 1.0)).filled(0.0)
    donors, waiting = _donors(known), np.flatnonzero(~known.all(axis=1))
    # A cell that a donor lacks is 0 on average, and its square 1.
    squares = np.square(standard[donors]) + ~known[donors]
    for rows in np.split(waiting, range(_BLOCK, len(waiting), _BLOCK)):
        distance = known[rows] @ squares.T - 2 * standard[rows] @ standard[donors].T
        for g in np.flatnonzero(~known[rows].all(axis=0) & known.any(axis=0)):
            lacking, having = ~known[rows, g], known[donors, g]
            nearest = distance[np.ix_(lacking, having)].argmin(axis=1)
            y[rows[lacking], g] = data.y[donors[having][nearest], g]
    return attrs.evolve(data, y=np.nan_to_num(y))
