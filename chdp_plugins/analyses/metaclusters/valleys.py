"""How deep a valley the density has between two sets of rows, and the fusing rule ``valley``.

The rows are scored along the direction that best tells the sets apart, and the scores' density is
estimated with normal kernels. The gap is

    1 − (density in the valley) / (density at the lower of the peaks on either side),

less one standard error, so that a chance dip among a few rows does not count. It is near 1 for sets
that are plainly apart, and near or below 0 for two parts of one hill.
"""

from functools import cache
from itertools import product
from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from chdp_core import Array
from chdp_plugins.analyses.metaclusters.sample import Gaps, Sample, Union
from chdp_plugins.analyses.metaclusters.tree import GAP
from chdp_plugins.analyses.neighbours import pooled_covariance
from chdp_plugins.options import positive
from chdp_plugins.principal_axes import principal_axes

# A direction fitted to the rows that it scores invents a gap in many dimensions, so each row is
# scored by the direction that the other folds give.
_FOLDS = 10
# A kernel's width, as a multiple of the rule of thumb sd · m^−1/5 for a cluster of m rows.
_BANDWIDTH = 0.7
# Its least width, as a share of the distance between the sets. Finer ripples are no valley.
_LEAST_WIDTH = 0.06
# The valley is sought at so many points between the sets' medians, the peaks at quantiles beyond.
_BETWEEN, _BEYOND = 30, np.array([0.1, 0.2, 0.3, 0.4])
NO_GAP = -1.0
# Just above what flat and curved single populations show.
LEAST_DEPTH = 0.2


class Pair(NamedTuple):
    """Some rows of two sets; each array is (m,).

    Attributes:
        side: true for the second set.
        cluster: each row's own, whose spread sets the width of its kernel.
        weight: the number of rows that it stands for.
    """

    side: Array
    cluster: Array
    weight: Array


def pooled_precision(residuals: Array, weight: Array) -> Array:
    return np.linalg.inv(pooled_covariance(residuals, weight))


def discriminant_scores(points: Array, pair: Pair) -> Array:
    """(m,) Fisher's discriminant, cross-fitted, in standard deviations from the midpoint."""
    side, _, weight = pair
    fold = np.where(side, side.cumsum(), (~side).cumsum()) % _FOLDS
    scores = np.zeros(len(points))
    for held in (fold == number for number in np.unique(fold)):
        shares = np.array([~held & ~side, ~held & side]) * weight
        if not shares.any(axis=1).all():  # A set of one row.
            shares = np.array([~side, side]) * weight
        centres = shares @ points / shares.sum(axis=1, keepdims=True)
        fitted = shares.any(axis=0)
        residuals = points[fitted] - centres[side[fitted].astype(int)]
        direction = pooled_precision(residuals, weight[fitted]) @ (centres[1] - centres[0])
        sd = np.sqrt(np.average(np.square(residuals @ direction), weights=weight[fitted]))
        scores[held] = (points[held] - centres.mean(axis=0)) @ direction / (sd + 1e-12)
    return scores


def conditional_scores(y: Array, means: tuple[Array, Array], pair: Pair) -> Array:
    """(m,) where each row lies between the two means that its predictors give it: −½ to ½."""
    first, second = means
    residuals = y - np.where(pair.side[:, None], second, first)
    toward = (second - first) @ pooled_precision(residuals, pair.weight)
    length = (toward * (second - first)).sum(axis=1)
    scores = (toward * (y - (first + second) / 2)).sum(axis=1) / (length + 1e-12)
    return np.tanh(scores)  # Where the means cross, scores run off to any size.


def side_by_side(means: tuple[Array, Array], side: Array) -> Array:
    """(m,) whether a row's predictors lie where both sets have rows.

    Two lines that meet end to end are one curve, however far apart they would run beyond that.
    """
    apart = means[1] - means[0]
    apart = apart - apart.mean(axis=0)
    place = apart @ principal_axes(apart, 1)[:, 0]
    ends = np.array([np.quantile(place[own], [0.02, 0.98]) for own in (~side, side)])
    return (ends[:, 0].max() <= place) & (place <= ends[:, 1].min())


def depth(scores: Array, pair: Pair) -> float:
    first, second = scores[~pair.side], scores[pair.side]
    low, high = np.median(first), np.median(second)
    if high <= low:
        return NO_GAP
    between = np.linspace(low, high, _BETWEEN)
    grid = np.concatenate(
        [np.quantile(first, _BEYOND), between, np.quantile(second, 1 - _BEYOND[::-1])]
    )
    width = np.empty(len(scores))
    for own in (pair.cluster == each for each in np.unique(pair.cluster)):
        width[own] = max(_BANDWIDTH * scores[own].std() * own.sum() ** -0.2, 1e-3)
    width = np.maximum(width, _LEAST_WIDTH * (high - low))
    kernels = pair.weight / width * np.exp(-0.5 * np.square((grid[:, None] - scores) / width))
    density, variance = kernels.sum(axis=1), np.square(kernels).sum(axis=1)
    deepest = NO_GAP
    for valley in range(len(_BEYOND), len(_BEYOND) + _BETWEEN):
        peaks = density[: valley + 1].argmax(), valley + density[valley:].argmax()
        peak = min(peaks, key=density.__getitem__)
        if peak != valley and density[peak] > 0:
            ratio = density[valley] / density[peak]
            one_row = variance[peak] / density[peak]  # So an empty valley has some error.
            error = np.sqrt(variance[valley] + one_row**2 + ratio**2 * variance[peak])
            deepest = max(deepest, 1 - ratio - error / density[peak])
    return float(deepest)


class Valleys:
    """The valleys between a sample's unions. They are scaled so that ``least_depth`` is the cut."""

    def __init__(self, sample: Sample, least_depth: float = LEAST_DEPTH) -> None:
        self._sample = sample
        self._power = np.log(GAP) / np.log(least_depth)
        self._between_lines = cache(self._find_between_lines)
        self._sizes = np.bincount(sample.z)

    def _pair(self, first: Union, second: Union) -> tuple[Array, Pair]:
        rows = np.flatnonzero(np.isin(self._sample.z, first + second))
        z = self._sample.z[rows]
        return rows, Pair(np.isin(z, second), z, self._sample.weight[rows])

    def _gap(self, found: float) -> float:
        return max(found, 0.0) ** self._power

    def along_discriminant(self, first: Union, second: Union) -> float:
        memory, key = self._sample.memory, ("valley", first, second)
        if key not in memory:
            rows, pair = self._pair(first, second)
            memory[key] = depth(discriminant_scores(self._sample.points[rows], pair), pair)
        return self._gap(memory[key])

    def in_residuals(self, first: Union, second: Union) -> float:
        """The shallowest between two of their clusters, if the clusters' means vary by row."""
        if self._sample.conditional is None:
            return 0.0
        return min(self._between_lines(*sorted(each)) for each in product(first, second))

    def _find_between_lines(self, first: int, second: int) -> float:
        assert self._sample.conditional
        y, means = self._sample.conditional
        rows, pair = self._pair((first,), (second,))
        shared = side_by_side((means[rows, first], means[rows, second]), pair.side)
        rows, pair = rows[shared], Pair(*(each[shared] for each in pair))
        if pair.side.all() or not pair.side.any():
            return 0.0
        lines = means[rows, first], means[rows, second]
        return self._gap(depth(conditional_scores(y[rows], lines, pair), pair))

    def remoteness(self, *unions: Union) -> float:
        """A factor just under 1 that grows with the distance between the centres, for ties."""
        centres, sizes = self._sample.centres, self._sizes
        first, second = (sizes[k] @ centres[k] / sizes[k].sum() for k in map(list, unions))
        return 1 - 0.01 / (1 + float(np.linalg.norm(first - second)))


@attrs.frozen(kw_only=True)
class Valley:
    """Unions fuse if the density has no valley between them, the nearest first.

    Attributes:
        least_depth: of a valley that parts two metaclusters, as a share of the lower peak.
    """

    name: ClassVar[str] = "valley"
    about: ClassVar[str] = "a union of clusters with no valley in the density between them"
    least_depth: float = attrs.field(
        default=LEAST_DEPTH, validator=[positive, attrs.validators.lt(1)]
    )

    def gaps(self, sample: Sample) -> Gaps:
        valleys = Valleys(sample, self.least_depth)

        def gap(*unions: Union) -> float:
            deepest = max(valleys.along_discriminant(*unions), valleys.in_residuals(*unions))
            return max(deepest, GAP / 4) * valleys.remoteness(*unions)

        return gap
