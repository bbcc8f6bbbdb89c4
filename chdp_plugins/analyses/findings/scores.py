"""What the findings are tested on: each row's cluster as its responses alone suggest it.

The allocation itself will not do. It is drawn with the fitted weights, so where clusters overlap it
echoes any chance difference that they have picked up.
"""

from typing import NamedTuple

import attrs
import numpy as np
from scipy.fft import dct

from chdp_core import Array, Data, Model
from chdp_core.data import Reason, typical_rows
from chdp_core.model import log_sum_exp
from chdp_core.traits import IsOrdered
from chdp_plugins.allocations.sticky import links_of
from chdp_plugins.analyses.partitions.matching import Matched
from chdp_plugins.analyses.prediction.mixture import Mixture, Predictor

_MOST_ROWS, _DRAWS = 20_000, 20
# A column that does not look like a clock is one if neighbours along it are this much alike, once
# so many slow cosines are taken off.
_ALIKE, _SMOOTH = 0.3, 6
# In a succession, one run per cluster fits this share of the rows outside the largest cluster.
_SUCCESSION = 0.9


def _log_shares(mixture: Mixture, log_weights: Array) -> Array:
    """(n, J) up to a constant for each row, under (J,) weights for all of them."""
    if mixture.law is None:
        return mixture.log_likelihood() + log_weights
    log_entry = np.broadcast_to(log_weights, mixture.log_entry.shape)
    return np.log(mixture.law_with(log_entry).smoothed)


class Order(NamedTuple):
    """Each group's rows; if they are ``ordered``, in time, and dependence is to be feared."""

    series: list[Array]
    ordered: bool


@attrs.frozen(eq=False)
class Scores:
    """Some modelled rows, and (n, K) their probabilities under the same weights for all.

    Attributes:
        known: their order, if the model says what it is.
    """

    data: Data
    values: Array
    known: Order | None = None

    @classmethod
    def of_entries(cls, model: Model, z: Array) -> "Scores":
        """The rows that enter one of the sticky states ``z``. Those are draws from the weights."""
        order, linked = links_of(model)
        rows = order[~linked | (z[order] != np.roll(z[order], 1))]
        data = model.data.take(rows)
        series = _by_group(data, np.arange(len(rows)))
        return cls(data, np.eye(z.max() + 1)[z[rows]], Order(series, ordered=False))

    @classmethod
    def of(cls, matched: Matched, seed: int, up_to: Reason = Reason.GIVEN) -> "Scores":
        """Of a subsample, only the rows that were taken for a reason ``up_to`` this one."""
        matched = matched.thinned(_DRAWS)
        model, size = matched.draws.model, len(matched.partition)
        # Whole stretches of each group are kept, as every k-th row could miss a short period.
        stretch = np.arange(size) // 200 % -(-size // _MOST_ROWS)
        places = np.sort(model.data.by_group[0][stretch == 0])
        places = places[typical_rows(model.data, up_to)[places]]
        at = Predictor.for_fitted(model, seed, places if len(places) < size else None)
        total = np.zeros((len(places), matched.clusters))
        each = zip(
            at.mixtures(matched.draws), matched.draws.each(["z"]), matched.matches(), strict=True
        )
        for mixture, drawn, match in each:
            with np.errstate(divide="ignore", invalid="ignore"):
                sizes = np.log(np.bincount(drawn["z"], minlength=model.components))
                logs = match.summed(_log_shares(mixture, sizes - np.log(size)))
                total += np.nan_to_num(np.exp(logs - log_sum_exp(logs)[:, None]))
        known, ordering = None, model.likelihood.traits.get(IsOrdered)
        if model.sticky:
            known = Order(_by_group(at.rows, links_of(at.model).order), ordered=True)
        elif ordering and ordering.time_column() is None:
            known = Order(_by_group(at.rows, at.rows.by_group[0]), ordered=True)
        return cls(at.rows, total / len(matched.draws), known)

    def order(self) -> Order:
        """Guess the time order from the column whose neighbours are most alike, not the input's."""
        if self.known:
            return self.known
        given = _by_group(self.data, self.data.by_group[0])
        # Ties in a column must not bring the input's order along.
        candidates, shuffled = [], list(map(np.random.default_rng(0x71E5).permutation, given))
        for column in (each for each in self.data.columns.values() if each.dtype.kind != "O"):
            series = [rows[np.argsort(column[rows], kind="stable")] for rows in shuffled]
            likeness = self._likeness(series)
            if _is_clock(column, series) or likeness > max(_ALIKE, 5 / np.sqrt(len(column))):
                candidates.append((likeness, series))
        if not candidates:
            return Order(given, ordered=False)
        series = max(candidates, key=lambda each: each[0])[1]
        return Order(series, ordered=not _is_succession(self.values.argmax(axis=1), series))

    def _likeness(self, series: list[Array]) -> float:
        """The correlation of neighbours' scores, less a smooth trend, which is no sign of time."""
        products = squares = 1e-12
        for rows in series:
            terms = dct(self.values[rows], norm="ortho", axis=0)
            frequency = np.arange(len(rows)) * np.pi / len(rows)
            kept = slice(1 + min(_SMOOTH, len(rows) // 40), None)
            power = np.square(terms[kept]).sum(axis=1)
            products, squares = products + power @ np.cos(frequency[kept]), squares + power.sum()
        return products / squares


def _by_group(data: Data, order: Array) -> list[Array]:
    """Rows that are in order of group, cut into a piece for each."""
    return [rows for rows in np.split(order, data.by_group[1][1:-1]) if len(rows)]


def _is_clock(column: Array, series: list[Array]) -> bool:
    """Whether it holds dates, or goes by even steps."""
    steps = np.concatenate([np.diff(column[rows]) for rows in series]).astype(float)
    if not len(steps) or np.median(steps) <= 0:
        return False
    return column.dtype.kind == "M" or np.mean(np.abs(steps / np.median(steps) - 1) < 0.05) > 0.8


def _is_succession(labels: Array, series: list[Array]) -> bool:
    """Whether the clusters follow each other once and for all, and so show no spells."""
    place = np.empty(len(labels))
    for rows in series:
        place[rows] = (np.arange(len(rows)) + 0.5) / len(rows)
    kinds = sorted(np.unique(labels), key=lambda kind: place[labels == kind].mean())
    agreeing = commonest = 0.0
    for own in (labels[rows] for rows in series):
        best = np.zeros(len(own) + 1)  # The most rows, up to each, that fit the stretches so far.
        for kind in kinds:
            seen = np.concatenate([[0], np.cumsum(own == kind)])
            best = seen + np.maximum.accumulate(best - seen)
        agreeing, commonest = agreeing + best[-1], commonest + np.bincount(own).max()
    return bool(agreeing - commonest >= _SUCCESSION * (len(labels) - commonest))
