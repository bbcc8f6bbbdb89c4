"""Rows to predict at, which have covariates and no responses."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from chdp_core.data import Array, Data
from chdp_core.model import Model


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
