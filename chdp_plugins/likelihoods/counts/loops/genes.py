"""Compiled posterior of m = log μ and s = log φ for every gene of one component.

With r = μ/φ and sums over the component's cells, the log-likelihood is, but for a constant,

    m Σ y + Σ Σ_{k<y} log(1 + k/φ) − Σ (y + φ) log(1 + βr).

With batches, β stands for βγ.

**The tally** holds sufficient statistics of the cells, from one pass over their non-zeros.

A sum over cells Σ_c w_c h(log β_c), with h smooth, equals Σ_k [Σ_c w_c L_k(log β_c)] h(x_k) for
Chebyshev nodes x_k and their Lagrange polynomials L_k. With w = 1 and w = y_cg, the brackets and
a histogram of the counts give every gene's likelihood at any (μ, φ) without the cells.

Each batch has nodes of its own, at which its factor γ_g multiplies β.
"""

import math
from typing import NamedTuple

import numpy as np

from chdp_core import Array
from chdp_plugins.likelihoods.counts.loops import lanes
from chdp_plugins.likelihoods.counts.loops.index import CountIndex

_MOST_NEWTON_STEPS = 30
# Newton's method stops after a step shorter than the root of this, in standard deviations.
_CONVERGED = 0.25
# Its steps in m and s are at most this long at first. The bound shrinks, so it cannot cycle.
_FIRST_REACH = 2.0
_REACH_DECAY = 0.9
# The log posterior need not be concave, so a precision is at least these shares of the prior's
# and, for m, of the likelihood's with s held. The results only shape proposals and searches.
_PRIOR_FLOOR = 0.5
_LIKELIHOOD_FLOOR = 0.1
# Added to a gene's total in the first guess, so that a gene with no counts has a log mean.
_HALF_COUNT = 0.5
# The moment estimate of 1/φ can be negative or huge. It is kept above this share of the trend's
# 1/φ, and below the bound.
_LEAST_EXCESS_SHARE = 0.1
_MOST_EXCESS = 1e6


# The tally.


class Cells(NamedTuple):
    """At least one row, sorted into S batches.

    Attributes:
        log_capture: log β of these rows.
        starts: (S + 1,) where each batch's rows start.
        factors: (S, G) γ.
    """

    rows: Array
    log_capture: Array
    starts: Array
    factors: Array


class Nodes(NamedTuple):
    """Genes are in blocks of eight, in ``gene_order``. B counts the blocks and K the nodes.

    Attributes:
        capture: (K,) values of β.
        batch: (K,) which of the S batches each node belongs to.
        factors: (B, S, 8) γ.
        cells: (K,) the weight of each node in a sum over the cells.
        counts: (B × K, 8) the same with each cell weighted by its count.
    """

    capture: Array
    batch: Array
    factors: Array
    cells: Array
    counts: Array


class Tally(NamedTuple):
    """The nodes, and what the batches have in common, laid out alike.

    Attributes:
        moments: (B × 2, 8) Σ y and Σ y(y − 1).
        tails: (B × SMALL_COUNT, 8) the number of cells with y > k.
        large, large_cells: slots ``large_starts[b]:large_starts[b + 1]`` of these hold block b's
            counts above ``SMALL_COUNT`` and the number of cells with each. Their first slot holds
            ``SMALL_COUNT`` itself, with minus the total.
    """

    gene_order: Array
    nodes: Nodes
    moments: Array
    tails: Array
    large: Array
    large_cells: Array
    large_starts: Array


@lanes.helper
def _node_count(log_capture: Array) -> int:
    return min(lanes.node_count(lanes.span(log_capture)[1], 1e-9), len(log_capture))


@lanes.helper
def _lagrange(log_capture: Array) -> tuple[Array, Array]:
    """The nodes (K,) and each cell's L_k, padded to an even number of slots.

    A few cells are their own nodes.
    """
    centre, half_width = lanes.span(log_capture)
    count = _node_count(log_capture)
    width = (lanes.slots(count) + 1) // 2 * 2
    nodes, basis = np.empty(count), np.zeros((len(log_capture), width * lanes.WIDTH))
    if count == len(log_capture):
        for k in range(count):
            nodes[k], basis[k, k] = math.exp(log_capture[k]), 1.0
        return nodes, basis
    unit_nodes, transform = lanes.chebyshev(count)
    wide = np.zeros((count, width * lanes.WIDTH))
    for k in range(count):
        nodes[k] = math.exp(centre + half_width * unit_nodes[k])
        for degree in range(count):
            wide[degree, k] = transform[degree, k]
    for i in range(len(log_capture)):
        x = (log_capture[i] - centre) / max(half_width, 1e-300)
        for slot in range(width):
            before, current, value = x, 1.0, lanes.repeat(0.0)
            for degree in range(count):
                value += current * lanes.load(wide, degree * width + slot)
                before, current = current, 2 * x * current - before
            lanes.store(basis, i * width + slot, value)
    return nodes, basis


@lanes.helper
def _scatter(index: CountIndex, rows: Array, basis: Array, histogram: Array) -> Array:
    """Σ_c y_cg L_k for 16 nodes at a time (·, 8B, 16). Adds the cells to the pairs' histogram."""
    width, genes = basis.shape[1] // lanes.WIDTH, len(index.gene_order)
    weighted = lanes.zeros(width * genes)
    for part in range(0, width, 2):
        own, once = weighted[part * genes :], np.int32(part == 0)
        for i in range(len(rows)):
            left, right = (
                lanes.load(basis, i * width + part),
                lanes.load(basis, i * width + part + 1),
            )
            for entry in range(index.row_starts[rows[i]], index.row_starts[rows[i] + 1]):
                pair = index.pair[entry]
                slot, count = 2 * index.pair_gene[pair], index.pair_count[pair]
                lanes.store(own, slot, lanes.load(own, slot) + count * left)
                lanes.store(own, slot + 1, lanes.load(own, slot + 1) + count * right)
                histogram[pair] += once
    return weighted.reshape(width // 2, genes, 2 * lanes.WIDTH)


@lanes.loop
def node_sums(index: CountIndex, cells: Cells) -> tuple[Nodes, Array]:
    """The nodes, and the number of cells with each pair."""
    order, starts, batches = index.gene_order, cells.starts, len(cells.factors)
    blocks, size = len(order) // lanes.WIDTH, 0
    for b in range(batches):
        size += _node_count(cells.log_capture[starts[b] : starts[b + 1]])
    factors, counts = np.empty((blocks, batches, lanes.WIDTH)), lanes.zeros(blocks * size)
    nodes = Nodes(np.empty(size), np.empty(size, np.int64), factors, np.zeros(size), counts)
    histogram, first = np.zeros(len(index.pair_count), dtype=np.int32), 0
    for b in range(batches):
        capture, basis = _lagrange(cells.log_capture[starts[b] : starts[b + 1]])
        weighted = _scatter(index, cells.rows[starts[b] : starts[b + 1]], basis, histogram)
        for k in range(len(capture)):
            nodes.capture[first + k], nodes.batch[first + k] = capture[k], b
        for i in range(len(basis)):
            for k in range(len(capture)):
                nodes.cells[first + k] += basis[i, k]
        for place, g in enumerate(order):
            block, lane = place // lanes.WIDTH, place % lanes.WIDTH
            factors[block, b, lane] = cells.factors[b, g]
            for k in range(len(capture)):
                counts[block * size + first + k, lane] = weighted[k >> 4, g, k & 15]
        first += len(capture)
    return nodes, histogram


@lanes.inline
def exposure(nodes: Nodes, block: int, k: int) -> lanes.Lanes:
    """βγ at node k."""
    return nodes.capture[k] * lanes.load(
        nodes.factors, block * nodes.factors.shape[1] + nodes.batch[k]
    )


@lanes.loop
def tally(index: CountIndex, cells: Cells) -> Tally:
    nodes, histogram = node_sums(index, cells)
    order, starts = index.gene_order, index.gene_starts
    blocks = len(order) // lanes.WIDTH

    # Genes are in order of their number of pairs, so a block's last gene has the most.
    room = 0
    for last in range(lanes.WIDTH - 1, len(order), lanes.WIDTH):
        room += 1 + starts[order[last] + 1] - starts[order[last]]
    tails = lanes.zeros(blocks * lanes.SMALL_COUNT)
    large, large_cells, moments = lanes.zeros(room), lanes.zeros(room), lanes.zeros(2 * blocks)
    for slot in range(room):
        lanes.store(large, slot, lanes.repeat(lanes.SMALL_COUNT))
    large_starts = np.empty(blocks + 1, dtype=np.int64)
    large_starts[0] = 0
    for block in range(blocks):
        first = end = large_starts[block]
        for lane in range(lanes.WIDTH):
            g, slot = order[block * lanes.WIDTH + lane], first + 1
            for place in range(starts[g], starts[g + 1]):
                pair = index.gene_pairs[place]
                y, seen = index.pair_count[pair], histogram[pair]
                moments[2 * block, lane] += seen * y
                moments[2 * block + 1, lane] += seen * y * (y - 1)
                tails[block * lanes.SMALL_COUNT + min(int(y), lanes.SMALL_COUNT) - 1, lane] += seen
                if y > lanes.SMALL_COUNT and seen:
                    large[slot, lane], large_cells[slot, lane] = y, seen
                    large_cells[first, lane] -= seen
                    slot += 1
                    end = max(end, slot)
        large_starts[block + 1] = end
        for slot in range((block + 1) * lanes.SMALL_COUNT - 1, block * lanes.SMALL_COUNT, -1):
            lanes.store(tails, slot - 1, lanes.load(tails, slot - 1) + lanes.load(tails, slot))
    return Tally(order, nodes, moments, tails, large, large_cells, large_starts)


# The posterior.


class RankedPrior(NamedTuple):
    """m ~ Normal(centre, 1 / precision) and s ~ Normal(b₀ + b₁m + b₂m², 1 / trend_precision).

    The first four are (8B,), in ``gene_order``.
    """

    centre: Array
    precision: Array
    trend_precision: Array
    b0: Array
    b1: float
    b2: float


@lanes.inline
def _expand(
    tally: Tally, prior: RankedPrior, block: int, m: lanes.Lanes, s: lanes.Lanes
) -> tuple[
    lanes.Lanes, lanes.Lanes, lanes.Lanes, lanes.Lanes, lanes.Lanes, lanes.Lanes, lanes.Lanes
]:
    """The log posterior at (m, s); its gradient; and its precisions: mm, ms, ss.

    The last result is the likelihood's share of the first precision. The compiler drops whatever
    a caller ignores. The curvature of a quadratic trend is left out of the precisions.
    """
    dispersion, ratio = lanes.exp(s), lanes.exp(m - s)
    inverse = 1.0 / dispersion
    zero = lanes.repeat(0.0)
    # Σ_c h and Σ_c y h, for h = log(1 + βr) and its first two derivatives in log r.
    cells, cells_1, cells_2, counts, counts_1, counts_2 = zero, zero, zero, zero, zero, zero
    nodes = tally.nodes
    for k in range(len(nodes.cells)):
        x = exposure(nodes, block, k) * ratio
        rest = 1.0 / (1.0 + x)
        h, h_1, h_2 = lanes.log1p(x), x * rest, x * rest * rest
        weight, weights = nodes.cells[k], lanes.load(nodes.counts, block * len(nodes.cells) + k)
        cells, cells_1, cells_2 = cells + weight * h, cells_1 + weight * h_1, cells_2 + weight * h_2
        counts, counts_1 = counts + weights * h, counts_1 + weights * h_1
        counts_2 += weights * h_2
    cells, cells_1, cells_2 = dispersion * cells, dispersion * cells_1, dispersion * cells_2

    # Σ Σ_{k<y} log(1 + k/φ) and its first two derivatives in s.
    rising, rising_1, rising_2 = zero, zero, zero
    for k in range(1, lanes.SMALL_COUNT):
        weights = lanes.load(tally.tails, block * lanes.SMALL_COUNT + k)
        if lanes.total(weights) == 0:
            break
        share = k / (dispersion + k)
        rising += weights * lanes.log1p(k * inverse)
        rising_1 -= weights * share
        rising_2 += weights * share * (1.0 - share)
    for slot in range(tally.large_starts[block], tally.large_starts[block + 1]):
        y, weights = lanes.load(tally.large, slot), lanes.load(tally.large_cells, slot)
        growth = lanes.log1p(y * inverse)
        rest = 1.0 / (dispersion + y)
        share = y * rest
        remainder = dispersion * rest * rest * (1 / 12)  # From the 1/12x of Stirling's series.
        rising += weights * lanes.stirling(y, dispersion, growth)
        rising_1 += weights * (dispersion * growth - y + 0.5 * share - remainder)
        bend = remainder * (1.0 - 2.0 * share) - 0.5 * share * (1.0 - share)
        rising_2 += weights * (dispersion * (growth - share) + bend)

    total = lanes.load(tally.moments, 2 * block)
    gap = m - lanes.load(prior.centre, block)
    residual = s - (lanes.load(prior.b0, block) + m * (prior.b1 + m * prior.b2))
    slope = prior.b1 + 2.0 * prior.b2 * m
    precision = lanes.load(prior.precision, block)
    trend_precision = lanes.load(prior.trend_precision, block)
    penalty = 0.5 * (gap * gap * precision + residual * residual * trend_precision)
    pull = residual * trend_precision
    information = counts_2 + cells_2
    return (
        total * m + rising - counts - cells - penalty,
        total - counts_1 - cells_1 - gap * precision + slope * pull,
        rising_1 + counts_1 + cells_1 - cells - pull,
        information + precision + slope * slope * trend_precision,
        cells_1 - information - slope * trend_precision,
        information + cells - 2.0 * cells_1 - rising_2 + trend_precision,
        information,
    )


@lanes.inline
def _first_guess(tally: Tally, prior: RankedPrior, block: int) -> tuple[lanes.Lanes, lanes.Lanes]:
    """Moment estimates, each shrunk toward the prior by its rough precision."""
    size, exposed, exposed_2 = 0.0, lanes.repeat(0.0), lanes.repeat(0.0)
    for k, cells in enumerate(tally.nodes.cells):
        each = exposure(tally.nodes, block, k)
        size += cells
        exposed += cells * each
        exposed_2 += cells * each * each
    total = lanes.load(tally.moments, 2 * block) + _HALF_COUNT
    mean = total / exposed
    precision = lanes.load(prior.precision, block)
    m = (total * lanes.log(mean) + lanes.load(prior.centre, block) * precision) / (
        total + precision
    )
    trend = lanes.load(prior.b0, block) + m * (prior.b1 + m * prior.b2)
    excess = lanes.load(tally.moments, 2 * block + 1) / (mean * mean * exposed_2) - 1.0
    excess = lanes.clip(excess, _LEAST_EXCESS_SHARE * lanes.exp(0.0 - trend), _MOST_EXCESS)
    # Each cell tells about share² / 2 of log φ, where share = μβ / (μβ + φ).
    share = total / (total + size * lanes.larger(lanes.exp(trend), 1.0 / excess))
    weight = 0.5 * (size - 1) * share * share / lanes.load(prior.trend_precision, block)
    return m, (trend - weight * lanes.log(excess)) / (weight + 1.0)


@lanes.helper
def _by_gene(tally: Tally, ranked: Array, genes: int) -> Array:
    """(·, G) from (·, 8B) in ``gene_order``."""
    values = np.empty((len(ranked), genes))
    for row in range(len(ranked)):
        for place in range(genes):
            values[row, tally.gene_order[place]] = ranked[row, place]
    return values


@lanes.loop
def log_posterior(tally: Tally, prior: RankedPrior, theta: Array) -> Array:
    """(G,) the log-likelihood above plus the unnormalised log prior, at θ = (m, s) (2, G)."""
    blocks = len(tally.gene_order) // lanes.WIDTH
    ranked, values = np.empty((2, blocks * lanes.WIDTH)), np.empty((1, blocks * lanes.WIDTH))
    for place, gene in enumerate(tally.gene_order):
        ranked[0, place], ranked[1, place] = theta[0, gene], theta[1, gene]
    for block in range(blocks):
        m, s = lanes.load(ranked, block), lanes.load(ranked, blocks + block)
        lanes.store(values, block, _expand(tally, prior, block, m, s)[0])
    return _by_gene(tally, values, theta.shape[1])[0]


@lanes.loop
def find_modes(tally: Tally, prior: RankedPrior, genes: int) -> Array:
    """Newton's method for every gene. The result depends on the tally and the prior alone.

    Returns (6, G): the mode's m and s; the precision of m; the slope of s on m; the precision of
    s given m; and ``log_posterior`` at the mode.
    """
    blocks = len(tally.gene_order) // lanes.WIDTH
    results = np.empty((6, blocks * lanes.WIDTH))
    for block in range(blocks):
        m, s = _first_guess(tally, prior, block)
        reach = _FIRST_REACH
        for _ in range(_MOST_NEWTON_STEPS):
            value, by_m, by_s, mm, ms, ss, information = _expand(tally, prior, block, m, s)
            ss = lanes.larger(ss, _PRIOR_FLOOR * lanes.load(prior.trend_precision, block))
            slope = (0.0 - ms) / ss
            floor = (
                _PRIOR_FLOOR * lanes.load(prior.precision, block) + _LIKELIHOOD_FLOOR * information
            )
            mm = lanes.larger(mm + slope * ms, floor)
            step_m = lanes.clip((by_m + slope * by_s) / mm, -reach, reach)
            step_s = lanes.clip(by_s / ss + slope * step_m, -reach, reach)
            m, s = m + step_m, s + step_s
            reach *= _REACH_DECAY
            length = lanes.larger(by_m * step_m + by_s * step_s, step_m * step_m + step_s * step_s)
            if lanes.total(lanes.if_less(length, _CONVERGED, 0.0, 1.0)) == 0:
                break
        top = value + 0.5 * (by_m * step_m + by_s * step_s)
        for row, result in enumerate((m, s, mm, slope, ss, top)):
            lanes.store(results, row * blocks + block, result)
    return _by_gene(tally, results, genes)


@lanes.loop
def factor_terms(nodes: Nodes, theta: Array, log_factor: Array) -> Array:
    """(3, 8B) the log-likelihood of t but for a constant, its slope and its information.

    It is t Σ y − Σ (y + φ) log(1 + βr eᵗ). θ (2, 8B) and t (8B,) are in ``gene_order``.
    """
    blocks, size = len(log_factor) // lanes.WIDTH, len(nodes.cells)
    terms = np.empty((3, len(log_factor)))
    for block in range(blocks):
        t, s = lanes.load(log_factor, block), lanes.load(theta, blocks + block)
        dispersion, ratio = lanes.exp(s), lanes.exp(lanes.load(theta, block) + t - s)
        value, slope, information = lanes.repeat(0.0), lanes.repeat(0.0), lanes.repeat(0.0)
        for k in range(size):
            counts = lanes.load(nodes.counts, block * size + k)
            weight, x = counts + nodes.cells[k] * dispersion, exposure(nodes, block, k) * ratio
            rest = 1.0 / (1.0 + x)
            value += t * counts - weight * lanes.log1p(x)
            slope += counts - weight * x * rest
            information += weight * x * rest * rest
        for row, term in enumerate((value, slope, information)):
            lanes.store(terms, row * blocks + block, term)
    return terms
