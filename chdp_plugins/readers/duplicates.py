"""Rows that are exact copies of others, as after a bad join.

Coarse values make rows equal by chance too. But then they also make near misses: rows that differ
by one step in one response or, as under a fixed total, in two. So rows are copies if the repeated
ones seldom have a near miss, if those without one are mostly repeated, or if all come equally
often.
"""

from typing import Any

import numpy as np
from scipy import sparse

from chdp_core import Array, Data
from chdp_core.data import dense

# Copies are named if they are this share of the rows, and so many different rows have them,
_SHARE, _COPIED = 0.05, 5
# and less than this share of those rows have a near miss. So many of them are looked at.
_NEAR, _LOOKED_AT = 0.2, 200
# Steps in two responses are tried for up to so many.
_PAIRED = 100
# So many distinct rows do not share a divisor of their counts by chance.
_TELLING = 20
# A lone response lies on no grid if its least step is this share of its usual one, or less.
_UNEVEN = 0.1


def _steps(data: Data) -> Any:
    """(n, ·) whole numbers that go up by one from each value to the next.

    One response says too little, so the covariates then count too.
    """
    if sparse.issparse(data.y):
        return data.y.astype(np.int64)
    columns = [*data.y.T, *(data.columns.values() if len(data.responses) == 1 else ())]
    return np.column_stack([np.unique(each, return_inverse=True)[1] for each in columns])


def _are_copies(data: Data, keys: Array, sizes: Array, units: Array) -> bool:
    """For the distinct rows' sorted keys and their counts. A step adds one of the ``units``."""
    if len(sizes) >= _TELLING and np.gcd.reduce(sizes) > 1:
        return True
    if len(units) == 1:  # Every value has a neighbour. But chance leaves some values single.
        steps = np.diff(np.unique(dense(data.y)))
        return bool(sizes.min() > 1 and steps.min() < _UNEVEN * np.median(steps))
    if len(units) <= _PAIRED:
        units = np.append(units, (units[:, None] - units)[np.triu_indices(len(units), 1)])

    def lack_near_miss(some: Array) -> Array:
        near = some[:_LOOKED_AT, None] + np.append(units, -units)
        return ~(keys[np.minimum(np.searchsorted(keys, near), len(keys) - 1)] == near).any(axis=1)

    lone = sizes[:_LOOKED_AT][lack_near_miss(keys)]
    if len(lone) >= _COPIED and np.mean(lone == 1) < _NEAR:
        return True
    return bool(lack_near_miss(keys[sizes > 1]).mean() > 1 - _NEAR)


def duplicates_warning(data: Data) -> str | None:
    """For complete rows, if more of them repeat another's responses than chance explains."""
    steps = _steps(data)
    units = np.random.default_rng(0).integers(2**63, size=steps.shape[1])
    keys, first, kind, sizes = np.unique(
        steps @ units, return_index=True, return_inverse=True, return_counts=True
    )
    copies = len(data) - len(keys)
    if copies < _SHARE * len(data) or np.count_nonzero(sizes > 1) < _COPIED:
        return None
    if not _are_copies(data, keys, sizes, units):
        return None
    copy = np.flatnonzero(first[kind] != np.arange(len(data)))[0]
    later, earlier = data.row[[copy, first[kind[copy]]]]
    if data.subsample:
        later, earlier = data.subsample.rows[[later, earlier]]
    return (
        f"{copies:,} of the {len(data):,} rows are duplicates: they repeat all the responses of an "
        f"earlier row, as row {later + 1:,} does those of row {earlier + 1:,}. Each counts as new "
        "evidence, so copies make clusters of their own and intervals are too narrow. If they come "
        "from a join or a repeated export, drop them and fit again."
    )
