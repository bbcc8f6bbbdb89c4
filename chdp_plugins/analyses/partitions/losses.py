"""Losses between two partitions of n rows, each given by its f.

The loss is Σ_k f(n_k) + Σ_j f(n_j) − 2 Σ_kj f(n_kj), over the cluster sizes of the two partitions
and the sizes of their overlaps.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import attrs
import numpy as np
import pandas as pd
from scipy.special import xlogy

from chdp_core import Array, ChdpError, hookimpl
from chdp_core.registry import installed
from chdp_plugins.analyses.partitions import loops


def variation_of_information(sizes: Array, rows: int) -> Array:
    """In nats."""
    return xlogy(sizes, sizes) / rows


def binder(sizes: Array, rows: int) -> Array:
    """The share of the n² ordered pairs on which two partitions disagree."""
    return np.square(sizes) / float(rows) ** 2


@hookimpl
def chdp_losses() -> dict[str, Callable[[Array, int], Array]]:
    return {"vi": variation_of_information, "binder": binder}


_MOST_CLUSTERS = 32_767
# Relative to the largest value of f: second differences above minus this are rounding.
_ROUNDING = 1e-12


def loss_table(loss: str, rows: int) -> Array:
    """The f of the loss of this name, for n rows. The loops look it up at the sizes 0, …, 2n."""
    sizes = np.arange(2.0 * rows + 1)
    f = np.array(installed().offer("chdp_losses", loss, "loss")(sizes, rows), dtype=float)
    if f.shape != sizes.shape or not np.isfinite(f).all() or f[0] != 0:
        raise ChdpError(f"The loss {loss!r} must give a finite number for each size, and 0 for 0.")
    if np.diff(f, 2).min() < -_ROUNDING * np.abs(f).max():
        raise ChdpError(f"The loss {loss!r} must be convex in the size, or it could be negative.")
    return f


def compact(partitions: Array) -> Array:
    """(S, n) int16 labels, numbered by first appearance in each of the partitions (..., n)."""
    partitions = np.asarray(partitions)
    if partitions.ndim == 0 or partitions.size == 0:
        raise ChdpError("Expected at least one partition of at least one row.")
    flat = partitions.reshape(-1, partitions.shape[-1])
    if flat.dtype.kind in "iu" and flat.min() >= 0 and flat.max() < _MOST_CLUSTERS:
        labels = flat.astype(np.int16, order="C")
        loops.renumber(labels)
        return labels
    labels = np.empty(flat.shape, np.int16)
    for index, partition in enumerate(flat):
        codes, names = pd.factorize(partition, use_na_sentinel=False)
        if len(names) > _MOST_CLUSTERS:
            raise ChdpError(f"A partition has {len(names):,} clusters; the limit is 32,767.")
        labels[index] = codes
    return labels


@attrs.frozen(eq=False, slots=False)
class Items:
    """S partitions of n rows, with the rows that share a label in every draw as one of m items.

    Nothing is lost if f″ does not rise with the size. The loss is then concave in how such rows
    are divided between two clusters, so a best partition keeps them together.

    Attributes:
        histories: (m, S) each item's labels.
        weight: (m,) its number of rows.
        item: (n,) each row's item.
        f: the ``loss_table``.
    """

    histories: Array
    weight: Array
    item: Array
    f: Array

    @classmethod
    def of(cls, draws: Array, loss: str) -> Self:
        """From ``compact`` draws (S, n)."""
        histories = np.ascontiguousarray(draws.T)
        seen: dict[bytes, int] = {}
        item = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in histories])
        del seen
        _, first, weight = np.unique(item, return_index=True, return_counts=True)
        return cls(histories[first], weight, item, loss_table(loss, len(item)))

    def __len__(self) -> int:
        return len(self.weight)

    @cached_property
    def draws(self) -> Array:
        """(S, m) the partitions of the items."""
        return np.ascontiguousarray(self.histories.T)

    def labels(self, rows: Array, labels: Array) -> Array:
        """(m,) the items' labels, given those of some rows; −1 where there is none."""
        result = np.full(len(self), -1, np.int16)
        result[self.item[rows]] = labels
        return result

    def expected(self, candidates: Array, among: Array | slice = slice(None)) -> Array:
        """(A,) the mean loss of ``candidates`` (A, m) over the draws, or over those ``among``."""
        return loops.distances(candidates, self.draws[among], self.weight, self.f).mean(axis=1)
