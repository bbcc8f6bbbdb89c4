"""Compiled sums over the genes of each cell. With r = μ/φ,

    log NB(y | μβ, φ) = [Σ_{k<y} log(1 + k/φ) + y log μ] − y log(1 + βr)
                        − φ log(1 + βr) + y log β − log y!.

The first line vanishes at y = 0. Its bracket is a table over the pairs, and its last term takes
one logarithm for each of a cell's planes.
"""

import math

import numpy as np

from chdp_core import Array
from chdp_plugins.likelihoods.counts import lanes
from chdp_plugins.likelihoods.counts.index import CountIndex
from chdp_plugins.likelihoods.counts.lanes import WIDTH, Lanes, inline, load, loop, repeat, store
from chdp_plugins.likelihoods.counts.series import (
    SMALL_COUNT,
    chebyshev,
    node_count,
    span,
    stirling,
)


@inline
def _factor(beta: Lanes, ratio: Array, gene: int) -> Lanes:
    """1 + βr, where r is (G + 1, 8) for eight components or (G + 1,) for one."""
    if ratio.ndim == 2:
        return 1.0 + beta * load(ratio, gene)
    return 1.0 + beta * ratio[gene]


@inline
def _log_product(index: CountIndex, row: int, beta: Lanes, ratio: Array, largest: float) -> Lanes:
    """Σ_g y log(1 + βr) for one cell, given that βr ≤ ``largest``."""
    planes, logs = index.planes, repeat(0.0)
    length = max(1, int(175 / math.log(2 + largest)))  # No product then passes e^700.
    for bit in range(index.plane_starts.shape[1] - 1):
        start, end = index.plane_starts[row, bit], index.plane_starts[row, bit + 1]
        while start < end:
            product = repeat(1.0)
            for k in range(np.uint64(start), np.uint64(min(start + length, end))):
                left = _factor(beta, ratio, planes[k, 0]) * _factor(beta, ratio, planes[k, 1])
                right = _factor(beta, ratio, planes[k, 2]) * _factor(beta, ratio, planes[k, 3])
                product *= left * right
            logs += (1 << bit) * lanes.log(product)
            start += length
    return logs


@inline
def _fill_table(
    index: CountIndex, gene: int, log_mean: Lanes, log_dispersion: Lanes, table: Array
) -> None:
    dispersion = lanes.exp(log_dispersion)
    inverse = 1.0 / dispersion
    rising, summed, joined = repeat(0.0), 1, False
    for place in range(index.gene_starts[gene], index.gene_starts[gene + 1]):
        pair = index.gene_pairs[place]
        count = index.pair_count[pair]
        while summed < min(count, SMALL_COUNT):
            rising += lanes.log1p(summed * inverse)
            summed += 1
        value = count * log_mean
        if count > SMALL_COUNT:
            if not joined:
                rising -= stirling(SMALL_COUNT, dispersion, lanes.log1p(SMALL_COUNT * inverse))
                joined = True
            value += stirling(count, dispersion, lanes.log1p(count * inverse))
        store(table, pair, value + rising)


@loop
def nonzero_terms(
    index: CountIndex, rows: Array, capture: Array, log_mean: Array, log_dispersion: Array
) -> Array:
    """(rows, 8) the formula's first line summed over genes, for (G, 8) parameters."""
    genes = len(log_mean)
    ratio, table = lanes.zeros(genes + 1), lanes.zeros(len(index.pair_count))
    largest = repeat(0.0)
    for g in range(genes):
        _fill_table(index, g, load(log_mean, g), load(log_dispersion, g), table)
        store(ratio, g, lanes.exp(load(log_mean, g) - load(log_dispersion, g)))
        largest = lanes.larger(largest, load(ratio, g))
    # Two passes, so that each has the cache to itself.
    sums = np.empty((len(rows), WIDTH))
    for i in range(len(rows)):
        tabled = repeat(0.0)
        for entry in range(index.row_starts[rows[i]], index.row_starts[rows[i] + 1]):
            tabled += load(table, index.pair[entry])
        store(sums, i, tabled)
    for i in range(len(rows)):
        beta = capture[rows[i]]
        logs = _log_product(index, rows[i], repeat(beta), ratio, beta * lanes.total(largest))
        store(sums, i, load(sums, i) - logs)
    return sums


@loop
def count_terms(index: CountIndex, rows: Array, capture: Array, ratio: Array) -> Array:
    """Σ_g y log(1 + βr) for one component's r (G,), at each β ≤ 1 in ``capture`` (rows, 8m)."""
    centre, half_width = span(ratio)
    ratio = lanes.padded(ratio, 0.0)
    sums = np.empty(capture.shape)
    width = capture.shape[1] // WIDTH
    for i in range(len(rows)):
        for slot in range(i * width, (i + 1) * width):
            beta = load(capture, slot)
            store(sums, slot, _log_product(index, rows[i], beta, ratio, centre + half_width))
    return sums


@loop
def zero_terms(log_capture: Array, log_mean: Array, log_dispersion: Array) -> Array:
    """F(β) = Σ_g φ log(1 + βr) = −log P(every count is 0), for one component, at each log β.

    log F is interpolated in log β, unless that needs as many nodes as there are points.
    """
    ratio, dispersion = lanes.padded(log_mean, 0.0), lanes.padded(log_dispersion, 0.0)
    gene_slots = lanes.slots(len(log_mean))
    for slot in range(gene_slots):
        store(ratio, slot, lanes.exp(load(ratio, slot) - load(dispersion, slot)))
        store(dispersion, slot, lanes.exp(load(dispersion, slot)))
    for spare in range(len(log_mean), len(dispersion)):
        dispersion[spare] = 0.0

    centre, half_width = span(log_capture)
    count = node_count(half_width, 1e-11)
    direct = count >= len(log_capture)
    nodes, transform = chebyshev(1 if direct else count)
    values = np.empty(min(count, len(log_capture)))
    for k in range(len(values)):
        beta = math.exp(log_capture[k] if direct else centre + half_width * nodes[k])
        sums = repeat(0.0)
        for slot in range(gene_slots):
            sums += load(dispersion, slot) * lanes.log1p(beta * load(ratio, slot))
        values[k] = lanes.total(sums)
    if direct:
        return values

    coefficients = np.zeros(count)
    for k in range(count):
        log_value = math.log(max(values[k], 1e-300))
        for degree in range(count):
            coefficients[degree] += transform[degree, k] * log_value
    points = lanes.padded(log_capture, centre)
    for slot in range(lanes.slots(len(log_capture))):
        x = (load(points, slot) - centre) / max(half_width, 1e-300)
        later, current = repeat(0.0), repeat(0.0)
        for degree in range(count - 1, 0, -1):  # Clenshaw's recurrence
            later, current = current, 2.0 * x * current + (coefficients[degree] - later)
        store(points, slot, lanes.exp(x * current + (coefficients[0] - later)))
    return points[: len(log_capture)]


@loop
def from_logit(logit: Array) -> tuple[Array, Array, Array]:
    """β, log β and log(1 − β) from logit β (rows, 8m)."""
    capture = np.empty(logit.shape)
    log_capture, log_rest = np.empty(logit.shape), np.empty(logit.shape)
    for slot in range(logit.size // WIDTH):
        x = load(logit, slot)
        odds = lanes.exp(0.0 - x)
        store(capture, slot, 1.0 / (1.0 + odds))
        store(log_capture, slot, 0.0 - lanes.log1p(odds))
        store(log_rest, slot, load(log_capture, slot) - x)
    return capture, log_capture, log_rest
