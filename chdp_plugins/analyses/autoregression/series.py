"""A fit as time series: its clock, and the rows that come after its last."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, Data, Fit, suggestion
from chdp_core.numerics import as_numbers
from chdp_plugins.likelihoods.var import Var

# A column can be continued if this share of its steps is within a tenth of the usual one.
_REGULAR = 0.8
# The number of last dates from which a calendar rule is inferred.
_RECENT = 30
DEFAULT_STEPS = 20


def var_of(fit: Fit) -> Var:
    likelihood = fit.model.likelihood.plugin
    if not isinstance(likelihood, Var):
        raise ChdpError(f"This needs a fit with the var likelihood, not {likelihood.name!r}.")
    return likelihood


def places_of(kind: str, names: str | Sequence[str] | None, known: Sequence[str]) -> Array:
    """Where some groups or responses are among the ``known`` ones; None stands for all."""
    wanted = known if names is None else [str(name) for name in np.atleast_1d(names)]
    for name in (name for name in wanted if name not in known):
        raise ChdpError(f"{name!r} is not a {kind} of this fit. {suggestion(name, known)}")
    return pd.Index(known).get_indexer(wanted)


def series_rows(fit: Fit) -> list[Array]:
    """For each group, its complete input rows in time order."""
    data, time = fit.data, var_of(fit).time
    rows = np.flatnonzero(data.complete())
    clock = data.position if time is None else data.columns[time]
    rows = rows[np.lexsort((clock[rows], data.group[rows]))]
    return np.split(rows, np.searchsorted(data.group[rows], np.arange(1, len(data.groups))))


def clock(fit: Fit) -> tuple[str | None, Array]:
    """The column that tells the time, or else None and the place in the group, for every row."""
    data, time = fit.data, var_of(fit).time
    if time is not None:
        return time, data.columns[time]
    series = series_rows(fit)
    for name, column in data.columns.items():
        if column.dtype.kind != "O" and all((np.diff(column[rows]) > 0).all() for rows in series):
            return name, column
    return None, data.position


def _usual_step(name: str, pieces: Sequence[Array]) -> float | None:
    """The mean of the regular steps, in days for dates; None if the steps are not regular."""
    steps = np.concatenate([np.diff(as_numbers(piece, name)) for piece in pieces])
    if not len(steps) or (steps < 0).any():
        return None
    usual = np.quantile(steps, 0.5, method="lower")
    regular = np.abs(steps - usual) <= 0.1 * usual
    if regular.mean() < _REGULAR or (usual == 0 and not regular.all()):
        return None
    return float(steps[regular].mean())


def continued(name: str, past: Array, steps: int, others: Sequence[Array] = ()) -> Array | None:
    """The next values of a series that is constant or rises in regular steps; otherwise None.

    Dates a month or more apart, and business days, follow the calendar. A series of one value
    takes its step from the ``others``.
    """
    if past.dtype.kind == "O":
        return np.repeat(past[-1:], steps) if (past == past[-1]).all() else None
    step = _usual_step(name, [past] if len(past) > 1 else [past, *others])
    ahead = np.arange(1, steps + 1)
    if past.dtype.kind != "M":
        return None if step is None else past[-1] + step * ahead
    recent = pd.DatetimeIndex(past[-_RECENT:])
    if len(recent) >= 3 and recent.is_monotonic_increasing and (rule := recent.inferred_freq):
        return pd.date_range(recent[-1], periods=steps + 1, freq=rule)[1:].to_numpy(past.dtype)
    return (
        None if step is None else past[-1] + pd.to_timedelta(step * ahead, "D").round("us").values
    )


@attrs.frozen(eq=False)
class Future:
    """The ``steps`` rows after the last complete one, in each of some groups.

    Attributes:
        rows: their covariates, group by group.
        last: (groups,) the input row that each series goes on from.
    """

    rows: Data
    last: Array
    steps: int

    @property
    def groups(self) -> list[str]:
        return [self.rows.groups[d] for d in self.rows.group[:: self.steps]]


def _given(fit: Fit, future: pd.DataFrame) -> dict[int, pd.DataFrame]:
    """By group index. Without the group column, every group gets the same rows."""
    column, known = fit.recipe.data.group or "group", fit.data.groups
    if not isinstance(future, pd.DataFrame):
        raise ChdpError(f"future must be a DataFrame; got {type(future).__name__}.")
    if fit.data.columns and not any(name in future for name in fit.data.columns):
        raise ChdpError(f"future has none of the columns {', '.join(fit.data.columns)}.")
    if column not in future:
        return dict.fromkeys(range(len(known)), future)
    parts = future.groupby(future[column].astype(str), sort=False)
    return {int(places_of("group", name, known)[0]): part for name, part in parts}


def _read(name: str, values: pd.Series, like: Array) -> Array:
    if values.isna().any():
        raise ChdpError(f"The future values of {name!r} have a gap.")
    if like.dtype.kind == "O":
        return values.astype(str).to_numpy(object)
    kind = "dates" if like.dtype.kind == "M" else "numbers"
    try:
        if values.dtype.kind in ("iuf" if kind == "dates" else "M"):
            raise TypeError
        if kind == "dates":
            return pd.to_datetime(values, format="ISO8601").to_numpy(like.dtype)
        return values.to_numpy(float)
    except (TypeError, ValueError):
        raise ChdpError(f"The future values of {name!r} must be {kind}, as in the fit.") from None


def future_of(
    fit: Fit, steps: int | None, future: pd.DataFrame | None, groups: str | Sequence[str] | None
) -> Future:
    """Take each column from ``future`` if it is there, and otherwise continue it."""
    data, series = fit.data, series_rows(fit)
    given = {} if future is None else _given(fit, future)
    chosen = [int(d) for d in places_of("group", groups, data.groups)]
    if groups is None:
        chosen = [d for d in chosen if len(series[d]) and (future is None or d in given)]
    lengths = {len(given.get(d, ())) for d in chosen}
    if future is not None and (len(lengths) != 1 or steps not in (None, *lengths)):
        wanted = "the same number of" if steps is None else steps
        raise ChdpError(f"future must have {wanted} rows, one a step, for each group.")
    steps = lengths.pop() if future is not None else DEFAULT_STEPS if steps is None else steps
    if not (isinstance(steps, int | np.integer) and steps >= 1):
        raise ChdpError(f"steps must be a whole number, at least 1; got {steps!r}.")
    for d in (d for d in chosen if not len(series[d])):
        raise ChdpError(f"The group {data.groups[d]!r} has no complete row to go on from.")

    def column(name: str) -> Array:
        past, parts = [data.columns[name][rows] for rows in series], []
        for d in chosen:
            if d in given and name in given[d]:
                parts.append(_read(name, given[d][name], past[d]))
            elif (values := continued(name, past[d], steps, past)) is not None:
                parts.append(values)
            else:
                raise ChdpError(
                    f"In the group {data.groups[d]!r}, {name!r} is neither constant nor rising in "
                    "regular steps, so its future values are unknown. Pass them in `future`."
                )
        return np.concatenate(parts)

    count, size = len(chosen) * steps, len(data.responses)
    rows = Data(
        y=np.broadcast_to(np.nan, (count, size)),
        responses=data.responses,
        group=np.repeat(chosen, steps),
        groups=data.groups,
        columns={name: column(name) for name in data.columns},
    )
    return Future(rows, np.array([series[d][-1] for d in chosen]), int(steps))
