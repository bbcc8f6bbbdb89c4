"""The partition of the groups, under a weight prior that gives each group a discrete class."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from chdp_core import Array, Fit
from chdp_core.moves import is_discrete
from chdp_plugins.analyses.partitions.comparison import similarity_matrix
from chdp_plugins.analyses.partitions.point import point_partition
from chdp_plugins.analyses.partitions.stacks import chain_weights

_DRAWS = 2000


class Classes(NamedTuple):
    """Of the D groups.

    Attributes:
        table: ``group``, its ``class`` from 1, and ``agreement``: the mean probability that another
            group is with it, or apart from it, as the table says.
        together: (D, D) the probability that two groups share a class.
        disagreement: the most that two chains differ on one of those probabilities.
    """

    table: pd.DataFrame
    together: Array
    disagreement: float


def group_classes(fit: Fit) -> Classes | None:
    """None unless there are several groups, and a discrete variable with one value for each."""
    part = fit.model.weights
    names = [n for n, v in part.variables.items() if v.dims == ("group",) and is_discrete(part, n)]
    if not names or (count := len(part.data.groups)) < 2:
        return None
    values = fit.draws(limit=_DRAWS).array(names[0])
    drawn = np.unique(values, return_inverse=True)[1].reshape(values.shape)
    by_chain = np.array([similarity_matrix(chain) for chain in drawn])
    stack = chain_weights(fit)
    together = np.average(by_chain, 0, None if stack is None else stack.values[: len(drawn)])
    partition = point_partition(drawn)
    right = np.where(partition[:, None] == partition, together, 1 - together)
    agreement = (right.sum(axis=1) - 1) / (count - 1)
    table = pd.DataFrame(
        {"group": part.data.groups, "class": partition + 1, "agreement": agreement}
    )
    return Classes(table, together, 0.0 if fit.recipe.consensus else np.ptp(by_chain, axis=0).max())
