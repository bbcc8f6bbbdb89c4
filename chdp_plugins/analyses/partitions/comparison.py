"""Comparing partitions, and the uncertainty in a sample of them."""

from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy.special import xlogy

from chdp_core import Array, ChdpError
from chdp_plugins.analyses.partitions import loops
from chdp_plugins.analyses.partitions.losses import compact, loss_table

_LARGEST_SIMILARITY = 200_000_000
_STRIP = 32  # Rows whose histories stay in the cache while the others pass.


def by_size(labels: Array) -> Array:
    """The same partition numbered from 0, largest cluster first; ties by first appearance."""
    codes, _ = pd.factorize(np.asarray(labels))
    return np.argsort(np.argsort(-np.bincount(codes), kind="stable"))[codes]


def _cross_sizes(first: Any, second: Any) -> tuple[Array, Array, Array]:
    """The cluster sizes of each, and the sizes of their overlaps, where both have labels."""
    a, b = (pd.factorize(pd.Series(labels))[0] for labels in (first, second))
    if len(a) != len(b):
        raise ChdpError(f"The two sets of labels differ in length: {len(a):,} and {len(b):,}.")
    known = (a >= 0) & (b >= 0)
    if not known.any():
        raise ChdpError("No row has a label in both sets.")
    a, b = a[known], b[known]
    overlaps = np.unique(a * (b.max() + 1) + b, return_counts=True)[1]
    return np.bincount(a), np.bincount(b), overlaps


def adjusted_rand_index(first: Any, second: Any) -> float:
    """1 for equal partitions, 0 on average by chance. Rows with a missing label are left out.

    Args:
        first: (n,) labels.
        second: (n,) labels of the same rows.
    """
    sizes = _cross_sizes(first, second)
    a, b, both = (int((size * (size - 1)).sum()) for size in sizes)
    if a == b == both:
        return 1.0
    rows = int(sizes[0].sum())
    chance = a * b / (rows * (rows - 1))
    return (both - chance) / ((a + b) / 2 - chance)


def variation_of_information(first: Any, second: Any, *, normalised: bool = False) -> float:
    """H(a) + H(b) − 2 I(a, b) in nats.

    Rows with a missing label are left out.

    Args:
        first: (n,) labels.
        second: (n,) labels of the same rows.
        normalised: divide by log n.
    """
    a, b, both = _cross_sizes(first, second)
    rows = int(a.sum())
    first_sum, second_sum, joint_sum = ((xlogy(size, size) / rows).sum() for size in (a, b, both))
    value = max(0.0, float(first_sum + second_sum - 2 * joint_sum))
    return value / float(np.log(rows)) if normalised and rows > 1 else value


def partition_distances(first: Array, second: Array, loss: str = "vi") -> Array:
    """(A, B) the loss between each of the partitions ``first`` and each of ``second``, (..., n)."""
    first, second = compact(first), compact(second)
    rows = first.shape[1]
    if second.shape[1] != rows:
        raise ChdpError(f"The partitions differ in length: {rows:,} and {second.shape[1]:,} rows.")
    values = loops.distances(first, second, np.ones(rows, np.int64), loss_table(loss, rows))
    return np.maximum(values, 0.0)


def expected_loss(partition: Array, draws: Array, loss: str = "vi") -> float:
    """The mean loss between ``partition`` (n,) and ``draws`` (..., n).

    Args:
        partition: (n,) labels.
        draws: (..., n) partitions.
        loss: "vi" or "binder".
    """
    return float(partition_distances(partition, draws, loss).mean())


def similarity_matrix(
    draws: Array, rows: Array | None = None, columns: Array | None = None
) -> Array:
    """The share of ``draws`` (..., n) in which two rows are together, for one block of pairs.

    ``rows`` defaults to all n, and ``columns`` to ``rows``.
    """
    draws = np.asarray(draws)
    rows = np.arange(draws.shape[-1]) if rows is None else np.asarray(rows)
    left = draws[..., rows]
    right = left if columns is None else draws[..., np.asarray(columns)]
    height, width = left.shape[-1], right.shape[-1]
    if height * width > _LARGEST_SIMILARITY:
        raise ChdpError(
            f"A similarity matrix of {height:,} × {width:,} is too large to hold. "
            "Ask for a block of it with rows and columns."
        )
    both = left if columns is None else np.concatenate([left, right], axis=-1)
    histories = np.ascontiguousarray(compact(both).T)
    first, second, together = histories[:height], histories[-width:], np.empty((height, width))
    for start in range(0, height, _STRIP):
        strip = slice(start, start + _STRIP)
        if columns is None:
            together[strip, start:] = loops.agreements(first[strip], second[start:])
            together[start:, strip] = together[strip, start:].T
        else:
            together[strip] = loops.agreements(first[strip], second)
    together /= histories.shape[1]
    return together


@attrs.frozen(eq=False)
class CredibleBall:
    """The smallest ball about a partition that holds a given share of the draws.

    Its bounds (Wade and Ghahramani 2018) are draws in the ball, each (n,), numbered from 0 by size.

    Attributes:
        radius: in the units of the loss.
        horizontal: the farthest from the centre.
        upper: the farthest of those with the fewest clusters.
        lower: the farthest of those with the most clusters.
    """

    radius: float
    horizontal: Array
    upper: Array
    lower: Array


def credible_ball(
    partition: Array, draws: Array, probability: float = 0.95, loss: str = "vi"
) -> CredibleBall:
    """The ball about ``partition`` (n,) that holds ``probability`` of the ``draws`` (..., n).

    Args:
        partition: (n,) labels.
        draws: (..., n) partitions.
        probability: the share of the draws that it holds.
        loss: "vi" or "binder".

    Returns:
        Its radius, and the farthest draws within it.
    """
    if not 0 < probability <= 1:
        raise ChdpError(f"probability must lie between 0 and 1, as 0.95 does; got {probability}.")
    draws = compact(draws)
    distance = partition_distances(partition, draws, loss)[0]
    radius = float(np.quantile(distance, probability, method="inverted_cdf"))
    inside = np.flatnonzero(distance <= radius + 1e-12)
    clusters = draws.max(axis=1)[inside]

    def farthest(among: Array) -> Array:
        return by_size(draws[among[distance[among].argmax()]])

    return CredibleBall(
        radius,
        farthest(inside),
        farthest(inside[clusters == clusters.min()]),
        farthest(inside[clusters == clusters.max()]),
    )
