"""Coordinates in which near cells are alike, for starting chains and proposing splits."""

import numpy as np
from scipy import sparse

from chdp_core import Array, Data
from chdp_plugins.likelihoods.batches.alignment import offsets
from chdp_plugins.likelihoods.counts.loops.index import count_index

_COMPONENTS = 20
_POWER_STEPS = 3


def reduced_counts(data: Data, batch: Array | None = None) -> Array:
    """(n, r) principal components of log(1 + counts at the median depth), and the log depth."""
    y, depth = data.y, np.maximum(count_index(data).depth, 1)
    factor = (np.median(depth) / depth).astype(np.float32)
    if y.shape[1] <= _COMPONENTS:
        scores = np.log1p(y.toarray() * factor[:, None])
    else:
        values = np.repeat(factor, np.diff(y.indptr))
        np.log1p(np.multiply(values, y.data, out=values, casting="unsafe"), out=values)
        scores = _principal_scores(sparse.csr_array((values, y.indices, y.indptr), y.shape))
    points = np.column_stack([scores, np.log(depth)])
    return points if batch is None else points - offsets(points, batch)[batch]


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
