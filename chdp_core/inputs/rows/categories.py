"""Responses that are text or yes/no, as indicator columns."""

from collections.abc import Mapping, Sequence

import numpy as np

from chdp_core.data import Array, is_missing
from chdp_core.errors import ChdpError, first_few, warn
from chdp_core.inputs import limits
from chdp_core.inputs.columns.table import Table
from chdp_core.inputs.rows.labels import (
    distinct,
    in_natural_order,
    indices,
    match_labels,
    read_labels,
)

Categories = Mapping[str, tuple[str, ...]]

_MOST_LEVELS = 200


def _indicators(labels: Array, levels: Sequence[str]) -> Array:
    """(n, levels), with NaN throughout a row whose label is none of them."""
    return np.vstack([np.eye(len(levels)), np.full(len(levels), np.nan)])[indices(labels, levels)]


def _labels(table: Table, name: str, declared: bool, settled: bool) -> Array | None:
    """None for a column of numbers, unless it has just two values."""
    if table.holds_labels(name):
        return read_labels(table, name, is_group=False, settled=settled)
    values = table.numbers(name)
    known = ~np.isnan(values)
    if declared or len(np.unique(values[known])) == 2:
        return np.where(known, table.labels(name), np.array(None))
    return None


def mixed_responses(
    table: Table, names: Sequence[str], declared: Sequence[str], *, settled: bool
) -> tuple[Array, tuple[str, ...], Categories]:
    """y, its columns' names and ``Data.categories``. The ``declared`` names are never numbers."""
    blocks, headings, categories = [], list[str](), {}
    for name in names:
        labels = _labels(table, name, name in declared, settled)
        if labels is None or is_missing(labels).all():
            blocks.append(table.numbers(name)[:, None])
            headings.append(name)
            continue
        levels = categories[name] = in_natural_order(distinct(labels))
        remedy = "Leave it out, merge its values, or write them as plain numbers."
        limits.check_levels(name, len(levels), len(table), "categories", remedy)
        if len(levels) > _MOST_LEVELS:
            raise ChdpError(
                f"The response {name!r} has {len(levels):,} categories, such as {levels[0]!r}, and "
                f"the limit is {_MOST_LEVELS}. {remedy}"
            )
        blocks.append(_indicators(labels, levels))
        headings += [f"{name}={level}" for level in levels]
        limits.check_dense(len(table), len(headings))
    for name in (name for name in names if headings.count(name) > 1):
        raise ChdpError(f"The response {name!r} has the name of another's category. Rename it.")
    return np.hstack(blocks), tuple(headings), categories


def new_block(table: Table, name: str, levels: Sequence[str] | None) -> Array:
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
    return _indicators(labels, levels)
