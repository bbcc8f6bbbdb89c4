"""Sufficient statistics of one component's cells, from one compiled pass over their non-zeros.

A sum over cells Σ_c w_c h(log β_c), with h smooth, equals Σ_k [Σ_c w_c L_k(log β_c)] h(x_k) for
Chebyshev nodes x_k and their Lagrange polynomials L_k. With w = 1 and w = y_cg, the brackets and
a histogram of the counts give every gene's likelihood at any (μ, φ) without the cells.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from chdp_core import Array
from chdp_plugins.likelihoods.counts import lanes
from chdp_plugins.likelihoods.counts.index import CountIndex
from chdp_plugins.likelihoods.counts.lanes import WIDTH, load, loop, repeat, store
from chdp_plugins.likelihoods.counts.series import SMALL_COUNT, chebyshev, node_count, span


class Tally(NamedTuple):
    """Genes are in blocks of eight, in ``gene_order``. B counts the blocks and K the nodes.

    Attributes:
        nodes: (K,) values of β.
        cells: (K,) the weight of each node in a sum over the cells.
        counts: (B, K, 8) the same with each cell weighted by its count.
        moments: (B, 2, 8) Σ y and Σ y(y − 1).
        tails: (B, SMALL_COUNT, 8) the number of cells with y > k.
        large, large_cells: slots ``large_starts[b]:large_starts[b + 1]`` of these hold block b's
            counts above ``SMALL_COUNT`` and the number of cells with each. Their first slot holds
            ``SMALL_COUNT`` itself, with minus the total.
    """

    gene_order: Array
    nodes: Array
    cells: Array
    counts: Array
    moments: Array
    tails: Array
    large: Array
    large_cells: Array
    large_starts: Array


@numba.njit
def _lagrange(log_capture: Array) -> tuple[Array, Array]:
    """The nodes (K,) and each cell's L_k, padded to whole slots. Few cells are their own nodes."""
    centre, half_width = span(log_capture)
    count = min(node_count(half_width, 1e-9), len(log_capture))
    width = lanes.slots(count)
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


@loop
def tally(index: CountIndex, rows: Array, log_capture: Array) -> Tally:
    """The statistics of at least one row; ``log_capture`` holds those rows' log β."""
    nodes, basis = _lagrange(log_capture)
    gene, pair, pair_count, order = index.gene, index.pair, index.pair_count, index.gene_order
    width, blocks = lanes.slots(len(nodes)), len(order) // WIDTH
    cells, histogram = np.zeros(len(nodes)), np.zeros(len(pair_count), dtype=np.int32)
    weighted = lanes.zeros(width * len(order))
    for i, row in enumerate(rows):
        start = np.uint64(index.run_starts[index.row_runs[row]])
        end = np.uint64(index.run_starts[index.row_runs[row + 1]])
        for k in range(len(nodes)):
            cells[k] += basis[i, k]
        for entry in range(start, end):
            histogram[pair[entry]] += 1
        for part in range(width):
            share, offset = load(basis, i * width + part), part * len(order)
            for entry in range(start, end):
                slot = offset + gene[entry]
                store(weighted, slot, load(weighted, slot) + pair_count[pair[entry]] * share)

    counts = np.empty((blocks, len(nodes), WIDTH))
    moments, tails = np.zeros((blocks, 2, WIDTH)), np.zeros((blocks, SMALL_COUNT, WIDTH))
    # Genes are in order of their number of pairs, so a block's last gene has the most.
    room = 0
    for g in order[WIDTH - 1 :: WIDTH]:
        room += 1 + index.gene_starts[g + 1] - index.gene_starts[g]
    large, large_cells = np.full((room, WIDTH), float(SMALL_COUNT)), np.zeros((room, WIDTH))
    large_starts = np.zeros(blocks + 1, dtype=np.int64)
    for block in range(blocks):
        first = last = large_starts[block]
        for lane in range(WIDTH):
            g, slot = order[block * WIDTH + lane], first + 1
            for k in range(len(nodes)):
                counts[block, k, lane] = weighted[((k >> 3) * len(order) + g) * WIDTH + (k & 7)]
            for place in range(index.gene_starts[g], index.gene_starts[g + 1]):
                y, seen = pair_count[index.gene_pairs[place]], histogram[index.gene_pairs[place]]
                moments[block, 0, lane] += seen * y
                moments[block, 1, lane] += seen * y * (y - 1)
                tails[block, int(min(y, SMALL_COUNT)) - 1, lane] += seen
                if y > SMALL_COUNT and seen:
                    large[slot, lane], large_cells[slot, lane] = y, seen
                    large_cells[first, lane] -= seen
                    slot += 1
                    last = max(last, slot)
        large_starts[block + 1] = last
        for slot in range((block + 1) * SMALL_COUNT - 1, block * SMALL_COUNT, -1):
            store(tails, slot - 1, load(tails, slot - 1) + load(tails, slot))
    return Tally(order, nodes, cells, counts, moments, tails, large, large_cells, large_starts)
