"""trace.nc: the draws and the rows they were fitted to, as flat netCDF4 groups."""

import json
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import netCDF4
import numpy as np
import xarray as xr
from scipy import sparse

from chdp_core.data import Array, Data, Subsample, is_missing
from chdp_core.errors import ChdpError
from chdp_core.netcdf import LIBRARY, TRUE_NAME, open_tree, stored_name, with_stored_names

FORMAT_VERSION = 3

# For each array: its key, the coordinate of each dimension after chain and draw, its dtype.
Layout: TypeAlias = Iterable[tuple[str, Mapping[str, Any], str]]
# A chain, its first draw here, and arrays by key with the draws along the first axis.
Block: TypeAlias = tuple[int, int, Mapping[str, Array]]

# By field of ``Data``. No column is stored under a name with a space.
_LABELS = {"labels": "initial labels", "kinds": "known kinds"}
_INPUT_ROW = "input row"
_NUMBERS = {"taken_for": "taken for", "series": "series number"}
_CHUNK_BYTES = 2**18
# With so many responses, the variables that have a value for each are compressed.
MANY_RESPONSES = 200


def check_version(version: Any, place: Path) -> None:
    if not isinstance(version, int | np.integer):
        raise ChdpError(f"{place} is damaged or was not written by chdp: no format_version.")
    if version > FORMAT_VERSION:
        raise ChdpError(
            f"{place} has format_version {version}, newer than the {FORMAT_VERSION} that this "
            "release of chdp reads. Upgrade chdp."
        )


def open_trace(path: Path) -> xr.DataTree:
    """The file as a tree whose arrays are read on demand."""
    try:
        tree = open_tree(path)
    except PermissionError as error:
        raise ChdpError(f"Cannot read {path}: {error.strerror}.") from error
    except (OSError, RuntimeError, ValueError, KeyError) as error:
        raise ChdpError(f"{path} is damaged and cannot be read ({error}).") from error
    check_version(tree.attrs.get("format_version"), path)
    for group in {"observed_data", "constant_data"} - set(tree.children):
        raise ChdpError(f"{path} is damaged: it has no {group!r}.")
    return tree


def create_trace(path: Path, data: Data, attributes: Mapping[str, Any]) -> None:
    """A new file with the root attributes, ``observed_data`` and ``constant_data``."""
    root = xr.Dataset(attrs={"format_version": FORMAT_VERSION, **attributes})
    with LIBRARY:
        root.to_netcdf(path, engine="netcdf4")
    append_arrays(path, "observed_data", _observed(data))
    append_arrays(path, "constant_data", _constant(data))


def append_arrays(path: Path, group: str, arrays: xr.Dataset) -> None:
    """Text has a fixed width: HDF5 can crash on a file of variable strings that is open twice."""
    arrays = with_stored_names(arrays)
    packed, encoding = {"zlib": True, "complevel": 1}, {}
    for name, item in arrays.variables.items():
        if item.dtype.kind in "iuOU":
            encoding[name] = packed if item.dtype.kind in "iu" else {**packed, "dtype": "S1"}
    with LIBRARY:
        arrays.to_netcdf(path, mode="a", group=group, engine="netcdf4", encoding=encoding)


def set_attributes(path: Path, attributes: Mapping[str, Any]) -> None:
    with LIBRARY, netCDF4.Dataset(path, "a") as file:
        file.setncatts(attributes)


def append_draws(
    path: Path, group: str, layout: Layout, chains: int, draws: int, blocks: Iterable[Block]
) -> None:
    """Add a group of (chain, draw, ...) arrays, holding one block in memory at a time."""
    layout = list(layout)
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    coords |= {dim: np.asarray(labels) for _, dims, _ in layout for dim, labels in dims.items()}
    append_arrays(path, group, xr.Dataset(coords=coords))
    with LIBRARY, netCDF4.Dataset(path, "a") as file:
        variables = {}
        for key, dims, dtype in layout:
            shape = [len(labels) for labels in dims.values()]
            options: dict[str, Any] = {"fill_value": False}
            if key == "z" or len(dims.get("response", ())) >= MANY_RESPONSES:
                draw_bytes = int(np.prod(shape)) * (1 if key == "z" else 8)
                depth = min(draws, max(1, _CHUNK_BYTES // draw_bytes))
                options |= {"zlib": True, "complevel": 1, "chunksizes": (1, depth, *shape)}
            axes = ("chain", "draw", *map(stored_name, dims))
            variables[key] = file[group].createVariable(stored_name(key), dtype, axes, **options)
            if stored_name(key) != key:
                variables[key].setncattr(TRUE_NAME, key)
        for chain, first, arrays in blocks:
            for key, variable in variables.items():
                variable[chain, first : first + len(arrays[key])] = arrays[key]


def _observed(data: Data) -> xr.Dataset:
    """Sparse counts keep their stored entries only, labelled ``row * G + response``."""
    coords = {"obs": data.row, "response": np.array(data.responses, dtype=object)}
    if isinstance(data.y, np.ndarray):
        about = {"categories": json.dumps(data.categories)} if data.categories else {}
        return xr.Dataset({"y": (("obs", "response"), data.y, about)}, coords)
    entry = np.repeat(np.arange(len(data)) * len(data.responses), np.diff(data.y.indptr))
    entry += data.y.indices
    return xr.Dataset({"count": ("entry", data.y.data)}, coords | {"entry": entry})


def _constant(data: Data) -> xr.Dataset:
    """Text is stored as an index into its levels, with -1 where it is missing."""
    stored = xr.Dataset(
        {"group_index": ("obs", data.group), "position": ("obs", data.position)},
        {"obs": data.row, "group": np.array(data.groups, dtype=object)},
    )
    if data.sheet:
        stored["group"].attrs["sheet"] = json.dumps(data.sheet)
    if data.ids is not None:
        stored["id"] = ("obs", data.ids)
    if data.subsample:
        rows, total, added = data.subsample
        stored[_INPUT_ROW] = ("obs", rows, {"total": total, "added": added})
    for field, key in _NUMBERS.items():
        if (numbers := getattr(data, field)) is not None:
            stored[key] = ("obs", numbers)
    for field, key in _LABELS.items():
        if (labels := getattr(data, field)) is not None:
            stored[key] = ("obs", np.where(is_missing(labels), "", labels))
    for number, (name, axis) in enumerate(data.embedding.items(), 1):
        stored[f"embedding {number}"] = ("obs", axis, {"embedding": name})
    for number, (name, column) in enumerate(data.columns.items()):
        key = name if re.fullmatch(r"[A-Za-z]\w{0,99}", name, re.ASCII) else f"column_{number}"
        while key == "id" or key in stored.variables or f"{key}_level" in stored.variables:
            key += "_"
        values, about = column, {"column": name, "text": int(column.dtype.kind == "O")}
        if column.dtype.kind == "M":
            values = column.astype("M8[ns]").view(np.int64)
            about["units"] = "nanoseconds since 1970-01-01"
        elif column.dtype.kind == "O":
            known, values = ~is_missing(column), np.full(len(column), -1)
            levels, values[known] = np.unique(column[known], return_inverse=True)
            stored.coords[f"{key}_level"] = levels
        stored[key] = ("obs", values, about)
    return stored


def data_from_trace(tree: xr.DataTree) -> Data:
    """All the input rows, exactly as they were given."""
    observed, stored = tree["observed_data"].to_dataset(), tree["constant_data"].to_dataset()
    rows, width = observed.sizes["obs"], observed.sizes["response"]
    categories = {}
    if "y" in observed:
        y = observed["y"].values
        categories = json.loads(observed["y"].attrs.get("categories", "{}"))
    else:
        entry = observed["entry"].values
        index = np.int32 if len(entry) < 2**31 else np.int64
        starts = np.searchsorted(entry, np.arange(rows + 1) * width).astype(index)
        parts = observed["count"].values, (entry % width).astype(index), starts
        y = sparse.csr_array(parts, shape=(rows, width))
    columns = {}
    for key, item in stored.data_vars.items():
        if "column" in item.attrs:
            values = item.values
            if item.attrs["text"]:
                values = np.array([*stored[f"{key}_level"].values.tolist(), None], object)[values]
            columns[item.attrs["column"]] = values
    texts = {name: stored[key].values for name, key in _LABELS.items() if key in stored}
    labels: Any = {name: np.where(text == "", np.array(None), text) for name, text in texts.items()}
    labels |= {name: stored[key].values for name, key in _NUMBERS.items() if key in stored}
    subsample = None
    if (taken := stored.get(_INPUT_ROW)) is not None:
        subsample = Subsample(taken.values, int(taken.attrs["total"]), int(taken.attrs["added"]))
    return Data(
        subsample=subsample,
        y=y,
        responses=tuple(observed["response"].values.tolist()),
        group=stored["group_index"].values,
        groups=tuple(stored["group"].values.tolist()),
        sheet=json.loads(stored["group"].attrs.get("sheet", "{}")),
        columns=columns,
        categories={name: tuple(levels) for name, levels in categories.items()},
        row=np.array(stored["obs"].values),
        position=stored["position"].values,
        ids=stored["id"].values.astype(object) if "id" in stored else None,
        **labels,
        embedding={
            item.attrs["embedding"]: item.values
            for item in stored.data_vars.values()
            if "embedding" in item.attrs
        },
    )
