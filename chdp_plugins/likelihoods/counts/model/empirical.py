"""bayNorm's estimates (Tang et al. 2020), and the priors that are built from them.

In the paper: Appendix A.12, "bayNorm Estimates of Capture Efficiencies, Mean and Dispersion
Parameters".
"""

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander

from chdp_core import Array, Data
from chdp_plugins.likelihoods.counts.loops.index import count_index
from chdp_plugins.likelihoods.counts.model.laplace import GenePosterior
from chdp_plugins.likelihoods.counts.model.prior import GenePrior

# The counts cannot reveal the mean capture efficiency. This is bayNorm's default.
_USUAL_CAPTURE = 0.06
# β̂ must stay under 1, and a group's mean must leave room for its deeper cells.
_LARGEST_CAPTURE = 0.99
_LARGEST_GROUP_CAPTURE = 0.5
# What the paper's priors add to the variance of β̂.
_ADDED_VARIANCE = 0.01
# A group's squared coefficient of variation is shrunk as if by this many cells from all groups.
_BORROWED_CELLS = 10
# The floor on a squared spread, so that cells or genes that are all alike give a proper prior.
_LEAST_SPREAD = 0.01
# A cluster's log mean strays from the pooled one, by about this variance.
_CLUSTER_VARIANCE = 1
# Ridge penalties on b₀, b₁ and b₂, since few genes say little about a slope and less about a bend.
_TREND_RIDGE = (0.0, 4.0, 40.0)
# Pooled fits can lie closer to the trend than a cluster's will, so allow a deviation of 0.5.
_LEAST_TREND_VARIANCE = 0.25
# The smallest whole shape at which an inverse-gamma has a variance.
_TREND_SHAPE = 3.0
# Stands in for a total of zero, whose log is needed.
_HALF_COUNT = 0.5
# Nearly flat, yet it keeps the estimate finite for a gene that is no more variable than Poisson.
_VAGUE = GenePrior(centre=0.0, variance=100.0, trend_variance=9.0, b0=1.0)


def capture_estimates(data: Data, group_means: Array) -> Array:
    """(n,) β̂ = λ_d × the cell's total count / its group's mean total, kept inside (0, 1)."""
    depth = _depth(data)
    scaled = depth * (group_means / _group_means(data, depth))[data.group]
    return np.minimum(scaled, _LARGEST_CAPTURE)


def capture_priors(data: Data, capture_mean: float | None, priors: str) -> Array:
    """(D, 2) the Beta prior of each group, matched to a mean and to the variance of β̂.

    The paper gives every group the mean λ and adds 0.01 to the variance. By default a small group
    borrows the others' coefficient of variation and, unless λ is given, a more deeply sequenced
    group gets higher efficiencies rather than higher expression. Either way the variance is
    halved until a, b > 1.
    """
    depth = _depth(data)
    mean = np.full(len(data.groups), capture_mean or _USUAL_CAPTURE)
    if priors != "paper" and capture_mean is None:
        mean = np.minimum(mean * _group_means(data, depth) / depth.mean(), _LARGEST_GROUP_CAPTURE)
    spread = (capture_estimates(data, mean) / mean[data.group] - 1) ** 2
    if priors == "paper":
        variance = mean**2 * _group_means(data, spread) + _ADDED_VARIANCE
    else:
        sizes = np.bincount(data.group, minlength=len(mean))
        total = sizes * _group_means(data, spread) + _BORROWED_CELLS * spread.mean()
        shrunk = total / (sizes + _BORROWED_CELLS)
        variance = mean**2 * np.maximum(shrunk, _LEAST_SPREAD)
    while True:
        shapes = np.array([mean, 1 - mean]) * (mean * (1 - mean) / variance - 1)
        too_wide = shapes.min(axis=0) <= 1
        if not too_wide.any():
            return shapes.T
        variance = np.where(too_wide, variance / 2, variance)


def gene_priors(data: Data, capture: Array, degree: int, priors: str) -> dict[str, Any]:
    """Values for the recipe's keys, from one NB(μβ̂, φ) fit to all cells for each expressed gene."""
    expressed = np.diff(count_index(data).gene_starts) > 0
    if not expressed.any():
        expressed[:] = True
    fitted = GenePosterior(data, _VAGUE, capture, np.arange(len(data))).mode[:, expressed]
    if priors == "paper":
        log_mean, by_moments = _moment_estimates(data, capture)[:, expressed]
        line = polyvander(by_moments, 1)
        log_dispersion = line @ np.linalg.lstsq(line, fitted[1])[0]
        design = polyvander(log_mean, degree)
        trend = np.linalg.lstsq(design, log_dispersion)[0]
        residual = _residual_variance(log_dispersion - design @ trend, degree, _LEAST_SPREAD)
        centre = 0.0
        variance = max(np.mean(log_mean**2), _LEAST_SPREAD)
        shape = residual**2 + 2  # α_φ² then has mean ``residual`` and variance 1.
    else:
        log_mean, log_dispersion = fitted
        centre = log_mean.mean()
        variance = log_mean.var() + _CLUSTER_VARIANCE
        design = polyvander(log_mean, degree)
        ridge = np.diag(_TREND_RIDGE[: degree + 1])
        trend = np.linalg.solve(design.T @ design + ridge, design.T @ log_dispersion)
        residual = _residual_variance(
            log_dispersion - design @ trend, degree, _LEAST_TREND_VARIANCE
        )
        shape = _TREND_SHAPE
    return {
        "log_mean_centre": centre,
        "log_mean_variance": variance,
        "trend_mean": trend,
        "trend_shape": shape,
        "trend_scale": (shape - 1) * residual,
    }


def _depth(data: Data) -> Array:
    """Each cell's total count; an empty cell is given half a count."""
    return np.maximum(count_index(data).depth, _HALF_COUNT)


def _group_means(data: Data, values: Array) -> Array:
    """(D,); a group without cells gets the overall mean."""
    sizes = np.bincount(data.group, minlength=len(data.groups))
    sums = np.bincount(data.group, values, len(sizes))
    return np.where(sizes > 0, sums / np.maximum(sizes, 1), values.mean())


def _moment_estimates(data: Data, capture: Array) -> Array:
    """(2, G) log μ̂ and log φ̂, from the mean μ and the variance μ + μ²/φ of y/β.

    As in bayNorm, a gene that is no more variable than Poisson gets the smallest φ̂ of the others.
    """
    y = data.y.astype(float)
    mean = np.maximum((1 / capture) @ y, _HALF_COUNT) / len(data)
    y.data **= 2
    variance = (capture**-2 @ y) / len(data) - mean**2
    excess = (variance - mean) / mean**2
    overdispersed = excess > 0
    greatest = excess.max() if overdispersed.any() else _LEAST_SPREAD
    return np.log([mean, 1 / np.where(overdispersed, excess, greatest)])


def _residual_variance(residuals: Array, degree: int, least: float) -> float:
    spare = len(residuals) - degree - 1
    return max(residuals @ residuals / spare, least) if spare > 0 else 1.0
