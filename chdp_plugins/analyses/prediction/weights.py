"""The clusters' weights, in a group, a new group or all; and the grid to tabulate them on."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, Data, Model, Params, Part, suggestion
from chdp_core.draws import Draws
from chdp_core.moves import over
from chdp_core.traits import HasGlobalLevel, TakesDesign
from chdp_plugins.analyses.intervals import hpd
from chdp_plugins.analyses.partitions.matching import Matched
from chdp_plugins.analyses.prediction.mixture import Predictor, log_weights
from chdp_plugins.designs import AVERAGE

# New groups whose average stands for the global weights of a plugin without ``global_params``.
_NEW_GROUPS = 32
_BLOCK_VALUES = 8_000_000
_OWN_COLUMNS = ("group", "cluster", "mean", "lower", "upper")


def group_weights(draws: Draws, rows: Data, seed: int) -> Iterator[Array]:
    """(n, J) log p_jd(x) for each draw."""
    for mixture in Predictor(draws.model, rows, seed).mixtures(draws, responses=False):
        yield mixture.log_weights


def global_weights(draws: Draws, rows: Data, seed: int) -> Iterator[Array]:
    """(n, J) log p_j(x), where p_j(x) ∝ p_j K(x | ψ_j), for each draw, whatever the rows' groups.

    It takes p and ψ from each plugin's ``global_params``. Failing that, it is the average of the
    weights of new groups, or else of the fitted ones. Pooled groups have their common weights.
    Under a design, rows in new groups get the centre of those groups' own condition.
    """
    fitted, count = draws.model, len(rows)
    parts = fitted.weighting
    alone = rows_at(fitted, np.zeros(count, np.int64), fitted.data.groups, rows.columns)
    if fitted.weights.data.design and len(rows.groups) > len(fitted.data.groups):
        mixtures = Predictor(fitted, rows, seed, central=True).mixtures(draws, responses=False)
        yield from (mixture.log_weights for mixture in mixtures)
    elif fitted.weights.traits.pooled:
        yield from group_weights(draws, alone, seed)
    elif all(part.traits.has(HasGlobalLevel) or not over(part, "group") for part in parts):
        model = fitted.on(attrs.evolve(alone, groups=("global",)))
        for values in draws.each(key for part in parts for key in part.keys.values()):
            yield log_weights(model, {p.derived: _global(p, values) for p in parts})
    else:
        new = unseen_names(fitted, _NEW_GROUPS) if draws_new_groups(fitted) else ()
        groups = fitted.data.groups + new
        chosen = np.arange(len(groups))[-len(new) :]
        group, place = np.indices((len(chosen), count)).reshape(2, -1)
        tiled = attrs.evolve(take(fitted, rows, place), group=chosen[group], groups=groups)
        for logs in group_weights(draws, tiled, seed):
            yield np.logaddexp.reduce(logs.reshape(len(chosen), count, -1)) - np.log(len(chosen))


def draws_new_groups(model: Model) -> bool:
    """False for a plugin that needs something of a group that a made-up one lacks, as its name."""
    groups = model.data.groups + unseen_names(model, 1)
    try:
        for part in model.on(attrs.evolve(model.data.take(np.arange(1)), groups=groups)).weighting:
            with np.errstate(all="ignore"):
                part.draw(np.random.default_rng(0))
    except (LookupError, ValueError, ChdpError):
        return False
    return True


def cluster_weights(
    matched: Matched, rows: Data, seed: int, *, overall: bool = False
) -> Iterator[Array]:
    """(n, K) the clusters' weights in each draw: the global ones, or those of the rows' groups."""
    of_draws = global_weights if overall else group_weights
    return matched.weights(of_draws(matched.draws, rows, seed))


def mean_weights(matched: Matched, rows: Data, seed: int) -> Array:
    """(n, K) the clusters' weights in the rows' groups, averaged over the draws."""
    return sum(cluster_weights(matched, rows, seed), np.zeros(())) / len(matched.draws)


def _global(part: Part, values: Mapping[str, Array]) -> Params:
    params = {name: values[key] for name, key in part.keys.items()}
    if not over(part, "group"):
        return params
    return params | dict(part.traits.require(HasGlobalLevel).global_params(params))


def unseen_names(model: Model, count: int) -> tuple[str, ...]:
    stem = "new group"
    while any(name.startswith(stem) for name in model.data.groups):
        stem = f"({stem})"
    return (stem,) if count == 1 else tuple(f"{stem} {number}" for number in range(count))


def average_sample(model: Model) -> dict[str, Array]:
    """(1,) for each column of the weight prior's design, the value of no sample in particular."""
    columns = model.weights.data.group_columns if model.weights.traits.has(TakesDesign) else {}
    usual = {"O": lambda _: np.array([AVERAGE], object), "f": lambda v: v.mean(keepdims=True)}
    return {name: usual.get(each.dtype.kind, typical)(each) for name, each in columns.items()}


def curve_table(
    matched: Matched,
    rows: Data,
    seed: int,
    probability: float,
    summed: tuple[str, Array],
    *,
    overall: bool,
    skip: Collection[str | None],
) -> pd.DataFrame:
    """group, the level, the covariates not in ``skip``, mean, lower, upper; sorted in that order.

    ``summed`` is the level's name, and the matrix that sums the clusters' weights to its own.
    """
    level, membership = summed
    clusters, draws = membership.shape[1], matched.draws
    summary = np.empty((3, len(rows), clusters))
    step = max(1, _BLOCK_VALUES // (len(draws) * len(membership)))
    for start in range(0, len(rows), step):
        places = np.arange(start, min(start + step, len(rows)))
        block = take(draws.model, rows, places)
        weights = np.array(list(cluster_weights(matched, block, seed, overall=overall)))
        weights = weights @ membership
        summary[:, places] = weights.mean(axis=0), *hpd(weights, probability)
    cluster, place = np.indices((clusters, len(rows))).reshape(2, -1)
    order = np.argsort(rows.group[place], kind="stable")
    cluster, place = cluster[order], place[order]
    table = {"group": np.array(rows.groups, object)[rows.group[place]], level: cluster + 1}
    for name, column in rows.columns.items():
        if name not in skip:
            table[f"covariate_{name}" if name in (*_OWN_COLUMNS, level) else name] = column[place]
    return pd.DataFrame(
        table | dict(zip(_OWN_COLUMNS[2:], summary[:, place, cluster], strict=True))
    )


def rows_at(
    model: Model, group: Array, groups: Sequence[str], columns: Mapping[str, Array]
) -> Data:
    responses = model.data.responses
    y = np.broadcast_to(np.nan, (len(group), len(responses)))
    return Data(
        y=y,
        responses=responses,
        categories=model.data.categories,
        group=group,
        groups=tuple(groups),
        columns=columns,
    )


def take(model: Model, rows: Data, places: Array) -> Data:
    """``rows.take``, without copying responses that are not needed."""
    columns = {name: column[places] for name, column in rows.columns.items()}
    return rows_at(model, rows.group[places], rows.groups, columns)


def on_grid(model: Model, grid: pd.DataFrame, groups: Array, group_column: str | None) -> Data:
    """Every line of a ``covariate_grid``, for each in turn of the groups with these indices."""
    data = model.data
    group = np.repeat(groups, len(grid))
    columns = {name: np.tile(grid[name].to_numpy(), len(groups)) for name in grid}
    if group_column in data.columns:
        columns[group_column] = np.array(data.groups, dtype=object)[group]
    return rows_at(model, group, data.groups, columns)


def existing(model: Model, rows: Data) -> Data:
    """Of a grid in the fitted groups, the combinations that the data have.

    A group has only its own categories, and its own value of a number that is constant in each.
    """
    data, kept = model.data, np.ones(len(rows), bool)
    frame = pd.DataFrame(dict(enumerate(rows.columns.values())), index=range(len(rows)))
    for place, name in enumerate(rows.columns):
        column = pd.Series(data.columns[name]).groupby(data.group)
        if _is_text(data.columns[name]):
            seen = pd.MultiIndex.from_arrays([data.group, data.columns[name]])
            kept &= pd.MultiIndex.from_arrays([rows.group, frame[place]]).isin(seen.unique())
        elif column.nunique().max() == 1:
            frame[place] = column.first().reindex(rows.group).to_numpy()
            kept &= frame[place].notna().to_numpy()
    columns = {name: frame[place].to_numpy() for place, name in enumerate(rows.columns)}
    kept &= ~frame.assign(group=rows.group).duplicated().to_numpy()
    return take(model, attrs.evolve(rows, columns=columns), np.flatnonzero(kept))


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
    if part.by_row:
        return _POINTS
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
    model = draws.model
    columns = {name: model.data.columns[name] for name in model.covariates if name != skip}
    if along is not None and along not in columns:
        raise ChdpError(f"{along!r} is not a covariate of this fit. {suggestion(along, columns)}")
    if points is not None and points < 2:
        raise ChdpError(f"points must be at least 2; got {points}.")
    varying = {name: column for name, column in columns.items() if along in (None, name)}
    labels = {name: column for name, column in varying.items() if _is_text(column)}
    wanted: dict[str, int] = {}
    for part, name in ((each, name) for each in model.weighting for name in each.columns):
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
