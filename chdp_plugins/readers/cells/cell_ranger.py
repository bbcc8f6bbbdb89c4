"""Cell Ranger's ``.h5`` files, and its references of several genomes."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs
from scipy import sparse

from chdp_core import ChdpError, suggestion, warn
from chdp_plugins.readers.cells import features

# With several genomes, a gene's id starts with its own: "GRCh38_ENSG…", "mm10___ENSMUSG…".
_PREFIXED_ID = re.compile(r"(.+?)_+ENS[A-Z]*G\d")


def genomes_of(ids: Sequence[str], layer: str | None) -> list[str]:
    """Each feature's genome, for lists that show it only in the ids; "" where none shows."""
    found = [match[1] if (match := _PREFIXED_ID.match(each)) else "" for each in ids]
    if layer and any(each.startswith(f"{layer}_") for each in ids):  # It need not be Ensembl's.
        return [layer if each.startswith(f"{layer}_") else "another" for each in ids]
    return found if len(set(found) - {""}) > 1 else [""] * len(ids)


def one_genome(
    matrix: features.Counts, genomes: Sequence[str], layer: str | None
) -> features.Counts:
    """The features of the genome ``layer``, and those of no genome; all if none is named."""
    names = sorted(set(genomes) - {""})
    if len(names) < 2:
        if layer and layer not in names:
            warn(f"data.layer={layer} has no effect: it is no matrix or genome of {matrix.name}.")
        return matrix
    if not layer:
        warn(
            f"{matrix.name} holds the genomes {' and '.join(names)}, and the genes of all are "
            "read. Set data.layer to one of them to keep only that one."
        )
        return matrix
    if layer not in names:
        hint = suggestion(layer, names)
        raise ChdpError(f"{matrix.name} has no genome {layer!r} for data.layer. {hint}")
    kept = [index for index, genome in enumerate(genomes) if genome in (layer, "")]
    return attrs.evolve(
        matrix,
        values=matrix.values[:, kept],
        genes=tuple(matrix.genes[index] for index in kept),
        kinds=tuple(matrix.kinds[index] for index in kept) if matrix.kinds else (),
    )


def read_cell_ranger_h5(file: Any, path: Path, layer: str | None) -> features.Cells:
    """Up to version 2 each genome has a group; later, all share one and each feature names its."""
    groups = [key for key in file if f"{key}/barcodes" in file]
    if not groups:
        raise ChdpError(f"{path} is an HDF5 file, but neither AnnData's nor Cell Ranger's.")
    if len(groups) > 1 and layer not in groups:
        raise ChdpError(
            f"{path} holds several matrices. Set data.layer to one of: {', '.join(groups)}."
        )
    group, layer = (file[layer], None) if layer in groups else (file[groups[0]], layer)

    def words(key: str) -> tuple[str, ...]:
        return tuple(map(features.as_name, group[key][:])) if key in group else ()

    parts = tuple(group[key][:] for key in ("data", "indices", "indptr"))
    values = sparse.csc_array(parts, shape=tuple(group["shape"][:]))
    genes, barcodes = words("features/name") or words("gene_names"), words("barcodes")
    if values.shape == (len(genes), len(barcodes)):
        values = values.T
    elif values.shape != (len(barcodes), len(genes)):
        raise ChdpError(
            f"The matrix in {path.name} is {values.shape[0]} × {values.shape[1]}, but there are "
            f"{len(genes)} genes and {len(barcodes)} barcodes."
        )
    kinds = features.stated_kinds([("feature_type", words("features/feature_type"))])
    matrix = features.Counts(path.name, features.to_csr(values), genes, kinds=kinds)
    return features.cell_frame(barcodes), one_genome(matrix, words("features/genome"), layer)
