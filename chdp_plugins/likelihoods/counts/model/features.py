"""Coordinates in which near cells are alike, for starts, splits and metaclusters."""

from typing import Any

import numpy as np
from scipy import sparse

from chdp_core import Array, Data
from chdp_plugins.likelihoods.batches.prior import offsets, recentred
from chdp_plugins.likelihoods.counts.loops.index import count_index
from chdp_plugins.likelihoods.counts.model.density import estimate_factors
from chdp_plugins.principal_axes import principal_axes

_COMPONENTS = 20
_POWER_STEPS = 3


def reduced_counts(data: Data, batch: Array | None = None) -> Array:
    """(n, r) principal components of log(1 + counts at the median depth), and the log depth."""
    depth = np.maximum(count_index(data).depth, 1)
    points = _reduced(data.y, depth)
    return points if batch is None else points - offsets(points, batch)[batch]


def corrected_counts(data: Data, batch: Array | None, z: Array) -> Array:
    """(n, r) the same, less the batch effects that the clusters ``z`` reveal."""
    y, depth = data.y, np.maximum(count_index(data).depth, 1)
    if batch is not None:
        factors = np.exp(estimate_factors(data, batch, z, depth), dtype=np.float32)
        own = factors[np.repeat(batch, np.diff(y.indptr)), y.indices]
        y = sparse.csr_array((y.data.astype(np.float32) / own, y.indices, y.indptr), y.shape)
        depth = np.maximum(y.sum(axis=1), 1)
    points = _reduced(y, depth)
    # Zeros stay zeros under any factor, so some of a batch's mark outlasts the division.
    return points if batch is None else recentred(points, batch, z)


def _reduced(y: Any, depth: Array) -> Array:
    return np.column_stack([_scores(_logs(y, depth)), np.log(depth)])


def _logs(y: Any, depth: Array) -> sparse.csr_array:
    values = np.repeat((np.median(depth) / depth).astype(np.float32), np.diff(y.indptr))
    np.log1p(np.multiply(values, y.data, out=values, casting="unsafe"), out=values)
    return sparse.csr_array((values, y.indices, y.indptr), y.shape)


def _scores(logs: sparse.csr_array) -> Array:
    few = logs.shape[1] <= _COMPONENTS
    return logs.toarray().astype(float) if few else _principal_scores(logs)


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
    return scores @ principal_axes(scores, _COMPONENTS)
