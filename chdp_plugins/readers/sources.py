"""Which reader takes which source, and what is done to the cells that any of them gives."""

from contextlib import suppress

import attrs
import numpy as np
import pandas as pd

from chdp_core import ChdpError
from chdp_core.reading import Matrix, Reader, Request, Sheet
from chdp_plugins.readers.annotated import from_anndata, shape_in_memory
from chdp_plugins.readers.count_tables import read_count_table
from chdp_plugins.readers.count_values import check_counts
from chdp_plugins.readers.features import only_genes
from chdp_plugins.readers.matrix import Counts, as_name, to_csr
from chdp_plugins.readers.metadata import with_metadata
from chdp_plugins.readers.single_cell import holds_cells, read_cells, stored_shape

Rows = tuple[Sheet, Matrix | None]

_TRIAL_ROWS = 997


def _finished(request: Request, cells: pd.DataFrame | Sheet, counts: Counts | None) -> Rows:
    """The cells with their metadata, and their genes alone."""
    if isinstance(cells, pd.DataFrame):
        cells = Sheet.from_frame(cells, request.name, request.options)
    if request.metadata and cells.length:
        cells = with_metadata(cells, request.metadata, request.label, whole=request.rows is None)
    if counts is None:
        return cells, None
    counts = only_genes(counts, request.responses)
    return cells, Matrix(
        counts.values, counts.genes, name=counts.name, advice=counts.advice, check=check_counts
    )


def _is_anndata(request: Request) -> bool:
    return not isinstance(request.source, pd.DataFrame) and hasattr(request.source, "obs_names")


def _read_anndata(request: Request) -> Rows:
    obs, counts = from_anndata(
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
    return request.as_counts and not any(takes(request) for takes in others)


def _read_count_table(request: Request) -> Rows:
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


READERS = {
    "anndata": Reader(_is_anndata, _read_anndata, lambda request: shape_in_memory(request.source)),
    "matrix": Reader(_is_matrix, _read_matrix),
    "single_cell": Reader(
        holds_cells, lambda request: _finished(request, *read_cells(request)), stored_shape
    ),
    "count_table": Reader(_is_count_table, _read_count_table, _count_table_shape),
}
