"""How far apart two unions of clusters are, and the rows on which that is measured."""

from collections.abc import Iterable
from functools import cache
from itertools import product

import attrs
import numpy as np

from chdp_core import Array, Model, State
from chdp_core.draws import spread
from chdp_core.moves import over
from chdp_core.numerics import features, filled
from chdp_core.traits import HasMean
from chdp_plugins.analyses.metaclusters import valleys
from chdp_plugins.analyses.metaclusters.tree import GAP
from chdp_plugins.analyses.partitions.matching import cross_table
from chdp_plugins.principal_axes import principal_axes

# Some clusters, in order.
Union = tuple[int, ...]

_MOST_ROWS = 2000  # Of each cluster.
_MOST_COORDINATES = 40
# The draws of the refit that the conditional means average.
MEAN_DRAWS = 10
# The draws of the allocation that show how often clusters mix.
ALLOCATION_DRAWS = 200


@attrs.frozen(eq=False)
class Sample:
    """Some rows of each cluster.

    Attributes:
        points: (m, r) coordinates with unit variance.
        sizes: (K,) the clusters' full numbers of rows.
        conditional: the (m, G) responses and their (m, K, G) means, if those vary by row.
        together: (K, K) how often the draws put a row of one cluster with a row of another.
        units: (r,) the deviation of each coordinate before it was scaled.
        least_contrast: the likelihood's.
    """

    points: Array
    z: Array
    sizes: Array
    conditional: tuple[Array, Array] | None = None
    together: Array | None = None
    units: Array | float = 1.0
    least_contrast: float = 0.0

    def pair(self, first: Union, second: Union) -> tuple[Array, valleys.Pair]:
        rows = np.flatnonzero(np.isin(self.z, first + second))
        z = self.z[rows]
        return rows, valleys.Pair(np.isin(z, second), z, (self.sizes / np.bincount(self.z))[z])


def sample_of(model: Model, z: Array, allocations: Array, refit: Iterable[State]) -> Sample:
    sizes = np.bincount(z)
    members = (np.flatnonzero(z == cluster) for cluster in range(len(sizes)))
    rows = np.concatenate([own[spread(len(own), _MOST_ROWS)] for own in members])
    points, units = _leading(features(model, model.data, z)[rows])
    together = _together(z[rows], allocations[..., rows].reshape(-1, len(rows)))
    conditional, contrast = _conditional(model, rows, refit), model.likelihood.traits.least_contrast
    return Sample(points, z[rows], sizes, conditional, together, units, contrast)


def _together(z: Array, allocations: Array) -> Array:
    sizes = np.bincount(z)
    total = np.zeros((len(sizes), len(sizes)))
    for drawn in allocations:
        shares = cross_table(z, drawn, (len(sizes), int(drawn.max()) + 1)) / sizes[:, None]
        total += shares @ shares.T
    return total / len(allocations)


def _leading(points: Array) -> tuple[Array, Array]:
    """The points in their leading coordinates, scaled; and the scales."""
    points = points - points.mean(axis=0)
    if points.shape[1] > _MOST_COORDINATES:
        points = points @ principal_axes(points, _MOST_COORDINATES)
    sd = points.std(axis=0)
    units = np.where(sd > 1e-12 * sd.max(), sd, 1.0)
    return points / units, units


def _conditional(model: Model, rows: Array, refit: Iterable[State]) -> tuple[Array, Array] | None:
    """Regression lines that cross leave no valley among the points, but one in the residuals."""
    part = model.likelihood
    plugin, data = part.traits.get(HasMean), model.data
    has_predictors = bool(data.extras or data.columns)
    if plugin is None or not has_predictors or part.traits.sparse or over(part, "obs"):
        return None
    data = filled(data).take(rows)
    total, draws, sd = np.zeros(()), 0, data.y.std(axis=0) + 1e-300
    for state in refit:
        total, draws = total + plugin.mean(data, state.params(part)), draws + 1
        # A shift that all clusters share, such as a batch's, is no predictor.
        if total.ndim < 3 or (np.ptp(total - total[:, :1], axis=0) < 1e-9 * sd).all():
            return None
    return (data.y / sd, total / draws / sd) if draws else None


# A cluster with fewer rows than this is small: a valley beside it may not show.
ENOUGH_ROWS = 200
# Gaps below this are all "none", and the nearer pair goes first.
_LEAST_GAP = -0.2
# A curved population shows a valley along any straight line through the whole of it. So two unions
# are also close if two of their clusters are, which counts as this much more of a gap.
_LINK_MARGIN = 0.08
# Those two must not be small, nor a mere bridge: each has this share of its union's largest.
_LINK_SHARE = 0.3
# Among many responses, a few rows picked for being alike show a valley by chance. The draws then
# put them with a larger cluster's rows at least this often, as a share of how often those meet.
_ABSORBED = 0.25
# A gap is at most the default cut's times (contrast / least contrast) to this power.
_CONTRAST_POWER = 4


class Separations:
    """How far apart two unions are. Each answer is kept, as the search asks for it often."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self.sizes = sample.sizes
        self._along_discriminant = cache(self._find_along_discriminant)
        self._deepest = cache(self._find_deepest)
        self._in_residuals = cache(self._find_in_residuals)

    def __call__(self, *unions: Union) -> tuple[float, float]:
        """The gap, and the distance between the centres."""
        first, second = sorted(unions)
        depth, distance = self._along_discriminant(first, second)
        for one, other in map(sorted, product(self._sturdy(first), self._sturdy(second))):
            link = max(self._along_discriminant((one,), (other,))[0], 0.0) + _LINK_MARGIN
            depth = min(depth, link)
        depth = min(depth, self._deepest(first, second))
        if self._absorbs(first, second) or self._absorbs(second, first):
            depth = min(depth, 0.0)
        residual = min(self._in_residuals(*sorted(each)) for each in product(first, second))
        return max(depth, residual, _LEAST_GAP), distance

    def _find_along_discriminant(self, first: Union, second: Union) -> tuple[float, float]:
        rows, pair = self._sample.pair(first, second)
        scores = valleys.discriminant_scores(self._sample.points[rows], pair)
        return valleys.gap(scores, pair), scores[pair.side].mean() - scores[~pair.side].mean()

    def _find_deepest(self, first: Union, second: Union) -> float:
        """Thousands of genes show a valley between any two states of one type of cell."""
        sample = self._sample
        if not sample.least_contrast:
            return 1.0
        rows, pair = sample.pair(first, second)
        contrast = valleys.contrast(sample.points[rows] * sample.units, pair)
        return GAP * (contrast / sample.least_contrast) ** _CONTRAST_POWER

    def _find_in_residuals(self, first: int, second: int) -> float:
        if self._sample.conditional is None:
            return valleys.NO_GAP
        y, means = self._sample.conditional
        rows, pair = self._sample.pair((first,), (second,))
        shared = valleys.side_by_side((means[rows, first], means[rows, second]), pair.side)
        rows, pair = rows[shared], valleys.Pair(*(each[shared] for each in pair))
        if pair.side.all() or not pair.side.any():
            return valleys.NO_GAP
        lines = means[rows, first], means[rows, second]
        return valleys.gap(valleys.conditional_scores(y[rows], lines, pair), pair)

    def _absorbs(self, union: Union, small: Union) -> bool:
        together, sizes = self._sample.together, self.sizes[list(small)]
        if together is None or sizes.sum() >= ENOUGH_ROWS:
            return False
        joined = sizes @ together[list(small)] / sizes.sum() / together.diagonal()
        return any(self.sizes[k] > sizes.sum() and joined[k] > _ABSORBED for k in union)

    def _sturdy(self, union: Union) -> list[int]:
        sizes = self.sizes
        least = max(ENOUGH_ROWS, _LINK_SHARE * sizes[list(union)].max())
        return [cluster for cluster in union if sizes[cluster] >= least]
