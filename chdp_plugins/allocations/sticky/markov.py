"""The states' paths, by forward and backward passes in O(nJ). Rows t are in the order of time.

With α the filtered probabilities at the row before, the state at a linked row has the prediction

    π_j = κ_j α_j + p_tj Σ_k (1 − κ_k) α_k.
"""

import math
from functools import cached_property

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array
from chdp_core.numerics import compiled, fast_exp
from chdp_plugins.time_order import Links

_compiled = compiled(error_model="numpy")
# Below this, products may have underflowed, and the row is worked again in logs.
_TINY = 1e-100
# A share below this counts as zero, so that no product of two is subnormal, which is slow.
_NEGLIGIBLE = 1e-140


@_compiled
def relative(logs: Array, order: Array) -> tuple[Array, Array]:
    """(n, J) exp(logs − top) with the rows in this order, and (n,) each row's top. NaN counts 0."""
    values, top = np.empty(logs.shape), np.full(len(logs), -1e308)
    for t in range(len(order)):
        for j in range(logs.shape[1]):
            values[t, j] = logs[order[t], j] if logs[order[t], j] > -np.inf else -np.inf
            top[t] = values[t, j] if values[t, j] > top[t] else top[t]
        for j in range(logs.shape[1]):
            values[t, j] -= top[t]
    flat = values.reshape(-1)
    for index in range(len(flat)):
        value = fast_exp(flat[index])
        flat[index] = value if value > _NEGLIGIBLE else 0.0
    return values, top


@_compiled
def normalised(logs: Array, order: Array) -> Array:
    """(n, J) probabilities in proportion to exp(logs), with the rows in this order."""
    values = relative(logs, order)[0]
    for t in range(len(values)):
        scale = 1 / values[t].sum()
        for j in range(values.shape[1]):
            values[t, j] *= scale
    return values


@_compiled
def _in_logs(kept: Array, leaving: float, log_odds: Array, log_f: Array, joint: Array) -> float:
    """Fill ``joint`` with π f over its greatest value, and return the log of that."""
    top, log_total = -1e308, -np.inf
    for j in range(len(joint)):
        log_total = np.logaddexp(log_total, log_odds[j])
    for j in range(len(joint)):
        entered = math.log(leaving) + log_odds[j] - log_total
        joint[j] = log_f[j] + np.logaddexp(math.log(kept[j]), entered)
        joint[j] = joint[j] if joint[j] > -np.inf else -np.inf
        top = max(top, joint[j])
    for j in range(len(joint)):
        joint[j] = math.exp(joint[j] - top)
    return top


@_compiled
def forward(
    order: Array, linked: Array, stay: Array, entry: Array, log_entry: Array, log_f: Array
) -> tuple[Array, Array]:
    """(n, J) the filtered probabilities, and (n,) each row's log density given the earlier ones.

    ``entry`` is p in the order of time. ``log_entry`` and ``log_f`` are in that of the rows.
    """
    filtered, log_density = relative(log_f, order)
    kept = np.empty(len(stay))
    for t in range(len(order)):
        leaving = 0.0 if linked[t] else 1.0
        for j in range(len(stay)):
            before = filtered[t - 1, j] if linked[t] else 0.0
            kept[j] = stay[j] * before
            leaving += (1 - stay[j]) * before
        total = 0.0
        for j in range(len(stay)):
            filtered[t, j] *= kept[j] + leaving * entry[t, j]
            total += filtered[t, j]
        if total < _TINY:
            i = order[t]
            log_density[t] = _in_logs(kept, leaving, log_entry[i], log_f[i], filtered[t])
            total = filtered[t].sum()
        scale = 1 / total
        for j in range(len(stay)):
            share = filtered[t, j] * scale
            filtered[t, j] = share if share > _NEGLIGIBLE else 0.0
        log_density[t] += math.log(total)
    return filtered, log_density


@_compiled
def draw_backward(
    linked: Array, stay: Array, entry: Array, filtered: Array, uniform: Array
) -> Array:
    """(n,) a path, from two ``uniform`` values (2, n) for each row."""
    rows, size = filtered.shape
    z, sums = np.zeros(rows, dtype=np.int64), np.empty(size)
    for t in range(rows - 1, -1, -1):
        followed = t + 1 < rows and linked[t + 1]
        total = 0.0
        for j in range(size):
            total += filtered[t, j] * (1 - stay[j] if followed else 1.0)
            sums[j] = total
        if followed:
            k = z[t + 1]
            kept = stay[k] * filtered[t, k]
            if uniform[0, t] * (kept + total * entry[t + 1, k]) < kept:
                z[t] = k
                continue
        for j in range(size - 1):
            z[t] += sums[j] <= uniform[1, t] * total
    return z


@_compiled
def smooth_backward(linked: Array, stay: Array, entry: Array, filtered: Array) -> Array:
    """(n, J) the probabilities given all the rows."""
    smoothed = filtered.copy()
    for t in range(len(linked) - 2, -1, -1):
        if not linked[t + 1]:
            continue
        leaving, entered = 1e-300, 0.0
        for j in range(len(stay)):
            leaving += (1 - stay[j]) * filtered[t, j]
        for j in range(len(stay)):
            kept = stay[j] * filtered[t, j]
            share = kept / (kept + leaving * entry[t + 1, j]) if kept else 0.0
            smoothed[t, j] = share * smoothed[t + 1, j]
            entered += (1 - share) * smoothed[t + 1, j]
        for j in range(len(stay)):
            smoothed[t, j] += entered * (1 - stay[j]) * filtered[t, j] / leaving
    return smoothed


@attrs.frozen(eq=False, slots=False)
class Paths:
    """All arrays, given and returned, are in the rows' own order.

    Attributes:
        stay: (J,) κ.
        log_entry: (n, J) the log weights, up to a constant for each row.
        log_likelihood: (n, J), with 0 for a row that has no responses.
    """

    links: Links
    stay: Array
    log_entry: Array
    log_likelihood: Array

    @cached_property
    def _entry(self) -> Array:
        return normalised(np.ascontiguousarray(self.log_entry), self.links.order)

    @cached_property
    def _forward(self) -> tuple[Array, Array]:
        log_f = self.log_likelihood
        tables = np.ascontiguousarray(self.log_entry), np.ascontiguousarray(log_f, dtype=float)
        return forward(*self.links, self.stay, self._entry, *tables)

    def _by_row(self, values: Array) -> Array:
        result = np.empty_like(values)
        result[self.links.order] = values
        return result

    @property
    def log_density(self) -> Array:
        """(n,) each row's, given the rows before it."""
        return self._by_row(self._forward[1])

    @property
    def predicted(self) -> Array:
        """(n, J) each row's probabilities, given the rows before it."""
        before = np.roll(self._forward[0], 1, axis=0) * self.links.linked[:, None]
        leaving = np.where(self.links.linked, before @ (1 - self.stay), 1.0)
        return self._by_row(self.stay * before + leaving[:, None] * self._entry)

    @property
    def smoothed(self) -> Array:
        """(n, J) each row's probabilities, given all the rows."""
        linked, filtered = self.links.linked, self._forward[0]
        return self._by_row(smooth_backward(linked, self.stay, self._entry, filtered))

    def draw(self, rng: Generator) -> Array:
        """(n,) a path, given all the rows."""
        linked, uniform = self.links.linked, rng.random((2, len(self.log_entry)))
        z = draw_backward(linked, self.stay, self._entry, self._forward[0], uniform)
        return self._by_row(z)
