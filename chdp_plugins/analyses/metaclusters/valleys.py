"""How deep a valley the density has between two sets of rows.

The rows are scored along the direction that best tells the sets apart, and the scores' density is
estimated with normal kernels. The gap is

    1 − (density in the valley) / (density at the lower of the peaks on either side),

less one standard error, so that a chance dip among a few rows does not count. It is near 1 for sets
that are plainly apart, and near or below 0 for two parts of one hill.
"""

from typing import NamedTuple

import numpy as np

from chdp_core import Array
from chdp_plugins.principal_axes import principal_axes

# A direction fitted to the rows that it scores invents a gap in many dimensions, so each row is
# scored by the direction that the other folds give.
_FOLDS = 10
# A kernel's width, as a multiple of the rule of thumb sd · m^−1/5 for a cluster of m rows.
_BANDWIDTH = 0.7
# Its least width, as a share of the distance between the sets. Finer ripples are no valley.
_LEAST_WIDTH = 0.06
# The valley is sought at so many points between the sets' medians, the peaks at quantiles beyond.
_BETWEEN, _BEYOND = 30, np.array([0.1, 0.2, 0.3, 0.4])
NO_GAP = -1.0


class Pair(NamedTuple):
    """Some rows of two sets; each array is (m,).

    Attributes:
        side: true for the second set.
        cluster: each row's own, whose spread sets the width of its kernel.
        weight: the number of rows that it stands for.
    """

    side: Array
    cluster: Array
    weight: Array


def pooled_precision(residuals: Array, weight: Array) -> Array:
    """The inverse of the residuals' covariance, shrunk toward its diagonal if rows are few."""
    rows, size = residuals.shape
    covariance = (residuals.T * weight) @ residuals / weight.sum()
    shrinkage = 0.5 * size / (size + rows)
    diagonal = shrinkage * covariance.diagonal() + 1e-9  # The points have unit variance overall.
    return np.linalg.inv((1 - shrinkage) * covariance + np.diag(diagonal))


def discriminant_scores(points: Array, pair: Pair) -> Array:
    """(m,) Fisher's discriminant, cross-fitted, in standard deviations from the midpoint."""
    side, _, weight = pair
    fold = np.where(side, side.cumsum(), (~side).cumsum()) % _FOLDS
    scores = np.zeros(len(points))
    for held in (fold == number for number in np.unique(fold)):
        shares = np.array([~held & ~side, ~held & side]) * weight
        if not shares.any(axis=1).all():  # A set of one row.
            shares = np.array([~side, side]) * weight
        centres = shares @ points / shares.sum(axis=1, keepdims=True)
        fitted = shares.any(axis=0)
        residuals = points[fitted] - centres[side[fitted].astype(int)]
        direction = pooled_precision(residuals, weight[fitted]) @ (centres[1] - centres[0])
        sd = np.sqrt(np.average(np.square(residuals @ direction), weights=weight[fitted]))
        scores[held] = (points[held] - centres.mean(axis=0)) @ direction / (sd + 1e-12)
    return scores


def conditional_scores(y: Array, means: tuple[Array, Array], pair: Pair) -> Array:
    """(m,) where each row lies between the two means that its predictors give it: −½ to ½."""
    first, second = means
    residuals = y - np.where(pair.side[:, None], second, first)
    toward = (second - first) @ pooled_precision(residuals, pair.weight)
    length = (toward * (second - first)).sum(axis=1)
    scores = (toward * (y - (first + second) / 2)).sum(axis=1) / (length + 1e-12)
    return np.tanh(scores)  # Where the means cross, scores run off to any size.


def side_by_side(means: tuple[Array, Array], side: Array) -> Array:
    """(m,) whether a row's predictors lie where both sets have rows.

    Two lines that meet end to end are one curve, however far apart they would run beyond that.
    """
    apart = means[1] - means[0]
    apart = apart - apart.mean(axis=0)
    place = apart @ principal_axes(apart, 1)[:, 0]
    ends = np.array([np.quantile(place[own], [0.02, 0.98]) for own in (~side, side)])
    return (ends[:, 0].max() <= place) & (place <= ends[:, 1].min())


def contrast(points: Array, pair: Pair) -> float:
    """The distance between the sets' centres, in deviations along their clusters' longest axes.

    That deviation counts as 1 at most, or two diffuse kinds would be one however far apart.
    """
    centres, variances = [], []
    for own in (~pair.side, pair.side):
        centres.append(np.average(points[own], 0, pair.weight[own]))
        variances.append(_longest_axis(points[own], pair.cluster[own], pair.weight[own]))
    deviation = np.clip(np.prod(variances) ** 0.25, 1e-6, 1.0)
    return float(np.linalg.norm(centres[0] - centres[1]) / deviation)


def _longest_axis(points: Array, cluster: Array, weight: Array) -> float:
    """The variance along it, less the noise along a middling one, which makes no two kinds one."""
    residuals = points.copy()
    for own in (cluster == each for each in np.unique(cluster)):
        residuals[own] -= points[own].mean(axis=0)
    variances = np.linalg.eigvalsh((residuals.T * weight) @ residuals / weight.sum())
    return variances[-1] - np.median(variances)


def gap(scores: Array, pair: Pair) -> float:
    first, second = scores[~pair.side], scores[pair.side]
    low, high = np.median(first), np.median(second)
    if high <= low:
        return NO_GAP
    between = np.linspace(low, high, _BETWEEN)
    grid = np.concatenate(
        [np.quantile(first, _BEYOND), between, np.quantile(second, 1 - _BEYOND[::-1])]
    )
    width = np.empty(len(scores))
    for own in (pair.cluster == each for each in np.unique(pair.cluster)):
        width[own] = max(_BANDWIDTH * scores[own].std() * own.sum() ** -0.2, 1e-3)
    width = np.maximum(width, _LEAST_WIDTH * (high - low))
    kernels = pair.weight / width * np.exp(-0.5 * np.square((grid[:, None] - scores) / width))
    density, variance = kernels.sum(axis=1), np.square(kernels).sum(axis=1)
    deepest = NO_GAP
    for valley in range(len(_BEYOND), len(_BEYOND) + _BETWEEN):
        peaks = density[: valley + 1].argmax(), valley + density[valley:].argmax()
        peak = min(peaks, key=density.__getitem__)
        if peak != valley and density[peak] > 0:
            ratio = density[valley] / density[peak]
            one_row = variance[peak] / density[peak]  # An empty valley might have held one.
            error = np.sqrt(variance[valley] + one_row**2 + ratio**2 * variance[peak])
            deepest = max(deepest, 1 - ratio - error / density[peak])
    return float(deepest)
