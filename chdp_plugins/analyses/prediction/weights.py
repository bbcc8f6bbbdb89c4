"""The covariate-dependent weights of the clusters: in a group, in a new group, and global."""

from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np
import pandas as pd

from chdp_core import Array, Data, Model, Params, Part
from chdp_core.draws import Draws
from chdp_core.moves import over
from chdp_core.traits import HasGlobalLevel
from chdp_plugins.analyses.intervals import hpd
from chdp_plugins.analyses.partitions.matching import Matched
from chdp_plugins.analyses.prediction.mixture import Predictor, log_weights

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
    weights of new groups. Where the weight prior pools the groups, it is their common weights.
    """
    fitted, count = draws.model, len(rows)
    parts = fitted.weighting
    alone = rows_at(fitted, np.zeros(count, np.int64), fitted.data.groups, rows.columns)
    if fitted.weights.traits.pooled:
        yield from group_weights(draws, alone, seed)
    elif all(part.traits.has(HasGlobalLevel) or not over(part, "group") for part in parts):
        model = fitted.on(attrs.evolve(alone, groups=("global",)))
        for values in draws.each(key for part in parts for key in part.keys.values()):
            yield log_weights(model, {p.derived: _global(p, values) for p in parts})
    else:
        group, place = np.indices((_NEW_GROUPS, count)).reshape(2, -1)
        groups = fitted.data.groups + unseen_names(fitted, _NEW_GROUPS)
        tiled = take(fitted, rows, place)
        tiled = attrs.evolve(tiled, group=group + len(fitted.data.groups), groups=groups)
        for logs in group_weights(draws, tiled, seed):
            yield np.logaddexp.reduce(logs.reshape(_NEW_GROUPS, count, -1)) - np.log(_NEW_GROUPS)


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


def curve_table(
    matched: Matched,
    rows: Data,
    seed: int,
    probability: float,
    summed: tuple[str, Array],
    *,
    overall: bool,
    skip: str | None,
) -> pd.DataFrame:
    """group, the level, the covariates but ``skip``, mean, lower, upper; sorted in that order.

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
        if name != skip:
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
