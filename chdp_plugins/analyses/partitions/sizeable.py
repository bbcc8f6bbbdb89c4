"""The default point partition, which keeps the sizeable clusters that the draws hold.

Where two clusters overlap, many rows change sides from draw to draw, and the variation of
information is then least for calling them one, though no draw does. So each cluster of the VI
partition is looked at again. If nearly every draw makes two sizeable components of it, it is
divided, and each row goes to the side that most draws give it.
"""

import numpy as np

from chdp_core import Array
from chdp_core.draws import spread
from chdp_plugins.analyses.partitions.comparison import by_size
from chdp_plugins.analyses.partitions.matching import match, memberships

SIZEABLE = "sizeable"
# A sizeable component has at least so many rows, and this share of its cluster's.
_FEWEST_ROWS, _LEAST_SHARE = 10, 0.05
# The share of the draws that must hold two. One population is in two components now and then.
_HELD = 0.8
# Each side's rows belong to it with at least this mean probability, or the cut is arbitrary.
_LEAST_CERTAINTY = 0.6
_DRAWS, _SEEDS, _ROUNDS = 300, 3, 4


def with_sizeable(z: Array, allocations: Array) -> Array:
    """(n,) the partition ``z``, with the clusters divided that the draws (..., n) divide."""
    draws = allocations.reshape(-1, len(z))
    draws = draws[spread(len(draws), _DRAWS)]
    settled: set[int] = set()
    while (divided := _first_division(draws, z, settled)) is not None:
        z = divided
    return by_size(z)


def _first_division(draws: Array, z: Array, settled: set[int]) -> Array | None:
    """The partition with one more cluster divided. Those that cannot be join ``settled``."""
    least = np.maximum(_FEWEST_ROWS, _LEAST_SHARE * np.bincount(z))
    seconds = np.array([_second_components(drawn, z, least) for drawn in draws])
    for k in sorted({*np.flatnonzero((seconds >= 0).mean(axis=0) >= _HELD).tolist()} - settled):
        holding = np.flatnonzero(seconds[:, k] >= 0)
        seeds = [draws[s] == seconds[s, k] for s in holding[spread(len(holding), _SEEDS)]]
        certainty, divided = max(
            (_divided(draws, z, k, each) for each in seeds), key=lambda x: x[0]
        )
        if certainty >= _LEAST_CERTAINTY:
            return divided
        settled.add(k)
    return None


def _second_components(drawn: Array, z: Array, least: Array) -> Array:
    """(K,) each cluster's second largest component, if it has ``least`` rows there; else −1."""
    owner, found = match(drawn, z).owner, np.full(len(least), -1)
    sizes = np.bincount(drawn, owner[drawn] == z)
    for k in np.flatnonzero(np.bincount(owner[sizes >= least[owner]], minlength=len(least)) > 1):
        found[k] = np.argsort(np.where(owner == k, sizes, 0))[-2]
    return found


def _divided(draws: Array, z: Array, k: int, side: Array) -> tuple[float, Array]:
    """From a first ``side``: the lesser of the sides' mean probabilities, and the partition."""
    inside, new = z == k, z.max() + 1
    for _ in range(_ROUNDS):
        divided = np.where(inside & side, new, z)
        if min(np.count_nonzero(divided == each) for each in (k, new)) < _FEWEST_ROWS:
            return 0.0, z
        chances = memberships(draws, divided)
        side = chances[:, new] > chances[:, k]
    return min(chances[divided == each, each].mean() for each in (k, new)), divided
