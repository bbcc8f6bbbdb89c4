"""From the tests to the sentences of summary.json's ``findings`` and of the report."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from chdp_core import Array, Data, Fit, Level
from chdp_core.data import Reason
from chdp_core.draws import spread
from chdp_core.traits import HasFinding, Recurs
from chdp_plugins.analyses.effects.sentences import sentences
from chdp_plugins.analyses.effects.states import trading_places, unions_of
from chdp_plugins.analyses.findings.scores import Scores
from chdp_plugins.analyses.findings.significance import RATE, Effect, Significance
from chdp_plugins.analyses.prediction.weights import mean_weights, rows_at, typical
from chdp_plugins.wording import listed, percent

_DRAWS = 100
# The weights are described in so many of the largest groups, at so many rows of each.
_GROUPS, _POINTS = 12, 150
# Beyond this many rows for each independent one, the run warns.
_DEPENDENCE = 2.0


_THESE_SAMPLES = " This is about these samples, and not about conditions."


class Finding(NamedTuple):
    """``kind`` is "design", "groups", "covariate" or "period"; ``numbers`` count from 0."""

    kind: str
    text: str
    covariates: Sequence[str]
    level: Level
    numbers: Array


class Findings:
    """What a fit may assert of its metaclusters; or of its clusters, if all are one metacluster."""

    def __init__(self, fit: Fit) -> None:
        self._fit, self._matched = fit, fit.clustering.stacked.thinned(_DRAWS)
        self.found: list[Finding] = []
        self.warnings: list[str] = []
        self._level = fit.levels.leading
        self._membership = fit.levels.membership(self._level)
        if changes := fit.analysis("effects"):
            for each in (each for each in sentences(changes, "metacluster ") if each.kinds):
                numbers = np.array(each.kinds) - 1
                self.found.append(Finding("design", each.text, (), "metacluster", numbers))
        # The tests allow for dependence along time, and for no other kind.
        self.tested = fit.model.allocation is None or fit.model.sticky is not None
        if (
            self._membership.shape[1] - len(fit.levels.joined_strays) * (self._level == "cluster")
            < 2
        ):
            return
        if self.tested:
            self._test(self._periods(changes.design.samples if changes else ()), bool(changes))

    def _test(self, periods: Mapping[str, float | None], has_design: bool) -> None:
        fit = self._fit
        self._joint = {p.plugin.covariate: p.columns for p in fit.model.kernels if p.columns[1:]}

        def tests(scores: Scores) -> Significance:
            return Significance(scores, periods, fit.job.seed, self._joint)

        def scored(up_to: Reason) -> Scores:
            scores = Scores.of(fit.clustering.stacked, fit.job.seed, up_to)
            return attrs.evolve(scores, values=scores.values @ self._membership)

        # Rows that were taken for their group alone may compare the groups, and nothing else.
        scores = scored(Reason.GIVEN)
        is_enriched = fit.data.taken_for is not None and Reason.GROUP in fit.data.taken_for
        by_group = scored(Reason.GROUP) if is_enriched else scores
        compares = not has_design and len(np.unique(by_group.data.group)) > 1
        if compares:
            self._groups(tests(by_group).of_groups(RATE))
        # With sticky states, test only each spell's first row, so that a long spell counts once.
        entries = fit.model.sticky and Scores.of_entries(fit.model, fit.partition(self._level))
        self._tests = tests(entries or scores)
        self._caveat = "" if has_design or self._tests.ordered or entries else _THESE_SAMPLES
        rate = RATE / (len(periods) + (len(periods) > 1) or 1)
        idle = [name for name in periods if not self._covariate(name, periods[name], rate)]
        if len(idle) > 1:
            self._entangled(self._tests.of_covariates(idle, rate), idle, "taken together")
        varying = [name for name in idle if not self._tests.is_of_groups(name)]
        if compares and varying and not self.found:
            effect = tests(by_group).of_groups(RATE / 2, adjusted=False)
            self._entangled(effect, varying, "or with the group")
        if not fit.model.sticky:
            self._dependence(scores)

    def summary(self) -> dict[str, Any]:
        return {"findings": [{"kind": each.kind, "text": each.text} for each in self.found]}

    def _periods(self, designed: Collection[str]) -> Mapping[str, float | None]:
        """The covariates to test. The groups' own column and the design's are not among them."""
        periods: dict[str, float | None] = dict.fromkeys(self._fit.model.weights.columns)
        for part in self._fit.model.kernels:
            periods.setdefault(part.plugin.covariate, None)
            if kernel := part.traits.get(Recurs):
                periods[part.plugin.covariate] = kernel.known_period() or np.nan
        others = {self._fit.job.group_column, *designed}
        return {name: period for name, period in periods.items() if name not in others}

    def _columns(self, *covariates: str) -> list[str]:
        return [name for each in covariates for name in self._joint.get(each, [each])]

    def _add(self, kind: str, text: str, covariates: Sequence[str], effect: Effect) -> None:
        numbers = np.flatnonzero(effect.columns)
        self.found.append(Finding(kind, text, covariates, self._level, numbers))

    def _groups(self, effect: Effect) -> None:
        level, numbers = self._level, np.flatnonzero(effect.columns)
        if not len(numbers):
            return
        group, labels = self._fit.levels.census(level)
        if self._fit.clustering.assigned:
            chances = (labels[:, None] == numbers).astype(float)
        else:
            chances = self._matched.probabilities() @ self._membership[:, numbers]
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
        if level == "metacluster":
            sides = (labels[(group == d) == own] for own in (True, False))
            counts = (np.bincount(each, minlength=labels.max() + 1) for each in sides)
            text += trading_places(unions_of(self._fit), *counts)
        self._add("groups", text + _THESE_SAMPLES, (), effect)

    def _group(self, index: int) -> str:
        name = self._fit.model.data.groups[index]
        return f"group {name}" if name.lstrip("-").replace(".", "").isdecimal() else name

    def _covariate(self, name: str, period: float | None, rate: float) -> bool:
        """Add any finding, and say if there is one. Only a learned period is reported as such."""
        columns, cycle = self._columns(name), Effect(np.zeros(0, bool))
        is_line = len(columns) == 1 and self._fit.data.columns[columns[0]].dtype.kind != "O"
        learns = period is not None and np.isnan(period)
        if is_line and (learns or period is None):
            rate /= 2
            cycle = self._tests.of_cycle(name, rate)
        effect = self._tests.of_covariate(name, rate)
        effect = effect if effect.columns.any() else cycle
        if not effect.columns.any():
            return False
        text = f"The {self._level}s' weights change with {listed(columns)}. "
        text += self._widest(name, np.flatnonzero(effect.columns))
        for part in self._fit.model.kernels:
            kernel = part.traits.get(HasFinding)
            if kernel and part.plugin.covariate == name and self._fit.summarised:
                text += f" {kernel.report_finding(self._fit, part) or ''}".rstrip()
        self._add("covariate", text + self._caveat, columns, effect)
        if learns and cycle.columns.any() and cycle.period:
            self._period(name, cycle)
        return True

    def _period(self, name: str, effect: Effect) -> None:
        length = f"{float(f'{effect.period:.3g}'):,g}"
        if self._fit.data.columns[name].dtype.kind == "M":
            length += " day" if length == "1" else " days"
        text = f"The {self._level}s recur along {name} with a period of about {length}."
        self._add("period", text, [name], effect)

    def _entangled(self, effect: Effect, covariates: Sequence[str], how: str) -> None:
        if effect.columns.any():
            names = self._columns(*covariates)
            text = (
                f"The {self._level}s' weights change with {listed(names)} {how}, but the data do "
                "not tell which of them matters."
            )
            self._add("covariate", text + self._caveat, names, effect)

    def _mean_weights(self, rows: Data) -> Array:
        return mean_weights(self._matched, rows, self._fit.job.seed) @ self._membership

    def _varying(self, names: Collection[str], data: Data, places: Array) -> Data:
        """Some rows of ``data``, with every covariate but these held at its typical value."""
        varying = (*names, self._fit.job.group_column)
        columns = {
            key: column[places] if key in varying else typical(column).repeat(len(places))
            for key, column in data.columns.items()
        }
        return rows_at(self._fit.model, data.group[places], data.groups, columns)

    def _widest(self, name: str, numbers: Array) -> str:
        """The weight that ranges most over a group's own values, the other covariates held."""
        data = self._fit.model.data
        sizes = np.bincount(data.group)
        groups = [d for d in np.argsort(-sizes, kind="stable")[:_GROUPS] if sizes[d]]
        own = [np.flatnonzero(data.group == d) for d in groups]
        places = np.concatenate([rows[spread(len(rows), _POINTS)] for rows in own])
        rows = self._varying(self._columns(name), data, places)
        weights = self._mean_weights(rows)[:, numbers]
        parts = [weights[rows.group == d] for d in groups]
        places_in = [f" in {self._group(d)}" if len(groups) > 1 else "" for d in groups]
        if self._tests.is_of_groups(name):
            parts, places_in = [weights], [" over the groups"]
        low, high = (np.array([end(part, axis=0) for part in parts]) for end in (np.min, np.max))
        clearness = (high - low) * np.sqrt(sizes[groups[: len(parts)], None])
        d, k = divmod(int(clearness.argmax()), len(numbers))
        return (
            f"Most clearly, that of {self._level} {numbers[k] + 1} ranges from "
            f"{percent(low[d, k])} to {percent(high[d, k])}{places_in[d]}."
        )

    def _dependence(self, scores: Scores) -> None:
        if not self._tests.ordered:
            return
        # A kernel can follow spells, so only the covariates that have a finding may explain them.
        weights = np.ones_like(scores.values)
        if names := {name for each in self.found for name in each.covariates}:
            # A column that is constant within groups cannot follow spells, so it keeps its values.
            names.update(filter(self._tests.is_of_groups, scores.data.columns))
            rows = self._varying(names, scores.data, np.arange(len(scores.data)))
            weights = self._mean_weights(rows)
        if (factor := self._tests.dependence(weights)) > _DEPENDENCE:
            row = self._fit.model.likelihood.traits.nouns[0]
            self.warnings.append(
                f"Neighbouring {row}s share a {self._level} more often than the findings explain: "
                "there are spells, or changes of the weights that the tests cannot tell from them. "
                f"In spells, about {factor:,.0f} {row}s are worth one independent {row}. The "
                "findings allow for that, but the weights' intervals are then some "
                f"{np.sqrt(factor):.1f} times too narrow."
                + " If the rows are time series, fit again with --sticky."
                * (row != "cell")
            )
