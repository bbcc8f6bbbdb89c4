"""Responses whose values repeat: those that were rounded, and point masses."""

import numpy as np

from chdp_core.data import Array

# A point mass has at least this share of the rows, and at least so many.
_SHARE, _INNER_SHARE, _ROWS = 0.03, 0.12, 5
# It has this many times the rows of the values beside it, or lies this many steps from them.
_PEAK, _APART = 3.0, 1.5
# On a grid of so few values, the middle one may well tower over the others.
_COARSE = 7


def rounding_step(column: Array) -> float:
    """The grid that a response seems rounded to; 0 unless most of its values are tied."""
    values = np.unique(column)
    if len(column) < 20 or not 3 <= len(values) <= len(column) / 2:
        return 0.0
    return float(np.quantile(np.diff(values), 0.5, method="lower"))


def point_masses(column: Array) -> tuple[Array, Array]:
    """The values that more rows have than rounding to an even grid explains, and their counts."""
    values, counts = np.unique(column, return_counts=True)
    if len(values) < 3:
        return values[:0], counts[:0]
    beside = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    gaps, step = np.diff(values), rounding_step(column)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    peaked = counts > _PEAK * beside + 2 * np.sqrt(counts)
    heavy = counts >= max(_SHARE * len(column), _ROWS)
    # Between the ends, small heaps are only a liking for round numbers.
    heavy[1:-1] &= counts[1:-1] >= _INNER_SHARE * len(column)
    peaked[1:-1] &= len(values) > _COARSE
    found = heavy & (peaked | ((step > 0) & (nearest > _APART * step)))
    return values[found], counts[found]
