"""A first estimate of the batches' shifts, made before there are any clusters.

The difference of two batches' means is no such estimate: it also holds the difference in their
make-up, which is what the weights are there to show. So each batch is reduced to a few centres that
count alike whatever their sizes, and is moved to where its centres best cover the other batches'.
"""

import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from chdp_core import Array
from chdp_core.numerics import kmeans
from chdp_plugins.likelihoods.coordinates import leading_coordinates

_MOST_CENTRES = 24
_ROWS_PER_CENTRE = 2
# The most centres that the batches placed so far are reduced to.
_MOST_TARGETS = 72
_REFINEMENTS = 8
# How many of the best first guesses are refined.
_TRIED = 6
# A shift must cover this many times as well as the smallest one tried, or that one is taken.
_MARGIN = 1.3
# Beyond so many responses, batches are aligned in the leading coordinates of the largest few.
_FEW_RESPONSES, _CONSULTED = 12, 3


def offsets(points: Array, batch: Array) -> Array:
    """(B, r) the shift of each batch's ``points`` from the average batch's."""
    rng, sizes = np.random.default_rng(0), np.bincount(batch)
    found, targets = np.zeros((len(sizes), points.shape[1])), np.empty((0, points.shape[1]))
    for each in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        centres = _centres(rng, points[batch == each])
        if len(targets):
            found[each] = _shift(centres, targets[:_MOST_TARGETS])
        targets = np.vstack([targets, centres - found[each]])
    return found - found[sizes > 0].mean(axis=0)


def response_offsets(y: Array, batch: Array) -> Array:
    """``offsets`` of a table. The noise of many responses would drown the few that tell."""
    if y.shape[1] <= _FEW_RESPONSES:
        unit = y.std(axis=0) + 1e-300
        return offsets(y / unit, batch) * unit
    sizes = np.bincount(batch)
    means = np.array([y[batch == each].mean(axis=0) for each in range(len(sizes))])
    centred = y - means[batch]
    standard = centred / (centred.std(axis=0) + 1e-300)
    largest = (standard[batch == each] for each in np.argsort(-sizes)[:_CONSULTED])
    points = standard @ np.hstack(
        [np.linalg.lstsq(own, leading_coordinates(own))[0] for own in largest]
    )
    z = kmeans(np.random.default_rng(0), points - offsets(points, batch)[batch], _MOST_CENTRES)
    found = means + _within(centred, batch, z)
    return found - found.mean(axis=0)


def recentred(points: Array, batch: Array, z: Array) -> Array:
    """The points less what still sets their batches apart within the clusters ``z``."""
    return points - _within(points, batch, z)[batch]


def _within(points: Array, batch: Array, z: Array) -> Array:
    batches, clusters = np.eye(batch.max() + 1)[batch], np.eye(z.max() + 1)[z]
    shares = clusters.T @ batches / np.maximum(clusters.sum(axis=0), 1)[:, None]
    within = batches - shares[z]
    # The ridge leaves a batch that shares no cluster where it is.
    return np.linalg.solve(within.T @ within + np.eye(len(shares.T)), within.T @ points)


def _centres(rng: Generator, points: Array) -> Array:
    labels = kmeans(rng, points, int(np.clip(len(points) // _ROWS_PER_CENTRE, 1, _MOST_CENTRES)))
    return np.array([points[labels == k].mean(axis=0) for k in np.unique(labels)])


def _spacing(centres: Array) -> float:
    """The usual distance from a centre to the next."""
    distance = cdist(centres, centres) + np.diag(np.full(len(centres), np.inf))
    return float(np.median(distance.min(axis=1)))


def _shift(centres: Array, targets: Array) -> Array:
    reach = 2 * min(_spacing(centres), _spacing(targets[:_MOST_CENTRES])) + 1e-12

    def cover(shift: Array) -> float:
        near = np.exp(-cdist(centres - shift, targets, "sqeuclidean") / reach**2)
        return near.max(axis=0).mean() + near.max(axis=1).mean()

    def refined(shift: Array) -> Array:
        """Move so that the centres which are each other's nearest meet."""
        for _ in range(_REFINEMENTS):
            distance = cdist(centres - shift, targets)
            nearest = distance.argmin(axis=1)
            mutual = distance.argmin(axis=0)[nearest] == np.arange(len(centres))
            shift = np.median(centres[mutual] - targets[nearest[mutual]], axis=0)
        return shift

    guesses = (centres[:, None] - targets[:_MOST_CENTRES]).reshape(-1, centres.shape[1])
    tried = sorted([centres.mean(axis=0) - targets.mean(axis=0), *guesses], key=cover)[-_TRIED:]
    least, best = refined(np.zeros(centres.shape[1])), max(map(refined, tried), key=cover)
    return best if cover(best) > _MARGIN * cover(least) else least
