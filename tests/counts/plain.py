"""The count model written out plainly, and small data sets to compare the fast code on."""

import math

import numpy as np
from scipy import sparse, stats

from chdp_core import Data


def count_data(y, group=None, groups=None):
    y = sparse.csr_array(np.asarray(y, dtype=np.int32))
    group = np.zeros(y.shape[0], dtype=np.int64) if group is None else np.asarray(group)
    return Data(
        y=y,
        responses=tuple(f"gene{g + 1}" for g in range(y.shape[1])),
        group=group,
        groups=groups or tuple("abcdef"[: group.max(initial=0) + 1]),
    )


def random_cells(seed, cells, genes, spread=0.6):
    """Dense counts from zero into the thousands, with their θ (2, G) and β."""
    rng = np.random.default_rng(seed)
    theta = rng.normal([[2.5], [0.5]], [[2.5], [1.0]], (2, genes))
    capture = np.minimum(rng.lognormal(np.log(0.1), spread, cells), 0.99)
    mean, dispersion = np.exp(theta)
    y = rng.negative_binomial(dispersion, dispersion / (dispersion + mean * capture[:, None]))
    return y, theta, capture


def scipy_log_pmf(y, mean, dispersion):
    return stats.nbinom.logpmf(y, dispersion, dispersion / (dispersion + mean))


def exact_log_pmf(y, mean, dispersion):
    """One log probability, term by term.

    SciPy takes p = φ/(φ + μ), which rounds away the mean when μ/φ is tiny, and subtracts two
    lgammas, which cancel when φ is huge. This form does neither.
    """
    rising = math.fsum(np.log1p(np.arange(y) / dispersion))
    rest = (y + dispersion) * math.log1p(mean / dispersion)
    return math.fsum([rising, y * math.log(mean), -rest, -math.lgamma(y + 1)])
