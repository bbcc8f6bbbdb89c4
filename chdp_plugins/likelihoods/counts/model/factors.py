"""The factor γ_bg by which a cell's batch multiplies the mean of each gene."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from chdp_core import Array, Data
from chdp_plugins.likelihoods.counts.loops.cells import weighted_totals
from chdp_plugins.likelihoods.counts.loops.index import count_index
from chdp_plugins.likelihoods.counts.loops.tally import Cells

# Added to a gene's observed and expected totals in a batch, so that a few counts move it little.
_PSEUDOCOUNT = 3.0


class Factors(NamedTuple):
    """(n,) each cell's batch, and (·, G) log γ. Without batches, None and a row of zeros."""

    batch: Array | None
    logs: Array

    @classmethod
    def none(cls, genes: int) -> "Factors":
        return cls(None, np.zeros((1, genes)))

    def of(self, rows: Any) -> Array:
        """(rows, G) log γ; without batches, (1, G)."""
        return self.logs if self.batch is None else self.logs[self.batch[rows]]

    def at(self, genes: Array) -> "Factors":
        """For some genes, in single precision."""
        return Factors(self.batch, self.logs[:, genes].astype(np.float32))

    def split(self, rows: Array) -> Iterator[tuple[Any, Array]]:
        """For each batch among the rows: its places in ``rows``, and its (G,) log γ."""
        if self.batch is None:
            yield slice(None), self.logs[0]
            return
        own = self.batch[rows]
        for batch in np.flatnonzero(np.bincount(own)):
            yield np.flatnonzero(own == batch), self.logs[batch]

    def cells(self, rows: Array, capture: Array) -> Cells:
        """The rows as the tally takes them, given (n,) β."""
        places, logs = zip(*self.split(rows), strict=True)
        parts = [rows[each] for each in places]
        ordered, starts = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
        return Cells(ordered, np.log(capture[ordered]), starts, np.exp(np.clip(logs, -80, 80)))

    def log_gain(self, data: Data, rows: Array) -> Array:
        """(rows,) Σ_g y log γ."""
        gain = np.zeros(len(rows))
        for places, logs in () if self.batch is None else self.split(rows):
            gain[places] = weighted_totals(count_index(data), rows[places], logs)
        return gain


def totals_by(y: Any, labels: Array, count: int) -> Array:
    """(count, G) the sums of the rows of ``y`` that have each label."""
    member = sparse.csr_array(
        (np.ones(len(labels)), (labels, np.arange(len(labels)))), (count, len(labels))
    )
    return (member @ y).toarray()


def estimate_factors(data: Data, batch: Array, z: Array, capture: Array) -> Array:
    """(B, G) log γ, of mean zero, from the Poisson model of the clusters ``z``, by rescaling."""
    batches, clusters = batch.max() + 1, z.max() + 1
    by_batch, by_cluster = totals_by(data.y, batch, batches), totals_by(data.y, z, clusters)
    exposed = np.bincount(z * batches + batch, capture, clusters * batches).reshape(clusters, -1)
    factors = np.ones(by_batch.shape)
    for _ in range(20):
        means = by_cluster / np.maximum(exposed @ factors, 1e-300)
        factors = (by_batch + _PSEUDOCOUNT) / (exposed.T @ means + _PSEUDOCOUNT)
    return np.log(factors) - np.log(factors).mean(axis=0)
