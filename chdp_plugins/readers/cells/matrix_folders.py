"""Finding the matrix in a counting tool's output folder."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import attrs

from chdp_core import ChdpError, warn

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
    """One that has none, and lies above another, is a graph of neighbours or the like."""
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
