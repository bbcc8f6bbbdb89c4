"""Negative binomial densities and draws for whole cells, without making the counts dense."""

from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import sparse

from chdp_core import Array, Data
from chdp_plugins.likelihoods.counts.loops.cells import product_terms, tabled_terms, zero_terms
from chdp_plugins.likelihoods.counts.loops.index import count_index
from chdp_plugins.likelihoods.counts.loops.lanes import WIDTH
from chdp_plugins.likelihoods.counts.model.factors import Factors
from chdp_plugins.likelihoods.counts.model.threads import run_each

# Simulated counts are dense for this many entries at a time.
_CHUNK = 1 << 19
# The largest Poisson rate whose draws fit in int32.
_LARGEST_RATE = 2.1e9


def floats(values: ArrayLike) -> Array:
    """The one array type that the loops are compiled for."""
    return np.array(values, dtype=float, order="C")


def log_density(
    data: Data,
    log_mean: Array,
    log_dispersion: Array,
    capture: Array,
    rows: Array | None = None,
    factors: Factors | None = None,
) -> Array:
    """(rows, J) Σ_g log NB(y_cg | β_c μ_jg γ_bg, φ_jg), from log μ and log φ (J, G) and β (n,)."""
    index, factors = count_index(data), factors or Factors.none(len(data.responses))
    rows = np.arange(len(data)) if rows is None else rows
    log_mean, log_dispersion, capture = floats(log_mean), floats(log_dispersion), floats(capture)
    log_capture = np.log(capture[rows])
    constant = index.depth[rows] * log_capture - index.log_factorial[rows]
    constant += factors.log_gain(data, rows)
    components, batches = len(log_mean), list(factors.split(rows))
    result = np.empty((len(rows), components))

    def fill(first: int) -> None:
        block = np.minimum(np.arange(first, first + WIDTH), components - 1)
        means, dispersions = floats(log_mean[block].T), floats(log_dispersion[block].T)
        own = slice(first, first + WIDTH)
        sums = tabled_terms(index, rows, means, dispersions)
        for places, logs in batches:
            shifted = means + logs[:, None]
            sums[places] -= product_terms(index, rows[places], capture, shifted, dispersions)
            genes = zip(log_mean[own] + logs, log_dispersion[own], strict=True)
            rest = constant[places] - [zero_terms(log_capture[places], *each) for each in genes]
            result[places, own] = sums[places, : len(rest)] + rest.T

    if len(rows):
        run_each(data, fill, range(0, components, WIDTH))
    return result


def from_logs(log_mean: Array, log_dispersion: Array) -> Array:
    """μ and φ, kept finite and above zero."""
    return np.exp(np.clip([log_mean, log_dispersion], -300, 300))


def draw_dense(rng: Generator, mean: Array, dispersion: Array) -> Array:
    """Elementwise NB(mean, φ), as a gamma mixture of Poissons."""
    rate = rng.standard_gamma(dispersion) / dispersion * mean
    return rng.poisson(np.minimum(rate, _LARGEST_RATE)).astype(np.int32)


def draw_counts(
    rng: Generator,
    log_mean: Array,
    log_dispersion: Array,
    capture: Array,
    z: Array,
    factors: Factors | None = None,
) -> Any:
    """(n, G) CSR counts, y_cg ~ NB(β_c μ_jg γ_bg, φ_jg) with j = z_c."""
    mean, dispersion = from_logs(log_mean, log_dispersion)
    step = max(1, _CHUNK // mean.shape[1])
    factors, blocks = factors or Factors.none(mean.shape[1]), []
    for first in range(0, max(len(z), 1), step):
        rows = slice(first, first + step)
        expected = mean[z[rows]] * capture[rows, None] * np.exp(factors.of(rows))
        blocks.append(sparse.csr_array(draw_dense(rng, expected, dispersion[z[rows]])))
    return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
