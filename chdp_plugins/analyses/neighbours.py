"""Coordinates in which distance means the same in every direction, and nearest neighbours."""

import numpy as np
from scipy.spatial import KDTree

from chdp_core import Array
from chdp_core.draws import spread
from chdp_plugins.principal_axes import principal_axes

FEWEST_OF_CLUSTER = 50
_MOST_COORDINATES = 40
# A value is wild if it lies beyond the rows between these outer shares by as much as they span.
_OUTER_SHARE = 0.01
# Beyond so many coordinates, a search tree is slower than comparing all pairs.
_TREE_COORDINATES = 6
_BLOCK = 1000


def thinned(z: Array, count: int) -> Array:
    """The places of about ``count`` rows, taken evenly, but with some of every cluster of ``z``."""
    taken = []
    for own in (np.flatnonzero(z == cluster) for cluster in np.unique(z)):
        taken.append(own[spread(len(own), max(len(own) * count // len(z), FEWEST_OF_CLUSTER))])
    return np.concatenate(taken)


def tamed(points: Array, usual: Array) -> Array:
    """The points with wild values pulled in, so that one cell cannot set a coordinate's scale."""
    known = np.count_nonzero(~np.isnan(usual), axis=0)
    outer = np.minimum(np.maximum(1, (_OUTER_SHARE * known).astype(int)), (known - 1) // 2)
    ranks = np.array([outer, known - 1 - outer])
    low, high = np.take_along_axis(np.sort(usual, axis=0), ranks, axis=0)
    span = np.where(high > low, high - low, np.inf)
    return points.clip(low - span, high + span)


def pooled_covariance(residuals: Array, weight: Array) -> Array:
    """The residuals' covariance, shrunk toward its diagonal if rows are few."""
    rows, size = residuals.shape
    covariance = (residuals.T * weight) @ residuals / weight.sum()
    shrinkage = size / (size + rows)
    diagonal = shrinkage * covariance.diagonal() + 1e-9  # The points have about unit variance.
    return (1 - shrinkage) * covariance + np.diag(diagonal)


def whitened(points: Array, z: Array) -> Array:
    """(n, r) coordinates in which the pooled covariance within clusters is the identity.

    The clusters ``z`` are those of the first rows. Any further rows only have their places found.
    """
    points = tamed(points, points[: len(z)])
    points = points - points.mean(axis=0)
    if points.shape[1] > _MOST_COORDINATES:
        points = points @ principal_axes(points, _MOST_COORDINATES)
    sd = points.std(axis=0)
    points = points / np.where(sd > 1e-12 * sd.max(), sd, 1.0)
    residuals = points[: len(z)].copy()
    for cluster in np.unique(z):
        residuals[z == cluster] -= residuals[z == cluster].mean(axis=0)
    root = np.linalg.cholesky(pooled_covariance(residuals, np.ones(len(z))))
    return np.linalg.solve(root, points.T).T


def nearest(points: Array, among: Array, count: int) -> tuple[Array, Array]:
    """(n, count) each point's distances to its nearest ``among`` others, rising; and which."""
    count = min(count, len(among))
    if points.shape[1] <= _TREE_COORDINATES:
        return KDTree(among).query(points, list(range(1, count + 1)))
    distances, places, lengths = [], [], np.square(among).sum(axis=1)
    for block in np.split(points, range(_BLOCK, len(points), _BLOCK)):
        squares = np.square(block).sum(axis=1)[:, None] - 2 * block @ among.T + lengths
        near = np.argpartition(squares, count - 1, axis=1)[:, :count]
        near = np.take_along_axis(near, np.take_along_axis(squares, near, 1).argsort(axis=1), 1)
        distances.append(np.sqrt(np.take_along_axis(squares, near, 1).clip(0)))
        places.append(near)
    return np.vstack(distances), np.vstack(places)
