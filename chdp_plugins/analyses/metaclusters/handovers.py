"""The fusing rule ``handover``, for sticky states.

Time tells apart states whose rows overlap, so a valley means little here. Two unions are close in
either of two ways, each measured so that 1 is the default cut:

- They hand over: rows of one are near in time to rows of the other. Their *affinity* is how often,
  as a multiple of what it would be with the rows shuffled.
- They are counterparts: they lie in different series, and at about the same place.
"""

from functools import cache
from typing import ClassVar, NamedTuple, Self

import attrs
import numpy as np

from chdp_core import Array, ChdpError, Model
from chdp_core.numerics import features
from chdp_plugins.allocations.sticky import links_of
from chdp_plugins.analyses.metaclusters.sample import Gaps, Sample, Union
from chdp_plugins.analyses.metaclusters.tree import GAP, closest_first, strays_among
from chdp_plugins.analyses.partitions.matching import cross_table
from chdp_plugins.analyses.states import count_spells
from chdp_plugins.options import positive

# Added to a squared distance, so that noise does not decide among states of one level.
_MARGIN = 0.1


@attrs.frozen(kw_only=True)
class Handover:
    """Unions of states fuse if they hand over quickly, or are counterparts in different series.

    Attributes:
        near: rows are near in time up to so many steps apart.
        least_affinity: of a quick hand-over. States that each last 30 steps have about 0.2, and
            independent rows 1.
        quicker: a quick one also has this many times the affinity of the last fusion.
        overlap: counterparts have less than this share of their rows in common series.
        farthest: their centres' squared distance is below this many times the sum of their
            variances; or less, if the states of one series differ by less than that sum.
        spells: they are looked for if a series has at least so many spells on average.
    """

    name: ClassVar[str] = "handover"
    about: ClassVar[str] = (
        "a union of states that hand over to each other quickly, or that stand for each other in "
        "different series"
    )
    near: int = attrs.field(default=10, validator=attrs.validators.ge(2))
    least_affinity: float = attrs.field(default=0.6, validator=positive)
    quicker: float = attrs.field(default=2.5, validator=positive)
    overlap: float = attrs.field(default=0.35, validator=positive)
    farthest: float = attrs.field(default=1.5, validator=positive)
    spells: float = attrs.field(default=6.0, validator=positive)

    def check_model(self, model: Model) -> None:
        if not model.sticky:
            raise ChdpError("The fusing rule 'handover' needs states that last. Add --sticky.")

    def gaps(self, sample: Sample) -> Gaps:
        found = _Handovers.of(self, sample.model, sample.partition)
        states = [(k,) for k in np.flatnonzero(~strays_among(sample.partition)).tolist()]
        return found.beside(list(closest_first(states, cache(found))))


class _Sums(NamedTuple):
    """Of each cluster: (K, D) its rows by group, (K, r) their sum, (K,) their sum of squares."""

    counts: Array
    first: Array
    second: Array

    def moments(self, union: Union) -> tuple[Array, float]:
        size, first, second = (each[list(union)].sum(axis=0) for each in self)
        centre = first / size.sum()
        return centre, second / size.sum() - centre @ centre


@attrs.frozen(eq=False)
class _Handovers:
    """Called with two unions, gives their gap.

    Attributes:
        seen, by_chance: (K, K) the pairs of rows that are near in time, for each step apart.
        farthest: the greatest squared distance between counterparts, over their variances.
    """

    rule: Handover
    seen: Array
    by_chance: Array
    sums: _Sums
    farthest: float
    least_affinity: float

    @classmethod
    def of(cls, rule: Handover, model: Model, z: Array) -> Self:
        order, linked = links_of(model)
        size, path, group = z.max() + 1, z[order], model.data.group[order]
        stretch = np.cumsum(~linked)
        points = _smoothed(features(model, model.data, z)[order], stretch, rule.near)
        sums = _Sums(
            cross_table(path, group, (size, group.max() + 1)),
            np.array([points[path == k].sum(axis=0) for k in range(size)]),
            np.bincount(path, np.square(points).sum(axis=1)),
        )
        by_chance = sums.counts / np.maximum(sums.counts.sum(axis=0), 1) @ sums.counts.T
        # With few spells a series, states miss each other by chance. So shuffle across all series.
        if count_spells(model, z) >= rule.spells * len(np.unique(group)):
            farthest = rule.farthest * min(1.0, _usual_distance(sums, by_chance))
        else:
            farthest, by_chance = 0.0, np.outer(np.bincount(z), np.bincount(z)) / len(z)
        seen = _near_pairs(path, stretch, size, rule.near)
        return cls(rule, seen, by_chance, sums, farthest, rule.least_affinity)

    def __call__(self, first: Union, second: Union) -> float:
        closeness = max(
            self.affinity(first, second) / self.least_affinity,
            min(
                self.farthest / (self._distance(first, second) + _MARGIN),
                self.rule.overlap / (self._overlap(first, second) + 1e-9),
            ),
        )
        return GAP**closeness

    def beside(self, fusions: list[tuple[Union, Union]]) -> Self:
        """A copy whose threshold is at least ``quicker`` × the last within-series affinity."""
        rule = self.rule
        within = [
            each for each in fusions if not self.farthest or self._overlap(*each) > rule.overlap
        ]
        slowest = self.affinity(*within[-1]) if within else 0.0
        return attrs.evolve(self, least_affinity=max(rule.least_affinity, rule.quicker * slowest))

    def affinity(self, first: Union, second: Union) -> float:
        pairs = np.ix_(first, second)
        return self.seen[pairs].sum() / (self.by_chance[pairs].sum() + 1)

    def _overlap(self, *unions: Union) -> float:
        first, second = (self.sums.counts[list(union)].sum(axis=0) for union in unions)
        return np.minimum(first / first.sum(), second / second.sum()).sum()

    def _distance(self, *unions: Union) -> float:
        (centre, variance), (other, other_variance) = map(self.sums.moments, unions)
        return np.square(centre - other).sum() / (abs(variance + other_variance) + 1e-12)


def _smoothed(points: Array, stretch: Array, near: int) -> Array:
    """An average over near rows keeps a state's level, and drops the noise about it."""
    sums, places = np.vstack([0 * points[:1], points.cumsum(axis=0)]), np.arange(len(points))
    low = np.maximum(places - near // 2, np.searchsorted(stretch, stretch))
    high = np.minimum(places + near // 2, np.searchsorted(stretch, stretch, side="right"))
    return (sums[high] - sums[low]) / (high - low)[:, None]


def _near_pairs(path: Array, stretch: Array, size: int, near: int) -> Array:
    """(K, K) from the states in the order of time, and the unbroken stretch that each lies in."""
    total = np.zeros((size, size))
    for lag in range(1, near + 1):
        unbroken = stretch[lag:] == stretch[:-lag]
        total += cross_table(path[:-lag][unbroken], path[lag:][unbroken], (size, size))
    return (total + total.T) / (2 * near)


def _usual_distance(sums: _Sums, by_chance: Array) -> float:
    """Between two states of one series; infinite if no series has two."""
    moments = [sums.moments((k,)) for k in range(len(by_chance))]
    centres, variances = map(np.array, zip(*moments, strict=True))
    weight = np.triu(by_chance, 1)
    apart = np.vdot(weight, np.square(centres[:, None] - centres).sum(axis=2))
    spread = np.vdot(weight, variances[:, None] + variances)
    return apart / spread if spread > 0 else np.inf
