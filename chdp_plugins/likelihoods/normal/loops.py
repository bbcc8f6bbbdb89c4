"""The normal family's loops. P counts predictors; a row of ``table`` is its P + G numbers.

**Missing cells.** Let Q = Σ⁻¹, r be a row's residuals with 0 in its missing cells M, and b = (Q
r)_M. Those cells are Normal(−Q_MM⁻¹ b, Q_MM⁻¹) given the rest, and the rest has the squared
distance rᵀQ r − bᵀQ_MM⁻¹ b and the determinant |Σ| |Q_MM|. So only a matrix of the size of M is
factorised for each row.
"""

import math

import numpy as np

from chdp_core import Array
from chdp_core.numerics import compiled

_compiled = compiled(error_model="numpy")
_BLOCK = 128


@_compiled
def cholesky(matrix: Array) -> Array:
    """The lower factor, from the lower triangle. Pivots lost to rounding are kept positive."""
    size = len(matrix)
    root = np.zeros((size, size))
    for i in range(size):
        for j in range(i + 1):
            entry = matrix[i, j]
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            root[i, j] = (
                math.sqrt(max(entry, 1e-15 * matrix[i, i])) if i == j else entry / root[j, j]
            )
    return root


@_compiled
def solve_lower(root: Array, right: Array) -> Array:
    """root⁻¹ right."""
    result = right.copy()
    for i in range(len(root)):
        for k in range(i):
            for column in range(right.shape[1]):
                result[i, column] -= root[i, k] * result[k, column]
        for column in range(right.shape[1]):
            result[i, column] /= root[i, i]
    return result


@_compiled
def posterior_roots(table: Array, z: Array, size: int, prior: Array) -> tuple[Array, Array, Array]:
    """Each component's prior + Σ row rowᵀ (lower triangle), its factor, and its number of rows."""
    width = table.shape[1]
    sums, counts = np.zeros((size, width, width)), np.zeros(size)
    roots, prior_root = np.empty_like(sums), cholesky(prior)
    for i in range(len(z)):
        j = z[i]
        counts[j] += 1
        for a in range(width):
            value = table[i, a]
            for b in range(a + 1):
                sums[j, a, b] += value * table[i, b]
    for j in range(size):
        for a in range(width):
            for b in range(width):
                sums[j, a, b] += prior[a, b]
        root = cholesky(sums[j]) if counts[j] else prior_root
        for a in range(width):
            for b in range(width):
                roots[j, a, b] = root[a, b]
    return sums, roots, counts


@_compiled
def draw_from_roots(roots: Array, chi_squares: Array, noise: Array) -> tuple[Array, Array]:
    """(J, P, G) whitened coefficients and (J, G, G) covariances from factors [[A, 0], [B, C]].

    With Bartlett's lower T: S = T⁻¹Cᵀ, Σ = SᵀS and the coefficients are A⁻ᵀ(Bᵀ + Z S).
    ``chi_squares`` (J, G) are T's squared diagonal; ``noise`` (J, P + G, G) holds Z and the rest.
    """
    size, width, responses = noise.shape
    p = width - responses
    coef, cov = np.empty((size, p, responses)), np.zeros((size, responses, responses))
    for j in range(size):
        bartlett = noise[j, p:].copy()
        for g in range(responses):
            bartlett[g, g] = math.sqrt(chi_squares[j, g])
        factor = solve_lower(bartlett, roots[j, p:, p:].T.copy())
        for k in range(responses):
            for g in range(responses):
                for h in range(responses):
                    cov[j, g, h] += factor[k, g] * factor[k, h]
        for a in range(p - 1, -1, -1):
            for g in range(responses):
                entry = roots[j, p + g, a]
                for k in range(responses):
                    entry += noise[j, a, k] * factor[k, g]
                for b in range(a + 1, p):
                    entry -= roots[j, b, a] * coef[j, b, g]
                coef[j, a, g] = entry / roots[j, a, a]
    return coef, cov


@_compiled
def normal_log_density(table: Array, coef: Array, cov: Array) -> Array:
    """(n, J) log Normal(y | coefᵀx, cov), for rows (x, y)."""
    size, p, responses = coef.shape
    # Row (j, g) of ``maps`` takes (x, y) to component j's g-th standardised residual.
    maps = np.empty((size * responses, p + responses))
    constant = np.full(size, -0.5 * responses * math.log(2 * math.pi))
    for j in range(size):
        root, residual = cholesky(cov[j]), np.zeros((responses, p + responses))
        for g in range(responses):
            constant[j] -= math.log(root[g, g])
            residual[g, p + g] = 1.0
            for a in range(p):
                residual[g, a] = -coef[j, a, g]
        solved = solve_lower(root, residual)
        for g in range(responses):
            for a in range(p + responses):
                maps[j * responses + g, a] = solved[g, a]
    result, squares = np.empty((len(table), size)), np.empty(_BLOCK)
    for first in range(0, len(table), _BLOCK):
        standard = np.dot(maps, table[first : first + _BLOCK].T)
        count = standard.shape[1]
        for j in range(size):
            squares[:] = 0.0
            for g in range(j * responses, (j + 1) * responses):
                for i in range(count):
                    squares[i] += standard[g, i] ** 2
            for i in range(count):
                result[first + i, j] = constant[j] - 0.5 * squares[i]
    return result


# Rows with missing cells.


@_compiled
def _condition(
    residual: Array, precision: Array, missing: Array, root: Array, pull: Array
) -> tuple[float, float]:
    """Put the factor of Q_MM in ``root`` and root⁻¹ b in ``pull``. Returns |pull|², log |root|."""
    squares = log_root = 0.0
    for a in range(len(missing)):
        value = 0.0
        for g in range(len(residual)):
            value += precision[missing[a], g] * residual[g]
        for b in range(a + 1):
            entry = precision[missing[a], missing[b]]
            for k in range(b):
                entry -= root[a, k] * root[b, k]
            if b < a:
                root[a, b] = entry / root[b, b]
                value -= root[a, b] * pull[b]
            else:
                root[a, a] = math.sqrt(max(entry, 1e-15 * precision[missing[a], missing[a]]))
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
        missing = np.flatnonzero(np.isnan(y[i]))
        constant = (size - len(missing)) * math.log(2 * math.pi)
        for j in range(len(coef)):
            _residual(y[i], design[i], coef[j], residual)
            distance = 0.0
            for g in range(size):
                for h in range(size):
                    distance += residual[g] * precision[j, g, h] * residual[h]
            explained, log_root = _condition(residual, precision[j], missing, root, pull)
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
        missing, j = np.flatnonzero(np.isnan(y[i])), z[i]
        _residual(y[i], design[i], coef[j], residual)
        _condition(residual, precision[j], missing, root, pull)
        for a in range(len(missing) - 1, -1, -1):
            value = noise[done + a] - pull[a]
            for b in range(a + 1, len(missing)):
                value -= root[b, a] * pull[b]
            pull[a] = cells[done + a] = value / root[a, a]
            for p in range(design.shape[1]):
                cells[done + a] += design[i, p] * coef[j, p, missing[a]]
        done += len(missing)
    return cells
