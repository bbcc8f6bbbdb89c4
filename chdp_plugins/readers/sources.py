"""Opening whatever holds the rows."""

import re
from collections.abc import Collection, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import attrs
import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, warn
from chdp_core.errors import diverted
from chdp_core.recipe.limits import check_dense
from chdp_core.recipe.options import DataOptions
from chdp_core.recipe.rows import FILE_GROUP, Source
from chdp_core.recipe.schema import Recipe
from chdp_core.recipe.spec import is_path
from chdp_core.recipe.structure import build
from chdp_core.traits import Traits
from chdp_plugins.readers.file_lines import for_each_file
from chdp_plugins.readers.matrix import (
    Matrix,
    as_counts,
    join_matrices,
    most_variable,
    select,
    stack_columns,
)
from chdp_plugins.readers.requests import Request, read_source, shape_of
from chdp_plugins.readers.tables.sheets import Sheet, Sheets, find_embedding
from chdp_plugins.transforms import on_scale

# The variance of a marker's noise after asinh. Narrower clusters only tell zero from nearly zero.
_NOISE = 0.4
# The least share of the values that makes a band around zero.
_IN_BAND = 0.2
_SPELLING = ("encoding", "decimal", "date_order", "date_formats", "missing", "types")
# ``chdp inspect`` puts a list here, to be shown each source that is opened.
WATCHED: ContextVar["list[Opened] | None"] = ContextVar("watched", default=None)


@attrs.frozen(eq=False)
class Opened(Source):
    """The rows of every file in turn.

    Attributes:
        matrices: each file's rows by responses, if the files are matrices.
    """

    table: Sheets = attrs.field(kw_only=True)
    matrices: Sequence[Matrix] = attrs.field(kw_only=True)

    @property
    def is_matrix(self) -> bool:
        return bool(self.matrices)

    def likelihood(self, options: DataOptions) -> dict[str, Any]:
        """``mixed`` if half of the responses have two values; a noise floor for cytometry."""
        if self.matrices:
            return {}
        with diverted():
            if self._has_band_of_noise(options.transform or ""):
                return {"noise": _NOISE}
            values = {name: pd.unique(self.table.numbers(name)) for name in self.responses}
        binary = [name for name, each in values.items() if np.sum(~np.isnan(each)) == 2]
        if 2 * len(binary) >= len(values) and not options.batch:
            return {"name": "mixed"}
        if binary:
            warn(
                f"The response {binary[0]!r} has two values, and is taken as a number like the "
                "others. To take it as yes or no, use --likelihood mixed."
            )
        return {}

    def _has_band_of_noise(self, transform: str) -> bool:
        """Whether many values lie within the cofactor of zero, and others stand well clear."""
        if not transform.strip().startswith("asinh"):
            return False
        shares, variances = [], []
        for name in self.responses:
            values = pd.Series(on_scale(self.table.numbers(name), transform)).dropna()
            shares.append(np.mean(values.abs() < np.arcsinh(1)))
            variances.append(values.var())
        return bool(np.mean(shares) >= _IN_BAND and max(variances) > 2 * _NOISE)

    def embedding(self) -> dict[str, Array]:
        """Each of several files would have a picture of its own."""
        return find_embedding(self.table) if self.matrices and self.files is None else {}

    def values(
        self, names: Sequence[str], recipe: Recipe, top: int | None = None
    ) -> tuple[Any, tuple[str, ...], Array]:
        traits = Traits.of(recipe.likelihood)
        if not (self.matrices or top or traits.takes_counts):
            return super().values(names, recipe)
        matrix = _matrix(self, names, recipe, top)
        if traits.sparse:
            counts, incomplete = as_counts(matrix)
            return counts, tuple(matrix.responses), incomplete
        check_dense(*matrix.values.shape)
        return matrix.values.astype(float).toarray(), tuple(matrix.responses), np.empty(0, int)


def _matrix(source: Opened, names: Sequence[str], recipe: Recipe, top: int | None) -> Matrix:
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


def _file_names(sources: Sequence[Any]) -> list[str]:
    """The parts in which the paths differ, without extensions: "ctrl" for ctrl/outs/matrix.h5."""
    if not is_path(sources):
        return [str(number + 1) for number in range(len(sources))]
    paths = [Path(source).absolute() for source in sources]
    stems = [
        re.sub(r"(?i)(\.[a-z]\w{1,6})?(\.(gz|bz2|xz|zip))?$", "", each.name, count=1)
        for each in paths
    ]
    if len(set(stems)) == len(stems):
        return stems
    shared = set.intersection(*(set(path.parts) for path in paths))
    names = ["/".join(part for part in path.parts if part not in shared) for path in paths]
    if len(set(names)) < len(names):
        raise ChdpError(f"data.path lists {max(paths, key=paths.count)} twice.")
    return names


def _pieces(names: Collection[str]) -> tuple[str, ...]:
    split = ([name] if "," not in name else map(str.strip, name.split(",")) for name in names)
    return tuple(piece for pieces in split for piece in pieces if piece)


def _located(source: Any) -> Any:
    return Path(source).expanduser() if is_path(source) else source


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


class Pick(NamedTuple):
    """Some rows, near each other, of one of the sources in a list."""

    file: int
    rows: Array


@attrs.frozen(eq=False)
class Opener:
    """One source or a list of them, and how to read it.

    Attributes:
        columns: the names needed besides the responses; they help to find the header.
        as_counts: read a table as a matrix of counts.
        responses: those that a matrix should have, if they are known.
        metadata: the tables about the rows, if they are in memory and so not in ``options``.
        name_files: add the ``FILE_GROUP`` column even to a lone file.
    """

    source: Any
    options: DataOptions
    columns: Collection[str] = ()
    as_counts: bool = False
    responses: Collection[str] = ()
    metadata: Any = None
    name_files: bool = False

    def _requests(self) -> list[Request]:
        sources, options = _listed(self.source), self.options
        if not sources:
            raise ChdpError("data.path is an empty list.")
        spelling = DataOptions(**{key: getattr(options, key) for key in _SPELLING})
        tables: list[Sheet | None] = [
            None
            if each is None
            else read_source(Request(_located(each), spelling, self.columns))[0]
            for each in _listed(options.metadata if self.metadata is None else self.metadata)
        ]
        if len(tables) not in (1, len(sources)):
            raise ChdpError(f"data.metadata lists {len(tables)} tables for {len(sources)} files.")
        # A response with commas in it is one name or several, as the source turns out.
        whole = [name for name in options.response or () if "," in name]
        options = attrs.evolve(options, response=_pieces(options.response or ()) or None)
        wanted = options, [*self.columns, *whole], _pieces(self.responses), self.as_counts
        listed = zip(sources, tables * len(sources), _file_names(sources), strict=False)
        requests = [Request(_located(each), *wanted, table, file) for each, table, file in listed]
        if len(tables) == len(sources) or tables[0] is None:
            return requests
        sheets = for_each_file(tables[0], [(each.path, each.label) for each in requests])
        pairs = zip(requests, sheets, strict=True)
        return [attrs.evolve(request, metadata=sheet) for request, sheet in pairs]

    def shapes(self) -> list[tuple[int, int]] | None:
        """Each source's rows and columns, if they can all be read in parts."""
        shapes = [shape_of(request) for request in self._requests()]
        usable = [shape for shape in shapes if shape and shape[0]]
        return usable if len(usable) == len(shapes) else None

    def open(self, picks: Sequence[Pick] | None = None) -> Opened:
        """All the rows, or those of the ``picks``."""
        requests = self._requests()
        name_files = self.name_files or len(requests) > 1
        if picks is not None:
            requests = [attrs.evolve(requests[file], rows=rows) for file, rows in picks]
        sheets, matrices, spread = list[Sheet](), [], tuple[str, ...]()
        for request in requests:
            sheet, matrix, own = read_source(request)
            spread = tuple(dict.fromkeys(spread + own)) if spread and spread != own else own
            if name_files:
                names = pd.Categorical.from_codes(np.zeros(sheet.length, int), [request.label])
                frame = pd.DataFrame({FILE_GROUP: names})
                sheet = sheet.beside(Sheet.from_frame(frame, sheet.name, self.options).columns)
            sheets.append(sheet)
            matrices += [] if matrix is None else [matrix]
        if 0 < len(matrices) < len(sheets):
            raise ChdpError("data.path mixes count matrices with other tables.")
        labels = np.array([request.label for request in requests], dtype=object)
        files = labels.repeat([sheet.length for sheet in sheets]) if name_files else None
        table, named = Sheets(sheets), self.options.response or ()
        if any("," in name for name in named) and spread == _pieces(named):
            genes = matrices[0].responses if matrices else ()
            spread = tuple(
                p for name in named for p in ([name] if name in genes else table.parts(name))
            )
        for name in (
            name for name in self.options.types or () if name not in table and not matrices
        ):
            warn(f"data.types names {name!r}, which is no column. {table.suggest(name)}")
        opened = Opened(spread, files, table=table, matrices=matrices)
        if (watched := WATCHED.get()) is not None:
            watched.append(opened)
        return opened


def read_table(source: Any, columns: Collection[str] = (), **options: Any) -> Sheets:
    """The table in a file, a list of files or a frame; for a count matrix, that of its rows.

    ``options`` are keys of ``[data]``. Naming the ``columns`` needed helps to find the header.
    """
    metadata = None if is_path(options.get("metadata", "")) else options.pop("metadata")
    parsed = build(DataOptions, options, "data")
    as_counts = bool(parsed.genes_in or parsed.metadata) or metadata is not None
    return Opener(source, parsed, columns, as_counts, metadata=metadata).open().table
