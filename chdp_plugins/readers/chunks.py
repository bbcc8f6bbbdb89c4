"""New rows, laid out as the fitted ones: read whole, or in chunks small enough to hold."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any, TypeVar

import attrs
import numpy as np

from chdp_core import Array, ChdpError, Data, warn
from chdp_core.data import is_missing
from chdp_core.errors import first_few
from chdp_core.model import as_taken_by
from chdp_core.recipe.checks import check_finite
from chdp_core.recipe.job import Job
from chdp_core.recipe.options import DataOptions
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
from chdp_core.recipe.spec import is_path
from chdp_core.traits import TakesDesign, Traits
from chdp_plugins.designs import AVERAGE
from chdp_plugins.options import group_names
from chdp_plugins.readers.completing import completed
from chdp_plugins.readers.sources import Opened, Opener, Pick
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


def _of_groups(table: Table, name: str, labels: Array, fitted: Data, *, designed: bool) -> Array:
    """A column with one value for each group. Only the rows of new groups need to give it."""
    old, complete = fitted.columns[name], fitted.complete(responses=False)
    rows = dict(zip(group_names(fitted)[complete], np.flatnonzero(complete), strict=True))
    places = np.array([rows.get(label, -1) for label in labels], dtype=int)
    values, is_new = old[places], (places < 0) & ~is_missing(labels)
    if is_new.any() and name not in table:
        raise ChdpError(
            f"The new group {labels[is_new][0]!r} has no column {name!r}, which the weights need. "
            "Add that column, or a line for the group in the run's sample sheet."
        )
    if name in table:
        given = _like(table, name, old)
        values[is_new] = given[is_new]
        for row in np.flatnonzero((places >= 0) & ~is_missing(given) & (given != values))[:1]:
            warn(
                f"The group {labels[row]!r} was fitted with {values[row]} for {name!r}, and keeps "
                f"that. To predict it at {given[row]}, give it a new name."
            )
    if old.dtype.kind == "O" and (unseen := {*distinct(values)} - {*distinct(old), AVERAGE}):
        text = (
            f"A new group has {first_few(sorted(unseen))} for {name!r}, which no fitted group has."
        )
        if not designed:
            raise ChdpError(text)
        warn(f"{text} It is taken as their average, so the intervals leave out how those differ.")
    return values


# New cells may lack this share of the genes. More suggests another species, or other names.
_MOST_ABSENT = 0.2


def _genes_at_hand(source: Opened, recipe: Recipe, fitted: Data) -> tuple[str, ...]:
    """All the fitted responses, but for a few genes that the new cells lack."""
    names = fitted.responses
    if Traits.of(recipe.likelihood).family != "counts":
        return names
    listed = [{name.casefold() for name in each.responses} for each in source.matrices]
    absent = [
        name
        for name in names
        if name not in source.table
        and not (listed and all(name.casefold() in each for each in listed))
    ]
    if not 0 < len(absent) <= _MOST_ABSENT * len(names):
        return names
    warn(
        f"The new cells lack {len(absent):,} of the {len(names):,} fitted genes "
        f"({first_few(absent)}), and are judged on the others."
    )
    lacking = set(absent)
    return tuple(name for name in names if name not in lacking)


def _new_responses(
    source: Source, recipe: Recipe, fitted: Data, names: tuple[str, ...]
) -> tuple[Any, Array]:
    table = source.table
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


def _assemble_new(source: Opened, recipe: Recipe, fitted: Data) -> Data:
    """New rows, laid out as the ``fitted`` ones."""
    table, column = source.table, group_column(recipe, fitted)
    labels = np.full(len(table), fitted.groups[0], dtype=object)
    ignored = Traits.of(recipe.weights).pooled and column not in fitted.columns
    if source.files is not None and not recipe.data.group and set(source.files) <= {*fitted.groups}:
        labels = source.files.copy()
    elif column and (table.has_all(column) or (len(fitted.groups) > 1 and not ignored)):
        labels = match_labels(table.labels(column), fitted.groups, is_group=True)
    responses = _genes_at_hand(source, recipe, fitted)
    y, gaps = _new_responses(source, recipe, fitted, responses)
    is_blank = np.isnan(y).all(axis=1) if isinstance(y, np.ndarray) else np.zeros(len(table), bool)
    uncensored = Traits.of(recipe.likelihood).uncensored
    columns = {}
    for name, old in fitted.columns.items():
        if name == column and old.dtype.kind == "O":
            columns[name] = labels.copy()
        elif name in uncensored:
            columns[name] = np.full(len(table), uncensored[name], old.dtype)
            if not is_blank.all():
                columns[name][~is_blank] = _like(table, name, old)[~is_blank]
        elif name in Traits.of(recipe.weights).group_columns:
            designed = Traits.of(recipe.weights).has(TakesDesign)
            columns[name] = _of_groups(table, name, labels, fitted, designed=designed)
        else:
            columns[name] = _like(table, name, old)
    if len(gaps):
        warn("Some new rows lack a count. They get no cluster and no density.")
    labels[gaps] = None
    names = distinct(labels)
    data = Data(
        y=y,
        responses=responses,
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
    if recipe.data.series and not opened.table.has_all(recipe.data.series):
        recipe = attrs.evolve(recipe, data=attrs.evolve(recipe.data, series=None))
    data = completed(_assemble_new(opened, recipe, fitted), opened, recipe)
    check_finite(data, opened.table.place)
    return data


# A chunk has about so many rows × columns, and its rows are within these bounds.
VALUES = 40_000_000
ROWS = (1_000, 100_000)
ROW_NUMBER = re.compile(r"(?<=\b[Rr]ow )\d+")


@attrs.frozen(eq=False)
class Chunk:
    """``size`` input rows from the row ``first``, which are ``held`` or else in a file.

    Attributes:
        file, start: which of the opener's files, and the first row within it.
    """

    first: int
    size: int
    held: Data | None = None
    opener: Opener | None = None
    file: int = 0
    start: int = 0

    def pick(self, rows: Array) -> Pick:
        """Those of the rising input ``rows`` that lie here."""
        low, high = np.searchsorted(rows, [self.first, self.first + self.size])
        return Pick(self.file, rows[low:high] - self.first + self.start)

    def read(self, recipe: Recipe, fitted: Data) -> Data:
        """Laid out as the ``fitted`` rows, and numbered from 0."""
        if self.held is not None:
            return self.held
        assert self.opener
        with self.picked() as pick:
            return read_like(self.opener, recipe, fitted, [pick])

    @contextmanager
    def picked(self) -> Iterator[Pick]:
        """All its rows. An error that names one of them gets that row's number in the file."""
        try:
            yield Pick(self.file, np.arange(self.start, self.start + self.size))
        except ChdpError as error:
            message = ROW_NUMBER.sub(lambda found: str(int(found[0]) + self.start), str(error))
            error.args = (message,)
            raise


def _bounds(rows: int, columns: int) -> Iterator[tuple[int, int]]:
    most = np.clip(VALUES // max(columns, 1), *ROWS)
    return pairwise(np.linspace(0, rows, -(-rows // most) + 1).astype(int).tolist())


def on_disk(opener: Opener) -> list[Chunk] | None:
    """None if the source can only be read whole."""
    if (shapes := opener.shapes()) is None:
        return None
    firsts = np.cumsum([0, *(rows for rows, _ in shapes)]).tolist()
    return [
        Chunk(firsts[file] + start, end - start, None, opener, file, start)
        for file, shape in enumerate(shapes)
        for start, end in _bounds(*shape)
    ]


def renumbered(data: Data) -> Data:
    return attrs.evolve(data, row=np.arange(len(data)))


def in_memory(data: Data) -> list[Chunk]:
    bounds = list(_bounds(*data.y.shape))
    if len(bounds) == 1:
        return [Chunk(0, len(data), renumbered(data))]
    return [Chunk(a, b - a, renumbered(data.take(np.arange(a, b)))) for a, b in bounds]


T = TypeVar("T")

_LAYOUT = ("separator", "header", "skip", "sheet", "layer", "genes_in", "metadata")


def _trying_layouts(job: Job, source: Any, read: Callable[[Opener], T]) -> T:
    """The recipe's reading options are tried first, and then the layout is detected afresh."""
    recipe, fitted = job.recipe, job.data
    group = group_column(recipe, fitted)
    by_file = recipe.data.group is None and isinstance(recipe.data.path, tuple)
    as_counts = Traits.of(recipe.likelihood).takes_counts and recipe.data.response is None

    def opener(options: DataOptions) -> Opener:
        return Opener(
            source,
            options,
            [*fitted.columns, *([group, *group.split(",")] if group else [])],
            as_counts=as_counts or bool(options.genes_in or options.metadata),
            responses=tuple(fitted.blocks),
            name_files=by_file and is_path(source),
        )

    layout: dict[str, Any] = dict.fromkeys(_LAYOUT)
    plain = attrs.evolve(recipe.data, **layout)
    if plain != recipe.data:
        with suppress(ChdpError):
            return read(opener(recipe.data))
    return read(opener(plain))


def read_rows(job: Job, source: Any) -> Data:
    """New rows, laid out as the job's. Groups that it has not seen follow its own in ``groups``.

    Responses that are absent are NaN; with none at all, ``y`` is dense even for a sparse
    likelihood. Responses are matched by name.
    """
    if isinstance(source, Data):
        source = as_taken_by(job.recipe.likelihood, source)
        return with_groups(source, group_names(source), job.data.groups)
    return _trying_layouts(job, source, lambda opener: read_like(opener, job.recipe, job.data))


def read_chunks(job: Job, source: Any) -> list[Chunk]:
    """The same rows in chunks, left on disk where the format allows. Series stay whole."""
    if job.rows_are_linked:
        data = read_rows(job, source)
        return [Chunk(0, len(data), renumbered(data))]

    def tried(opener: Opener) -> list[Chunk] | None:
        found = on_disk(opener)
        if found and len(found) > 1:
            found[0].read(job.recipe, job.data)
            return found
        return None

    found = None if isinstance(source, Data) else _trying_layouts(job, source, tried)
    return found or in_memory(read_rows(job, source))
