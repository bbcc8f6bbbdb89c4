"""The way in to the files that hold cells: each format goes to its reader."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, hookimpl
from chdp_plugins.readers.cells import annotated
from chdp_plugins.readers.cells.cell_ranger import read_cell_ranger_h5
from chdp_plugins.readers.cells.count_tables import read_count_table
from chdp_plugins.readers.cells.count_values import check_counts
from chdp_plugins.readers.cells.features import Cells, Counts, as_name, only_genes, to_csr
from chdp_plugins.readers.cells.matrix_market import find_matrix, read_matrix_market
from chdp_plugins.readers.matrix import Matrix
from chdp_plugins.readers.requests import Reader, Request
from chdp_plugins.readers.tables.formats import needs, unpacked
from chdp_plugins.readers.tables.sheets import Sheet
from chdp_plugins.readers.tables.text import open_bytes

_MATRIX_MARKET = b"%%MatrixMarket"
_HDF5 = b"\x89HDF"
_EXTRA = "chdp-framework[singlecell]"
# The groups that give away an HDF5 format that is not read.
_FOREIGN = {"row_attrs": "a Loom file", "assays": "an h5Seurat file"}


@contextmanager
def _open_store(path: Path) -> Iterator[Any]:
    """The root group of an HDF5 file or a Zarr folder."""
    if path.is_dir():
        yield needs("zarr", path.name, "zarr").open_group(str(path), mode="r")
        return
    h5py = needs("h5py", path.name, _EXTRA)
    with unpacked(path) as plain, _open_hdf5(h5py, plain) as file:
        yield file


def _open_hdf5(h5py: Any, path: Path) -> Any:
    """Reading needs no lock, but a file that this process has open must be opened as it was."""
    try:
        return h5py.File(path)
    except OSError as error:
        if "lock" not in str(error):
            raise
        return h5py.File(path, locking=False)


def _read_store(path: Path, layer: str | None, name: str, rows: Array | None) -> Cells:
    with _open_store(path) as root:
        if "obs" in root and "var" in root:
            needs("anndata", path.name, _EXTRA)
            return annotated.read_annotated(root, partial(_open_store, path), name, layer, rows)
        for group, kind in _FOREIGN.items():
            if group in root:
                raise ChdpError(f"{path} is {kind}, which is not read. Convert it to .h5ad.")
        return read_cell_ranger_h5(root, path, layer)


def holds_cells(request: Request) -> bool:
    """Whether it is a tool's folder, an HDF5 file, AnnData's Zarr store or a Matrix Market file."""
    path, kind = request.path, request.format
    if path is None:
        return False
    if kind == "zarr":
        return all((path / part).is_dir() for part in ("obs", "var"))
    if kind == "text":
        with open_bytes(path) as file:
            return ".mtx" in path.suffixes or file.read(len(_MATRIX_MARKET)) == _MATRIX_MARKET
    return kind is None


def stored_shape(request: Request) -> tuple[int, int] | None:
    """Of an AnnData store that is not packed into another file."""
    path = request.source
    if request.format != "zarr":
        if path.is_dir():
            return None
        with path.open("rb") as file:
            if file.read(len(_HDF5)) != _HDF5:
                return None
    with _open_store(path) as root:
        is_annotated = "obs" in root and "var" in root
        return annotated.shape_in_store(root, request.options.layer) if is_annotated else None


def read_cells(request: Request) -> Cells:
    file, layer = request.source, request.options.layer
    is_store = request.format != "text"
    if file.is_dir() and request.format != "zarr":
        file, layer = find_matrix(file, layer)
        is_store = file.suffix == ".h5"
    if is_store:
        return _read_store(file, layer, file.name, request.rows)
    return read_matrix_market(file, request.name, layer, request.options.genes_in)


Rows = tuple[Sheet, Matrix | None]

_TRIAL_ROWS = 997


def _finished(request: Request, cells: pd.DataFrame | Sheet, counts: Counts | None) -> Rows:
    """The cells, and their genes alone."""
    if isinstance(cells, pd.DataFrame):
        cells = Sheet.from_frame(cells, request.name, request.options)
    if counts is None:
        return cells, None
    counts = only_genes(counts, request.responses)
    return cells, Matrix(
        counts.values, counts.genes, name=counts.name, advice=counts.advice, check=check_counts
    )


def _is_anndata(request: Request) -> bool:
    return not isinstance(request.source, pd.DataFrame) and hasattr(request.source, "obs_names")


def _read_anndata(request: Request) -> Rows:
    obs, counts = annotated.from_anndata(
        request.source, "the AnnData", request.options.layer, rows=request.rows
    )
    return _finished(request, Sheet.from_frame(obs, "the AnnData's obs", request.options), counts)


def _is_matrix(request: Request) -> bool:
    """Whether it is what another package's reader gave as a table and a matrix."""
    return isinstance(request.source, tuple)


def _read_matrix(request: Request) -> Rows:
    table, given = request.source
    if given is None:
        return _finished(request, table, None)
    names = tuple(map(as_name, given.responses))
    counts = Counts(given.name or request.name, to_csr(given.values), names, given.advice)
    cells, matrix = _finished(request, table, counts)
    return cells, matrix and attrs.evolve(matrix, check=given.check or matrix.check)


def _is_count_table(request: Request) -> bool:
    others = (_is_anndata, _is_matrix, holds_cells)
    return (
        request.as_counts
        and request.format != "fcs"
        and not any(takes(request) for takes in others)
    )


def _read_count_table(request: Request) -> Rows:
    if (responses := request.options.response) and not request.options.genes_in:
        # A sample sheet has fewer lines than the table has rows, and does not make it a matrix.
        with suppress(ChdpError):
            table, lines = request.table(), request.metadata.length if request.metadata else 0
            if all(map(table.find, responses)) and (lines < table.length or not table.row_names):
                return table, None
    if request.rows is not None:  # A few rows might look like genes.
        request = attrs.evolve(request, options=attrs.evolve(request.options, genes_in="columns"))
    return _finished(request, *read_count_table(request))


def _count_table_shape(request: Request) -> tuple[int, int] | None:
    """Only a table with a row for each cell can be read in parts, so try its first rows."""
    shape = request.table_shape()
    if shape is None or request.metadata or shape[0] <= _TRIAL_ROWS:
        return None
    with suppress(ChdpError):
        cells, _ = read_count_table(attrs.evolve(request, rows=np.arange(_TRIAL_ROWS)))
        return shape if cells.length == _TRIAL_ROWS else None
    return None


@hookimpl
def chdp_readers() -> dict[str, Reader]:
    return {
        "anndata": Reader(
            _is_anndata, _read_anndata, lambda request: annotated.shape_in_memory(request.source)
        ),
        "matrix": Reader(_is_matrix, _read_matrix),
        "single_cell": Reader(
            holds_cells, lambda request: _finished(request, *read_cells(request)), stored_shape
        ),
        "count_table": Reader(_is_count_table, _read_count_table, _count_table_shape),
    }
