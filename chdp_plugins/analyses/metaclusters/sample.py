"""What a fusing rule is shown: the clusters, and some rows of each."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Self, TypeAlias

import attrs
import numpy as np

from chdp_core import Array, Model, State
from chdp_core.moves import over
from chdp_core.numerics import features, filled
from chdp_core.traits import HasMean
from chdp_plugins.analyses.neighbours import FEWEST_OF_CLUSTER, thinned, whitened
from chdp_plugins.analyses.partitions.matching import memberships

# Some clusters, in order.
Union: TypeAlias = tuple[int, ...]
Gaps: TypeAlias = Callable[[Union, Union], float]

_MOST_ROWS = 5000
# A row with blank cells is measured only if this share of the draws put it in its cluster.
_SURE = 0.9
# The draws of the refit that the conditional means average.
MEAN_DRAWS = 10
# The draws of the allocation that show which rows are sure of their cluster.
ALLOCATION_DRAWS = 100


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Sample:
    """m of the modelled rows, among them some of each of the K clusters.

    Attributes:
        model, partition: the whole model, and the (n,) clusters of all its rows.
        points: (m, r) the likelihood's features, whitened within clusters.
        z: (m,) the clusters.
        weight: (m,) the number of the modelled rows that each stands for.
        vague: (K,) whether a cluster consists of rows whose blank cells hide where they lie.
        conditional: the (m, G) responses and their (m, K, G) means, if those vary by row.
        memory: for answers that are dear to find, and that several rules may want.
    """

    model: Model
    partition: Array
    points: Array
    z: Array
    weight: Array
    vague: Array
    conditional: tuple[Array, Array] | None = None
    memory: dict[Any, Any] = attrs.field(factory=dict)

    @classmethod
    def of(cls, model: Model, z: Array, allocations: Array, refit: Iterable[State]) -> Self:
        """From the partition, (..., n) draws of the allocation, and draws with ``z`` held."""
        sizes, placed = np.bincount(z), _placed(model, z, allocations)
        vague = 2 * np.bincount(z, placed) < np.minimum(sizes, FEWEST_OF_CLUSTER)
        placed |= vague[z]
        rows = np.flatnonzero(placed)[thinned(z[placed], _MOST_ROWS)]
        return cls(
            model=model,
            partition=z,
            points=whitened(features(model, model.data, z)[rows], z[rows]),
            z=z[rows],
            weight=(np.bincount(z, placed) / np.bincount(z[rows]))[z[rows]],
            vague=vague,
            conditional=_conditional(model, rows, refit),
        )

    @cached_property
    def centres(self) -> Array:
        """(K, r) the mean of each cluster's points."""
        members = np.eye(self.z.max() + 1)[self.z]
        return members.T @ self.points / members.sum(axis=0)[:, None]


def _placed(model: Model, z: Array, allocations: Array) -> Array:
    """(n,) whether a row's features say where it lies.

    A blank cell is filled from a similar row. Where the other cells do not settle the cluster, the
    filled value would put the row among strangers, and so close the gap between them.
    """
    if not model.data.has_gaps:
        return np.ones(len(z), dtype=bool)
    chances = memberships(allocations.reshape(-1, len(z)), z)[np.arange(len(z)), z]
    return ~np.isnan(model.data.y).any(axis=1) | (chances >= _SURE)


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
