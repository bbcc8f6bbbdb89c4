"""From a source's columns to ``Data``, for fitting or for prediction."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from chdp_core.data import Array, Data, is_missing
from chdp_core.errors import ChdpError, warn
from chdp_core.inputs import limits
from chdp_core.inputs.columns.table import Table, folded
from chdp_core.inputs.matrix import (
    Matrix,
    as_counts,
    join_matrices,
    most_variable,
    select,
    stack_columns,
)
from chdp_core.inputs.recipe.schema import Recipe
from chdp_core.inputs.rows.categories import Categories, mixed_responses, new_block
from chdp_core.inputs.rows.checks import refuse_several_columns
from chdp_core.inputs.rows.embedding import find_embedding
from chdp_core.inputs.rows.labels import (
    distinct,
    in_natural_order,
    indices,
    match_labels,
    read_labels,
)
from chdp_core.inputs.sources import FILE_GROUP, Source
from chdp_core.traits import Traits, columns_of

ONE_GROUP = "all"


def _matrix(source: Source, names: Sequence[str], recipe: Recipe, top: int | None) -> Matrix:
    """The named responses, or all of a matrix's, or the ``top`` ones."""
    table, matrices = source.table, source.matrices
    likelihood = Traits.of(recipe.likelihood)
    noun = likelihood.nouns[1]
    if names and (not matrices or all(name in table for name in names)):
        values = stack_columns((table.numbers(name) for name in names), len(table))
        matrices = [Matrix(values, tuple(names), name="the responses")]
    matrices = [select(matrix, names, noun) if names else matrix for matrix in matrices]
    for matrix in matrices:
        if not matrix.responses:
            raise ChdpError(f"There are no {noun}s in {matrix.name}.")
        if likelihood.takes_counts or top:
            matrix.require_counts()
    joined = join_matrices(matrices, noun)
    if joined.check and not names and likelihood.takes_counts:
        joined.check(joined, table.ids())
    return most_variable(joined, top) if top else joined


def _responses(
    source: Source, names: Sequence[str], recipe: Recipe, top: int | None = None
) -> tuple[Any, tuple[str, ...], Array]:
    """y, its columns' names, and the rows whose missing values a sparse y cannot show."""
    table, whole = source.table, np.empty(0, dtype=int)
    if not (source.matrices or top or Traits.of(recipe.likelihood).takes_counts):
        limits.check_dense(len(table), len(names))
        return np.column_stack([table.numbers(name) for name in names]), tuple(names), whole
    matrix = _matrix(source, names, recipe, top)
    if Traits.of(recipe.likelihood).sparse:
        counts, gaps = as_counts(matrix)
        return counts, tuple(matrix.responses), gaps
    limits.check_dense(*matrix.values.shape)
    return matrix.values.astype(float).toarray(), tuple(matrix.responses), whole


def _columns(table: Table, recipe: Recipe, group: str | None, labels: Array) -> dict[str, Array]:
    """The covariates and predictors; ``labels`` are those of the column ``group``."""
    textual: dict[str, bool] = {}
    for kernel in recipe.kernels:
        categorical = Traits.of(kernel).categorical
        for name in columns_of(kernel):
            refuse_several_columns(table, name)
            if name != kernel.covariate and not categorical and table.holds_labels(name):
                raise ChdpError(
                    f"The {kernel.name} kernel needs numbers or dates, but {name!r} is text."
                )
            if textual.setdefault(name, categorical) != categorical:
                raise ChdpError(
                    f"The covariate {name!r} has a categorical kernel and a continuous one. Drop "
                    "one, or copy the column under another name."
                )
    likelihood = Traits.of(recipe.likelihood)
    for name in likelihood.columns:
        textual.setdefault(name, name in likelihood.text_columns or table.holds_labels(name))
    if allocation := recipe.allocation and Traits.of(recipe.allocation):
        for name in allocation.columns:
            textual.setdefault(name, name in allocation.text_columns)
    if (batch := recipe.data.batch) and not textual.setdefault(batch, True):
        raise ChdpError(
            f"The column {batch!r} is both the batch, which is a label, and a number in the model. "
            "Give it the categorical kernel, or copy the column under another name."
        )

    def read(name: str) -> Array:
        if not textual[name]:
            return table.measures(name)
        if name == group:
            return labels
        return read_labels(table, name, is_group=False, settled=recipe.data.missing is not None)

    return {name: read(name) for name in textual}


def _check_roles(recipe: Recipe, responses: Sequence[str]) -> None:
    for name in {name for name in responses if responses.count(name) > 1}:
        raise ChdpError(f"data.response lists {name!r} twice.")
    for role, column in (("group", recipe.data.group), ("batch", recipe.data.batch)):
        if column in responses:
            raise ChdpError(f"The column {column!r} is both the {role} and a response.")
    for name in (n for kernel in recipe.kernels for n in columns_of(kernel) if n in responses):
        warn(f"The column {name!r} is both a covariate and a response, so it explains itself.")


def assemble(source: Source, recipe: Recipe) -> Data:
    """Every input row, complete or not, as the recipe's plugins take it."""
    table, options = source.table, recipe.data
    _check_roles(recipe, source.responses)
    column = options.group
    labels = np.full(len(table), ONE_GROUP, object) if source.files is None else source.files
    if column:
        labels = read_labels(table, column, is_group=True, settled=options.missing is not None)
    names = distinct(labels)
    remedy = "Choose a column that many rows share, or leave the group out."
    limits.check_levels(column or "", len(names), len(table), "groups", remedy)
    groups = in_natural_order(names)
    group, columns = indices(labels, groups), _columns(table, recipe, column, labels)
    likelihood = Traits.of(recipe.likelihood)
    categories: Categories = {}
    if likelihood.takes_text and not source.matrices:
        y, responses, categories = mixed_responses(
            table, source.responses, likelihood.text_columns, settled=options.missing is not None
        )
    else:
        y, responses, gaps = _responses(source, source.responses, recipe, options.top_genes)
        group[gaps] = -1
    ids = table.ids(options.id)
    start = recipe.sampler.initial_labels
    return Data(
        y=y,
        responses=responses,
        categories=categories,
        group=group,
        groups=groups,
        columns=columns,
        ids=ids,
        labels=table.labels(start) if start else None,
        # Each of several files would have a picture of its own.
        embedding=find_embedding(table) if source.matrices and source.files is None else {},
    )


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
    if fitted.categories or (fitted.partial and not source.matrices):
        blocks = [new_block(table, name, fitted.categories.get(name)) for name in fitted.blocks]
        return np.hstack(blocks), np.empty(0, dtype=int)
    absent = [] if source.matrices else [name for name in names if name not in table]
    if not absent or (len(absent) < len(names) and Traits.of(recipe.likelihood).takes_counts):
        y, _, gaps = _responses(source, names, recipe)
        return y, gaps
    y = np.broadcast_to(np.nan, (len(table), len(names)))
    if len(absent) < len(names):
        warn(f"The new rows have some responses but not {absent[0]!r}, which is taken as missing.")
        y = np.column_stack([y[:, 0] if name in absent else table.numbers(name) for name in names])
    return y, np.empty(0, dtype=int)


def group_column(recipe: Recipe, fitted: Data) -> str | None:
    """The column that gives a new row's group."""
    return recipe.data.group or (None if fitted.groups == (ONE_GROUP,) else FILE_GROUP)


def with_groups(data: Data, labels: Array, known: tuple[str, ...]) -> Data:
    """``data`` with these groups, numbered as in the fit and with the unseen ones after."""
    unseen = in_natural_order(set(distinct(labels)) - set(known))
    spelling: Mapping[str, str] = {folded(name): name for name in known}
    for name in (name for name in unseen if folded(name) in spelling):
        warn(f"The group {name!r} is taken as a new one; the fit has {spelling[folded(name)]!r}.")
    return attrs.evolve(data, group=indices(labels, known + unseen), groups=known + unseen)


def assemble_new(source: Source, recipe: Recipe, fitted: Data) -> Data:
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
