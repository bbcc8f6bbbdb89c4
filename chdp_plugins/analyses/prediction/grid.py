"""The covariate values at which weight curves are tabulated."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, Part
from chdp_core.draws import Draws
from chdp_core.errors import suggestion

_POINTS, _FEWEST_POINTS, _MOST_POINTS = 101, 5, 2001
_POINTS_PER_TURN = 8
# Along each column of a kernel on several.
_MAP_POINTS = 21
# The number of lines (groups × covariate values × clusters) that a grid aims to stay within.
_LINES = 100_000


def _is_text(column: Array) -> bool:
    return column.dtype.kind == "O"


def typical(column: Array) -> Array:
    """(1,) the commonest label, or the median."""
    if _is_text(column):
        return np.array([pd.Series(column).value_counts(sort=False).idxmax()], dtype=object)
    return np.sort(column)[[len(column) // 2]]


def between_ends(column: Array, points: int) -> Array:
    low, high = column.min(), column.max()
    if column.dtype.kind != "M":
        return np.linspace(low, high, points)
    ticks = np.linspace(0, 1, points) * (int(high.astype(np.int64)) - int(low.astype(np.int64)))
    return low + ticks.astype("timedelta64[ns]")


def _axis(column: Array, points: int) -> Array:
    """Evenly spaced values; dates are rounded to the coarsest unit that the data's own are in."""
    values = between_ends(column, points)
    if column.dtype.kind == "M":
        for unit in ("D", "s", "ms"):
            if (column.astype(f"datetime64[{unit}]") == column).all():
                values = pd.DatetimeIndex(values).round(unit).to_numpy("datetime64[ns]")
                break
    return np.unique(values)


def _points_needed(part: Part, draws: Draws) -> int:
    """Enough points for every rise and fall of the kernel, in a typical draw."""
    if len(part.columns) > 1:
        return _MAP_POINTS
    x = part.plugin.encode(between_ends(part.data.columns[part.plugin.covariate], _MOST_POINTS))
    group = np.full(len(x), np.bincount(part.data.group).argmax())
    turns = []
    for values in draws.thinned(9).each(part.direct.values()):
        params = {name: values[key] for name, key in part.direct.items()}
        kernel = np.exp(part.plugin.log_kernel(x, group, params))
        turns.append(np.diff(kernel[1:] > kernel[:-1], axis=0).sum(axis=0))
    needed = _POINTS_PER_TURN * np.median(turns, axis=0).max() + 1
    return int(np.clip(needed, _POINTS, _MOST_POINTS))


def _cross(frames: list[pd.DataFrame]) -> pd.DataFrame:
    crossed = pd.DataFrame(index=[0])
    for frame in frames:
        crossed = crossed.merge(frame, how="cross")
    return crossed


def _levels(columns: Mapping[str, Array], room: int) -> pd.DataFrame:
    """Every combination of the labels or, if they are more than ``room``, the commonest seen."""
    each = [pd.DataFrame({name: np.unique(column)}) for name, column in columns.items()]
    if np.prod([len(frame) for frame in each], dtype=float) <= room:
        return _cross(each)
    frequency = pd.DataFrame(columns).value_counts(sort=False)
    return frequency.nlargest(room).sort_index().index.to_frame(index=False)


def covariate_grid(
    draws: Draws, groups: int, skip: str | None, along: str | None = None, points: int | None = None
) -> pd.DataFrame:
    """A column for each covariate but ``skip``, to be crossed with ``groups`` groups.

    Continuous covariates span their observed range and are crossed with the categorical ones'
    levels. The grid coarsens to stay within its size; if a cross of five points a covariate is
    still too large, they vary one at a time. With ``along``, only that covariate varies.
    """
    kernels = [part for part in draws.model.kernels if part.plugin.covariate != skip]
    columns = {name: part.data.columns[name] for part in kernels for name in part.columns}
    if along is not None and along not in columns:
        raise ChdpError(f"{along!r} is not a covariate of this fit. {suggestion(along, columns)}")
    if points is not None and points < 2:
        raise ChdpError(f"points must be at least 2; got {points}.")
    varying = {name: column for name, column in columns.items() if along in (None, name)}
    labels = {name: column for name, column in varying.items() if _is_text(column)}
    wanted: dict[str, int] = {}
    for part, name in ((each, name) for each in kernels for name in each.columns):
        if name not in varying or name in labels:
            continue
        if part.traits.categorical:
            labels[name] = columns[name]
        else:
            wanted[name] = max(wanted.get(name, 0), points or _points_needed(part, draws))
    room = max(1, _LINES // (groups * draws.model.components))
    levels = _levels(labels, max(2, room // (4 * _FEWEST_POINTS) if wanted else room))
    room = max(1, room // len(levels))
    crossed = points is not None or len(wanted) < 2 or _FEWEST_POINTS ** len(wanted) <= room
    sizes = np.array(list(wanted.values()), dtype=float)
    if wanted and points is None:
        shrink = (room / sizes.prod()) ** (1 / len(sizes)) if crossed else room / sizes.sum()
        sizes = np.maximum(sizes * min(1.0, shrink), _FEWEST_POINTS)
    axes = [
        pd.DataFrame({name: _axis(columns[name], int(size))})
        for name, size in zip(wanted, sizes, strict=True)
    ]
    usual = {name: typical(column)[0] for name, column in columns.items()}

    def filled(frames: list[pd.DataFrame]) -> pd.DataFrame:
        grid = _cross([levels, *frames])
        for name in usual.keys() - set(grid.columns):
            grid[name] = usual[name]
        return grid[list(columns)]

    grids = [filled(axes)] if crossed else [filled([axis]) for axis in axes]
    return pd.concat(grids, ignore_index=True)
