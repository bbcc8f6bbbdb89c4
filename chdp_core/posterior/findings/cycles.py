"""The period with which the clusters recur most strongly, if there is room for several cycles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from chdp_core.data import Array
from chdp_core.numerics import periodogram, searchable

# A cycle must be seen about twice within a series. To recur, it is seen so many times in them all.
_REPEATS, _CYCLES = 1.8, 2.8
# A narrow pulse has as much power at half its period. This share makes the longer one the period.
_FUNDAMENTAL = 0.6


class Cycle(NamedTuple):
    """A period, and what its error rate is to be divided by for the search.

    Each octave of periods gets an equal share of that rate.
    """

    period: float
    searched: float
    recurs: bool


def cycle_columns(x: Array, period: float, harmonics: int = 1) -> Array:
    angles = np.outer(2 * np.pi * (x - x.min()) / period, np.arange(1, harmonics + 1))
    return np.hstack([np.cos(angles), np.sin(angles)])


def strongest_cycle(x: Array, series: Sequence[Array], values: Array) -> Cycle | None:
    """The peak of the series' summed periodograms; None if it is too slow to be seen to repeat."""
    series = [rows for rows in series if np.ptp(x[rows]) > 0]
    if not series or not values.size:
        return None
    extent, total = (x.min(), x.max()), np.zeros(1)
    for rows in series:
        centred = x[rows] - x[rows].mean()
        left = values[rows] - np.outer(centred, centred @ values[rows] / (centred @ centred))
        frequency, power = periodogram(x[rows], left, extent)
        total = total + power
    allowed = searchable(x, frequency)
    if not allowed.any():
        return None
    total = np.where(allowed | (frequency * np.ptp(x) < 1), total, 0.0)
    best = int(total.argmax())
    for divisor in (3, 2):
        if best // divisor > 0 and total[round(best / divisor)] > _FUNDAMENTAL * total[best]:
            best = round(best / divisor) if frequency[best] * np.ptp(x) > 4 * divisor else best
    near = frequency[best] + np.linspace(-0.3, 0.3, 61) / np.ptp(x)
    found = max(near[near > 0], key=lambda each: _explained(x, series, values, 1 / each))
    cycles = found * np.array([np.ptp(x[rows]) for rows in series])
    if cycles.max() < _REPEATS:
        return None
    searched = 3 * found * np.ptp(x) * np.log(frequency[allowed].max() * np.ptp(x) + 1)
    return Cycle(1 / found, searched, cycles.sum() >= _CYCLES)


def _explained(x: Array, series: Sequence[Array], values: Array, period: float) -> float:
    """By least squares, which unlike the periodogram is not biased when the cycles are few."""
    total = 0.0
    for rows in series:
        waves = cycle_columns(x[rows], period)
        waves -= waves.mean(axis=0)
        cross = waves.T @ values[rows]
        total += np.sum(cross * np.linalg.lstsq(waves.T @ waves, cross)[0])
    return total
