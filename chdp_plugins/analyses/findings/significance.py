"""Testing whether the clusters' shares differ by group, change with a covariate, or recur.

The rows' scores are regressed on the effect, in all groups at once and in each of the largest. A
number is tried as a trend, as cosines of its rank and as its strongest cycle; a known period as two
harmonics; and a kernel's several columns as products of their cosines. An effect must show both
with and without an allowance for serial dependence. The error rate is divided among the clusters,
the covariates and the periods searched.

Covariates with no finding of their own are also tried together, and with the groups, in case they
go hand in hand.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from chdp_core import Array
from chdp_core.numerics import as_numbers, periodogram, searchable
from chdp_plugins.analyses.effects.changes import EffectOptions
from chdp_plugins.analyses.effects.regression import regress
from chdp_plugins.analyses.findings.regression import Regression, orthonormal
from chdp_plugins.analyses.findings.scores import Scores
from chdp_plugins.streams import Stream

# The nominal chance of a false finding of each kind, over all the clusters and covariates.
RATE = 0.02
# A cluster is tested where it has at least so many rows, and lacks as many.
_FEWEST_ROWS = 5
# So many of the largest groups, if they have the rows, may each have an effect of its own.
_OWN_GROUPS, _OWN_ROWS = 8, 30
# The rarer groups or categories count as one.
_MOST_LEVELS = 60
# A continuous covariate is tried as a trend, and then as so many cosines of its rank.
_COSINES = 6
# Twice the log ratio beyond which rows are called dependent.
_DEPENDENT = 25.0


def _cosines(column: Array) -> Array:
    """(n, ·) of the rank, from the constant on."""
    rank = (pd.Series(column).rank().to_numpy() - 0.5) / len(column)
    return np.cos(np.pi * np.outer(rank, np.arange(_COSINES + 1)))


def _surfaces(columns: Sequence[Array]) -> list[Array]:
    """Products of the columns' cosines, up to each of some total orders."""
    cosines = list(map(_cosines, columns))

    def up_to(most: int) -> Array:
        orders = (o for o in product(range(most + 1), repeat=len(columns)) if 0 < sum(o) <= most)
        terms = ([each[:, k] for each, k in zip(cosines, o, strict=True)] for o in orders)
        return np.column_stack([np.prod(each, axis=0) for each in terms])

    return [up_to(most) for most in ((1, 2, 4) if len(columns) == 2 else (1, 2))]


class Effect(NamedTuple):
    """Which of the K columns show it, and any period."""

    columns: Array
    period: float | None = None


class Significance:
    """The tests on one set of scores.

    Args:
        periods: each covariate's known period, NaN for one that is to be found, or else None.
        joint: the columns of each covariate that is several.
    """

    def __init__(
        self,
        scores: Scores,
        periods: Mapping[str, float | None],
        seed: int,
        joint: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._joint = joint or {}
        self._data, self._values, self._periods = scores.data, scores.values, periods
        self._rng = np.random.default_rng([seed, Stream.FINDINGS])
        self._series, self.ordered = scores.order()
        largest = sorted(self._series, key=len, reverse=True)[:_OWN_GROUPS]
        self._large = [rows for rows in largest if len(rows) >= _OWN_ROWS]
        self._none = np.empty((len(scores.data), 0))

    def _shapes(self, name: str) -> list[Array]:
        """The ways in which a covariate may act, each (n, ·), the most general last."""
        if name in self._joint:
            return _surfaces([self._data.columns[each] for each in self._joint[name]])
        column, period = self._data.columns[name], self._periods[name]
        if column.dtype.kind == "O":
            return [_indicators(column)]
        if period and not np.isnan(period):
            return [cycle_columns(as_numbers(column, name), period, harmonics=2)]
        cosines = _cosines(column)[:, 1:]
        return [cosines[:, :1], cosines]

    def _columns(self, names: Iterable[str]) -> Array:
        return np.hstack([self._none, *(self._shapes(name)[-1] for name in names)])

    def _others(self, *names: str) -> Array:
        return self._columns(name for name in self._periods if name not in names)

    def is_of_groups(self, name: str) -> bool:
        """Whether a covariate is constant within groups, as a donor's age is."""
        columns = [self._data.columns[each] for each in self._joint.get(name, [name])]
        return all((each[rows] == each[rows[0]]).all() for each in columns for rows in self._series)

    def _regression(
        self, series: Sequence[Array], base: Array, added: Array, own_means: bool = True
    ) -> Regression:
        return Regression(series, base, added, ordered=self.ordered, own_means=own_means)

    def _testable(self, rows: Array | slice) -> Array:
        values = self._values[rows]
        sizes, varies = values.sum(axis=0), np.ptp(values, axis=0) > 1e-6
        return varies & (np.minimum(sizes, len(values) - sizes) >= _FEWEST_ROWS)

    def _shown(self, parts: Sequence[tuple[Regression, Array]], rate: float) -> Array:
        """(K,) whether the regressions, each on its own rows, together show an effect."""
        value, dof = np.zeros((2, self._values.shape[1]))
        for regression, rows in parts:
            if regression.usable and regression.dof and (tested := self._testable(rows)).any():
                ratio = regression.ratio(self._rng, self._values[:, tested])
                value[tested] += ratio.value
                dof[tested] += ratio.dof
        shown = (dof > 0) & (chdtrc(np.maximum(dof, 1), value) < rate / _tests(dof > 0))
        for k in np.flatnonzero(shown) if len(parts) == 1 else ():
            shown[k] = parts[0][0].outdoes_chance(self._rng, self._values[:, k])
        return shown

    def of_groups(self, rate: float, *, adjusted: bool = True) -> Effect:
        """If ``adjusted``, beyond what the covariates that vary within them would make of them."""
        names = self._periods if adjusted else ()
        varying = self._columns(name for name in names if not self.is_of_groups(name))
        base = np.column_stack([np.ones(len(self._data)), varying])
        regression = self._regression(self._series, base, _indicators(self._data.group), False)
        return Effect(self._shown([(regression, np.arange(len(base)))], rate))

    def _trials(self, base: Array, added: Array) -> Iterator[list[tuple[Regression, Array]]]:
        """One effect for all groups; and one for each, which may cancel out in the first."""
        yield [(self._regression(self._series, base, added), np.arange(len(base)))]
        if len(self._series) > 1:
            yield [(self._regression([rows], base, added), rows) for rows in self._large]

    def of_covariate(self, name: str, rate: float) -> Effect:
        """Beyond the other covariates."""
        if self.is_of_groups(name):
            return self._across_groups(name, rate)
        base = self._others(name)
        trials = [each for added in self._shapes(name) for each in self._trials(base, added)]
        return Effect(np.any([self._shown(each, rate / len(trials)) for each in trials], axis=0))

    def _across_groups(self, name: str, rate: float) -> Effect:
        """Test a group-level covariate with groups as the units, adjusted for the other such."""
        firsts, tested = [rows[0] for rows in self._series], self._testable(slice(None))
        others = [each for each in self._periods if each != name and self.is_of_groups(each)]
        x = np.column_stack([np.ones(len(self._data)), *(self._shapes(k)[0] for k in others)])
        base = orthonormal(x[firsts])
        added = self._shapes(name)[0][firsts]
        added = orthonormal(added - base @ (base.T @ added), float(np.linalg.norm(added)))
        if not 0 < len(added.T) < len(firsts) - len(base.T):
            return Effect(np.zeros_like(tested))
        counts = np.array([self._values[rows].sum(axis=0) for rows in self._series]).T[None]
        x = np.hstack([added, base]) * np.sqrt(len(firsts))
        fits = regress(x, counts, np.ones_like(tested), EffectOptions().outliers)
        chance = np.array([each.p_values()[: len(added.T)].min() for each in fits]) * len(added.T)
        return Effect(tested & (chance < rate / _tests(tested)))

    def of_covariates(self, names: Sequence[str], rate: float) -> Effect:
        """Taken together, as two that go hand in hand each hide the other's effect."""
        trials = list(self._trials(self._others(*names), self._columns(names)))
        return Effect(np.any([self._shown(each, rate / len(trials)) for each in trials], axis=0))

    def of_cycle(self, name: str, rate: float) -> Effect:
        """At the strongest period, allowing for the search among periods and for a trend."""
        x = as_numbers(self._data.columns[name], name)
        tested, series = self._testable(np.arange(len(x))), self._large or [np.arange(len(x))]
        if (cycle := strongest_cycle(x, series, self._values[:, tested])) is None:
            return Effect(np.zeros_like(tested))
        base = np.column_stack([self._others(name), (x - x.mean()) / x.std()])
        trials = list(self._trials(base, cycle_columns(x, cycle.period)))
        rate /= len(trials) * cycle.searched
        shown = np.any([self._shown(each, rate) for each in trials], axis=0)
        return Effect(shown, cycle.period if cycle.recurs else None)

    def dependence(self, weights: Array) -> float:
        """How many rows are worth one, given (n, K) the model's weights; 1 if that is not clear."""
        usable = self._regression(self._series, weights[:, :1], self._none).usable
        tested = self._testable(np.arange(len(weights)))
        if not (self.ordered and usable and tested.any()):
            return 1.0
        found = []
        for k in np.flatnonzero(tested):
            regression = self._regression(self._series, weights[:, [k]], self._none)
            factor, evidence = regression.inflation(self._values[:, [k]])
            found.append(factor[0] if evidence[0] > _DEPENDENT else 1.0)
        return float(np.exp(np.average(np.log(found), weights=self._values[:, tested].sum(axis=0))))


def _tests(tested: Array) -> int:
    """Two columns sum to one, and so are one test."""
    return 1 if len(tested) == 2 else max(int(tested.sum()), 1)


def _indicators(labels: Array) -> Array:
    common = pd.Series(labels).value_counts().index[:_MOST_LEVELS].to_numpy()
    return (labels[:, None] == common).astype(float)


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
