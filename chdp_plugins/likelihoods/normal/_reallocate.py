"""The compiled loop of ``NormalReallocate``."""

import math

import numpy as np
from numba import njit

from chdp_core import Array
from chdp_plugins.likelihoods.normal._compiled import cholesky

_compiled = njit(cache=True, error_model="numpy")


@_compiled
def log_student(root: Array, row: Array, dof: float, responses: int) -> float:
    """The log predictive density of a whitened row, but for −(G/2) log π, from a factor."""
    p, solved = len(row) - responses, np.empty(len(row))
    leverage, distance, determinant = 1.0, 0.0, 0.0
    for a in range(len(row)):
        entry = row[a]
        for b in range(a):
            entry -= root[a, b] * solved[b]
        solved[a] = entry / root[a, a]
        if a < p:
            leverage += solved[a] ** 2
        else:
            distance += solved[a] ** 2
            determinant += math.log(root[a, a])
    return (
        math.lgamma((dof + 1) / 2)
        - math.lgamma((dof + 1 - responses) / 2)
        - determinant
        - responses / 2 * math.log(leverage)
        - (dof + 1) / 2 * math.log1p(distance / leverage)
    )


@_compiled
def _count_row(sums: Array, roots: Array, counts: Array, j: int, row: Array, sign: float) -> None:
    counts[j] += sign
    for a in range(len(row)):
        for b in range(a + 1):
            sums[j, a, b] += sign * row[a] * row[b]
    root = cholesky(sums[j])
    for a in range(len(row)):
        for b in range(a + 1):
            roots[j, a, b] = root[a, b]


@_compiled
def reallocate(
    z: Array,
    rows: Array,
    group: Array,
    scores: Array,
    weights: tuple[Array, Array],
    table: Array,
    posterior: tuple[Array, Array, Array],
    dof: float,
    responses: int,
) -> None:
    """Redraw ``z`` at ``rows`` in turn, keeping the counts and ``posterior`` up to date in place.

    Args:
        scores: (len(rows), J) log K − log(1 + S) + Gumbel noise.
        weights: the counts N (D, J) and the Gamma shapes (J,).
        posterior: what ``posterior_roots`` returns.
    """
    (urns, shape), (sums, roots, counts) = weights, posterior
    for turn, i in enumerate(rows):
        d, best = group[i], -np.inf
        urns[d, z[i]] -= 1
        _count_row(sums, roots, counts, z[i], table[i], -1.0)
        for j in range(len(counts)):
            score = scores[turn, j] + math.log(urns[d, j] + shape[j])
            score += log_student(roots[j], table[i], dof + counts[j], responses)
            if score > best:
                best, z[i] = score, j
        urns[d, z[i]] += 1
        _count_row(sums, roots, counts, z[i], table[i], 1.0)
