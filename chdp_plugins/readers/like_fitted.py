"""New rows, laid out as the fitted ones."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from chdp_core.data import Array, Data, is_missing
from chdp_core.errors import ChdpError, first_few, warn
from chdp_core.recipe.checks import check_finite
from chdp_core.recipe.rows import (
    Source,
    Table,
    distinct,
    group_column,
    in_natural_order,
    indicators,
    indices,
)
from chdp_core.recipe.schema import Recipe
from chdp_core.traits import Traits
from chdp_plugins.readers.sources import Opener, Pick
from chdp_plugins.readers.tables.column import folded
from chdp_plugins.readers.tables.sheets import match_labels


def _new_block(table: Table, name: str, levels: Sequence[str] | None) -> Array:
    """The columns of y for one response of new rows; NaN if the table lacks it."""
    if name not in table:
        return np.full((len(table), len(levels or [name])), np.nan)
    if levels is None:
        return table.numbers(name)[:, None]
    labels = match_labels(table.labels(name), levels, is_group=False)
    if unknown := [label for label in distinct(labels) if label not in levels]:
        warn(
            f"The response {name!r} has categories that the fit never saw ({first_few(unknown)}), "
            "which are taken as missing."
        )
    return indicators(labels, levels)


def _like(table: Table, name: str, fitted: Array) -> Array:
    """A column of new rows, of the kind that the fit had."""
    if fitted.dtype.kind == "O":
        return match_labels(table.labels(name), distinct(fitted), is_group=False)
    values = table.measures(name) if fitted.dtype.kind == "M" else table.numbers(name)
    if values.dtype.kind != fitted.dtype.kind and not is_missing(values).all():
        raise ChdpError(f"The column {name!r} held dates in the fit, but holds numbers here.")
    return values.astype(fitted.dtype)


def _new_responses(source: Source, recipe: Recipe, fitted: Data) -> tuple[Any, Array]:
    table, names = source.table, fitted.responses
    if fitted.categories or (fitted.partial and not source.is_matrix):
        blocks = [_new_block(table, name, fitted.categories.get(name)) for name in fitted.blocks]
        return np.hstack(blocks), np.empty(0, dtype=int)
    absent = [] if source.is_matrix else [name for name in names if name not in table]
    if not absent or (len(absent) < len(names) and Traits.of(recipe.likelihood).takes_counts):
        y, _, gaps = source.values(names, recipe)
        return y, gaps
    y = np.broadcast_to(np.nan, (len(table), len(names)))
    if len(absent) < len(names):
        warn(f"The new rows have some responses but not {absent[0]!r}, which is taken as missing.")
        y = np.column_stack([y[:, 0] if name in absent else table.numbers(name) for name in names])
    return y, np.empty(0, dtype=int)


def with_groups(data: Data, labels: Array, known: tuple[str, ...]) -> Data:
    """``data`` with these groups, numbered as in the fit and with the unseen ones after."""
    unseen = in_natural_order(set(distinct(labels)) - set(known))
    spelling: Mapping[str, str] = {folded(name): name for name in known}
    for name in (name for name in unseen if folded(name) in spelling):
        warn(f"The group {name!r} is taken as a new one; the fit has {spelling[folded(name)]!r}.")
    return attrs.evolve(data, group=indices(labels, known + unseen), groups=known + unseen)


def _assemble_new(source: Source, recipe: Recipe, fitted: Data) -> Data:
    """New rows, laid out as the ``fitted`` ones."""
    table, column = source.table, group_column(recipe, fitted)
    labels = np.full(len(table), fitted.groups[0], dtype=object)
    ignored = Traits.of(recipe.weights).pooled and column not in fitted.columns
    if source.files is not None and not recipe.data.group and set(source.files) <= {*fitted.groups}:
        labels = source.files.copy()
    elif column and (column in table or (len(fitted.groups) > 1 and not ignored)):
        labels = match_labels(table.labels(column), fitted.groups, is_group=True)
    columns = {
        name: labels.copy() if name == column and old.dtype.kind == "O" else _like(table, name, old)
        for name, old in fitted.columns.items()
    }
    y, gaps = _new_responses(source, recipe, fitted)
    if len(gaps):
        warn("Some new rows lack a count. They get no cluster and no density.")
    labels[gaps] = None
    names = distinct(labels)
    data = Data(
        y=y,
        responses=fitted.responses,
        categories=fitted.categories,
        partial=fitted.partial,
        group=indices(labels, names),
        groups=tuple(names),
        columns=columns,
        ids=table.ids(recipe.data.id if (recipe.data.id or "") in table else None),
    )
    return with_groups(data, labels, fitted.groups)


def read_like(
    opener: Opener, recipe: Recipe, fitted: Data, picks: Sequence[Pick] | None = None
) -> Data:
    opened = opener.open(picks)
    data = _assemble_new(opened, recipe, fitted)
    check_finite(data, opened.table.place)
    return data
