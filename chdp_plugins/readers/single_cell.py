"""The way in to the files that hold cells: each format goes to its reader."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from chdp_core import Array, ChdpError
from chdp_core.reading import Request, open_bytes, unpacked
from chdp_plugins.readers.annotated import read_annotated, shape_in_store
from chdp_plugins.readers.cell_ranger import read_cell_ranger_h5
from chdp_plugins.readers.matrix import Cells
from chdp_plugins.readers.matrix_folders import find_matrix
from chdp_plugins.readers.matrix_market import read_matrix_market

_MATRIX_MARKET = b"%%MatrixMarket"
_HDF5 = b"\x89HDF"
_EXTRA = "chdp-framework[singlecell]"
# The groups that give away an HDF5 format that is not read.
_FOREIGN = {"row_attrs": "a Loom file", "assays": "an h5Seurat file"}


def _needs(module: str, path: Path, package: str) -> Any:
    """The optional ``module``, which comes with ``package``."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ChdpError(
            f"Reading {path.name} needs a library that is missing ({error}). "
            f"Install it with: pip install '{package}'"
        ) from None


@contextmanager
def _open_store(path: Path) -> Iterator[Any]:
    """The root group of an HDF5 file or a Zarr folder."""
    if path.is_dir():
        yield _needs("zarr", path, "zarr").open_group(str(path), mode="r")
        return
    h5py = _needs("h5py", path, _EXTRA)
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
            _needs("anndata", path, _EXTRA)
            return read_annotated(root, partial(_open_store, path), name, layer, rows)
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
        return shape_in_store(root, request.options.layer) if is_annotated else None


def read_cells(request: Request) -> Cells:
    file, layer = request.source, request.options.layer
    is_store = request.format != "text"
    if file.is_dir() and request.format != "zarr":
        file, layer = find_matrix(file, layer)
        is_store = file.suffix == ".h5"
    if is_store:
        return _read_store(file, layer, file.name, request.rows)
    return read_matrix_market(file, request.name, layer, request.options.genes_in)
