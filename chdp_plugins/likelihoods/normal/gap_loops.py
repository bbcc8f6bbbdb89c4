"""Normal rows with missing cells.

Let Q = Σ⁻¹, r be a row's residuals with 0 in its missing cells M, and b = (Q r)_M. Those cells are
Normal(−Q_MM⁻¹ b, Q_MM⁻¹) given the rest, and the rest has the squared distance rᵀQ r − bᵀQ_MM⁻¹ b
and the determinant |Σ| |Q_MM|. So only a matrix of the size of M is factorised for each row.
"""

import math

import numpy as np

from chdp_core import Array
from chdp_core.numerics import compiled

_compiled = compiled(error_model="numpy")


@_compiled
def _condition(
    residual: Array, precision: Array, gaps: Array, root: Array, pull: Array
) -> tuple[float, float]:
    """Put the factor of Q_MM in ``root`` and root⁻¹ b in ``pull``. Returns |pull|², log |root|."""
    squares = log_root = 0.0
    for a in range(len(gaps)):
        value = 0.0
        for g in range(len(residual)):
            value += precision[gaps[a], g] * residual[g]
        for b in range(a + 1):
            entry = precision[gaps[a], gaps[b]]
            for k in range(b):
                entry -= root[a, k] * root[b, k]
            if b < a:
                root[a, b] = entry / root[b, b]
                value -= root[a, b] * pull[b]
            else:
                root[a, a] = math.sqrt(max(entry, 1e-15 * precision[gaps[a], gaps[a]]))
        pull[a] = value / root[a, a]
        squares += pull[a] ** 2
        log_root += math.log(root[a, a])
    return squares, log_root


@_compiled
def _residual(y: Array, x: Array, coef: Array, residual: Array) -> None:
    for g in range(len(y)):
        value = y[g]
        for a in range(len(x)):
            value -= x[a] * coef[a, g]
        residual[g] = 0.0 if math.isnan(y[g]) else value


@_compiled
def marginal_log_density(
    y: Array, design: Array, coef: Array, precision: Array, log_determinant: Array
) -> Array:
    """(n, J) the log density of each row's known cells. ``log_determinant`` is that of Σ."""
    rows, size = y.shape
    result, residual = np.empty((rows, len(coef))), np.empty(size)
    root, pull = np.empty((size, size)), np.empty(size)
    for i in range(rows):
        gaps = np.flatnonzero(np.isnan(y[i]))
        constant = (size - len(gaps)) * math.log(2 * math.pi)
        for j in range(len(coef)):
            _residual(y[i], design[i], coef[j], residual)
            distance = 0.0
            for g in range(size):
                for h in range(size):
                    distance += residual[g] * precision[j, g, h] * residual[h]
            explained, log_root = _condition(residual, precision[j], gaps, root, pull)
            result[i, j] = -(distance - explained + log_determinant[j] + constant) / 2 - log_root
    return result


@_compiled
def drawn_cells(
    y: Array, design: Array, z: Array, coef: Array, precision: Array, noise: Array
) -> Array:
    """The missing cells, row by row, from as many standard normal values."""
    size, done = y.shape[1], 0
    cells, residual = np.empty(len(noise)), np.empty(size)
    root, pull = np.empty((size, size)), np.empty(size)
    for i in range(len(y)):
        gaps, j = np.flatnonzero(np.isnan(y[i])), z[i]
        _residual(y[i], design[i], coef[j], residual)
        _condition(residual, precision[j], gaps, root, pull)
        for a in range(len(gaps) - 1, -1, -1):
            value = noise[done + a] - pull[a]
            for b in range(a + 1, len(gaps)):
                value -= root[b, a] * pull[b]
            pull[a] = cells[done + a] = value / root[a, a]
            for p in range(design.shape[1]):
                cells[done + a] += design[i, p] * coef[j, p, gaps[a]]
        done += len(gaps)
    return cells
