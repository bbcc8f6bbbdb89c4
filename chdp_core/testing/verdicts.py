"""How a check fails, and how a statistical one keeps its false alarms rare."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import ndtri

from chdp_core.data import Array

# The chance that a correct plugin needs a second run.
_SCREENING_LEVEL = 0.1
_MOST_SUSPECTS = 3
_CONVICTING_SCORE = 4.0
_OBVIOUS_SCORE = 8.0


class Failure(Exception):
    """The plugin broke a promise. The message says which."""


def require(condition: object, message: str) -> None:
    if not condition:
        raise Failure(message)


def agree(first: Array, second: Array) -> bool:
    """Equal in shape and, but for rounding, in value."""
    return np.shape(first) == np.shape(second) and np.allclose(
        first, second, rtol=1e-7, atol=1e-9, equal_nan=True
    )


def judge(measure: Callable[[int], Mapping[str, float]], complaint: str) -> str:
    """Screen many z-scores, then test the worst few again on fresh draws.

    ``measure(size)`` gives named scores, standard normal if all is well, from ``size`` times the
    usual number of new draws. A failure needs one of three suspects to pass 4 in the second run,
    in the direction of the first. So however many scores there are and however they depend on
    one another, a correct plugin fails with probability below 3 Φ(−4) ≈ 1e-4. Only one run in
    ten has suspects at all, which leaves room for tails that are not quite normal.
    """
    first = measure(1)
    for name, score in first.items():
        require(not np.isnan(score), f"{complaint}: {name} is not a number.")
    worst = sorted(first, key=lambda name: -abs(first[name]))[:_MOST_SUSPECTS]
    if not worst:
        return "nothing to compare"
    largest, screen = abs(first[worst[0]]), -ndtri(_SCREENING_LEVEL / 2 / len(first))
    summary = f"{len(first)} statistics, largest |z| {largest:.1f}"
    if largest < screen:
        return summary
    second = measure(1 if largest > _OBVIOUS_SCORE else 3)
    guilty = [
        f"{name} (z = {first[name]:+.1f}, then {second[name]:+.1f})"
        for name in worst
        if np.sign(first[name]) * second.get(name, 0.0) > _CONVICTING_SCORE
    ]
    require(not guilty, f"{complaint}: {'; '.join(guilty)}.")
    return f"{summary}, which a second run did not bear out"
