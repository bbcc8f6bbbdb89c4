"""Keeping a file that the user names from replacing an input or a run's own files."""

import os
from collections.abc import Iterable
from pathlib import Path

from chdp_core.errors import ChdpError
from chdp_core.files import is_same_file, spare_inputs
from chdp_core.posterior import Fit
from chdp_core.runs.storage.folder import WORK, RunFolder
from chdp_core.runs.storage.provenance import input_files


def require_unclaimed(path: Path, folder: RunFolder, fit: Fit, inputs: Iterable[Path]) -> None:
    """Refuse a path that belongs to the ``inputs``, to the input of the fit, or to any run."""
    sources = [*inputs, *map(Path, input_files(fit.recipe))]
    spare_inputs([path], sources)
    real = Path(os.path.realpath(path))
    for source in sources:
        if any(is_same_file(source, parent) for parent in real.parents) and _is_data(real):
            raise ChdpError(f"{path} is part of the input, {source}. Choose another name.")
    runs = folder, RunFolder(path.parent), RunFolder(real.parent)
    if WORK in real.parts or any(run.owns(path) for run in runs) or _is_table(path, folder, fit):
        raise ChdpError(f"{path} is one of a run's own files. Choose another name.")


def _is_data(path: Path) -> bool:
    """Whether a file in an input's folder is anything but the predictions of an earlier command."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return not file.readline(100).startswith(b"row,")


def _is_table(path: Path, folder: RunFolder, fit: Fit) -> bool:
    """A run that has lost its manifest has no list of its tables, so they are made again."""
    is_inside = path.exists() and is_same_file(folder.path / path.name, path)
    return (
        is_inside and not folder.manifest.exists() and fit.summarised and path.name in fit.tables()
    )
