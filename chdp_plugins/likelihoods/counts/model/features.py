"""Coordinates in which near cells are alike, for starts, splits and metaclusters.

Thousands of genes that do not differ would drown the principal components. So those are taken of
the most variable genes or, once there are clusters, of the genes that differ between them.
"""

import numpy as np
from scipy import sparse, special

from chdp_core import Array, Data
from chdp_plugins.likelihoods.batches.prior import offsets, recentred
from chdp_plugins.likelihoods.counts.loops.index import count_index
from chdp_plugins.likelihoods.counts.model.density import estimate_factors
from chdp_plugins.principal_axes import principal_axes

_COMPONENTS = 20
_POWER_STEPS = 3
_VARIABLE_GENES = 1000
_FALSE_DISCOVERIES = 0.05
# The genes are judged on about so many cells at most, and beside those of a like mean.
_CELLS, _MEAN_BINS = 20_000, 20


def reduced_counts(data: Data, batch: Array | None = None) -> Array:
    """(n, r) principal components of log(1 + counts at the median depth), and the log depth."""
    depth = np.maximum(count_index(data).depth, 1)
    points = _reduced(data.y, depth, None)
    return points if batch is None else points - offsets(points, batch)[batch]


def corrected_counts(data: Data, batch: Array | None, z: Array) -> Array:
    """(n, r) the same, less the batch effects that the clusters ``z`` reveal."""
    y, depth = data.y, np.maximum(count_index(data).depth, 1)
    if batch is not None:
        factors = np.exp(estimate_factors(data, batch, z, depth), dtype=np.float32)
        own = factors[np.repeat(batch, np.diff(y.indptr)), y.indices]
        y = sparse.csr_array((y.data.astype(np.float32) / own, y.indices, y.indptr), y.shape)
        depth = np.maximum(y.sum(axis=1), 1)
    points = _reduced(y, depth, z)
    # Zeros stay zeros under any factor, so some of a batch's mark outlasts the division.
    return points if batch is None else recentred(points, batch, z)


def _reduced(y: sparse.csr_array, depth: Array, z: Array | None) -> Array:
    logs = _logs(y, depth)
    if logs.shape[1] <= _COMPONENTS:
        return np.column_stack([logs.toarray(), np.log(depth)])
    some = slice(None, None, len(depth) // _CELLS + 1)
    weights = np.zeros(0) if z is None else _differing(logs[some], z[some])
    if np.count_nonzero(weights) < _COMPONENTS:
        weights = _variable(logs[some])
    return np.column_stack([_principal_scores(logs, weights), np.log(depth)])


def _logs(y: sparse.csr_array, depth: Array) -> sparse.csr_array:
    values = np.repeat((np.median(depth) / depth).astype(np.float32), np.diff(y.indptr))
    np.log1p(np.multiply(values, y.data, out=values, casting="unsafe"), out=values)
    return sparse.csr_array((values, y.indices, y.indptr), y.shape)


def _moments(logs: sparse.csr_array) -> tuple[Array, Array]:
    """(G,) each gene's mean and variance."""
    mean = logs.mean(axis=0, dtype=float)
    return mean, np.maximum(logs.power(2).mean(axis=0, dtype=float) - mean**2, 1e-12)


def _variable(logs: sparse.csr_array) -> Array:
    """(G,) 1 for the genes whose variance is largest for their mean, and 0 for the rest."""
    if logs.shape[1] <= _VARIABLE_GENES:
        return np.ones(logs.shape[1])
    mean, variance = _moments(logs)
    excess = np.log(variance / np.maximum(mean, 1e-12))
    for alike in np.array_split(np.argsort(mean), _MEAN_BINS):
        excess[alike] -= np.median(excess[alike])
    weights = np.zeros(len(mean))
    weights[np.argsort(np.where(mean > 0, -excess, np.inf))[:_VARIABLE_GENES]] = 1.0
    return weights


def _differing(logs: sparse.csr_array, z: Array) -> Array:
    """(G,) a scale for the genes that an F test finds to differ by cluster, and 0 for the rest."""
    members = z[:, None] == np.unique(z)
    (cells, clusters), sizes = members.shape, members.sum(axis=0)
    if not 1 < clusters < cells:
        return np.zeros(logs.shape[1])
    mean, variance = _moments(logs)
    between = np.square(logs.T @ (members / sizes) - mean[:, None]) @ sizes / cells
    within = np.clip(1 - between / variance, 0, 1)
    p = special.betainc((cells - clusters) / 2, (clusters - 1) / 2, within)
    # This is the procedure of Benjamini and Hochberg (1995).
    ranked = np.sort(p)
    passing = ranked[ranked <= _FALSE_DISCOVERIES * np.arange(1, len(p) + 1) / len(p)]
    if not (differs := p <= passing.max(initial=-1)).any():
        return np.zeros(len(p))
    # The typical variance is added, so that a gene seen in a few cells is not blown up.
    return differs / np.sqrt(variance + np.median(variance[differs]))


def _principal_scores(matrix: sparse.csr_array, weights: Array) -> Array:
    """Subspace iteration from a fixed start. Centring and the columns' weights are implicit."""
    mean, weights = matrix.mean(axis=0), weights[:, None]

    def project(axes: Array) -> Array:
        return matrix @ (weights * axes).astype(np.float32) - mean @ (weights * axes)

    axes = np.random.default_rng(0).standard_normal((matrix.shape[1], _COMPONENTS + 10))
    for _ in range(_POWER_STEPS):
        # The scores sum to zero, so the transpose needs no centring.
        axes = np.linalg.qr(weights * (matrix.T @ project(axes).astype(np.float32)))[0]
    scores = project(axes)
    return scores @ principal_axes(scores, _COMPONENTS)
