"""The period that the responses suggest, on which the default prior is centred."""

import numpy as np

from chdp_core import Array
from chdp_core.numerics import periodogram, searchable


def detrended(x: Array, values: Array) -> Array:
    """Less each column's straight line, unless that line is too weak to hide a cycle."""
    x, values = x - x.mean(), values - values.mean(axis=0)
    line = np.outer(x, x @ values / max(x @ x, 1e-300))
    return values - line * ((line**2).sum(axis=0) > 0.4 * (values**2).sum(axis=0))


def strongest_period(x: Array, group: Array, values: Array) -> float:
    """The peak of the groups' summed periodograms; each group may have its own phase."""
    if not np.ptp(x):
        return 1.0
    extent, total = (x.min(), x.max()), np.zeros(1)
    for d in np.argsort(-np.bincount(group), kind="stable")[:30]:
        if (rows := group == d).any():
            frequency, power = periodogram(x[rows], detrended(x[rows], values[rows]), extent)
            total = total + power
    return float(1 / frequency[np.argmax(np.where(searchable(x, frequency), total, -1.0))])
