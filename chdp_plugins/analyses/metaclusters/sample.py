"""The rows on which gaps are measured."""

from collections.abc import Iterable

import attrs
import numpy as np

from chdp_core import Array, Model, State
from chdp_core.draws import spread
from chdp_core.moves import over
from chdp_core.numerics import features, filled
from chdp_core.traits import HasMean
from chdp_plugins.analyses.metaclusters import valleys as gaps
from chdp_plugins.analyses.partitions.matching import cross_table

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

    def pair(self, first: Union, second: Union) -> tuple[Array, gaps.Pair]:
        rows = np.flatnonzero(np.isin(self.z, first + second))
        z = self.z[rows]
        return rows, gaps.Pair(np.isin(z, second), z, (self.sizes / np.bincount(self.z))[z])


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
        points = points @ np.linalg.eigh(points.T @ points)[1][:, -_MOST_COORDINATES:]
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
