"""Reading one source: the types of the hook ``chdp_readers``, and asking its readers."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from chdp_core import Array, ChdpError, hookimpl
from chdp_core.errors import blaming, explain
from chdp_core.recipe.options import DataOptions
from chdp_core.registry import installed, is_built_in
from chdp_plugins.readers.joins import with_metadata
from chdp_plugins.readers.matrix import Matrix
from chdp_plugins.readers.tables.delimited import open_body, read_delimited, split_sheet, split_text
from chdp_plugins.readers.tables.excel import read_excel
from chdp_plugins.readers.tables.formats import dataset_frame, format_of, load, parquet_shape
from chdp_plugins.readers.tables.sheets import Sheet
from chdp_plugins.readers.tables.text import reading


@attrs.define(eq=False)
class Request:
    """One source, and what is wanted of it.

    Attributes:
        source: a ``Path`` that exists, or an object in memory.
        options: the recipe's ``[data]``.
        columns: the names that are needed besides the responses.
        responses: the responses that are needed; empty if the source decides.
        as_counts: whether a table is to be read as a matrix of counts.
        metadata: the table of ``data.metadata``. It is joined to whatever rows are read.
        label: the source's short name among those that ``data.path`` lists.
        name: what messages call the source.
        rows: the only ones to read, rising and near each other, if the reader has given a shape.
    """

    source: Any
    options: DataOptions
    columns: Collection[str] = ()
    responses: Collection[str] = ()
    as_counts: bool = False
    metadata: Sheet | None = None
    label: str = ""
    name: str = attrs.field()
    rows: Array | None = attrs.field(default=None, kw_only=True)
    spread: tuple[str, ...] = attrs.field(init=False, default=())  # The responses, if it says.

    @name.default
    def _name(self) -> str:
        return self.path.absolute().name if self.path else "the table"

    @property
    def path(self) -> Path | None:
        return self.source if isinstance(self.source, Path) else None

    @property
    def format(self) -> str | None:
        """Such as "text", "excel", "parquet", "netcdf", "zarr", "fcs" or "sav"; or else None."""
        return format_of(self.path) if self.path else None

    def table(self) -> Sheet:
        """The source as a plain table, with all that ``[data]`` says of its spelling."""
        source, options, kind = self.source, self.options, self.format
        responses = options.response or ()
        if self.path and not kind:
            raise ChdpError(f"No installed reader takes {source}.{installed().notes()}")
        if kind == "fcs":
            raise ChdpError(f"{self.name} is an FCS file, and no installed reader takes those.")
        if options.layer:
            raise ChdpError(f"data.layer is set, but {self.name} has no layers.")
        if kind in ("text", "excel"):
            read = read_delimited if kind == "text" else read_excel
            return read(source, options, [*responses, *self.columns])
        if kind:
            source = load(source, kind, options, self.rows)
        if hasattr(type(source), "data_vars"):
            source, self.spread = dataset_frame(source, responses, self.columns)
        return Sheet.from_frame(_as_frame(source), self.name, options)

    def table_shape(self) -> tuple[int, int] | None:
        """The table's rows and columns, if ``table`` can keep to ``rows``: that is, of Parquet."""
        return parquet_shape(self.source) if self.format == "parquet" else None

    def split(
        self,
        is_note: Callable[[str], bool],
        *,
        by_column: Callable[[Sequence[str]], bool] = lambda headings: False,
        advice: str = "",
    ) -> tuple[Sheet, Matrix]:
        """The table's columns of text and those whose heading ``is_note``; and all the others.

        Args:
            by_column: whether a text file with these headings may be held whole, which is faster
                if it is narrow. Otherwise only its numbers that are not zero are ever held.
            advice: a sentence to follow the refusal of a value that is no number.
        """
        if self.format != "text":
            return split_sheet(self.table(), is_note, advice)
        with open_body(self.source, self.options, self.columns) as body:
            if not by_column([name.strip() for name in body.names]):
                return split_text(body, is_note)
        return split_sheet(read_delimited(self.source, self.options, self.columns), is_note, advice)


@attrs.frozen
class Reader:
    """A test of whether a source is its own, and a function that gives a table or that and more.

    Attributes:
        shape: gives a source's rows and columns if ``read`` can keep to ``Request.rows``.
        fallback: it gives way to any other reader that accepts the source.
    """

    accepts: Callable[[Request], object]
    read: Callable[[Request], pd.DataFrame | tuple[pd.DataFrame | Sheet, Matrix | None]]
    shape: Callable[[Request], tuple[int, int] | None] | None = None
    fallback: bool = attrs.field(default=False, kw_only=True)


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, Mapping) and source:
        try:
            return pd.DataFrame(source, index=None if any(map(np.ndim, source.values())) else [0])
        except ValueError as error:
            raise ChdpError(f"The columns do not make a table: {error}.") from None
    if hasattr(source, "to_pandas"):
        return pd.DataFrame(source.to_pandas())
    raise ChdpError(
        f"Cannot take rows from a {type(source).__name__}. Give a DataFrame, an AnnData, an xarray "
        "Dataset, a path or a list of paths."
    )


def _blaming(reader: str, name: str) -> Any:
    return blaming(f"The reader {reader} failed on {name}, which may be damaged")


def _readers(built_in: bool) -> Iterator[tuple[str, Reader]]:
    """The built-in readers or the others, each with its name and origin."""
    for origin, hook in installed().implementations("chdp_readers"):
        if is_built_in(origin) != built_in:
            continue
        try:
            offered = hook() or {}
        except Exception as error:
            raise ChdpError(f"chdp_readers of {origin} failed: {explain(error)}") from error
        is_named = isinstance(offered, Mapping)
        if not is_named or not all(isinstance(each, Reader) for each in offered.values()):
            raise ChdpError(f"chdp_readers of {origin} must give a dict of Reader objects by name.")
        yield from ((f"{name!r} of {origin}", reader) for name, reader in offered.items())


def _fault(rows: Any) -> str | None:
    """What a reader gave, if it is not what a reader gives."""
    match rows:
        case pd.DataFrame() | tuple((pd.DataFrame() | Sheet(), None)):
            return None
        case tuple((pd.DataFrame() | Sheet() as table, Matrix(values, names))):
            is_array = sparse.issparse(values) or isinstance(values, np.ndarray)
            if not is_array or values.dtype.kind not in "biuf":
                return "a Matrix whose values are no sparse or NumPy array of numbers"
            if isinstance(names, str) or not isinstance(names, Collection):
                return "a Matrix whose responses are no list of names"
            shape = table.length if isinstance(table, Sheet) else len(table), len(names)
            if values.shape == shape:
                return None
            return f"a Matrix of shape {values.shape} for {shape[0]} rows and {shape[1]} responses"
    parts = rows if isinstance(rows, tuple) else [rows]
    kinds = ", ".join(type(part).__name__ for part in parts)
    return f"({kinds}), where a DataFrame or a pair (DataFrame, Matrix) belongs"


def _takers(request: Request, built_in: bool) -> dict[str, Reader]:
    """The one reader that accepts the source, if there is one."""
    takers = {}
    for who, reader in _readers(built_in):
        with _blaming(who, request.name):
            if reader.accepts(request):
                takers[who] = reader
    takers = {who: each for who, each in takers.items() if not each.fallback} or takers
    if len(takers) > 1:
        raise ChdpError(f"The readers {' and '.join(takers)} each take {request.name}. Remove one.")
    return takers


def _require_present(request: Request) -> None:
    if request.path:
        with reading(request.path):
            request.path.stat()


def shape_of(request: Request) -> tuple[int, int] | None:
    """The source's rows and columns, if it can be read in parts."""
    _require_present(request)
    for who, reader in (_takers(request, False) or _takers(request, True)).items():
        with _blaming(who, request.name):
            return reader.shape(request) if reader.shape else None
    return None


def _ask(request: Request, built_in: bool) -> Any:
    """What the reader that accepts the source makes of it; None if there is none."""
    for who, reader in _takers(request, built_in).items():
        with _blaming(who, request.name):
            rows = reader.read(request)
        if fault := _fault(rows):
            raise ChdpError(f"The reader {who} gave for {request.name} {fault}.")
        if isinstance(rows, tuple) and rows[1]:
            guard = _blaming(who, request.name)
            advice, check = guard(rows[1].advice), rows[1].check and guard(rows[1].check)
            return rows[0], attrs.evolve(rows[1], advice=advice, check=check)
        return rows
    return None


def read_source(request: Request) -> tuple[Sheet, Matrix | None, tuple[str, ...]]:
    """The table, any matrix, and the responses asked for, of which a Dataset may spread one.

    What another package's reader gives is a source for the built-in ones, as if it were the user's.
    """
    _require_present(request)
    asked, path = request.rows, request.path
    if (rows := _ask(request, built_in=False)) is not None:
        options = attrs.evolve(request.options, layer=None)
        request = attrs.evolve(request, source=rows, options=options, rows=None)
    rows = _ask(request, built_in=True)
    if rows is None:
        kind = (
            "count matrices" if request.as_counts or isinstance(request.source, tuple) else "tables"
        )
        raise ChdpError(f"No reader of {kind} is installed.{installed().notes()}")
    sheet, matrix = rows
    if not sheet.length:
        raise ChdpError(f"There are no rows in {sheet.name}.")
    if asked is not None and sheet.length != len(asked):
        raise ChdpError(
            f"{len(asked):,} rows of {request.name} were asked for, and {sheet.length:,} were "
            "read. The file may have changed."
        )
    if request.metadata:
        about = path, request.label, request.options.group
        sheet = with_metadata(sheet, request.metadata, *about, whole=asked is None)
    return sheet, matrix, request.spread or request.options.response or ()


def _is_table(request: Request) -> bool:
    return not request.as_counts and not isinstance(request.source, tuple)


@hookimpl
def chdp_readers() -> dict[str, Reader]:
    table = Reader(
        _is_table, lambda request: (request.table(), None), Request.table_shape, fallback=True
    )
    return {"table": table}
