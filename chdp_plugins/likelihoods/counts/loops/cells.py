"""Compiled sums over the genes of each cell. With r = μ/φ,

    log NB(y | μβ, φ) = [Σ_{k<y} log(1 + k/φ) + y log μ] − y log(1 + βr)
                        − φ log(1 + βr) + y log β − log y!.

The first line vanishes at y = 0. Its bracket is a table over the pairs, and its last term takes
one logarithm for each of a cell's planes.
"""

import math

import numpy as np

from chdp_core import Array
from chdp_plugins.likelihoods.counts.loops import lanes
from chdp_plugins.likelihoods.counts.loops.index import CountIndex


@lanes.inline
def _bounded(log_mean: lanes.Lanes, log_dispersion: lanes.Lanes) -> tuple[lanes.Lanes, lanes.Lanes]:
    """The parameters within the range, μ and 1/φ up to 1e34, where no product overflows."""
    return lanes.clip(log_mean, -300.0, 80.0), lanes.clip(log_dispersion, -80.0, 300.0)


@lanes.inline
def _factor(beta: lanes.Lanes, ratio: Array, gene: int) -> lanes.Lanes:
    """1 + βr, where r is (G + 1, 8) for eight components or (G + 1,) for one."""
    if ratio.ndim == 2:
        return 1.0 + beta * lanes.load(ratio, gene)
    return 1.0 + beta * ratio[gene]


@lanes.inline
def _log_product(
    index: CountIndex, row: int, beta: lanes.Lanes, ratio: Array, largest: float
) -> lanes.Lanes:
    """Σ_g y log(1 + βr) for one cell, given that βr ≤ ``largest``."""
    planes, logs = index.planes, lanes.repeat(0.0)
    length = max(1, int(175 / math.log(2 + largest)))  # No product then passes e^700.
    for bit in range(index.plane_starts.shape[1] - 1):
        start, end = index.plane_starts[row, bit], index.plane_starts[row, bit + 1]
        while start < end:
            product = lanes.repeat(1.0)
            for k in range(np.uint64(start), np.uint64(min(start + length, end))):
                left = _factor(beta, ratio, planes[k, 0]) * _factor(beta, ratio, planes[k, 1])
                right = _factor(beta, ratio, planes[k, 2]) * _factor(beta, ratio, planes[k, 3])
                product *= left * right
            logs += (1 << bit) * lanes.log(product)
            start += length
    return logs


@lanes.inline
def _fill_table(
    index: CountIndex, gene: int, log_mean: lanes.Lanes, log_dispersion: lanes.Lanes, table: Array
) -> None:
    dispersion = lanes.exp(log_dispersion)
    inverse = 1.0 / dispersion
    rising, summed, joined = lanes.repeat(0.0), 1, False
    for place in range(index.gene_starts[gene], index.gene_starts[gene + 1]):
        pair = index.gene_pairs[place]
        count = index.pair_count[pair]
        while summed < min(count, lanes.SMALL_COUNT):
            rising += lanes.log1p(summed * inverse)
            summed += 1
        value = count * log_mean
        if count > lanes.SMALL_COUNT:
            if not joined:
                rising -= lanes.stirling(
                    lanes.SMALL_COUNT, dispersion, lanes.log1p(lanes.SMALL_COUNT * inverse)
                )
                joined = True
            value += lanes.stirling(count, dispersion, lanes.log1p(count * inverse))
        lanes.store(table, pair, value + rising)


@lanes.loop
def tabled_terms(index: CountIndex, rows: Array, log_mean: Array, log_dispersion: Array) -> Array:
    """(rows, 8) the formula's bracket summed over genes, for (G, 8) parameters."""
    table = lanes.zeros(len(index.pair_count))
    for g in range(len(log_mean)):
        m, s = _bounded(lanes.load(log_mean, g), lanes.load(log_dispersion, g))
        _fill_table(index, g, m, s, table)
    sums = np.empty((len(rows), lanes.WIDTH))
    for i in range(len(rows)):
        tabled = lanes.repeat(0.0)
        for entry in range(index.row_starts[rows[i]], index.row_starts[rows[i] + 1]):
            tabled += lanes.load(table, index.pair[entry])
        lanes.store(sums, i, tabled)
    return sums


@lanes.loop
def product_terms(
    index: CountIndex, rows: Array, capture: Array, log_mean: Array, log_dispersion: Array
) -> Array:
    """(rows, 8) Σ_g y log(1 + βr), for (G, 8) parameters."""
    ratio, largest = lanes.zeros(len(log_mean) + 1), lanes.repeat(0.0)
    for g in range(len(log_mean)):
        m, s = _bounded(lanes.load(log_mean, g), lanes.load(log_dispersion, g))
        lanes.store(ratio, g, lanes.exp(m - s))
        largest = lanes.larger(largest, lanes.load(ratio, g))
    sums = np.empty((len(rows), lanes.WIDTH))
    for i in range(len(rows)):
        beta = capture[rows[i]]
        logs = _log_product(index, rows[i], lanes.repeat(beta), ratio, beta * lanes.total(largest))
        lanes.store(sums, i, logs)
    return sums


@lanes.loop
def weighted_totals(index: CountIndex, rows: Array, weights: Array) -> Array:
    """(rows,) Σ_g y w_g."""
    sums = np.zeros(len(rows))
    for i in range(len(rows)):
        for entry in range(index.row_starts[rows[i]], index.row_starts[rows[i] + 1]):
            pair = index.pair[entry]
            sums[i] += index.pair_count[pair] * weights[index.pair_gene[pair]]
    return sums


@lanes.helper
def _component(log_mean: Array, log_dispersion: Array) -> tuple[Array, Array]:
    """One component's r and φ, each followed by zeros up to the end of a slot."""
    ratio, dispersion = lanes.padded(log_mean, 0.0), lanes.padded(log_dispersion, 0.0)
    for slot in range(len(ratio) // lanes.WIDTH):
        m, s = _bounded(lanes.load(ratio, slot), lanes.load(dispersion, slot))
        lanes.store(ratio, slot, lanes.exp(m - s))
        lanes.store(dispersion, slot, lanes.exp(s))
    for spare in range(len(log_mean), len(ratio)):
        ratio[spare] = dispersion[spare] = 0.0
    return ratio, dispersion


@lanes.loop
def zero_terms(log_capture: Array, log_mean: Array, log_dispersion: Array) -> Array:
    """F(β) = Σ_g φ log(1 + βr) = −log P(every count is 0), for one component, at each log β.

    log F is interpolated in log β, unless that needs as many nodes as there are points.
    """
    ratio, dispersion = _component(log_mean, log_dispersion)
    centre, half_width = lanes.span(log_capture)
    count = lanes.node_count(half_width, 1e-11)
    direct = count >= len(log_capture)
    nodes, transform = lanes.chebyshev(1 if direct else count)
    values = np.empty(min(count, len(log_capture)))
    for k in range(len(values)):
        beta = math.exp(log_capture[k] if direct else centre + half_width * nodes[k])
        sums = lanes.repeat(0.0)
        for slot in range(len(ratio) // lanes.WIDTH):
            sums += lanes.load(dispersion, slot) * lanes.log1p(beta * lanes.load(ratio, slot))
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
        x = (lanes.load(points, slot) - centre) / max(half_width, 1e-300)
        later, current = lanes.repeat(0.0), lanes.repeat(0.0)
        for degree in range(count - 1, 0, -1):  # Clenshaw's recurrence
            later, current = current, 2.0 * x * current + (coefficients[degree] - later)
        lanes.store(points, slot, lanes.exp(x * current + (coefficients[0] - later)))
    return points[: len(log_capture)]


@lanes.loop
def capture_log_target(
    index: CountIndex, rows: Array, theta: Array, shapes: Array, logit: Array
) -> Array:
    """(a + Σy) log β + b log(1 − β) − Σ_g (y + φ) log(1 + βr), at each ``logit`` β (rows, 8m).

    θ (2, G) is one component's log μ and log φ; ``shapes`` (2, rows) holds each row's a and b.
    """
    ratio, _ = _component(theta[0], theta[1])
    centre, half_width = lanes.span(ratio)
    values, log_capture = np.empty(logit.shape), np.empty(logit.size)
    width = logit.shape[1] // lanes.WIDTH
    for i in range(len(rows)):
        a, b = shapes[0, i] + index.depth[rows[i]], shapes[1, i]
        for slot in range(i * width, (i + 1) * width):
            odds = lanes.exp(0.0 - lanes.load(logit, slot))
            log_beta = 0.0 - lanes.log1p(odds)
            counts = _log_product(index, rows[i], 1.0 / (1.0 + odds), ratio, centre + half_width)
            lanes.store(values, slot, (a + b) * log_beta - b * lanes.load(logit, slot) - counts)
            lanes.store(log_capture, slot, log_beta)
    zeros = zero_terms(log_capture, theta[0], theta[1])
    for slot in range(len(rows) * width):
        lanes.store(values, slot, lanes.load(values, slot) - lanes.load(zeros, slot))
    return values


@lanes.loop
def capture_peaks(depth: Array, theta: Array, shapes: Array) -> Array:
    """(2, rows) a rough centre and standard deviation of logit β, from each row's total count."""
    ratio, dispersion = _component(theta[0], theta[1])
    typical = shapes[0, 0] / (shapes[0, 0] + shapes[1, 0])
    total = informative = 0.0
    for g in range(len(ratio)):
        total += ratio[g] * dispersion[g]
        # Over-dispersion lets the counts say less about β than Poisson counts would.
        informative += ratio[g] * dispersion[g] / (1 + typical * ratio[g])
    peaks = np.empty((2, len(depth)))
    for i in range(len(depth)):
        size = shapes[0, i] + shapes[1, i]
        beta = min((depth[i] + shapes[0, i]) / (total + size), 0.9)
        precision = informative / total * depth[i] * (1 - beta) ** 2 + size * beta * (1 - beta)
        peaks[0, i], peaks[1, i] = math.log(beta / (1 - beta)), 1 / math.sqrt(max(precision, 0.2))
    return peaks
