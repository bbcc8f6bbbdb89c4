"""The normal family's loops. P counts predictors; a row of ``table`` is its P + G numbers.

**With θ integrated out,** a predictive density lacks the constant −(G/2) log π, and ``dof`` is ω₀
plus the rows counted.

**Missing cells.** Let Q = Σ⁻¹, r be a row's residuals with 0 in its missing cells M, and b = (Q
r)_M. Those cells are Normal(−Q_MM⁻¹ b, Q_MM⁻¹) given the rest, and the rest has the squared
distance rᵀQ r − bᵀQ_MM⁻¹ b and the determinant |Σ| |Q_MM|. So only a matrix of the size of M is
factorised for each row.
"""

import math

import numpy as np

from chdp_core import Array
from chdp_core.moves import take_side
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
    roots = np.empty_like(sums)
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
        root = cholesky(sums[j])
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


@_compiled
def precision_sums(coef: Array, cov: Array) -> tuple[Array, Array]:
    """Σ_j Σ_j⁻¹ (G, G), and for each row l of the coefficients, Σ_j l_j Σ_j⁻¹ l_jᵀ (P,)."""
    size, predictors, responses = coef.shape
    precision, squares = np.zeros((responses, responses)), np.zeros(predictors)
    for j in range(size):
        inverse = solve_lower(cholesky(cov[j]), np.eye(responses))
        for k in range(responses):
            for g in range(k + 1):
                for h in range(k + 1):
                    precision[g, h] += inverse[k, g] * inverse[k, h]
            for a in range(predictors):
                standard = 0.0
                for g in range(k + 1):
                    standard += inverse[k, g] * coef[j, a, g]
                squares[a] += standard**2
    return precision, squares


@_compiled
def log_root_sums(matrices: Array, common: Array) -> Array:
    """(K,) half the log determinant of each matrix plus a common one."""
    logs = np.zeros(len(matrices))
    for j in range(len(matrices)):
        root = cholesky(matrices[j] + common)
        for g in range(len(root)):
            logs[j] += math.log(root[g, g])
    return logs


# Allocating rows one at a time, with θ integrated out.


@_compiled
def student_constant(root: Array, dof: float, responses: int) -> float:
    """The part of a log predictive density that does not depend on the row."""
    total = math.lgamma((dof + 1) / 2) - math.lgamma((dof + 1 - responses) / 2)
    for a in range(len(root) - responses, len(root)):
        total -= math.log(root[a, a])
    return total


@compiled(error_model="numpy", inline="always")
def student_kernel(
    roots: Array, j: int, table: Array, i: int, dof: float, g: int, sign: float, work: Array
) -> float:
    """The rest of row i's log predictive density under factor j, for G = ``g`` responses.

    ``sign`` is 1, or −1 if the factor counts the row itself; ``dof`` never counts it.
    """
    leverage, distance = 1.0, 0.0
    for a in range(len(work)):
        entry = table[i, a]
        for b in range(a):
            entry -= roots[j, a, b] * work[b]
        work[a] = entry / roots[j, a, a]
        if a < len(work) - g:
            leverage += sign * work[a] ** 2
        else:
            distance += sign * work[a] ** 2
    leverage = max(leverage, 1e-300)
    power = (dof + 1) / 2 if sign > 0 else dof / 2
    growth = max(1 + distance / leverage, 1e-300)
    return -sign * (g / 2 * math.log(leverage) + power * math.log(growth))


@_compiled
def _count_row(sums: Array, root: Array, row: Array, sign: float) -> None:
    for a in range(len(row)):
        for b in range(a + 1):
            sums[a, b] += sign * row[a] * row[b]
    factor = cholesky(sums)
    for a in range(len(row)):
        for b in range(a + 1):
            root[a, b] = factor[a, b]


@_compiled
def reallocate(
    z: Array,
    turns: tuple[Array, Array, Array, Array],
    weights: tuple[Array, Array],
    table: Array,
    posterior: tuple[Array, Array, Array],
    prior: tuple[Array, float, int],
) -> None:
    """Redraw ``z`` at some rows in turn, keeping the counts and ``posterior`` up to date in place.

    Args:
        turns: each turn's row, group, (J,) log K − log(1 + S), and uniform number.
        weights: the counts N and the Gamma shapes, each (D, J).
        posterior: what ``posterior_roots`` returns.
        prior: its factor as (1, P + G, P + G), ω₀ and G.
    """
    (rows, group, pull, uniform), (urns, shape) = turns, weights
    (sums, roots, counts), (prior_root, dof, g) = posterior, prior
    size, work = len(counts), np.empty(table.shape[1])
    score, joining, staying = np.empty(size), np.empty(size), np.empty(size)
    for j in range(size):
        joining[j] = student_constant(roots[j], dof + counts[j], g)
        staying[j] = student_constant(roots[j], dof + max(counts[j] - 1, 0), g)
    founding = student_constant(prior_root[0], dof, g)
    for turn, i in enumerate(rows):
        d, old, top, total = group[turn], z[i], -np.inf, 0.0
        urns[d, old] -= 1
        alone = founding + student_kernel(prior_root, 0, table, i, dof, g, 1.0, work)
        for j in range(size):
            others, score[j] = counts[j] - (j == old), alone
            if others:
                sign, constant = (-1.0, staying[j]) if j == old else (1.0, joining[j])
                score[j] = constant + student_kernel(
                    roots, j, table, i, dof + others, g, sign, work
                )
            score[j] += pull[turn, j]
            top = max(top, score[j])
        for j in range(size):
            total += (urns[d, j] + shape[d, j]) * math.exp(score[j] - top)
            score[j] = total
        new = 0
        while new < size - 1 and score[new] <= uniform[turn] * total:
            new += 1
        z[i] = new
        urns[d, new] += 1
        if new != old:
            for j, sign in ((old, -1.0), (new, 1.0)):
                counts[j] += sign
                _count_row(sums[j], roots[j], table[i], sign)
                joining[j] = student_constant(roots[j], dof + counts[j], g)
                staying[j] = student_constant(roots[j], dof + max(counts[j] - 1, 0), g)


@_compiled
def _absorb(root: Array, table: Array, i: int, work: Array) -> None:
    """Turn the factor of M into that of M + row rowᵀ."""
    for a in range(len(work)):
        work[a] = table[i, a]
    for a in range(len(work)):
        length = math.sqrt(root[a, a] ** 2 + work[a] ** 2)
        cosine, sine = root[a, a] / length, work[a] / length
        for b in range(a, len(work)):
            entry = root[b, a]
            root[b, a], work[b] = cosine * entry + sine * work[b], cosine * work[b] - sine * entry


@_compiled
def split_in_turn(
    turns: tuple[Array, Array, Array, Array, Array], table: Array, roots: Array, dof: float, g: int
) -> float:
    """``allocate_in_turn``, with each row's odds also those of the rows that came before it.

    ``table`` starts with the two anchors, which ``turns`` does not cover. ``roots`` holds two
    copies of the prior's factor, and is changed.
    """
    side, log_odds, group, urns, uniform = turns
    total, work, dofs, constants = 0.0, np.empty(table.shape[1]), np.full(2, dof), np.empty(2)
    for i in range(len(table)):
        chosen = i
        if i >= 2:
            odds = log_odds[i - 2] + constants[1] - constants[0]
            odds += student_kernel(roots, 1, table, i, dofs[1], g, 1.0, work)
            odds -= student_kernel(roots, 0, table, i, dofs[0], g, 1.0, work)
            total += take_side(i - 2, odds, side, group, urns, uniform)
            chosen = side[i - 2]
        _absorb(roots[chosen], table, i, work)
        dofs[chosen] += 1
        constants[chosen] = student_constant(roots[chosen], dofs[chosen], g)
    return total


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
