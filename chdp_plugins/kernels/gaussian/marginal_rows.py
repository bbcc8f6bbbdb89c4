"""The passes over rows that ``gaussian_marginal`` makes. Rows are sorted by group.

For one component, row i's likelihood is (A_i + w_i f_i) / (B_i + w_i), where w is the component's
curve times its other kernels, and A and B sum w f and w over the other components.
"""

import math
from typing import NamedTuple

import numpy as np

from chdp_core import Array
from chdp_core.numerics import compiled, fast_exp, fast_log
from chdp_plugins.kernels.gaussian.marginal_maps import Curve

NEVER = -1e200  # log 0, kept finite.
# A product of this many factors between 1 and 2 cannot overflow.
_STRETCH = 1000
# The old pivot counts this much, so that it stays where a component meets no other.
_OLD_PIVOT_WEIGHT = 0.01

_compiled = compiled(error_model="numpy")
_vectorised = compiled(error_model="numpy", fastmath={"contract", "reassoc", "nsz"})


class Rows(NamedTuple):
    """(n,) each: what is held while one component moves. ``log_rest`` is its other kernels."""

    x: Array
    log_a: Array
    log_b: Array
    log_f: Array
    log_rest: Array


@compiled(forceinline=True)
def larger(a: float, b: float) -> float:
    """``max``, in a form that vectorises. It gives b if a is NaN."""
    return a if a > b else b


@compiled(error_model="numpy", fastmath={"contract"})
def log_add(out: Array, first: Array, second: Array) -> None:
    """``np.logaddexp`` of two matrices, into a third."""
    for row in range(out.shape[0]):
        for i in range(out.shape[1]):
            a, b = first[row, i], second[row, i]
            out[row, i] = larger(a, b) + fast_log(1.0 + fast_exp(-abs(a - b)))


@compiled(error_model="numpy", fastmath={"contract"})
def log_sum(out: Array, terms: Array, least: float) -> None:
    """log Σ exp down the first ``len(out)`` columns, each with one more term, ``least``."""
    total = np.empty(len(out))
    for i in range(len(out)):
        out[i] = least
    for row in range(len(terms)):
        for i in range(len(out)):
            out[i] = larger(terms[row, i], out[i])
    for i in range(len(out)):
        total[i] = fast_exp(least - out[i])
    for row in range(len(terms)):
        for i in range(len(out)):
            total[i] += fast_exp(terms[row, i] - out[i])
    for i in range(len(out)):
        out[i] += fast_log(total[i])


@_vectorised
def _stretch(curve: Curve, x: Array, a: Array, b: Array, f: Array, rest: Array) -> float:
    """log(e^s + e^t) is max(s, t) + log(1 + e^−|s − t|); one log serves all the second terms."""
    curvature = -0.5 * math.exp(-curve.log_bandwidth)
    total = 0.0
    above = below = 1.0
    for i in range(len(x)):
        w = curve.log_q + curvature * (x[i] - curve.centre) ** 2 + rest[i]
        total += larger(w + f[i], a[i]) - larger(w, b[i])
        above *= 1.0 + fast_exp(-abs(w + f[i] - a[i]))
        below *= 1.0 + fast_exp(-abs(w - b[i]))
    return total + math.log(above / below)


@_compiled
def log_likelihood(curve: Curve, rows: Rows, first: int, last: int) -> float:
    """Σ log (A + w f) / (B + w) over the rows of one group."""
    total = 0.0
    for start in range(first, last, _STRETCH):
        end = min(start + _STRETCH, last)
        total += _stretch(
            curve,
            rows.x[start:end],
            rows.log_a[start:end],
            rows.log_b[start:end],
            rows.log_f[start:end],
            rows.log_rest[start:end],
        )
    return total


@_compiled
def meeting_point(curve: Curve, rows: Rows, first: int, last: int, pivot: float) -> float:
    """A group's mean of x weighted by s(1 − s), where s = w / (B + w) is the component's share."""
    curvature = -0.5 * math.exp(-curve.log_bandwidth)
    weight = _OLD_PIVOT_WEIGHT
    moment = _OLD_PIVOT_WEIGHT * pivot
    for i in range(first, last):
        w = curve.log_q + curvature * (rows.x[i] - curve.centre) ** 2 + rows.log_rest[i]
        odds = fast_exp(-abs(w - rows.log_b[i]))
        weight += odds / (1 + odds) ** 2
        moment += odds / (1 + odds) ** 2 * rows.x[i]
    return moment / weight
