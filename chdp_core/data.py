"""The rows that a model sees."""

from collections.abc import Callable, Mapping
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
T = TypeVar("T")


def is_missing(column: Array) -> Array:
    """Where a column of numbers (NaN), dates (NaT) or text (None) has no value."""
    if column.dtype.kind in "fM":
        return np.isnan(column)
    return np.equal(column, np.array(None))


class Reason(IntEnum):
    """Why a row is in a subsample. The last two make it *enriched*: it must not inform weights."""

    UNIFORM = 0
    GIVEN = 1  # Its group or category is small, and the weights are given that.
    GROUP = 2  # Its group is small, and the weights pool the groups.
    OTHER = 3  # Its batch, its predictor's category or its kind is rare.


class Subsample(NamedTuple):
    """The ``rows`` that were taken of an input with ``total``; ``added`` of them for rare kinds."""

    rows: Array
    total: int
    added: int


@attrs.frozen(eq=False, slots=False, getstate_setstate=True, kw_only=True)
class Data:
    """n rows of G responses, in input order. Plugins are fitted to the ``complete`` ones.

    Attributes:
        y: (n, G) float64 with NaN where missing; or a ``scipy.sparse.csr_array`` of counts.
        responses: the G names.
        group: (n,) int64 index into ``groups``; -1 where missing.
        groups: the D names.
        columns: covariates and predictors by name, each (n,): float64, datetime64[ns], or
            objects that are ``str`` or None.
        group_columns: (D,) each group's value of those that the weight prior names so.
        design: by term, (D,) each group's centred row of the design, if the weight prior has one.
        sheet: by column and then by group, the input's values that are constant within groups. No
            model sees them.
        extras: per-row arrays that a likelihood's ``prepare`` adds, such as lagged responses.
        row: (n,) the 0-based input row.
        position: (n,) the row's place among its group's input rows; a jump marks a gap.
        series: (n,) a number for the row's recording, if a group has several.
        ids: (n,) the row's name in the input, if it has one.
        labels: (n,) text or None, from the column that chains start from. No model sees them.
        kinds: (n,) text or None, from ``data.labels``: the kinds of row that are known.
        embedding: the two (n,) coordinates of the input's own UMAP or t-SNE, by name, for figures.
        categories: the levels of each response that is text or yes/no. It takes a 0/1 column of
            ``y`` for each level, which ``responses`` calls "name=level".
        partial: a row that has some of its responses counts as complete.
        subsample: if the input is a sample of a larger one, which rows of that it holds.
        taken_for: (n,) in such a sample, why each row was taken: a ``Reason``.
    """

    y: Any
    responses: tuple[str, ...]
    group: Array
    groups: tuple[str, ...]
    columns: Mapping[str, Array] = attrs.field(factory=dict)
    extras: Mapping[str, Array] = attrs.field(factory=dict)
    row: Array = attrs.field()
    position: Array = attrs.field()
    ids: Array | None = None
    labels: Array | None = None
    embedding: Mapping[str, Array] = attrs.field(factory=dict)
    categories: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict)
    partial: bool = False
    subsample: Subsample | None = None
    taken_for: Array | None = None
    kinds: Array | None = None
    group_columns: Mapping[str, Array] = attrs.field(factory=dict)
    series: Array | None = None
    design: Mapping[str, Array] = attrs.field(factory=dict)
    sheet: Mapping[str, Mapping[str, Any]] = attrs.field(factory=dict)

    @row.default
    def _all_rows(self) -> Array:
        return np.arange(len(self.group))

    @position.default
    def _places(self) -> Array:
        order = np.argsort(self.group, kind="stable")
        ranked = self.group[order]
        places = np.empty(len(order), dtype=np.int64)
        places[order] = np.arange(len(order)) - np.searchsorted(ranked, ranked)
        return places

    def __len__(self) -> int:
        return len(self.group)

    def take(self, rows: Array) -> Self:
        """The rows picked by an index array or a mask."""
        names = ("ids", "labels", "kinds", "taken_for", "series")
        optional = {name: getattr(self, name) for name in names}
        return attrs.evolve(
            self,
            y=self.y[rows],
            group=self.group[rows],
            columns={name: column[rows] for name, column in self.columns.items()},
            extras={name: extra[rows] for name, extra in self.extras.items()},
            row=self.row[rows],
            position=self.position[rows],
            embedding={name: axis[rows] for name, axis in self.embedding.items()},
            **{name: each[rows] for name, each in optional.items() if each is not None},
        )

    def complete(self, *, responses: bool = True) -> Array:
        """(n,) mask of the rows with a group, every column and, if asked, the responses."""
        mask = self.group >= 0
        for column in self.columns.values():
            mask &= ~is_missing(column)
        if responses and isinstance(self.y, np.ndarray):
            gaps = np.isnan(self.y)
            mask &= ~(gaps.all(axis=1) if self.partial else gaps.any(axis=1))
        return mask

    @cached_property
    def blocks(self) -> Mapping[str, slice]:
        """The columns of ``y`` that each response of the input takes, in order."""
        owners = {f"{name}={levels[0]}": name for name, levels in self.categories.items()}
        blocks, start = {}, 0
        while start < len(self.responses):
            name = owners.get(self.responses[start], self.responses[start])
            end = start + len(self.categories.get(name, [name]))
            blocks[name], start = slice(start, end), end
        return blocks

    @cached_property
    def numeric(self) -> Array:
        """The columns of ``y`` that are numbers, and no indicators."""
        starts = [own.start for name, own in self.blocks.items() if name not in self.categories]
        return np.array(starts, dtype=np.int64)

    @cached_property
    def has_gaps(self) -> bool:
        """Whether any response is missing in any row."""
        return isinstance(self.y, np.ndarray) and bool(np.isnan(self.y).any())

    @cached_property
    def by_group(self) -> tuple[Array, Array]:
        """``(order, starts)``: group d's rows are ``order[starts[d]:starts[d + 1]]``."""
        order = np.argsort(self.group, kind="stable")
        return order, np.searchsorted(self.group[order], np.arange(len(self.groups) + 1))

    def cached(self, compute: Callable[[Self], T]) -> T:
        """``compute(self)``, remembered. Pass a module's function or a plugin's bound method."""
        memory = self.__dict__.setdefault("_memory", {})
        if compute not in memory:
            memory[compute] = compute(self)
        return memory[compute]


def typical_rows(data: Data, up_to: Reason = Reason.GIVEN) -> Array:
    """(n,) mask of the rows that stand for the input. By default, all but the enriched ones."""
    return np.ones(len(data), dtype=bool) if data.taken_for is None else data.taken_for <= up_to


def dense(y: Any) -> Array:
    """Responses as an array of floats, be they sparse or not."""
    return np.asarray(y.toarray() if hasattr(y, "toarray") else y, dtype=float)
