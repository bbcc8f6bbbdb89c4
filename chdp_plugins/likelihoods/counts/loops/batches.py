"""Compiled likelihood of a factor on the means of some cells, gene by gene."""

import numpy as np

from chdp_core import Array
from chdp_plugins.likelihoods.counts.loops import lanes
from chdp_plugins.likelihoods.counts.loops.lanes import WIDTH, load, loop, repeat, store
from chdp_plugins.likelihoods.counts.loops.tally import Nodes, exposure


@loop
def factor_terms(nodes: Nodes, theta: Array, log_factor: Array) -> Array:
    """(3, 8B) the log-likelihood of t but for a constant, its slope and its information.

    It is t Σ y − Σ (y + φ) log(1 + βr eᵗ). θ (2, 8B) and t (8B,) are in ``gene_order``.
    """
    blocks, size = len(log_factor) // WIDTH, len(nodes.cells)
    terms = np.empty((3, len(log_factor)))
    for block in range(blocks):
        t, s = load(log_factor, block), load(theta, blocks + block)
        dispersion, ratio = lanes.exp(s), lanes.exp(load(theta, block) + t - s)
        value, slope, information = repeat(0.0), repeat(0.0), repeat(0.0)
        for k in range(size):
            counts = load(nodes.counts, block * size + k)
            weight, x = counts + nodes.cells[k] * dispersion, exposure(nodes, block, k) * ratio
            rest = 1.0 / (1.0 + x)
            value += t * counts - weight * lanes.log1p(x)
            slope += counts - weight * x * rest
            information += weight * x * rest * rest
        for row, term in enumerate((value, slope, information)):
            store(terms, row * blocks + block, term)
    return terms
