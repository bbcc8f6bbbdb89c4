"""Matching a draw's components, whose numbers mean nothing, to the clusters of a partition.

Clusters and components are paired so as to share most rows. A component that is left over is part
of the cluster that holds most of its rows. A cluster that is left over is absent from that draw.
"""

from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple, Self

import attrs
import numpy as np
import xarray as xr
from scipy.special import softmax

from chdp_core import Array
from chdp_core.draws import Draws

# A pair shares at least this much of the geometric mean of its two sizes.
_LEAST_OVERLAP = 0.3


class Match(NamedTuple):
    """Of J components to K clusters.

    Attributes:
        owner: (J,) the cluster that each component is part of; −1 if it is empty.
        chief: (K,) the component that stands for each cluster. For one that is absent, it is the
            component that took most of its rows.
    """

    owner: Array
    chief: Array

    def summed(self, logs: Array) -> Array:
        """(n, K) from (n, J): log Σ exp over each cluster's components."""
        result = np.full((len(logs), len(self.chief)), -np.inf)
        for j in np.flatnonzero(self.owner >= 0):
            np.logaddexp(result[:, self.owner[j]], logs[:, j], out=result[:, self.owner[j]])
        return result


def cross_table(first: Array, second: Array, shape: tuple[int, int]) -> Array:
    """The number of rows that have each pair of labels."""
    cells = first.astype(np.int64) * shape[1] + second
    return np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)


def match(drawn: Array, partition: Array, components: int | None = None) -> Match:
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    shape = components or int(drawn.max()) + 1, int(partition.max()) + 1
    shared = cross_table(drawn, partition, shape)
    sizes = shared.sum(axis=1)
    overlap = shared / np.sqrt(np.maximum(np.outer(sizes, shared.sum(axis=0)), 1))
    overlap[overlap < _LEAST_OVERLAP] = 0
    owner, chief = np.where(sizes > 0, shared.argmax(axis=1), -1), shared.argmax(axis=0)
    j, k = linear_sum_assignment(overlap, maximize=True)
    paired = overlap[j, k] > 0
    owner[j[paired]], chief[k[paired]] = k[paired], j[paired]
    return Match(owner, chief)


def memberships(allocations: Iterable[Array], partition: Array) -> Array:
    """(n, K) the share of the draws in which each row's component is part of each cluster."""
    placed = (match(drawn, partition).owner[drawn] for drawn in allocations)
    return frequencies(placed, (len(partition), partition.max() + 1))


def frequencies(placed: Iterable[Array], shape: tuple[int, int]) -> Array:
    """(n, K) how often each row is in each cluster, from each draw's (n,) clusters."""
    counts, rows = np.zeros(shape), np.arange(shape[0])
    for clusters in placed:
        counts[rows, clusters] += 1
    return counts / counts.sum(axis=1, keepdims=True)


@attrs.frozen(eq=False)
class Matched:
    """The full posterior's draws, or the refit's, whose components are the clusters already."""

    draws: Draws
    partition: Array
    _known: dict[tuple[int, int], Match] = attrs.field(factory=dict)

    @property
    def clusters(self) -> int:
        return int(self.partition.max()) + 1

    @property
    def is_refit(self) -> bool:
        return "z" not in self.draws.dataset

    def thinned(self, limit: int | None) -> Self:
        return attrs.evolve(self, draws=self.draws.thinned(limit))

    def by_chain(self) -> list[Self]:
        chains = (attrs.evolve(self.draws, chains=each) for each in self.draws.chains[:, None])
        return [attrs.evolve(self, draws=draws) for draws in chains]

    def matches(self) -> list[Match]:
        """One for each draw, chain by chain."""
        draws = self.draws
        if self.is_refit:
            return [Match(np.arange(self.clusters), np.arange(self.clusters))] * len(draws)
        keys = list(product(draws.chains.tolist(), draws.draws.tolist()))
        if not all(key in self._known for key in keys):
            for key, values in zip(keys, draws.each(["z"]), strict=True):
                if key not in self._known:
                    self._known[key] = match(values["z"], self.partition, draws.model.components)
        return [self._known[key] for key in keys]

    def weights(self, log_weights: Iterable[Array]) -> Iterator[Array]:
        """(n, K) from each draw's (n, J). The empty components' weight is shared out."""
        for logs, each in zip(log_weights, self.matches(), strict=False):
            used = each.owner >= 0
            yield softmax(logs[:, used], axis=1) @ np.eye(len(each.chief))[each.owner[used]]

    def probabilities(self, rows: Array | slice = slice(None)) -> Array:
        """(rows, K) the probability that each modelled row belongs to each cluster."""
        if self.is_refit:
            return self.draws.dataset["probability"].values[rows]
        return frequencies(self.placements(rows), (len(self.partition[rows]), self.clusters))

    def placements(self, rows: Array | slice = slice(None)) -> Iterator[Array]:
        """(rows,) the cluster that each draw of the full posterior puts each modelled row in."""
        for values, each in zip(self.draws.each(["z"]), self.matches(), strict=True):
            yield each.owner[values["z"][rows]]

    def parameter(self, key: str) -> xr.DataArray:
        """One variable, with "cluster" for its dimension "component"."""
        draws, stored = self.draws, self.draws.dataset[key]
        axis, dims = stored.dims.index("component") - 2, list(stored.dims)
        values = [
            drawn[key].take(each.chief, axis)
            for drawn, each in zip(draws.each([key]), self.matches(), strict=True)
        ]
        coords = {dim: stored[dim].values for dim in dims if dim != "component"}
        coords |= {"chain": coords["chain"][draws.chains], "draw": coords["draw"][draws.draws]}
        coords["cluster"], dims[axis + 2] = np.arange(1, self.clusters + 1), "cluster"
        return xr.DataArray(np.reshape(values, (*draws.shape, *values[0].shape)), coords, dims, key)
