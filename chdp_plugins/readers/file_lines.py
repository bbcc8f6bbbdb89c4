"""Which lines of a sheet belong to which input file.

More than one column may name the files, as when each sample's line also names its control.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, warn
from chdp_core.errors import first_few
from chdp_plugins.readers.tables.column import Column
from chdp_plugins.readers.tables.sheets import Sheet

Files = Sequence[tuple[Path | None, str]]  # Each input's path and label.
_FILE = re.compile(r"(?i)(?<!pro)file")


def _naming_file(column: Array, path: Path | None, label: str) -> Iterator[Array]:
    """Which lines name the file: with some of its folders or by its label; then in any folder."""
    codes, labels = pd.factorize(column)
    names = [each.replace("\\", "/").casefold() for each in labels]
    tails = [f"/{each}".casefold() for each in (Path(path or "").absolute().as_posix(), label)]
    for is_it in (
        [any(tail.endswith(f"/{name}") for tail in tails) for name in names],
        [tails[0].endswith(f"/{name.rpartition('/')[2]}") for name in names],
    ):
        yield np.array([*is_it, False])[codes] & bool(path)


def _owners(column: Column, files: Files) -> Array:
    """(files, lines) whether each line names each file. It has no lines if none does."""
    codes, labels = pd.factorize(column.labels())
    ends = tuple(
        each.casefold() for path, label in files if path for each in (path.name, label) if each
    )
    if not any(each.casefold().endswith(ends) for each in labels):
        return np.zeros((len(files), 0), bool)
    labels = np.array([*labels, None], object)
    exact, loose = np.swapaxes([[*_naming_file(labels, *file)] for file in files], 0, 1)
    return np.take(np.where(exact.any(axis=0), exact, loose), codes, axis=1)


@attrs.frozen(eq=False)
class _Listing:
    """A column that names some of the files.

    Any label may equal a file's by chance. The column is sure to mean files only if it gives their
    extensions or has "file" in its heading.
    """

    column: Column
    owners: Array
    is_sure: bool

    @cached_property
    def files(self) -> int:
        return int(self.owners.any(axis=1).sum())

    @cached_property
    def distinct(self) -> int:
        return int(pd.Series(self.column.labels()).nunique())

    def is_within(self, other: "_Listing") -> bool:
        return bool(np.all(self.owners <= other.owners))

    def yields_to(self, other: "_Listing") -> bool:
        """Whether ``other`` is likelier to list the files: it names more, or repeats less."""
        if other.files > self.files and not self.is_sure:
            return True
        return other.files >= self.files and other.distinct > self.distinct


def _listings(metadata: Sheet, files: Files) -> Iterator[_Listing]:
    bare = [(path, "") for path, _ in files]
    are_numbered = any(label.isdigit() for _, label in files)
    for column in metadata.all_columns:
        says_so = bool(_FILE.search(column.name))
        is_key = are_numbered and pd.Index(column.labels()).is_unique
        may_name = says_so or is_key or column.holds_labels()
        if may_name and (owners := _owners(column, files)).any():
            yield _Listing(column, owners, says_so or bool(_owners(column, bare).any()))


def _likeliest(metadata: Sheet, files: Files) -> list[_Listing]:
    """The column that lists the files; or several, if they contradict each other."""
    found = list(_listings(metadata, files))
    if stated := next((each for each in found if each.column.name.casefold() == "file"), None):
        found = [each for each in found if each.is_within(stated) and each.files == stated.files]
    else:
        found = [each for each in found if not any(map(each.yields_to, found))]
    # Of columns that agree, the narrowest also tells apart files of one name in several folders.
    if narrowest := next((each for each in found if all(map(each.is_within, found))), None):
        return [attrs.evolve(narrowest, is_sure=any(each.is_sure for each in found))]
    return found


def _several(metadata: Sheet, headings: Sequence[str]) -> str:
    return (
        f"Several columns of {metadata.name} could name the files: {first_few(headings)}. Give the "
        "right one the heading 'file'."
    )


def for_each_file(metadata: Sheet, files: Files) -> list[Sheet]:
    """The metadata as each file sees it, with the lines of other files left blank."""
    found = _likeliest(metadata, files) if all(path for path, _ in files) else []
    headings = [each.column.name for each in found]
    if not any(each.is_sure for each in found):
        return [attrs.evolve(metadata, of_files=frozenset(headings))] * len(files)
    first, *others = found
    if any(each.is_sure for each in others):
        raise ChdpError(_several(metadata, headings))
    if others:
        warn(f"{_several(metadata, headings)} The first is used.")
    metadata = attrs.evolve(metadata, of_files=frozenset(headings[:1]))
    of_any, sheets = pd.isna(first.column.labels()), []
    for (path, _), own in zip(files, first.owners, strict=True):
        lines = np.where(own | of_any, np.arange(metadata.length, dtype=np.int32), -1)
        if lines.max() < 0:
            raise ChdpError(f"{metadata.name} has no line for {path}. Give it one.")
        taken = [each.take(lines) for each in metadata.columns]
        row_names = metadata.row_names and metadata.row_names.take(lines)
        sheets.append(attrs.evolve(metadata, columns=taken, row_names=row_names))
    return sheets


def by_file(
    table: Sheet, metadata: Sheet, path: Path | None, label: str, whole: bool
) -> Array | None:
    """Each row's line, if just one names the file and there cannot be a line for each row."""
    headings = metadata.of_files or {
        each.column.name for each in _likeliest(metadata, [(path, label)])
    }
    lines: dict[str, int] = {}
    for column in (each for each in metadata.all_columns if each.name in headings):
        labels = column.labels()
        if whole and table.length == metadata.length == pd.notna(labels).sum():
            continue
        for is_it in _naming_file(labels, path, label):
            if is_it.sum() == 1:
                lines.setdefault(column.name, int(is_it.argmax()))
    found = set(lines.values())
    if len(found) > 1:
        raise ChdpError(_several(metadata, list(lines)))
    return np.full(table.length, found.pop()) if found else None
