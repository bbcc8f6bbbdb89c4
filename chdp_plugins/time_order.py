"""Which row comes before which."""

from typing import NamedTuple

import numpy as np

from chdp_core import Array, ChdpError, Data, warn
from chdp_core.numerics import as_numbers, filled

# A step in time this many times the usual one is a gap.
GAP = 1.5


def _usual_steps(steps: Array, group: Array) -> Array:
    """For each step, the median step of its group."""
    usual = np.empty(len(steps))
    for d in np.unique(group):
        usual[group == d] = np.quantile(steps[group == d], 0.5, method="lower")
    return usual


def _clock(data: Data, time: str | None) -> Array:
    return data.position if time is None else as_numbers(data.columns[time], time)


def in_order(data: Data, time: str | None) -> tuple[Array, Array]:
    """(n,) the rows by group, series and time; and (n − 1,) whether each next is of that series."""
    series = np.zeros(len(data), int) if data.series is None else data.series
    order = np.lexsort((_clock(data, time), series, data.group))
    return order, (np.diff(data.group[order]) == 0) & (np.diff(series[order]) == 0)


def previous_rows(data: Data, time: str | None) -> Array:
    """(n,) the index of the row just before each in its series; −1 at a start or after a gap.

    Args:
        data: the rows.
        time: the column of times; None for the input's order.
    """
    clock, (order, together) = _clock(data, time), in_order(data, time)
    before, after = order[:-1][together], order[1:][together]
    steps = clock[after] - clock[before]
    for tie in np.flatnonzero(steps == 0):
        raise ChdpError(
            f"Rows {data.row[before[tie]] + 1} and {data.row[after[tie]] + 1}, both of "
            f"the group {data.groups[data.group[after[tie]]]!r}, have the same {time!r}, so their "
            "order is unknown. Remove one, or name the column of the series in data.series."
        )
    close = steps <= GAP * (1 if time is None else _usual_steps(steps, data.group[after]))
    previous = np.full(len(data), -1)
    previous[after[close]] = before[close]
    return previous


class Links(NamedTuple):
    """(n,) the rows in order of group and time, and whether each there follows the one before."""

    order: Array
    linked: Array

    @classmethod
    def of(cls, data: Data, time: str | None) -> "Links":
        order = in_order(data, time)[0]
        return cls(order, previous_rows(data, time)[order] >= 0)


def warn_of_disorder(data: Data, who: str, key: str) -> None:
    """For when ``who`` takes the input's order as that of time: warn if the data speak against it.

    ``key`` is the recipe's, for a column of times.
    """
    previous = previous_rows(data, None)
    after = np.flatnonzero(previous >= 0)
    before = previous[after]
    advice = f"{who} takes each group's rows in input order"
    for name, column in data.columns.items():
        if column.dtype.kind == "O":
            continue
        clock = as_numbers(column, name)
        if fault := _fault(clock[after] - clock[before], data.group[after], clock):
            row = data.row[after[fault[1]]]
            warn(
                f"{advice}, but {name!r} {fault[0]}, first at row {row + 1}. "
                f"If it is the time, set {key} = {name!r}."
            )
            return
    if not isinstance(data.y, np.ndarray) or not len(after):
        return
    y = filled(data).y
    means = np.array([np.bincount(data.group, column) for column in y.T]).T
    y = y - (means / np.maximum(np.bincount(data.group), 1)[:, None])[data.group]
    y /= np.maximum(y.std(axis=0), np.finfo(float).tiny)
    correlation = np.abs(y[after].T @ y[before]).max() / len(after)
    if len(after) >= 100 and correlation < (2 + np.log(y.shape[1])) / np.sqrt(len(after)):
        warn(
            f"{advice}, but successive rows are uncorrelated, as if shuffled. Sort them, or name "
            f"the time column in {key}."
        )


def _fault(steps: Array, group: Array, clock: Array) -> tuple[str, int] | None:
    """What is wrong with a column that looks like a clock, and at which step it first is."""
    ticks = np.diff(np.unique(clock))
    regular = len(ticks) > 3 and np.mean(np.abs(ticks / np.median(ticks) - 1) < 0.1) > 0.8
    # A column that comes round again and again, such as the month, is no clock.
    if (steps < 0).any() and (regular or max(np.mean(steps > 0), np.mean(steps < 0)) > 0.9):
        cyclic = len(ticks) < 0.5 * np.bincount(group).max()
        return None if cyclic else ("goes backwards", int(np.argmax(steps < 0)))
    usual = _usual_steps(steps, group)
    jumps = (steps > GAP * usual) & (usual > 0)
    if jumps.any() and np.mean(np.abs(steps - usual) <= 0.1 * usual) > 0.8:
        return "skips ahead, as if rows were missing", int(np.argmax(jumps))
    return None
