"""Coordinates in which near cells are alike, for starts, splits and metaclusters."""

from typing import Any

import numpy as np
from scipy import sparse

from chdp_core import Array, Data
from chdp_plugins.likelihoods.batches.alignment import offsets, recentred
from chdp_plugins.likelihoods.counts.loops.index import count_index
from chdp_plugins.likelihoods.counts.model.factors import estimate_factors

_COMPONENTS = 20
_POWER_STEPS = 3


def reduced_counts(data: Data, batch: Array | None = None) -> Array:
    """(n, r) principal components of log(1 + counts at the median depth), and the log depth."""
    depth = np.maximum(count_index(data).depth, 1)
    points = np.column_stack([_scores(data.y, depth), np.log(depth)])
    return points if batch is None else points - offsets(points, batch)[batch]


def corrected_counts(data: Data, batch: Array | None, z: Array) -> Array:
    """(n, r) the same components, less the batch effects that the clusters ``z`` reveal."""
    y, depth = data.y, np.maximum(count_index(data).depth, 1)
    if batch is None:
        return _scores(y, depth)
    factors = np.exp(estimate_factors(data, batch, z, depth), dtype=np.float32)
    values = y.data.astype(np.float32) / factors[np.repeat(batch, np.diff(y.indptr)), y.indices]
    y = sparse.csr_array((values, y.indices, y.indptr), y.shape)
    # Zeros stay zeros under any factor, so some of a batch's mark outlasts the division.
    return recentred(_scores(y, np.maximum(y.sum(axis=1), 1)), batch, z)


def _scores(y: Any, depth: Array) -> Array:
    factor = (np.median(depth) / depth).astype(np.float32)
    if y.shape[1] <= _COMPONENTS:
        return np.log1p(y.toarray() * factor[:, None])
    values = np.repeat(factor, np.diff(y.indptr))
    np.log1p(np.multiply(values, y.data, out=values, casting="unsafe"), out=values)
    return _principal_scores(sparse.csr_array((values, y.indices, y.indptr), y.shape))


def _principal_scores(matrix: sparse.csr_array) -> Array:
    """Subspace iteration from a fixed start. The matrix is centred implicitly, and stays sparse."""
    mean = matrix.mean(axis=0)

    def project(axes: Array) -> Array:
        return matrix @ axes.astype(np.float32) - mean @ axes

    axes = np.random.default_rng(0).standard_normal((matrix.shape[1], _COMPONENTS + 10))
    for _ in range(_POWER_STEPS):
        # The scores sum to zero, so the transpose needs no centring.
        axes = np.linalg.qr((matrix.T @ project(axes).astype(np.float32)).astype(float))[0]
    scores = project(axes)
    return scores @ np.linalg.eigh(scores.T @ scores)[1][:, : -_COMPONENTS - 1 : -1]
