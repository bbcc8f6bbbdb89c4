"""The analysis "profiles": what each metacluster is like, response by response."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from chdp_core import Array, Fit, Level
from chdp_core.data import Reason, typical_rows
from chdp_plugins.analyses.neighbours import tamed
from chdp_plugins.wording import percent

_FEWEST_UNIFORM = 10
# A line names at most so many responses, of those that differ by this much: Cohen's "medium".
_NAMED, _LEAST_DIFFERENCE = 3, 0.5


class Profile(NamedTuple):
    """Each is (K, G). ``difference`` is from the other rows, in the two sides' mean deviation."""

    mean: Array
    sd: Array
    mean_elsewhere: Array
    difference: Array


def _members(fit: Fit, level: Level) -> Array:
    """(n, K) how far each row counts toward each mean. Outliers do not, among metaclusters."""
    members = np.eye(fit.partition(level).max() + 1)[fit.partition(level)]
    if fit.summarised:  # The floor serves a cluster that no draw is matched to.
        members = fit.clustering.probabilities @ fit.levels.membership(level) + 1e-12 * members
    if level == "metacluster":
        members[np.isin(fit.model.data.row, fit.outliers)] = 0
    # In a subsample, use only the uniformly drawn rows, unless few of those are of the kind.
    uniform = typical_rows(fit.model.data, Reason.UNIFORM)
    members[np.ix_(~uniform, members[uniform].sum(axis=0) >= _FEWEST_UNIFORM)] = 0
    return members


def _moments(y: Any, members: Array) -> tuple[Array, Array]:
    """(K, G) the mean and the variance of the cells that are not blank."""
    if sparse.issparse(y):
        origin, sizes = 0.0, members.sum(axis=0)
    else:  # Squares about the middle lose no digits.
        origin, sizes = np.nan_to_num(np.nanmedian(y, axis=0)), ~np.isnan(y).T @ members
        y = np.nan_to_num(y - origin)
        # If a kind's rows all lack a response, give NaN, not a mean of other kinds' rows.
        sizes = np.where(sizes < np.minimum(members.sum(axis=0), 1) / 2, np.nan, sizes)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean, squares = ((values.T @ members / sizes).T for values in (y, y * y))
    return origin + mean, np.maximum(squares - mean**2, 0.0)


def _profile(y: Any, members: Array) -> Profile:
    others = members @ (1 - np.eye(members.shape[1]))
    mean, variance = _moments(y, members)
    calm = y if sparse.issparse(y) else tamed(y, y)
    (own, own_variance), (rest, rest_variance) = _moments(calm, members), _moments(calm, others)
    # The floor keeps a yes/no response that settles the kind from an infinite difference.
    spread = np.maximum((own_variance + rest_variance) / 2, np.square(own - rest) / 100) + 1e-300
    return Profile(mean, np.sqrt(variance), _moments(y, others)[0], (own - rest) / np.sqrt(spread))


class Profiles:
    """Of the responses as they were given. Counts are scaled to the median total."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self.at = cache(self._find)

    def _find(self, level: Level) -> Profile:
        y = self._fit.data.y[self._fit.model.data.row]
        if sparse.issparse(y):
            totals = np.maximum(y.sum(axis=1), 1)
            y = sparse.diags_array(np.median(totals) / totals) @ y
        return _profile(y, _members(self._fit, level))

    def table(self) -> pd.DataFrame:
        """profiles.csv: metacluster, response, mean, sd, mean_elsewhere, difference."""
        profile, responses = self.at("metacluster"), self._fit.data.responses
        numbers = np.arange(1, len(profile.mean) + 1)
        columns = {
            "metacluster": numbers.repeat(len(responses)),
            "response": np.tile(np.array(responses, dtype=object), len(numbers)),
        }
        return pd.DataFrame(columns | {k: each.ravel() for k, each in profile._asdict().items()})

    def lines(self, level: Level) -> list[str]:
        """What sets each apart from the other rows; none if there is only one."""
        profile, data = self.at(level), self._fit.data
        if len(profile.mean) < 2:
            return []
        # Of a category or a count, what a kind has says more than what it lacks.
        is_signed = np.isin(range(len(data.responses)), data.numeric)
        is_signed &= not sparse.issparse(data.y)
        lines = []
        for mean, _, elsewhere, difference in zip(*profile, strict=True):
            size = np.nan_to_num(np.where(is_signed, np.abs(difference), difference))
            named = [g for g in np.argsort(-size)[:_NAMED] if size[g] >= _LEAST_DIFFERENCE]
            phrases = [self._phrase(g, mean[g], elsewhere[g], difference[g]) for g in named]
            lines.append("; ".join(phrases) or "no single response stands out")
        return lines

    def _phrase(self, column: int, mean: float, elsewhere: float, difference: float) -> str:
        name = self._fit.data.responses[column]
        if column not in self._fit.data.numeric:
            return f"{name} ({percent(mean)} against {percent(elsewhere)})"
        # Enough digits to tell the two apart.
        largest = max(abs(mean), abs(elsewhere))
        digits = 3 + int(np.clip(np.log10(largest / (abs(mean - elsewhere) + 1e-300)) - 1, 0, 9))
        first, second = (_rounded(value, digits) for value in (mean, elsewhere))
        return f"{'high' if difference > 0 else 'low'} {name} ({first} against {second})"

    def summary(self) -> dict[str, Any]:
        return {"metacluster_profiles": self.lines("metacluster")}


def _rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,.12g}"
