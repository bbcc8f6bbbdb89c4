"""From the tests to the sentences of summary.json's ``findings`` and of the report."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from chdp_core import Array, Data, Fit, Level
from chdp_core.data import Reason
from chdp_core.draws import spread
from chdp_core.traits import HasFinding, Recurs
from chdp_plugins.analyses.findings.effects import RATE, Effect, Effects
from chdp_plugins.analyses.findings.scores import Scores
from chdp_plugins.analyses.prediction.weights import mean_weights, rows_at, take, typical
from chdp_plugins.wording import listed, percent

_DRAWS = 100
# The weights are described in so many of the largest groups, at so many rows of each.
_GROUPS, _POINTS = 12, 150
# Beyond this many rows for each independent one, the run warns.
_DEPENDENCE = 2.0


class Finding(NamedTuple):
    """``kind`` is "groups", "covariate" or "period"; ``numbers`` count from 0 at the ``level``."""

    kind: str
    text: str
    covariates: Sequence[str]
    level: Level
    numbers: Array


class Findings:
    """What a fit may assert. The metaclusters are tried first, and then the clusters."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._matched = fit, fit.clustering.matched.thinned(_DRAWS)
        self.found: list[Finding] = []
        self.warnings: list[str] = []
        clusters, metaclusters = fit.levels.membership("metacluster").shape
        levels: list[Level] = ["metacluster"] if metaclusters > 1 else []
        if clusters - len(fit.levels.joined_strays) > metaclusters:
            levels.append("cluster")
        # The tests allow for dependence along time, and for no other kind.
        self.tested = fit.model.allocation is None or fit.model.sticky is not None
        if not levels or not self.tested:
            return
        scores, periods = Scores.of(fit.clustering.matched, fit.job.seed), self._periods()
        self._joint = {p.plugin.covariate: p.columns for p in fit.model.kernels if p.columns[1:]}

        def tests(scores_at: Callable[[Level], Scores]) -> dict[Level, Effects]:
            return {
                each: Effects(scores_at(each), periods, fit.job.seed, self._joint)
                for each in levels
            }

        def at_levels(own: Scores) -> dict[Level, Effects]:
            return tests(lambda k: attrs.evolve(own, values=own.values @ fit.levels.membership(k)))

        # Rows that were taken for their group alone may compare the groups, and nothing else.
        by_group = scores
        if fit.data.taken_for is not None and Reason.GROUP in fit.data.taken_for:
            by_group = Scores.of(fit.clustering.matched, fit.job.seed, Reason.GROUP)
        self._tests = at_levels(by_group)
        if len(np.unique(by_group.data.group)) > 1:
            self._groups()
        if by_group is not scores:
            self._tests = at_levels(scores)
        # One jump of a state with one of a covariate would pass for an effect.
        if fit.model.sticky:
            self._tests = tests(lambda level: Scores.of_entries(fit.model, fit.partition(level)))
        rate = RATE / (len(periods) + (len(periods) > 1) or 1)
        idle = [name for name in periods if not self._covariate(name, periods[name], rate)]
        if len(idle) > 1:
            self._together(idle, rate)
        if not fit.model.sticky:
            self._dependence(scores, levels[0])

    def summary(self) -> dict[str, Any]:
        return {"findings": [{"kind": each.kind, "text": each.text} for each in self.found]}

    def _periods(self) -> Mapping[str, float | None]:
        own = self._fit.model.weights.columns
        periods: dict[str, float | None] = {n: None for n in own if n != self._fit.job.group_column}
        for part in self._fit.model.kernels:
            if (name := part.plugin.covariate) != self._fit.job.group_column:
                periods.setdefault(name, None)
                if kernel := part.traits.get(Recurs):
                    periods[name] = kernel.known_period() or np.nan
        return periods

    def _columns(self, *covariates: str) -> list[str]:
        return [name for each in covariates for name in self._joint.get(each, [each])]

    def _first(
        self, test: Callable[[Effects, float], Effect], rate: float
    ) -> tuple[Level, Effect] | None:
        for level, effects in self._tests.items():
            if (effect := test(effects, rate / len(self._tests))).columns.any():
                return level, effect
        return None

    def _groups(self) -> None:
        if not (first := self._first(Effects.of_groups, RATE)):
            return
        level, numbers = first[0], np.flatnonzero(first[1].columns)
        group, labels = self._fit.levels.census(level)
        if self._fit.clustering.assigned:
            chances = (labels[:, None] == numbers).astype(float)
        else:
            chances = self._matched.probabilities() @ self._fit.levels.membership(level)[:, numbers]
        sizes, overall = np.bincount(group)[:, None], chances.mean(axis=0)
        totals = np.transpose([np.bincount(group, each) for each in chances.T])
        shares = totals / np.maximum(sizes, 1)
        clearness = np.abs(shares - overall) * np.sqrt(sizes)
        d, k = np.unravel_index(clearness.argmax(), clearness.shape)
        text = (
            f"The groups differ. Most clearly, {level} {numbers[k] + 1} makes up "
            f"{percent(shares[d, k])} of {self._group(d)}, against {percent(overall[k])} of "
            f"all {self._fit.levels.noun}s."
        )
        self.found.append(Finding("groups", text, (), level, numbers))

    def _group(self, index: int) -> str:
        name = self._fit.model.data.groups[index]
        return f"group {name}" if name.lstrip("-").replace(".", "").isdecimal() else name

    def _covariate(self, name: str, period: float | None, rate: float) -> bool:
        """Whether there is a finding. A cycle counts under any kernel, but only one names it."""
        columns, cycle = self._columns(name), None
        is_line = len(columns) == 1 and self._fit.data.columns[columns[0]].dtype.kind != "O"
        learns = period is not None and np.isnan(period)
        if is_line and (learns or period is None):
            cycle = self._first(lambda tests, own: tests.of_cycle(name, own), rate / 2)
            rate /= 2
        first = self._first(lambda tests, own: tests.of_covariate(name, own), rate) or cycle
        if not first:
            return False
        level, numbers = first[0], np.flatnonzero(first[1].columns)
        text = f"The {level}s' weights change with {listed(columns)}. "
        text += self._widest(name, level, numbers)
        for part in self._fit.model.kernels:
            kernel = part.traits.get(HasFinding)
            if kernel and part.plugin.covariate == name and self._fit.summarised:
                text += f" {kernel.report_finding(self._fit, part) or ''}".rstrip()
        self.found.append(Finding("covariate", text, columns, level, numbers))
        if learns and cycle and cycle[1].period:
            self._period(name, *cycle)
        return True

    def _period(self, name: str, level: Level, effect: Effect) -> None:
        length = f"{float(f'{effect.period:.3g}'):,g}"
        if self._fit.data.columns[name].dtype.kind == "M":
            length += " day" if length == "1" else " days"
        text = f"The {level}s recur along {name} with a period of about {length}."
        self.found.append(Finding("period", text, [name], level, np.flatnonzero(effect.columns)))

    def _together(self, names: list[str], rate: float) -> None:
        if first := self._first(lambda tests, own: tests.of_covariates(names, own), rate):
            level, numbers = first[0], np.flatnonzero(first[1].columns)
            names = self._columns(*names)
            text = (
                f"The {level}s' weights change with {listed(names)} taken together, but the data "
                "do not tell which of them matters."
            )
            self.found.append(Finding("covariate", text, names, level, numbers))

    def _mean_weights(self, rows: Data, level: Level) -> Array:
        return mean_weights(self._matched, rows, self._fit.job.seed) @ self._fit.levels.membership(
            level
        )

    def _widest(self, name: str, level: Level, numbers: Array) -> str:
        """The weight that ranges most over a group's own values, the other covariates held."""
        model = self._fit.model
        data, sizes = model.data, np.bincount(model.data.group)
        groups = [d for d in np.argsort(-sizes, kind="stable")[:_GROUPS] if sizes[d]]
        own = [np.flatnonzero(data.group == d) for d in groups]
        places = np.concatenate([rows[spread(len(rows), _POINTS)] for rows in own])
        varying = (*self._columns(name), self._fit.job.group_column)
        columns = {
            key: column[places] if key in varying else typical(column).repeat(len(places))
            for key, column in data.columns.items()
        }
        rows = rows_at(model, data.group[places], data.groups, columns)
        weights = self._mean_weights(rows, level)[:, numbers]
        parts = [weights[rows.group == d] for d in groups]
        places_in = [f" in {self._group(d)}" if len(groups) > 1 else "" for d in groups]
        if self._tests[level].is_of_groups(name):
            parts, places_in = [weights], [" over the groups"]
        low, high = (np.array([end(part, axis=0) for part in parts]) for end in (np.min, np.max))
        clearness = (high - low) * np.sqrt(sizes[groups[: len(parts)], None])
        d, k = divmod(int(clearness.argmax()), len(numbers))
        return (
            f"Most clearly, that of {level} {numbers[k] + 1} ranges from {percent(low[d, k])} to "
            f"{percent(high[d, k])}{places_in[d]}."
        )

    def _dependence(self, scores: Scores, level: Level) -> None:
        rows = take(self._fit.model, scores.data, np.arange(len(scores.data)))
        factor = self._tests[level].dependence(self._mean_weights(rows, level))
        if factor > _DEPENDENCE:
            row = self._fit.model.likelihood.traits.nouns[0]
            text = (
                f"Neighbouring {row}s share a {level} more often than the weights explain: about "
                f"{factor:,.0f} {row}s are worth one independent {row}. The findings allow for "
                f"that, but the weights' intervals are some {np.sqrt(factor):.1f} times too narrow."
            )
            if not self._tests[level].timed:
                text += " If the table is only sorted by kind, they are not."
            self.warnings.append(f"{text} If the rows are time series, fit again with --sticky.")
