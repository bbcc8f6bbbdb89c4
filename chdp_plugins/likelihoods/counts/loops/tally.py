"""Sufficient statistics of one component's cells, from one compiled pass over their non-zeros.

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
from chdp_plugins.likelihoods.counts.loops.lanes import (
    WIDTH,
    Lanes,
    helper,
    inline,
    load,
    loop,
    repeat,
    store,
)
from chdp_plugins.likelihoods.counts.loops.series import SMALL_COUNT, chebyshev, node_count, span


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


@helper
def _node_count(log_capture: Array) -> int:
    return min(node_count(span(log_capture)[1], 1e-9), len(log_capture))


@helper
def _lagrange(log_capture: Array) -> tuple[Array, Array]:
    """The nodes (K,) and each cell's L_k, padded to an even number of slots.

    A few cells are their own nodes.
    """
    centre, half_width = span(log_capture)
    count = _node_count(log_capture)
    width = (lanes.slots(count) + 1) // 2 * 2
    nodes, basis = np.empty(count), np.zeros((len(log_capture), width * WIDTH))
    if count == len(log_capture):
        for k in range(count):
            nodes[k], basis[k, k] = math.exp(log_capture[k]), 1.0
        return nodes, basis
    unit_nodes, transform = chebyshev(count)
    wide = np.zeros((count, width * WIDTH))
    for k in range(count):
        nodes[k] = math.exp(centre + half_width * unit_nodes[k])
        for degree in range(count):
            wide[degree, k] = transform[degree, k]
    for i in range(len(log_capture)):
        x = (log_capture[i] - centre) / max(half_width, 1e-300)
        for slot in range(width):
            before, current, value = x, 1.0, repeat(0.0)
            for degree in range(count):
                value += current * load(wide, degree * width + slot)
                before, current = current, 2 * x * current - before
            store(basis, i * width + slot, value)
    return nodes, basis


@helper
def _scatter(index: CountIndex, rows: Array, basis: Array, histogram: Array) -> Array:
    """Σ_c y_cg L_k for 16 nodes at a time (·, 8B, 16). Adds the cells to the pairs' histogram."""
    width, genes = basis.shape[1] // WIDTH, len(index.gene_order)
    weighted = lanes.zeros(width * genes)
    for part in range(0, width, 2):
        own, once = weighted[part * genes :], np.int32(part == 0)
        for i in range(len(rows)):
            left, right = load(basis, i * width + part), load(basis, i * width + part + 1)
            for entry in range(index.row_starts[rows[i]], index.row_starts[rows[i] + 1]):
                pair = index.pair[entry]
                slot, count = 2 * index.pair_gene[pair], index.pair_count[pair]
                store(own, slot, load(own, slot) + count * left)
                store(own, slot + 1, load(own, slot + 1) + count * right)
                histogram[pair] += once
    return weighted.reshape(width // 2, genes, 2 * WIDTH)


@loop
def node_sums(index: CountIndex, cells: Cells) -> tuple[Nodes, Array]:
    """The nodes, and the number of cells with each pair."""
    order, starts, batches = index.gene_order, cells.starts, len(cells.factors)
    blocks, size = len(order) // WIDTH, 0
    for b in range(batches):
        size += _node_count(cells.log_capture[starts[b] : starts[b + 1]])
    factors, counts = np.empty((blocks, batches, WIDTH)), lanes.zeros(blocks * size)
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
            block, lane = place // WIDTH, place % WIDTH
            factors[block, b, lane] = cells.factors[b, g]
            for k in range(len(capture)):
                counts[block * size + first + k, lane] = weighted[k >> 4, g, k & 15]
        first += len(capture)
    return nodes, histogram


@inline
def exposure(nodes: Nodes, block: int, k: int) -> Lanes:
    """βγ at node k."""
    return nodes.capture[k] * load(nodes.factors, block * nodes.factors.shape[1] + nodes.batch[k])


@loop
def tally(index: CountIndex, cells: Cells) -> Tally:
    nodes, histogram = node_sums(index, cells)
    order, starts = index.gene_order, index.gene_starts
    blocks = len(order) // WIDTH

    # Genes are in order of their number of pairs, so a block's last gene has the most.
    room = 0
    for last in range(WIDTH - 1, len(order), WIDTH):
        room += 1 + starts[order[last] + 1] - starts[order[last]]
    tails = lanes.zeros(blocks * SMALL_COUNT)
    large, large_cells, moments = lanes.zeros(room), lanes.zeros(room), lanes.zeros(2 * blocks)
    for slot in range(room):
        store(large, slot, repeat(SMALL_COUNT))
    large_starts = np.empty(blocks + 1, dtype=np.int64)
    large_starts[0] = 0
    for block in range(blocks):
        first = end = large_starts[block]
        for lane in range(WIDTH):
            g, slot = order[block * WIDTH + lane], first + 1
            for place in range(starts[g], starts[g + 1]):
                pair = index.gene_pairs[place]
                y, seen = index.pair_count[pair], histogram[pair]
                moments[2 * block, lane] += seen * y
                moments[2 * block + 1, lane] += seen * y * (y - 1)
                tails[block * SMALL_COUNT + min(int(y), SMALL_COUNT) - 1, lane] += seen
                if y > SMALL_COUNT and seen:
                    large[slot, lane], large_cells[slot, lane] = y, seen
                    large_cells[first, lane] -= seen
                    slot += 1
                    end = max(end, slot)
        large_starts[block + 1] = end
        for slot in range((block + 1) * SMALL_COUNT - 1, block * SMALL_COUNT, -1):
            store(tails, slot - 1, load(tails, slot - 1) + load(tails, slot))
    return Tally(order, nodes, moments, tails, large, large_cells, large_starts)
