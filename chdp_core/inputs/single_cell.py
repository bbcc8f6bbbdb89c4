"""AnnData, in memory or as ``.h5ad``, and Cell Ranger's folders and ``.h5`` files."""

import io
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from chdp_core.errors import ChdpError, suggestion, warn
from chdp_core.inputs.column import cell_text
from chdp_core.inputs.matrix import Matrix, cell_frame, not_counts, to_csr, unique_names
from chdp_core.inputs.text import open_bytes, read_text, reading

# The matrices of one source by name, each a function that loads its values and its gene names.
Layers: TypeAlias = Mapping[str, Callable[[], tuple[Any, Any]]]
Cells: TypeAlias = tuple[pd.DataFrame, Matrix]


def _needs(module: str, path: Path) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ChdpError(
            f"Reading {path.name} needs the 'singlecell' extra ({error}). "
            "Install it with: pip install 'chdp-framework[singlecell]'"
        ) from None


def _choose_layer(layers: Callable[[], Any], name: str, layer: str | None) -> Matrix:
    """``layers()`` is a context that holds the source's ``Layers``."""

    def advice() -> str:
        with layers() as found:
            others = [key for key in found if not key.startswith("obsm/")]
            good = [key for key in others if not not_counts(to_csr(found[key]()[0]).data).any()]
        if not good:
            return "No layer there holds counts: go back to the matrix before normalisation."
        return f"There are counts in {' and '.join(map(repr, good))}: set data.layer={good[0]}."

    with layers() as found:
        key = layer or "X"
        spellings = (key, key.removeprefix("layers/"), key.removesuffix(".X"), f"obsm/{key}")
        key = next((each for each in spellings if each in found), key)
        if key not in found:
            raise ChdpError(
                f"{name} has no matrix {key!r} for data.layer. {suggestion(key, found)}"
            )
        values, genes = found[key]()
        values = to_csr(values)
    if genes is None:
        genes = [f"{key.removeprefix('obsm/')}_{index + 1}" for index in range(values.shape[1])]
    return Matrix(f"{key} of {name}", values, unique_names(map(cell_text, genes), name), advice)


def from_anndata(adata: Any, name: str, layer: str | None) -> Cells:
    def load(holder: Any, key: str, genes: Any) -> tuple[Any, Any]:
        values = holder.X if key == "X" else holder[key]
        return values.to_memory() if hasattr(values, "to_memory") else values, genes

    layers = {key: partial(load, adata.layers, key, adata.var_names) for key in adata.layers if key}
    if adata.X is not None:
        layers["X"] = partial(load, adata, "X", adata.var_names)
    if adata.raw is not None:
        layers["raw"] = partial(load, adata.raw, "X", adata.raw.var_names)
    layers |= {f"obsm/{key}": partial(load, adata.obsm, key, None) for key in adata.obsm}
    return adata.obs, _choose_layer(partial(nullcontext, layers), name, layer)


def _read_h5ad(path: Path, layer: str | None) -> Cells:
    """Load the one matrix that is asked for, and no other."""
    h5py, anndata = _needs("h5py", path), _needs("anndata", path)
    read = _needs("anndata.io", path).read_elem

    def load(values: Any, var: Any) -> tuple[Any, Any]:
        dense = isinstance(values, h5py.Dataset)
        return values if dense else read(values), None if var is None else read(var).index

    @contextmanager
    def layers() -> Iterator[Layers]:
        with h5py.File(path) as file:
            places = {key: (f"layers/{key}", "var") for key in file.get("layers", ())}
            places |= {"X": ("X", "var"), "raw": ("raw/X", "raw/var")}
            places |= {f"obsm/{key}": (f"obsm/{key}", "none") for key in file.get("obsm", ())}
            yield {
                key: partial(load, file[values], file.get(var))
                for key, (values, var) in places.items()
                if values in file
            }

    with h5py.File(path) as file:
        if "encoding-type" in file.attrs:
            return read(file["obs"]), _choose_layer(layers, path.name, layer)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About the old format, which only this reader knows.
        adata = anndata.read_h5ad(path)
    return from_anndata(adata, path.name, layer)


def _expression(
    name: str, values: Any, genes: Sequence[str], kinds: Sequence[str], barcodes: Sequence[str]
) -> Cells:
    """Cell Ranger's (features, cells) matrix, less features such as antibodies."""
    if values.shape != (len(genes), len(barcodes)):
        if values.shape != (len(barcodes), len(genes)):
            raise ChdpError(
                f"The matrix in {name} is {values.shape[0]} × {values.shape[1]}, but there are "
                f"{len(genes)} genes and {len(barcodes)} barcodes."
            )
        values = values.T
    values, kept = to_csr(values.T), [kind == "Gene Expression" for kind in kinds]
    if any(kept) and not all(kept):
        others = ", ".join(sorted(set(kinds) - {"Gene Expression"}))
        warn(f"{kept.count(False)} feature(s) in {name} are not genes and are left out: {others}.")
        values, genes = values[:, np.flatnonzero(kept)], np.array(genes)[kept].tolist()
    return cell_frame(barcodes), Matrix(name, values, unique_names(genes, name))


def _choose_genome(genomes: Sequence[str], path: Path, layer: str | None) -> str:
    if len(genomes) == 1 or layer in genomes:
        return genomes[0] if len(genomes) == 1 else str(layer)
    raise ChdpError(
        f"{path} holds several matrices. Set data.layer to one of: {', '.join(genomes)}."
    )


def _read_cell_ranger_h5(file: Any, path: Path, layer: str | None) -> Cells:
    genomes = [key for key in file if f"{key}/barcodes" in file]
    if not genomes:
        raise ChdpError(f"{path} is an HDF5 file, but neither AnnData's nor Cell Ranger's.")
    group = file[_choose_genome(genomes, path, layer)]

    def words(key: str) -> list[str]:
        return [cell_text(word) for word in group[key][:]] if key in group else []

    parts = tuple(group[key][:] for key in ("data", "indices", "indptr"))
    values = sparse.csc_array(parts, shape=tuple(group["shape"][:]))
    genes = words("features/name") or words("gene_names")
    return _expression(path.name, values, genes, words("features/feature_type"), words("barcodes"))


def read_hdf5(path: Path, layer: str | None) -> Cells:
    h5py = _needs("h5py", path)
    try:
        with reading(path), h5py.File(path) as file:
            if "obs" in file and "var" in file:
                return _read_h5ad(path, layer)
            return _read_cell_ranger_h5(file, path, layer)
    except (ChdpError, Warning, MemoryError):
        raise
    except Exception as error:  # Whatever a part that is absent or misshapen raises.
        raise ChdpError(f"Cannot read {path}; it may be damaged: {error!r}.") from None


def _find_mtx(folder: Path, layer: str | None) -> Path:
    """The matrix in the folder or below it; a filtered one rather than a raw one."""
    for depth in range(4):
        found = sorted(folder.glob("*/" * depth + "*matrix.mtx*"))
        found = [each for each in found if "filtered" in str(each.relative_to(folder))] or found
        names = {
            re.sub(r"[/_.]?matrix\.mtx(\.\w+)?$", "", each.relative_to(folder).as_posix()): each
            for each in found
        }
        if names:
            return names[_choose_genome(list(names), folder, layer)]
    raise ChdpError(f"{folder} is a folder, and not Cell Ranger's: there is no matrix.mtx in it.")


def read_matrix_market(path: Path, layer: str | None) -> Cells:
    """A Cell Ranger folder, or its ``matrix.mtx``. The three files may share a prefix."""
    from scipy.io import mmread

    file = _find_mtx(path, layer) if path.is_dir() else path
    prefix = re.sub(r"(matrix)?\.mtx(\.\w+)?$", "", file.name)

    def listing(*kinds: str) -> list[list[str]]:
        names = (
            f"{start}{kind}.tsv{end}"
            for start in (prefix, "")
            for kind in kinds
            for end in ("", ".gz")
        )
        for name in names:
            if file.with_name(name).exists():
                lines = read_text(file.with_name(name)).split("\n")
                return [line.strip().split("\t") for line in lines if line.strip()]
        raise ChdpError(f"There is no {prefix}{kinds[0]}.tsv beside {file}.")

    features, barcodes = listing("features", "genes"), listing("barcodes")
    with open_bytes(file) as stream:
        content = io.BytesIO(stream.read())
    try:
        values = mmread(content)
    except (ValueError, OverflowError) as error:
        raise ChdpError(f"Cannot read {file}; it may be damaged: {error}") from None
    genes = [fields[:2][-1] for fields in features]
    kinds = [fields[:3][-1] for fields in features]
    return _expression(path.name, values, genes, kinds, [fields[0] for fields in barcodes])
