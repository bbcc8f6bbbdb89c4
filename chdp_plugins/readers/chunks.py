"""An input as stretches of rows, each small enough to hold."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from typing import Any, TypeVar

import attrs
import numpy as np

from chdp_core.data import Array, Data, group_names
from chdp_core.errors import ChdpError
from chdp_core.model import as_taken_by
from chdp_core.recipe.job import Job
from chdp_core.recipe.options import DataOptions
from chdp_core.recipe.rows import group_column
from chdp_core.recipe.schema import Recipe
from chdp_core.recipe.spec import is_path
from chdp_core.traits import Traits
from chdp_plugins.readers.like_fitted import read_like, with_groups
from chdp_plugins.readers.sources import Opener, Pick

# A stretch has about so many rows × columns, and its rows are within these bounds.
VALUES = 40_000_000
ROWS = (1_000, 100_000)
ROW_NUMBER = re.compile(r"(?<=\b[Rr]ow )\d+")


@attrs.frozen(eq=False)
class Stretch:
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


def on_disk(opener: Opener) -> list[Stretch] | None:
    """None if the source can only be read whole."""
    if (shapes := opener.shapes()) is None:
        return None
    firsts = np.cumsum([0, *(rows for rows, _ in shapes)]).tolist()
    return [
        Stretch(firsts[file] + start, end - start, None, opener, file, start)
        for file, shape in enumerate(shapes)
        for start, end in _bounds(*shape)
    ]


def renumbered(data: Data) -> Data:
    return attrs.evolve(data, row=np.arange(len(data)))


def in_memory(data: Data) -> list[Stretch]:
    bounds = list(_bounds(*data.y.shape))
    if len(bounds) == 1:
        return [Stretch(0, len(data), renumbered(data))]
    return [Stretch(a, b - a, renumbered(data.take(np.arange(a, b)))) for a, b in bounds]


T = TypeVar("T")

_LAYOUT = ("separator", "header", "sheet", "layer", "genes_in", "metadata")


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
            [*fitted.columns, *([group] if group else [])],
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


def read_stretches(job: Job, source: Any) -> list[Stretch]:
    """The same rows in stretches, left on disk where the format allows. Series stay whole."""
    if job.rows_are_linked:
        data = read_rows(job, source)
        return [Stretch(0, len(data), renumbered(data))]

    def tried(opener: Opener) -> list[Stretch] | None:
        found = on_disk(opener)
        if found and len(found) > 1:
            found[0].read(job.recipe, job.data)
            return found
        return None

    found = None if isinstance(source, Data) else _trying_layouts(job, source, tried)
    return found or in_memory(read_rows(job, source))
