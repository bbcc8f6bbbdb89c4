"""From a table's columns to ``Data``.

The core reads a DataFrame as it stands. A plugin that answers ``chdp_rows`` reads everything else,
and gives subclasses of ``Table`` and ``Source``.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from chdp_core.data import Array, Data, is_missing
from chdp_core.errors import ChdpError, suggestion, warn
from chdp_core.recipe.limits import check_dense, check_levels
from chdp_core.recipe.options import DataOptions
from chdp_core.recipe.schema import Recipe
from chdp_core.registry import installed
from chdp_core.traits import Traits, columns_of

ONE_GROUP = "all"
# The column that names each row's file, where there is a file per group.
FILE_GROUP = "group"
Categories = Mapping[str, tuple[str, ...]]


_MOST_LEVELS = 200


class Table:
    """Named columns, whose types are taken as they are. Each method returns (n,) values."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame.rename(columns=str)

    def __len__(self) -> int:
        return len(self._frame)

    def __contains__(self, name: str) -> bool:
        return name in self._frame

    def suggest(self, name: str) -> str:
        """What to say when ``name`` is no column."""
        return suggestion(name, self._frame)

    def place(self, row: int, name: str) -> str:
        """Where a cell is, in words."""
        return f"row {row + 1} of the table"

    def _column(self, name: str) -> pd.Series:
        if name not in self:
            raise ChdpError(f"There is no column {name!r} in the table. {self.suggest(name)}")
        return self._frame[name]

    def holds_labels(self, name: str) -> bool:
        return self._column(name).dtype.kind not in "iufM"

    def labels(self, name: str) -> Array:
        """Objects: the text of each cell; None if it is empty."""
        return np.where(self._column(name).isna(), np.array(None), self._column(name).map(str))

    def categories(self, name: str, *, is_group: bool, settled: bool) -> Array:
        """The labels to fit. ``settled`` says that ``data.missing`` is given."""
        return self.labels(name)

    def numbers(self, name: str) -> Array:
        """float64, with NaN where missing."""
        if self._column(name).dtype.kind not in "biuf":
            raise ChdpError(f"The column {name!r} does not hold numbers.")
        return self._column(name).to_numpy(float, na_value=np.nan)

    def measures(self, name: str) -> Array:
        """``numbers``, or datetime64[ns] if the column holds dates."""
        column = self._column(name)
        return column.to_numpy("M8[ns]") if column.dtype.kind == "M" else self.numbers(name)

    def ids(self, name: str | None = None) -> Array | None:
        """Each row's name, from the column ``name``."""
        return None if name is None else self._column(name).map(str).to_numpy(object)


@attrs.frozen(eq=False)
class Source:
    """A table, and the responses that are wanted of it.

    Attributes:
        files: (n,) a short name for each row's file; None if there is no file per group.
    """

    table: Table
    responses: tuple[str, ...]
    files: Array | None = None

    @property
    def is_matrix(self) -> bool:
        """Whether the responses lie in a matrix beside the table."""
        return False

    def likelihood(self, options: DataOptions) -> dict[str, Any]:
        """The recipe's ``[likelihood]`` that suits these rows, if it has none."""
        return {}

    def embedding(self) -> dict[str, Array]:
        return {}

    def values(
        self, names: Sequence[str], recipe: Recipe, top: int | None = None
    ) -> tuple[Any, tuple[str, ...], Array]:
        """y, its columns' names, and the rows to leave out because a sparse y cannot hold NaN."""
        traits = Traits.of(recipe.likelihood)
        check_dense(len(self.table), len(names))
        y: Any = np.column_stack([self.table.numbers(name) for name in names])
        if traits.takes_counts and not np.array_equal(y, np.abs(np.rint(y))):
            raise ChdpError("The likelihood needs raw counts, with none of them missing.")
        if traits.sparse:
            y = sparse.csr_array(y.astype(np.int32))
        return y, tuple(names), np.empty(0, dtype=int)


def distinct(labels: Array) -> list[str]:
    return [name for name in pd.unique(labels) if name is not None]


def in_natural_order(names: Iterable[str]) -> tuple[str, ...]:
    """Sorted with numbers by value, so that "day 2" comes before "day 10"."""

    def key(name: str) -> tuple[list[str], str]:
        parts = re.split(r"([0-9]+)", name.casefold())
        return [part.zfill(30) if index % 2 else part for index, part in enumerate(parts)], name

    return tuple(sorted(names, key=key))


def indices(labels: Array, names: Sequence[str]) -> Array:
    """(n,) int64 index into ``names``; -1 where a label is None."""
    return (
        pd.Index(names, dtype=object).get_indexer(pd.Index(labels, dtype=object)).astype(np.int64)
    )


def indicators(labels: Array, levels: Sequence[str]) -> Array:
    """(n, levels), with NaN throughout a row whose label is none of them."""
    return np.vstack([np.eye(len(levels)), np.full(len(levels), np.nan)])[indices(labels, levels)]


def _labels(table: Table, name: str, declared: bool, settled: bool) -> Array | None:
    """None for a column of numbers, unless it has just two values."""
    with suppress(*[ChdpError] * declared):  # Declared categories may mix numbers and words.
        if not table.holds_labels(name):
            known = ~np.isnan(values := table.numbers(name))
            is_category = declared or len(np.unique(values[known])) == 2
            return np.where(known, table.labels(name), np.array(None)) if is_category else None
    return table.categories(name, is_group=False, settled=settled)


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
        check_levels(name, len(levels), len(table), "categories", remedy)
        if len(levels) > _MOST_LEVELS:
            raise ChdpError(
                f"The response {name!r} has {len(levels):,} categories, such as {levels[0]!r}, and "
                f"the limit is {_MOST_LEVELS}. {remedy}"
            )
        blocks.append(indicators(labels, levels))
        headings += [f"{name}={level}" for level in levels]
        check_dense(len(table), len(headings))
    for name in (name for name in names if headings.count(name) > 1):
        raise ChdpError(f"The response {name!r} has the name of another's category. Rename it.")
    return np.hstack(blocks), tuple(headings), categories


def refuse_several_columns(table: Table, covariate: str) -> None:
    """For a covariate that its kernel takes as one column."""
    several = [name.strip() for name in covariate.split(",")]
    if covariate not in table and len(several) > 1 and all(name in table for name in several):
        joint = [e.name for e in installed().entries if hasattr(e.cls, "covariate_columns")]
        raise ChdpError(
            f"The covariate {covariate!r} is several columns. Give each as a covariate of its own, "
            f"or name a kernel that takes them together: {covariate}:{(joint or ['KERNEL'])[0]}."
        )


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
    for flags in map(Traits.of, (recipe.likelihood, recipe.weights)):
        for name in (*flags.columns, *flags.group_columns):
            textual.setdefault(name, name in flags.text_columns or table.holds_labels(name))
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
        return table.categories(name, is_group=False, settled=recipe.data.missing is not None)

    return {name: read(name) for name in textual}


def _check_roles(recipe: Recipe, responses: Sequence[str]) -> None:
    for name in {name for name in responses if responses.count(name) > 1}:
        raise ChdpError(f"data.response lists {name!r} twice.")
    for role in ("group", "batch", "labels"):
        if (column := getattr(recipe.data, role)) in responses:
            raise ChdpError(f"The column {column!r} is both the {role} and a response.")
    for name in (name for name in recipe.covariates if name in responses):
        warn(f"The column {name!r} is both a covariate and a response, so it explains itself.")


def assemble(source: Source, recipe: Recipe) -> Data:
    """Every input row, complete or not, as the recipe's plugins take it."""
    table, options = source.table, recipe.data
    _check_roles(recipe, source.responses)
    column, settled = options.group, options.missing is not None
    labels = np.full(len(table), ONE_GROUP, object) if source.files is None else source.files
    if column:
        labels = table.categories(column, is_group=True, settled=settled)
    names = distinct(labels)
    remedy = "Choose a column that many rows share, or leave the group out."
    check_levels(column or "", len(names), len(table), "groups", remedy)
    groups = in_natural_order(names)
    group, columns = indices(labels, groups), _columns(table, recipe, column, labels)
    likelihood = Traits.of(recipe.likelihood)
    categories: Categories = {}
    if likelihood.takes_text and not source.is_matrix:
        y, responses, categories = mixed_responses(
            table, source.responses, likelihood.text_columns, settled=settled
        )
    else:
        y, responses, gaps = source.values(source.responses, recipe, options.top_genes)
        group[gaps] = -1
    ids = table.ids(options.id)
    start, known = recipe.sampler.initial_labels, options.labels
    return Data(
        y=y,
        responses=responses,
        categories=categories,
        group=group,
        groups=groups,
        columns=columns,
        ids=ids,
        labels=table.labels(start) if start else None,
        kinds=table.categories(known, is_group=False, settled=settled) if known else None,
        embedding=source.embedding(),
    )


def group_column(recipe: Recipe, fitted: Data) -> str | None:
    """The column that gives a new row's group."""
    return recipe.data.group or (None if fitted.groups == (ONE_GROUP,) else FILE_GROUP)
