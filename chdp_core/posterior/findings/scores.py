"""What the findings are tested on: each row's cluster as its responses alone suggest it.

The allocation itself will not do. It is drawn with the fitted weights, so where clusters overlap it
echoes any chance difference that they have picked up.
"""

import attrs
import numpy as np

from chdp_core.data import Array, Data
from chdp_core.model import log_sum_exp
from chdp_core.posterior.matched import Matched
from chdp_core.posterior.prediction.mixture import Predictor

_MOST_ROWS, _DRAWS = 20_000, 20
# A table is sorted by cluster if so many rows agree with blocks that give each cluster one stretch.
_SORTED = 0.9


@attrs.frozen(eq=False)
class Scores:
    """Some modelled rows, and (n, K) their probabilities under the same weights for all."""

    data: Data
    values: Array

    @classmethod
    def of(cls, matched: Matched, seed: int) -> "Scores":
        matched = matched.thinned(_DRAWS)
        model, size = matched.draws.model, len(matched.partition)
        # Whole stretches of each group are kept, as every k-th row could miss a short period.
        stretch = np.arange(size) // 200 % -(-size // _MOST_ROWS)
        places = np.sort(model.data.by_group[0][stretch == 0])
        at = Predictor.for_fitted(model, seed, places if len(places) < size else None)
        total = np.zeros((len(places), matched.clusters))
        each = zip(
            at.mixtures(matched.draws), matched.draws.each(["z"]), matched.matches(), strict=True
        )
        for mixture, drawn, match in each:
            with np.errstate(divide="ignore", invalid="ignore"):
                sizes = np.log(np.bincount(drawn["z"], minlength=model.components))
                logs = match.summed(mixture.log_likelihood() + sizes)
                total += np.nan_to_num(np.exp(logs - log_sum_exp(logs)[:, None]))
        return cls(at.rows, total / len(matched.draws))

    def series(self) -> tuple[list[Array], bool]:
        """Each group's rows in the order of time, and whether dependence along it is to be feared.

        Time is a column of dates or of even steps, or else the order of the input. A table that is
        sorted by cluster, or whose clusters follow each other once and for all, shows no spells.
        """
        order, starts = self.data.by_group
        series = [rows for rows in np.split(order, starts[1:-1]) if len(rows)]
        clocks = [each for each in self.data.columns.values() if _is_clock(each, series)]
        if clocks:
            series = [rows[np.argsort(clocks[0][rows], kind="stable")] for rows in series]
        labels = self.values.argmax(axis=1)
        agreeing, by_chance = np.sum([_in_blocks(labels[rows]) for rows in series], axis=0)
        rest = len(labels) - by_chance
        return series, agreeing - by_chance < _SORTED * rest


def _is_clock(column: Array, series: list[Array]) -> bool:
    if column.dtype.kind == "O":
        return False
    steps = np.concatenate([np.diff(np.sort(column[rows])) for rows in series]).astype(float)
    if not len(steps) or np.median(steps) <= 0:
        return False
    return column.dtype.kind == "M" or np.mean(np.abs(steps / np.median(steps) - 1) < 0.05) > 0.8


def _in_blocks(labels: Array) -> tuple[int, int]:
    """The most labels that agree with one stretch for each, and the count of the commonest."""
    kinds = sorted(np.unique(labels), key=lambda kind: np.median(np.flatnonzero(labels == kind)))
    best = np.zeros(len(labels) + 1)
    for kind in kinds:
        seen = np.concatenate([[0], np.cumsum(labels == kind)])
        best = seen + np.maximum.accumulate(best - seen)
    return int(best[-1]), int(np.bincount(labels).max())
