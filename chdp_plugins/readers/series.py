"""Where one recording ends and the next begins, within a group."""

import attrs
import numpy as np
import pandas as pd

from chdp_core import Array, Data, warn
from chdp_core.errors import diverted
from chdp_core.numerics import as_numbers
from chdp_core.recipe.schema import Recipe
from chdp_core.traits import IsOrdered, Traits
from chdp_plugins.readers.sources import Opened

# A time rises in this share of the steps. One that comes round within so many rows is a cycle,
# such as the hour or the day, unless the responses jump by so many times their usual step.
_RISING, _LONGEST_CYCLE, _JUMP = 0.8, 31, 5.0
_COLUMNS = 50


def _restarts(data: Data, column: Array, steps: Array, *, trusted: bool, is_time: bool) -> Array:
    """The rows at which a column starts again, if it is a time. ``steps`` is (2, ·) of rows."""
    if not steps.size:
        return steps[1]
    before, after = as_numbers(column, "")[steps]
    change = after - before
    # One mistyped time is no new start: the rows on either side of it go on as before.
    goes_on = (after[1:] > before[:-1]) & (steps[1, :-1] == steps[0, 1:])
    falls = (change < 0) & ~np.append(goes_on, False) & ~np.append(False, goes_on)
    repeats = pd.DataFrame({"group": data.group, "time": column}).dropna().duplicated().any()
    if not (falls.any() and repeats and np.mean(change > 0) >= _RISING):
        return steps[1, :0]
    jumps = False
    if isinstance(data.y, np.ndarray):
        moves = np.nan_to_num(np.abs(np.diff(data.y[steps], axis=0)[0]))
        usual = np.mean(moves[~falls], axis=0)
        jumps = bool(np.any(np.median(moves[falls], axis=0) > _JUMP * usual))
    is_long = len(change) > _LONGEST_CYCLE * (falls.sum() + len(data.groups))
    return steps[1, falls & (jumps or is_time or (trusted and is_long))]


def with_series(data: Data, opened: Opened, recipe: Recipe) -> Data:
    """The rows with their ``series``, if the model links them and a group has several."""
    ordering, table = Traits.of(recipe.likelihood).get(IsOrdered), opened.table
    if not (ordering or recipe.allocation):
        return data
    if name := recipe.data.series:
        return attrs.evolve(data, series=pd.factorize(table.labels(name))[0])
    time = getattr(recipe.allocation, "time", None) or (ordering and ordering.time_column())
    order, starts = data.by_group[0], np.zeros(len(data), bool)
    steps = np.array([order[:-1], order[1:]])[:, np.diff(data.group[order]) == 0]
    if opened.files is not None:
        is_new = opened.files[steps[0]] != opened.files[steps[1]]
        starts[steps[1, is_new]], steps = True, steps[:, ~is_new]
    columns = {time: data.columns[time]} if time else dict(data.columns)
    with diverted():
        others = [] if time else [each for each in table.names if each not in data.blocks]
        columns |= dict(table.readable(each for each in others[:_COLUMNS] if each not in columns))
    for name, column in ((k, v) for k, v in columns.items() if v.dtype.kind != "O"):
        rows = _restarts(data, column, steps, trusted=name in data.columns, is_time=name == time)
        if len(rows):
            warn(
                f"{name!r} starts again {len(rows):,} time(s) within a group, first in "
                f"{table.place(rows.min(), name)}. A new series begins at each. To say otherwise, "
                "name the column of the series in data.series."
            )
            starts[rows] = True
            break
    if not starts.any():
        return data
    return attrs.evolve(data, series=np.cumsum(starts[order])[np.argsort(order)])
