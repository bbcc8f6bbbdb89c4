"""Telling a change of state from a change of abundance.

A treatment may move a kind's rows so far that they get a metacluster of their own. Then two
neighbours in the tree trade places, and their union stays as common as it was.
"""

from collections.abc import Sequence

import numpy as np

from chdp_core import Array, Fit
from chdp_plugins.wording import listed

# One part must rise and another fall by this factor, and their sum change by under its root.
_FOLD = 4.0


def unions_of(fit: Fit) -> list[Array]:
    """The metaclusters, from 0, of each union above the cut but the whole; the tightest first."""
    sizes, owners = np.bincount(fit.point_partition()), fit.levels.owners("metacluster")
    found: dict[tuple[int, ...], Array] = {}
    for count in range(owners.max(), 1, -1):
        above = fit.tree.cut(count, sizes)[fit.levels.sure_membership().argmax(axis=0)]
        found |= {tuple(each): each for each in map(np.flatnonzero, np.eye(count)[above].T)}
    return [each for each in found.values() if len(each) > 1]


def trading_places(unions: Sequence[Array], first: Array, second: Array) -> str:
    """A sentence, or none, from the (K,) counts of the metaclusters on two sides."""
    first, second = ((each + 0.5) / np.sum(each + 0.5) for each in (first, second))
    found: list[Array] = []
    for union in unions:
        folds, whole = second[union] / first[union], second[union].sum() / first[union].sum()
        trades = folds.max() >= _FOLD and folds.min() <= 1 / _FOLD
        is_new = not any(np.isin(union, each).any() for each in found)
        if trades and is_new and abs(np.log(whole)) < np.log(_FOLD) / 2:
            found.append(union)
    if not found:
        return ""
    sets = "; ".join(listed([str(k + 1) for k in each], 6) for each in found[:4])
    return (
        f" But neighbours in the tree trade places (metaclusters {sets}), so this may be a change "
        "of state within a kind, and not of abundance."
    )
