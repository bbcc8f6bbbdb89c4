"""Which format a file or folder is in, and loading those that hold a DataFrame or a Dataset."""

import shutil
import tempfile
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from chdp_core import Array, ChdpError, suggestion
from chdp_core.recipe.options import DataOptions
from chdp_plugins.readers.tables import parquet
from chdp_plugins.readers.tables.column import cell_text
from chdp_plugins.readers.tables.statistical import read_statistical
from chdp_plugins.readers.tables.text import first_bytes, open_bytes, reading

_HEAD = 1 << 16  # Bytes enough for the attributes at the root of an HDF5 file.
_MAGIC = {
    b"PAR1": "parquet",
    b"\x89HDF": "hdf5",
    b"CDF\x01": "netcdf",  # netCDF-3: classic, with 64-bit offsets, and with 64-bit data.
    b"CDF\x02": "netcdf",
    b"CDF\x05": "netcdf",
    **dict.fromkeys((b"FCS2.0", b"FCS3.0", b"FCS3.1", b"FCS3.2"), "fcs"),
    **dict.fromkeys((b"$FL2", b"$FL3"), "sav"),
    b"<stata_dta>": "dta",
    b"HEADER RECORD*******LIB": "xport",
}
# pyreadstat's formats. Some have no mark to go by.
_STATISTICAL = {
    ".sav": "sav",
    ".dta": "dta",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
# netCDF-4 is HDF5, so it is told by its name or by the attribute that its library writes.
_NETCDF_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf")
_NETCDF_MARK = b"_NCProperties"
_ZARR_MARKS = (".zgroup", "zarr.json")  # Versions 2 and 3.
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_APPLE_DOUBLE = b"\x00\x05\x16\x07"  # The "._" file that macOS writes beside each real one.
_TAR_MARKS = (b"ustar\x00", b"ustar  \x00")  # POSIX and GNU.
_TAR_MARK_AT = 257  # After the first member's name and attributes.


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file, or a temporary copy if it is compressed, for libraries that seek in it."""
    if path.is_dir() or first_bytes(path).startswith((b"\x89HDF", b"CDF", b"PAR1", b"FCS")):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "unpacked")
        with open_bytes(path) as packed, copy.open("wb") as plain:
            shutil.copyfileobj(packed, plain)
        yield copy


def _folder_format(folder: Path) -> str | None:
    if any((folder / mark).exists() for mark in _ZARR_MARKS):
        return "zarr"
    parts = (first_bytes(file).startswith(b"PAR1") for file in parquet.data_files(folder))
    return "parquet" if next(parts, False) and all(parts) else None


def _members(path: Path) -> list[str]:
    """Of a ZIP archive; none of any other file."""
    if not first_bytes(path).startswith(b"PK\x03\x04"):
        return []
    with reading(path), zipfile.ZipFile(path) as archive:
        return archive.namelist()


def is_xlsx(path: Path) -> bool:
    names = _members(path)
    return any(name.startswith("xl/") for name in names) and "xl/workbook.bin" not in names


def needs(module: str, file: str, package: str) -> Any:
    """The optional ``module``, which comes with ``package``."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ChdpError(
            f"Reading {file} needs a library that is missing ({error}). "
            f"Install it with: pip install '{package}'"
        ) from None


def format_of(path: Path) -> str | None:
    """The format, by the first bytes after any unpacking and not by the name; None if unknown."""
    if path.is_dir():
        return _folder_format(path)
    start, suffix = first_bytes(path), path.suffix.lower()
    if suffix == ".numbers":
        raise ChdpError(f"{path} is a foreign workbook. Save it as .xlsx or CSV.")
    if start.startswith(_APPLE_DOUBLE):
        real = path.name.removeprefix("._")
        raise ChdpError(f"{path} holds only macOS's notes on another file. Give {real} itself.")
    if {".rds", ".rda", ".rdata"}.intersection(map(str.lower, path.suffixes[-2:])):
        raise ChdpError(f"{path} is in R's own format. Export it as CSV or .h5ad.")
    in_workbook = (name.startswith(("xl/", "content.xml")) for name in _members(path))
    if start.startswith(_OLD_WORKBOOK) or any(in_workbook):
        return "excel"
    with open_bytes(path) as file:
        head = file.read(_HEAD)
    if head.startswith(_TAR_MARKS, _TAR_MARK_AT):
        raise ChdpError(f"{path} is a tar archive. Unpack it, and give the file or folder in it.")
    kind = next((kind for magic, kind in _MAGIC.items() if head.startswith(magic)), "text")
    if kind == "text" and suffix in (".fcs", ".lmd"):
        raise ChdpError(f"{path} is named as an FCS file, but does not start as one.")
    if kind == "text":
        return _STATISTICAL.get(suffix, kind)
    if kind == "hdf5" and (suffix in _NETCDF_SUFFIXES or _NETCDF_MARK in head):
        return "netcdf"
    return None if kind == "hdf5" else kind


def _read_netcdf(path: Path) -> Any:
    """On a handle of its own, since xarray may share one that is open on an earlier file."""
    import xarray as xr

    from chdp_core.netcdf import LIBRARY, open_file

    with LIBRARY, open_file(path) as file:
        dataset = xr.open_dataset(xr.backends.NetCDF4DataStore(file, lock=LIBRARY))
        return dataset.load()


def parquet_shape(path: Path) -> tuple[int, int] | None:
    """Its rows and columns; None if it is packed, and so cannot be read in parts."""
    return parquet.shape(path) if path.is_dir() or first_bytes(path)[:4] == b"PAR1" else None


def load(path: Path, kind: str, options: DataOptions, rows: Array | None = None) -> Any:
    """A DataFrame, which for Parquet may be of some ``rows``; the Dataset of netCDF or Zarr."""
    import xarray as xr

    with unpacked(path) as plain:
        if kind == "parquet":
            return parquet.read(plain) if rows is None else parquet.read_rows(plain, rows)
        if kind in _STATISTICAL.values():
            library = needs("pyreadstat", path.name, "chdp-framework[tables]")
            return read_statistical(library, plain, path.name, kind, options)
        if kind == "zarr":
            if not find_spec("zarr"):
                raise ChdpError(f"{path.name} is a Zarr store. To read it: pip install 'zarr'")
            return xr.load_dataset(plain, engine="zarr", consolidated=False)
        return _read_netcdf(plain)


def _spread(dataset: Any, name: Any, row_dims: Collection[Any]) -> dict[str, Any]:
    """A variable as columns, if its last dimension beyond the rows' lists names, not values."""
    variable = dataset[name]
    spare = [dim for dim in variable.dims if dim not in row_dims]
    if variable.ndim < 2 or not spare:
        return {}
    dim = spare[-1]
    if dim not in dataset.coords:
        labels = [f"{name}_{index + 1}" for index in range(dataset.sizes[dim])]
    elif dataset[dim].dtype.kind in "OUST":
        labels = [cell_text(label) for label in dataset[dim].values]
    else:
        return {}
    return {label: variable.isel({dim: index}, drop=True) for index, label in enumerate(labels)}


def dataset_frame(
    dataset: Any, responses: Sequence[str], columns: Collection[str]
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """A row for each point of the grid that the wanted variables span, and the responses' names.

    A lone response variable such as y (obs, response) gives a column for each of its responses.
    """
    row_dims = {dim for name in columns if name in dataset for dim in dataset[name].dims}
    if len(responses) == 1 and responses[0] in dataset.data_vars:
        spread = _spread(dataset, responses[0], row_dims)
        dataset, responses = dataset.assign(spread), list(spread) or responses
    elif any(name not in dataset for name in responses):
        for name in list(dataset.data_vars):
            spread = _spread(dataset, name, row_dims)
            dataset = dataset.assign({k: v for k, v in spread.items() if k not in dataset})
    used = [dataset[name] for name in (*responses, *columns) if name in dataset]
    dims = list(dict.fromkeys(dim for each in used or dataset.values() for dim in each.dims))
    if not dims:
        hint = suggestion(next(iter(responses), ""), map(str, dataset.variables))
        raise ChdpError(f"The Dataset has no variable with a dimension to take rows from. {hint}")
    dataset = dataset.drop_dims([dim for dim in dataset.dims if dim not in dims])
    return dataset.to_dataframe(dim_order=dims), tuple(responses)
