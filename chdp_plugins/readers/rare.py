"""Finding the rare kinds of row that a uniform sample would miss.

A sketch is a few centres that cover a sample. Of all the rows, those farthest from any centre are
clustered in turn. A clump of them is a kind of its own if it lies well away from its nearest
centre, as the tail of a common kind does not.
"""

from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator
from scipy import sparse

from chdp_core.data import Array, Data
from chdp_core.numerics import filled, kmeans

# A kind with so many rows in the sample is safe.
ENOUGH = 50
_MOST_CENTRES, _ROWS_PER_CENTRE = 40, 200
_CLUMPS, _LEAST_CLUMP = 30, 10
# A clump's distance from its nearest centre, in deviations along the line between them.
_APART = 6.0
# A response's deviation counts as at least this share of the median one's.
_LEAST_SCALE = 0.3
_COORDINATES, _DEPTH_BINS = 30, 10


def _totals(y: Any) -> Array:
    return np.maximum(y.sum(axis=1), 1) if sparse.issparse(y) else np.ones(y.shape[0])


def _unscaled(y: Any, depth: float) -> Any:
    """Counts are logged, at a common depth."""
    if not sparse.issparse(y):
        return y
    values = y.data * np.repeat(depth / _totals(y), np.diff(y.indptr)).astype(np.float32)
    return sparse.csr_array((np.log1p(values, dtype=np.float32), y.indices, y.indptr), y.shape)


def _divided(rng: Generator, points: Any, count: int) -> Array:
    """Labels from k-means on the leading principal components."""
    if sparse.issparse(points) or points.shape[1] > _COORDINATES:
        mean, scores = points.mean(axis=0), rng.standard_normal((points.shape[0], _COORDINATES))
        for _ in range(4):
            axes = np.linalg.qr(points.T @ (scores - scores.mean(axis=0)))[0]
            scores = points @ axes - mean @ axes
        points = scores
    return np.unique(kmeans(rng, points, count), return_inverse=True)[1]


def _centres(points: Any, labels: Array) -> Array:
    members = labels[:, None] == np.arange(labels.max() + 1)
    return (points.T @ (members / members.sum(axis=0))).T


def _apart(first: Any, second: Any) -> float:
    """The distance between two sets' centres, in the wider one's deviations along that line.

    Half of each set gives the line, or else noise in many responses would set any two apart.
    """
    line = first[::2].mean(axis=0) - second[::2].mean(axis=0)
    scores = [each[min(1, each.shape[0] - 1) :: 2] @ line for each in (first, second)]
    return float((scores[0].mean() - scores[1].mean()) / (max(map(np.std, scores)) + 1e-300))


@attrs.frozen(eq=False)
class Sketch:
    """Of a uniform sample's complete rows.

    Attributes:
        stand_ins: (G,) for missing values, if the rows are dense.
        members: the sample's points that are nearest to each centre.
        usual: (2, ·) some total counts, and the sample's median squared distance at each.
    """

    depth: float
    stand_ins: Array
    scale: Array
    centres: Array
    members: list[Any]
    usual: Array = attrs.field(factory=lambda: np.empty(0))

    @classmethod
    def of(cls, rng: Generator, sample: Data) -> Self:
        y, depth = filled(sample).y, float(np.median(_totals(sample.y)))
        points = _unscaled(y, depth)
        mean = points.mean(axis=0)
        spread = points.multiply(points).mean(axis=0) - mean**2 if sparse.issparse(y) else y.var(0)
        sd = np.sqrt(np.maximum(spread, 0))
        least = _LEAST_SCALE * np.median(sd) if sparse.issparse(y) else 0.0
        scale = 1 / np.where(sd > 0, np.maximum(sd, least), least or 1.0)
        points = cls(depth, mean, scale, np.empty(0), []).points(y)
        count = int(np.clip(len(sample) // _ROWS_PER_CENTRE, 1, _MOST_CENTRES))
        labels = _divided(rng, points, count)
        sizes = np.bincount(labels)
        kept = np.flatnonzero(sizes >= min(ENOUGH, sizes.max()))
        members = [points[labels == k] for k in kept]
        sketch = cls(depth, mean, scale, _centres(points, labels)[kept], members)
        return attrs.evolve(sketch, usual=sketch._usual_in(y))

    def points(self, y: Any) -> Any:
        if not sparse.issparse(y):
            return np.nan_to_num(y - self.stand_ins) * self.scale
        logs = _unscaled(y, self.depth)
        logs.data *= self.scale.astype(np.float32)[logs.indices]
        return logs

    def _squared_distances(self, points: Any) -> Array:
        squares = points.multiply(points) if sparse.issparse(points) else np.square(points)
        products = points @ self.centres.T.astype(points.dtype)
        return squares.sum(axis=1)[:, None] - 2 * products + np.square(self.centres).sum(axis=1)

    def _usual_in(self, y: Any) -> Array:
        distance, totals = self._squared_distances(self.points(y)).min(axis=1), _totals(y)
        count = np.clip(len(totals) // ENOUGH, 1, _DEPTH_BINS) if np.ptp(totals) else 1
        bins = np.array_split(np.argsort(totals), count)
        return np.array([[np.median(each[own]) for own in bins] for each in (totals, distance)])

    def strangeness(self, y: Any) -> Array:
        """(n,) the squared distance to the nearest centre, over that of rows of a like depth."""
        distance = self._squared_distances(self.points(y)).min(axis=1)
        return distance / (np.interp(_totals(y), *self.usual) + 1e-300)

    def rare_kinds(self, rng: Generator, y: Any) -> list[Array]:
        """Each kind's places among the strangest rows, ``y``; the farthest kind first."""
        points, kinds = self.points(y), list[Array]()
        labels = _divided(rng, points, int(np.clip(y.shape[0] // ENOUGH, 1, _CLUMPS)))
        nearest = self._squared_distances(_centres(points, labels)).argmin(axis=1)
        clumps = [np.flatnonzero(labels == k) for k in range(len(nearest))]
        apart = [
            _apart(points[own], self.members[k]) for own, k in zip(clumps, nearest, strict=True)
        ]
        for k in np.argsort(apart)[::-1]:
            if apart[k] < _APART or len(own := clumps[k]) < _LEAST_CLUMP:
                continue
            alike = [_apart(points[own], points[kind]) < _APART for kind in kinds]
            if any(alike):  # k-means has cut one kind into several clumps.
                kinds[alike.index(True)] = np.append(kinds[alike.index(True)], own)
            else:
                kinds.append(own)
        return kinds
