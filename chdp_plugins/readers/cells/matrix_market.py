"""A counting tool's Matrix Market file, and the lists that name its rows and columns."""

import csv
import inspect
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Self

import attrs
import pandas as pd

from chdp_core import ChdpError, warn
from chdp_plugins.readers.cells.cell_ranger import genomes_of, one_genome
from chdp_plugins.readers.cells.features import Cells, Counts, is_kind, stated_kinds, to_csr
from chdp_plugins.readers.tables.text import open_bytes, open_text

# As deep as RUN/outs/per_sample_outs/SAMPLE/count/sample_filtered_feature_bc_matrix/matrix.mtx.
_DEPTH = 6
_SHOWN = 6  # Names in one warning.
_MTX = r"\.mtx(\.(gz|bz2|xz|zip))?"
_MATRIX = re.compile(rf"(?i).*{_MTX}|.*_(bc|feature)_matri(x|ces_h5)\.h5")
_USUAL = re.compile(rf"(?i).*(matrix{_MTX}|\.h5)")  # Tools write further matrices beside these.
_ENDING = re.compile(rf"(?i)((^|[/_.])matrix)?{_MTX}$|(_h5)?\.h5$")
_LIST = re.compile(r"(?i).*(\.tsv|\.txt|\.csv|\.mtx_rows)(\.\w+)?")
_SKIPPED = re.compile(r"__MACOSX|(SC|SPATIAL)_\w+_CS")  # The others hold 10x's working files.
# The word must end a name or come before a word for a matrix: "raw_milk" is a sample.
_STAGE = re.compile(
    r"(?i)(?:.*[-_.])?(raw|unfiltered|filtered)"
    r"([-_.](\w+_bc_matri\w+|(feature_|gene_|count_)?(bc|matrix|matrices|counts?|mtx|mex)))?"
)
_CELL_RANGER_6 = "sample_feature_bc_matrix"  # A sample's filtered matrix.


@attrs.frozen
class _Found:
    """A matrix, by its path within the folder; ``stage`` is "raw", "filtered" or "" if unknown."""

    file: Path
    name: str
    stage: str

    def answers_to(self, word: str) -> bool:
        return word == self.stage or word in self.name.split("/")


def _files(folder: Path) -> Iterator[Path]:
    """The matrices in a folder and below it. Hidden files, macOS's ``._`` too, are skipped."""
    parents = [folder]
    for _ in range(_DEPTH):
        entries = sorted(each for parent in parents for each in parent.glob("[!.]*"))
        parents = [each for each in entries if each.is_dir() and not _SKIPPED.fullmatch(each.name)]
        yield from (each for each in entries if _MATRIX.fullmatch(each.name) and each.is_file())


def _stage(file: Path) -> str:
    """By its own name or its folder's, since those further up may be called anything."""
    names = [_ENDING.sub("", file.name), file.parent.name]
    if "_bc_matrices" in file.parent.parent.name:  # Up to version 2, a genome's folder is between.
        names.append(file.parent.parent.name)
    for name in names:
        if name == _CELL_RANGER_6:
            return "filtered"
        if match := _STAGE.fullmatch(name):
            return "filtered" if match[1].lower() == "filtered" else "raw"
    return ""


def _matrices(folder: Path) -> list[_Found]:
    """Each matrix once, though Cell Ranger saves it both as a folder and as an ``.h5`` file."""
    found: list[_Found] = []
    for file in sorted(_files(folder), key=lambda file: file.suffix == ".h5"):
        name = _ENDING.sub("", file.relative_to(folder).as_posix()) or "matrix"
        copies = (f"{name}/", f"{name}_mex/") if file.suffix == ".h5" else ()
        taken = [f"{each.name}/" for each in found]
        if f"{name}/" not in taken and not any(each.startswith(copies) for each in taken):
            found.append(_Found(file, name, _stage(file.absolute())))
    above = {parent for each in found for parent in each.file.parent.parents}
    return [each for each in found if each.file.parent not in above or _has_names(each.file)]


def _has_names(file: Path) -> bool:
    """Whether it is .h5 or has a name list beside it. Others may be neighbour graphs."""
    beside = (each.name for each in file.parent.iterdir())
    return file.suffix == ".h5" or any(map(_LIST.fullmatch, beside))


def _named(found: list[_Found], layer: str | None) -> tuple[list[_Found], str | None]:
    """Those that ``layer`` names, and the rest of it, which may name a genome: "SAMPLE/mm10"."""
    if exact := [each for each in found if each.name == layer]:
        return exact, None
    words = layer.strip("/").split("/") if layer else []
    while words and (named := [each for each in found if each.answers_to(words[0])]):
        found, words = named, words[1:]
    return found, "/".join(words) or None


def _preferred(found: list[_Found], folder: Path) -> list[_Found]:
    """Less those that a tool writes on the way to its result, or beside it."""
    if any(each.stage == "filtered" for each in found):
        found = [each for each in found if each.stage != "raw"]
    homes = {each.file.parent for each in found if _USUAL.fullmatch(each.file.name)}
    found = [e for e in found if _USUAL.fullmatch(e.file.name) or e.file.parent not in homes]
    for each in found:
        outs, mark, _ = each.name.partition("filtered_feature_bc_matrix")
        if mark and outs[-1:] in ("", "/"):  # What else is in its folder was made from it.
            found = [e for e in found if e.stage or not e.name.startswith(outs)]
    own = [each for each in found if each.file.parent == folder and each.file.suffix != ".h5"]
    return own or found


def _choices(found: Sequence[_Found]) -> list[str]:
    """A word for each, if one tells them apart."""
    parts = [each.name.split("/") for each in found]
    shared = set.intersection(*map(set, parts))
    short = [[word for word in words if word not in shared] for words in parts]
    if all(len(words) == 1 for words in short):
        return [words[0] for words in short]
    return [each.name for each in found]


def find_matrix(folder: Path, layer: str | None) -> tuple[Path, str | None]:
    """The matrix in the folder or below it, and what of ``layer`` did not serve to choose it."""
    found = _matrices(folder)
    if not found:
        raise ChdpError(
            f"{folder} is a folder with no matrix.mtx, other .mtx file or Cell Ranger .h5 file in "
            "it, and is neither a Zarr store nor made of Parquet files alone. Give one file."
        )
    named, rest = _named(found, layer)
    chosen, *rivals = best = _preferred(named, folder)
    if rivals:
        raise ChdpError(
            f"{folder} holds several matrices. Set data.layer to one of: "
            f"{', '.join(_choices(best) if named == found else [each.name for each in best])}. "
            "To fit them together, list their folders or files in data.path."
        )
    if others := [each.name for each in named if each != chosen]:
        warn(
            f"Of the matrices in {folder}, {chosen.name} is read. For another, set data.layer to "
            f"one of: {', '.join(others[:_SHOWN])}{', …' * (len(others) > _SHOWN)}."
        )
    if chosen.stage == "raw" and not re.search("raw|unfiltered", layer or ""):
        warn(
            f"The matrix read from {folder} is a raw one, whose barcodes are mostly empty "
            "droplets. Give the filtered one; or, if this one is meant, set data.layer=raw."
        )
    return chosen.file, rest


# Words of a header. R heads a vector "x" and unnamed columns "V1"; pandas heads them "0".
_HEADING = re.compile(
    r"(?i)#.*|x|V1|0|index|bc.wells"
    r"|(gene|feature|cell|ensembl|ensembl.gene|barcode)?s?[_. ]?(id|name|symbol|barcode|type)?s?"
)
_HEAD = 10  # Lines among which a header may be, below a title or comments.


@attrs.frozen
class NameList:
    """The fields of each line. ``header`` is empty unless a first line has been taken as one."""

    name: str
    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()

    def column(self, index: int) -> tuple[str, ...]:
        return tuple(row[index] if index < len(row) else "" for row in self.rows)

    def headed(self, pattern: re.Pattern[str]) -> int | None:
        """The first column whose heading matches."""
        return next((i for i, name in enumerate(self.header) if pattern.fullmatch(name)), None)

    def readings(self) -> Iterator[Self]:
        """The list as it is, and below each of its first lines that could be a header."""
        yield self
        for start, (line, following) in enumerate(itertools.pairwise(self.rows[:_HEAD]), 1):
            has_row_names = start == 1 and (len(line) < len(following) or not line[0])
            if not has_row_names and not any(map(_HEADING.fullmatch, filter(None, line))):
                continue
            header = [""] * (len(following) - len(line)) + list(line)  # R's row names have none.
            rows = self.rows[start:]
            if len(header) > 1 and not header[0] and all(row[0].isdecimal() for row in rows):
                header, rows = header[1:], [row[1:] for row in rows]
            yield attrs.evolve(self, rows=rows, header=header)


def _separator(line: str, path: Path) -> str:
    """A name may hold a comma or a space, so those part fields only where the file shows it."""
    if "\t" in line:
        return "\t"
    if ".csv" in path.name.lower() or re.search('"[,;]|[,;]"', line):
        return max(",;", key=line.count)
    return " " if '" "' in line else "\t"


def read_name_list(path: Path) -> NameList:
    with open_text(path, remedy="Save it as UTF-8.") as file:
        lines = [line for line in file.read().split("\n") if line.strip().strip(",;")]
    if not lines:
        raise ChdpError(f"{path} is empty.")
    separator = _separator(lines[-1], path)

    def fields(line: str) -> list[str]:  # A line at a time, so that a stray quote joins none.
        parts = next(csv.reader([line], delimiter=separator)) if '"' in line else None
        return [part.strip() for part in parts or line.split(separator)]

    return NameList(path.name, [fields(line) for line in lines])


# What Cell Ranger, STARsolo, kallisto|bustools, Parse and people call the lists; the best first.
_GENE_LISTS = ("features", "genes.names", "genes", "all_genes", "gene_names")
_CELL_LISTS = ("barcodes", "cell_metadata", "cells", "cell_names")
_TABLES = (".tsv", ".txt", ".csv")
_PACKINGS = ("", ".gz", ".bz2", ".xz", ".zip")
# The end of a matrix's name that its lists do not share.
_OWN_WORDS = re.compile(r"(counts?_?|sparse_?)?matrix$|counts?$|dge$")
# The lists of tools that put cells in rows: kallisto|bustools, Parse and alevin.
_CELLS_IN_ROWS = re.compile(r"(?i)\.barcodes\.txt|cell_metadata\.csv|_rows\.txt")
_CELL_HEADING = re.compile(r"(?i)bc.wells|(cell[_. ]?)?barcodes?|cell([_. ]?(id|name))?")
_SYMBOL_HEADING = re.compile(r"(?i)((gene|feature)[_. ]?)?(short_name|names?|symbols?)")
_LAYOUTS = (
    "The layouts that are read are Cell Ranger's (features.tsv or genes.tsv, barcodes.tsv), "
    "kallisto|bustools' (NAME.genes.txt, NAME.barcodes.txt), Parse's (all_genes.csv, "
    "cell_metadata.csv), alevin's (NAME_cols.txt, NAME_rows.txt) and the Expression Atlas's "
    "(NAME.mtx_rows, NAME.mtx_cols)."
)


def _find_list(file: Path, words: Sequence[str], endings: Sequence[str], what: str) -> Path:
    """The list called by one of the ``words``, or by the matrix's name and one of ``endings``."""
    stem = re.sub(r"\.mtx(\.\w+)?$", "", file.name.lower())
    shapes = (
        stem.removesuffix("matrix") + "*",
        _OWN_WORDS.sub("", stem) + "*",
        stem.replace("matrix", "*"),
        f"{stem}.*",
        f"{stem}_*",
        stem.rpartition(".")[0] + ".*",  # cells_x_genes.mature.mtx shares cells_x_genes' lists.
        "*",
    )
    names = [stem + ending for ending in endings]
    for shape, word, table in itertools.product(shapes, words, _TABLES):
        names.append(shape.replace("*", word) + table if "*" in shape else "")
    beside = {each.name.lower(): each for each in file.parent.iterdir()}
    for name, packing in itertools.product(names, _PACKINGS):
        if name + packing in beside:
            return beside[name + packing]
    raise ChdpError(f"There is no list of {what} beside {file}. {_LAYOUTS}")


def _read_values(file: Path) -> Any:
    from scipy.io import mmread

    with open_bytes(file) as stream:
        content = io.BytesIO(stream.read())
    # SciPy takes this choice from version 1.15 on, and later warns if it is not made.
    options = {"spmatrix": False} if "spmatrix" in inspect.signature(mmread).parameters else {}
    try:
        return mmread(content, **options)
    except (ValueError, OverflowError) as error:
        raise ChdpError(f"Cannot read {file}; it may be damaged: {error}") from None


def _fitted(
    shape: tuple[int, int], genes: NameList, cells: NameList, name: str
) -> tuple[NameList, NameList]:
    """The lists without their headers, if they have any, as long as the matrix's sides."""
    for pair in itertools.product(genes.readings(), cells.readings()):
        if sorted(len(each.rows) for each in pair) == sorted(shape):
            return pair
    message = (
        f"The matrix in {name} is {shape[0]} × {shape[1]}, but there are {len(genes.rows)} lines "
        f"of genes in {genes.name} and {len(cells.rows)} of cells in {cells.name}."
    )
    for each in (genes, cells):
        fits = any(len(reading.rows) in shape for reading in each.readings())
        if not fits and len(each.rows) - 1 in shape:
            message += f" If {each.rows[0][0]!r} on line 1 of {each.name} is a header, delete it."
    raise ChdpError(message)


def _has_genes_in_rows(genes: NameList, cells: NameList, name: str, genes_in: str | None) -> bool:
    """For a square matrix, whose shape does not show it."""
    if genes_in:
        return genes_in == "rows"
    if _CELLS_IN_ROWS.search(cells.name):
        return False
    if re.search(r"(?i)barcodes\.tsv|\.mtx_cols", cells.name):
        return True
    raise ChdpError(
        f"The matrix in {name} is square, so nothing shows whether the genes of {genes.name} are "
        "its rows or its columns. Set data.genes_in to 'rows' or 'columns'."
    )


def _symbol_column(genes: NameList) -> int:
    """The one so headed, or the second. Symbols may repeat, so that alone makes no category."""
    if (headed := genes.headed(_SYMBOL_HEADING)) is not None:
        return headed
    second = genes.column(1)
    distinct = len(set(second))
    if distinct < len(second) / 2 and (genes.header or distinct == 1):
        return 0
    is_kinds = distinct < len(second) and sum(map(is_kind, second)) > len(second) / 2
    return 0 if is_kinds else 1


def _gene_names(genes: NameList) -> tuple[str, ...]:
    pairs = zip(genes.column(_symbol_column(genes)), genes.column(0), strict=True)
    return tuple(symbol or name for symbol, name in pairs)


def _kinds(genes: NameList) -> tuple[str, ...]:
    """From the columns that say "Gene Expression" or the like. A gene may be called "rna"."""
    others = sorted({*range(1, len(genes.rows[0]))} - {_symbol_column(genes)})
    columns = [genes.column(index) for index in others]
    worded = (each for each in columns if sum(map(is_kind, each)) > len(set(each)) / 2)
    return stated_kinds(("", column) for column in worded)


def _cell_table(cells: NameList) -> pd.DataFrame:
    """The cells' names, and under a header the other columns too."""
    key = cells.headed(_CELL_HEADING) or 0
    others = {name: cells.column(i) for i, name in enumerate(cells.header) if i != key}
    return pd.DataFrame(others, index=pd.Index(cells.column(key), dtype=object))


def _warn_of_splicing(genes: Sequence[str], name: str) -> None:
    """alevin-fry's USA mode lists each gene three times: spliced, unspliced and ambiguous."""
    if 3 * sum(gene.endswith("-U") for gene in genes) == len(genes):
        warn(
            f"{name} counts each gene's spliced, unspliced (-U) and ambiguous (-A) molecules "
            "apart, and each is modelled as a gene. To model whole genes, add them up first."
        )


def read_matrix_market(file: Path, name: str, layer: str | None, genes_in: str | None) -> Cells:
    genes = read_name_list(_find_list(file, _GENE_LISTS, ("_cols.txt", ".mtx_rows"), "genes"))
    cells = read_name_list(_find_list(file, _CELL_LISTS, ("_rows.txt", ".mtx_cols"), "cells"))
    values = _read_values(file)
    genes, cells = _fitted(values.shape, genes, cells, name)
    in_rows = values.shape[0] == len(genes.rows)
    if len(genes.rows) == len(cells.rows):
        in_rows = _has_genes_in_rows(genes, cells, name, genes_in)
    values = to_csr(values.T if in_rows else values)
    matrix = Counts(name, values, _gene_names(genes), kinds=_kinds(genes))
    _warn_of_splicing(matrix.genes, name)
    column = genes.headed(re.compile("genome"))
    genomes = genomes_of(genes.column(0), layer) if column is None else genes.column(column)
    return _cell_table(cells), one_genome(matrix, genomes, layer)
