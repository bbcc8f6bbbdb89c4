"""Compiled passes over rows × components."""

import math

import numpy as np

from chdp_core.data import Array
from chdp_core.numerics import compiled, fast_exp

_compiled = compiled(error_model="numpy")
# Rows are worked in blocks, so that exp runs over one long, cached chunk of memory.
_BLOCK = 256


@_compiled
def _exp_in_place(values: Array) -> None:
    flat = values.reshape(-1)
    for index in range(len(flat)):
        flat[index] = fast_exp(flat[index])


@_compiled
def weigh_rows(
    log_q: Array, group: Array, log_kernel: Array, log_likelihood: Array, uniform: Array
) -> tuple[Array, Array]:
    """log Σ_j q K f for each row, and a j drawn in proportion with each of the ``uniform`` values.

    An empty ``log_likelihood`` means f = 1. A NaN term counts as zero.
    """
    rows, size = log_kernel.shape
    log_total, chosen = np.empty(rows), np.zeros(len(uniform), dtype=np.int64)
    terms = np.empty((min(rows, _BLOCK), size))
    for first in range(0, rows, _BLOCK):
        last = min(first + _BLOCK, rows)
        for i in range(first, last):
            top, d = -1e308, group[i]
            for j in range(size):
                term = log_q[d, j] + log_kernel[i, j]
                if len(log_likelihood):
                    term += log_likelihood[i, j]
                term = term if term > -np.inf else -np.inf
                terms[i - first, j] = term
                top = term if term > top else top
            for j in range(size):
                terms[i - first, j] -= top
            log_total[i] = top
        _exp_in_place(terms[: last - first])
        for i in range(first, last):
            total = 0.0
            for j in range(size):
                total += terms[i - first, j]
                terms[i - first, j] = total
            log_total[i] += math.log(total)
            if len(uniform):
                below = 0
                for j in range(size - 1):
                    below += terms[i - first, j] <= uniform[i] * total
                chosen[i] = below
    return log_total, chosen


@_compiled
def sum_exposure(log_kernel: Array, log_xi: Array, group: Array, groups: int) -> Array:
    """(D, J) log S_jd, where S_jd = Σ ξ_i K_ij over the rows of group d."""
    rows, size = log_kernel.shape
    top, total = np.full((groups, size), -1e308), np.zeros((groups, size))
    for i in range(rows):
        d = group[i]
        for j in range(size):
            term = log_xi[i] + log_kernel[i, j]
            top[d, j] = term if term > top[d, j] else top[d, j]
    terms = np.empty((min(rows, _BLOCK), size))
    for first in range(0, rows, _BLOCK):
        last = min(first + _BLOCK, rows)
        for i in range(first, last):
            d = group[i]
            for j in range(size):
                terms[i - first, j] = log_xi[i] + log_kernel[i, j] - top[d, j]
        _exp_in_place(terms[: last - first])
        for i in range(first, last):
            d = group[i]
            for j in range(size):
                total[d, j] += terms[i - first, j]
    for d in range(groups):
        for j in range(size):
            top[d, j] += math.log(total[d, j])
    return top


@_compiled
def sum_own(values: Array, z: Array, group: Array, groups: int) -> Array:
    """(D, J) sums of ``values[i, z_i]`` over the rows of each group and component."""
    total = np.zeros((groups, values.shape[1]))
    for i in range(len(z)):
        total[group[i], z[i]] += values[i, z[i]]
    return total


@_compiled
def take_side(
    i: int, log_odds: float, side: Array, group: Array, urns: Array, uniform: Array
) -> float:
    """Send row i to side 0 or 1, with odds exp(log_odds) × the ratio of its group's ``urns``.

    The chosen urn grows by one. With no ``uniform`` values, ``side[i]`` is scored as it stands.
    Returns the log probability of the side.
    """
    d = group[i]
    odds = math.exp(min(max(log_odds, -30.0), 30.0)) * urns[d, 1] / urns[d, 0]
    if len(uniform):
        side[i] = uniform[i] * (1 + odds) < odds
    urns[d, side[i]] += 1
    return math.log((odds if side[i] else 1.0) / (1 + odds))
