"""AnnData and MuData, in memory or stored, whole or some rows at a time."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from chdp_core import Array, ChdpError, suggestion, warn
from chdp_core.errors import first_few
from chdp_plugins.readers.cells import features
from chdp_plugins.readers.matrix import Matrix
from chdp_plugins.readers.tables.sheets import NOTES


def is_by_row(stored: Any) -> bool:
    """Whether a stored matrix is dense, or sparse with each row in one piece."""
    return hasattr(stored, "dtype") or stored.attrs.get("encoding-type") == "csr_matrix"


def rows_of(values: Any, rows: Array) -> Any:
    """Of an array, a backed sparse matrix or a frame. One read serves rows that lie close."""
    if isinstance(values, pd.DataFrame):
        return values.iloc[rows]
    block = values[int(rows[0]) : int(rows[-1]) + 1]
    block = block.compute() if hasattr(block, "compute") else block
    return block if block.shape[0] == len(rows) else block[rows - rows[0]]


def stored_rows(stored: Any, rows: Array) -> Any:
    """Of a matrix, a column or a whole frame."""
    from anndata.io import read_elem, sparse_dataset

    kind = stored.attrs.get("encoding-type")
    if kind == "dataframe":
        index, names = stored.attrs["_index"], list(stored.attrs["column-order"])
        frame = pd.DataFrame({name: stored_rows(stored[name], rows) for name in names})
        labels = pd.Index(
            stored_rows(stored[index], rows), name=None if index == "_index" else index
        )
        return frame.set_index(labels) if names else pd.DataFrame(index=labels)
    if kind == "categorical":
        codes, levels = rows_of(stored["codes"], rows), read_elem(stored["categories"])
        return pd.Categorical.from_codes(codes, levels, bool(stored.attrs["ordered"]))
    if kind == "csr_matrix":
        return rows_of(sparse_dataset(stored), rows)
    if kind == "array":
        return rows_of(stored, rows)
    if kind == "string-array":
        return rows_of(stored.asstr() if hasattr(stored, "asstr") else stored, rows).astype(object)
    return read_elem(stored)[rows]


# The matrices of one source by name, each a function that loads its values and its ``var``.
Layers: TypeAlias = Mapping[str, Callable[[], tuple[Any, Any]]]


def _in_memory(part: Any) -> Any:
    """A backed or lazy part, loaded. A dense one is left for ``to_csr`` to read in blocks."""
    if hasattr(part, "to_memory"):
        return part.to_memory()
    return part.compute() if sparse.issparse(getattr(part, "_meta", None)) else part


def _kinds(var: pd.DataFrame) -> tuple[str, ...]:
    columns = ((str(heading), column) for heading, column in var.items())
    return features.stated_kinds(
        (heading, tuple(map(features.as_name, column)))
        for heading, column in columns
        if features.KIND_HEADING.fullmatch(heading)
    )


def _holds_counts(values: Any) -> bool:
    try:
        Matrix(features.to_csr(values), [""] * values.shape[1]).require_counts()
    except ChdpError:
        return False
    return True


def _spelled(layer: str | None, found: Mapping[str, Any]) -> str:
    key = layer or "X"
    spellings = (key, key.removeprefix("layers/"), key.removesuffix(".X"), f"obsm/{key}")
    return next((each for each in spellings if each in found), key)


def _choose_layer(
    layers: Callable[[], Any], name: str, layer: str | None, prefix: str
) -> features.Counts:
    """``layers()`` is a context that holds the ``Layers``, which follow ``prefix`` in a recipe."""

    def advice() -> str:
        with layers() as found:
            others = [key for key in found if not key.startswith("obsm/")]
            good = [key for key in others if _holds_counts(found[key]()[0])]
        if not good:
            return "No layer there holds counts: go back to the matrix before normalisation."
        listed = " and ".join(map(repr, good))
        return f"There are counts in {listed}: set data.layer={prefix}{good[0]}."

    with layers() as found:
        if (key := _spelled(layer, found)) not in found:
            raise ChdpError(
                f"{name} has no matrix {key!r} for data.layer. {suggestion(key, found)}"
            )
        values, var = found[key]()
        values = features.to_csr(values)
    if var is None:
        stem = key.removeprefix("obsm/")
        var = pd.DataFrame(index=[f"{stem}_{index + 1}" for index in range(values.shape[1])])
    genes = tuple(map(features.as_name, var.index))
    return features.Counts(f"{key} of {name}", values, genes, advice, _kinds(var))


def _choose_modality(found: Sequence[str], name: str, layer: str | None) -> tuple[str, str, str]:
    """The modality, the layer in it, and how ``data.layer`` starts if it is to name them."""
    first, _, rest = (layer or "").partition("/")
    if first in found:
        return first, rest, f"{first}/"
    genes = found if len(found) == 1 else list(filter(features.is_gene_kind, found))
    if len(genes) != 1:
        raise ChdpError(
            f"{name} is MuData, and no one modality is called 'rna'. Set data.layer to one of: "
            f"{', '.join(found)}."
        )
    others = ", ".join(each for each in found if each != genes[0])
    if others:
        warn(f"Only the modality {genes[0]!r} of {name} is read. Left out: {others}.")
    return genes[0], layer or "", ""


def _with_shared(obs: pd.DataFrame, shared: pd.DataFrame) -> pd.DataFrame:
    """A modality's cells, with the further columns that MuData keeps for all modalities."""
    shared = shared.drop(columns=obs.columns, errors="ignore")
    if not shared.index.equals(obs.index):
        shared = shared[~shared.index.duplicated(keep=False)].reindex(obs.index)
    return pd.concat([obs, shared], axis=1)


def _with_embeddings(obs: Any, obsm: Any, rows: Array | None = None) -> Any:
    """With the coordinates in ``obsm`` as columns, such as X_umap_1 and spatial_2."""
    if not isinstance(obs, pd.DataFrame):
        return obs
    added: dict[str, Array] = {}
    for key in obsm:
        shape: Any = getattr(obsm[key], "shape", ())
        is_picture = key in ("X_umap", "X_tsne")
        fits = len(shape) == 2 and (rows is not None or shape[0] == len(obs)) and shape[1] >= 2
        if fits and (is_picture or shape[1] <= 3):
            points = np.asarray(obsm[key] if rows is None else rows_of(obsm[key], rows))
            if points.dtype.kind in "fiu":
                kept = points.T[: 2 if is_picture else 3]
                added |= {f"{key}_{k}": axis for k, axis in enumerate(kept, 1)}
    obs = obs.assign(**{name: axis for name, axis in added.items() if name not in obs})
    obs.attrs[NOTES] = {"facts": [f"obsm gives the columns {first_few(added)}"] * bool(added)}
    return obs


def shape_in_memory(adata: Any) -> tuple[int, int] | None:
    """Of an AnnData that is backed by a file; any other is read whole."""
    backed = getattr(adata, "isbacked", False) and not hasattr(adata, "mod")
    return adata.shape if backed and getattr(adata.X, "format", "csr") == "csr" else None


def from_anndata(
    adata: Any, name: str, layer: str | None, prefix: str = "", rows: Array | None = None
) -> features.Cells:
    """The cells of an AnnData or a MuData object; or these ``rows`` of an AnnData."""
    if hasattr(adata, "mod"):
        modality, layer, prefix = _choose_modality(list(adata.mod), name, layer)
        obs, matrix = from_anndata(adata.mod[modality], name, layer, prefix)
        return _with_shared(obs, adata.obs), matrix

    def load(holder: Any, key: str, var: Any) -> tuple[Any, Any]:
        values = holder.X if key == "X" else holder[key]
        return _in_memory(values) if rows is None else rows_of(values, rows), _in_memory(var)

    layers = {key: partial(load, adata.layers, key, adata.var) for key in adata.layers if key}
    if adata.X is not None:
        layers["X"] = partial(load, adata, "X", adata.var)
    if adata.raw is not None:
        layers["raw"] = partial(load, adata.raw, "X", adata.raw.var)
    layers |= {f"obsm/{key}": partial(load, adata.obsm, key, None) for key in adata.obsm}
    obs = _in_memory(adata.obs) if rows is None else rows_of(adata.obs, rows)
    obs = _with_embeddings(obs, adata.obsm, rows)
    return obs, _choose_layer(partial(nullcontext, layers), name, layer, prefix)


def _members(group: Any, key: str) -> list[str]:
    return sorted(group[key]) if key in group else []


def _stored_layers(group: Any, rows: Array | None = None) -> Layers:
    from anndata.io import read_elem

    def load(values: str, var: str | None) -> tuple[Any, Any]:
        stored = group[values]
        if rows is not None:
            stored = stored_rows(stored, rows)
        elif not hasattr(stored, "dtype"):
            stored = read_elem(stored)
        return stored, var and read_elem(group[var])

    return {key: partial(load, *place) for key, place in _places(group).items()}


def _places(group: Any) -> dict[str, tuple[str, str | None]]:
    """Where each matrix is stored, and its ``var``."""
    places: dict[str, tuple[str, str | None]]
    places = {key: (f"layers/{key}", "var") for key in _members(group, "layers")}
    places |= {"X": ("X", "var"), "raw": ("raw/X", "raw/var")}
    places |= {f"obsm/{key}": (f"obsm/{key}", None) for key in _members(group, "obsm")}
    return {key: place for key, place in places.items() if place[0] in group}


def shape_in_store(root: Any, layer: str | None) -> tuple[int, int] | None:
    """That of the matrix asked for, if its rows can be read without the others."""
    if "mod" in root or "encoding-type" not in root.attrs:
        return None
    places = _places(root)
    key = _spelled(layer, places)
    if key not in places or not is_by_row(stored := root[places[key][0]]):
        return None
    rows, columns = getattr(stored, "shape", None) or stored.attrs["shape"]
    return int(rows), int(columns)


def _read_old_format(root: Any) -> Any:
    import anndata

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About the old format, which only these readers know.
        if hasattr(root, "filename"):
            return anndata.read_h5ad(root.filename)
        return anndata.read_zarr(root.store)


def read_annotated(
    root: Any, reopen: Callable[[], Any], name: str, layer: str | None, rows: Array | None = None
) -> features.Cells:
    """Load the one matrix that is asked for. ``reopen()`` is a context that holds ``root`` anew."""
    from anndata.io import read_elem

    modality, prefix = None, ""
    if "mod" in root:
        modality, layer, prefix = _choose_modality(_members(root, "mod"), name, layer)
    elif "encoding-type" not in root.attrs:
        return from_anndata(_read_old_format(root), name, layer)
    held = [root]  # Opening a compressed file unpacks it, so the open one serves first.

    @contextmanager
    def layers() -> Iterator[Layers]:
        with nullcontext(held.pop()) if held else reopen() as store:
            yield _stored_layers(store[f"mod/{modality}"] if modality else store, rows)

    def cells(group: Any) -> pd.DataFrame:
        obs = read_elem(group["obs"]) if rows is None else stored_rows(group["obs"], rows)
        return _with_embeddings(obs, group.get("obsm", {}), rows)

    obs = _with_shared(cells(root[f"mod/{modality}"]), cells(root)) if modality else cells(root)
    return obs, _choose_layer(layers, name, layer, prefix)
