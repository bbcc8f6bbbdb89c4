"""The run folder: who may write to it, what is in it, and what the run was made from."""

import hashlib
import json
import os
import platform
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import attrs
import filelock
import numpy as np

from chdp_core import files
from chdp_core.data import Data
from chdp_core.errors import ChdpError, warn
from chdp_core.machine import has_locks
from chdp_core.recipe.schema import Recipe
from chdp_core.registry import BUILT_IN
from chdp_core.trace import FORMAT_VERSION, check_version

FINISHED = "summary.json"  # The last file that a run writes.
WORK = ".chdp"
SUMMARIES = (FINISHED, "clusters.csv", "weights.csv", "report.html")


def _texts(texts: Iterable[str]) -> tuple[str, ...]:
    return tuple(texts)


@attrs.frozen(kw_only=True)
class Manifest:
    """What ``resume`` needs to know.

    Attributes:
        recipe: the TOML text; its ``draws`` are the number to reach.
        fingerprint: of the input rows.
        most_draws: those that the run may go on to, while it has yet to decide on its length.
        notes: the warnings so far.
        tables: the names of the files that plugins have added to the folder.
    """

    format_version: int = FORMAT_VERSION
    recipe: str
    fingerprint: str
    trace_only: bool = False
    most_draws: int = 0
    notes: tuple[str, ...] = attrs.field(default=(), converter=_texts)
    tables: tuple[str, ...] = attrs.field(default=(), converter=_texts)
    seconds: float = 0.0


class RunFolder:
    """The paths of one run. All that is not a result is under ``.chdp``.

    Args:
        draft: the results go under ``.chdp`` too, until ``publish`` puts them in their place.
    """

    def __init__(self, path: str | os.PathLike[str], *, draft: bool = False) -> None:
        self.path = files.located(path)
        self.work = self.path / WORK
        self.results = self.work / "draft" if draft else self.path
        self.trace = self.results / "trace.nc"
        self.recipe = self.results / "recipe.toml"
        self.summary = self.results / FINISHED
        self.manifest = self.work / "run.json"
        self.data = self.work / "data.nc"
        self.chains = self.work / "chains"
        self.scratch = self.work / "scratch"

    @property
    def draft(self) -> "RunFolder":
        return RunFolder(self.path, draft=True)

    def begin_draft(self) -> "RunFolder":
        """The draft, which starts from this folder's trace unless it has been begun already."""
        draft = self.draft
        if not draft.trace.exists():
            with files.atomically(draft.trace) as path:
                shutil.copyfile(self.trace, path)
        return draft

    def publish(self) -> None:
        """Replace the results by the draft's. The run counts as unfinished while files move."""
        draft = self.draft
        with files.writing(self.path):
            for path in self.summaries():
                files.remove(path)
            for path in (draft.trace, draft.recipe, *reversed(draft.summaries())):
                if path.exists():
                    files.move(path, self.path / path.name)
            shutil.rmtree(draft.results)

    def __str__(self) -> str:
        return str(self.path)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock of a run that is killed."""
        path = self.work / "lock"
        lock = filelock.FileLock(path, blocking=False)
        with files.writing(self.path):
            self.work.mkdir(parents=True, exist_ok=True)
            path.touch()
            try:
                if has_locks(path):
                    lock.acquire()
                else:
                    warn(f"{self} is on a file system without locks. Keep other runs out of it.")
            except filelock.Timeout:
                raise ChdpError(f"Another run is using {self} right now.") from None
        try:
            self._remove_half_written()
            yield
        finally:
            shutil.rmtree(self.scratch, ignore_errors=True)
            lock.release()

    def _remove_half_written(self) -> None:
        beside = [files.partial(path) for path in self._own_files()]
        for path in (*beside, *self.work.rglob(files.partial(Path("*")).name)):
            path.unlink(missing_ok=True)

    def require_run(self) -> None:
        if not self.path.is_dir():
            problem = "is a file, not a run folder" if self.path.exists() else "does not exist"
            raise ChdpError(f"{self} {problem}.")
        if not self.holds_run:
            raise ChdpError(f"{self} is not a run folder, or is damaged: it has no trace.nc.")

    def require_trace(self) -> None:
        self.require_run()
        if self.trace.exists():
            return
        self.read_manifest()
        if self.summary.exists():
            raise ChdpError(f"The run folder {self} is damaged: trace.nc is missing.")
        raise ChdpError(
            f"The run in {self} has no trace.nc: it is unfinished, or the folder is damaged. "
            f"If it was stopped, finish it with: chdp resume {self}"
        )

    def require_vacant(self, *, overwrite: bool, inputs: Iterable[str] = ()) -> None:
        """Refuse to replace a result unasked, or an input file ever."""
        if self.path.exists() and not self.path.is_dir():
            raise ChdpError(f"{self} is a file. Name a folder for the results.")
        files.spare_inputs([*self._own_files(), self.data], inputs)
        present = [path for path in self._own_files() if path.exists()]
        if present and not overwrite:
            found, hint = present[0].name, ""
            if self.manifest.exists():
                found, hint = "a run", f" To finish or extend it: chdp resume {self}"
            raise ChdpError(
                f"{self} already holds {found}. Choose another folder, or overwrite it with "
                f"--overwrite (in Python, overwrite=True).{hint}"
            )

    def clear(self) -> None:
        """Remove what chdp wrote, and nothing else."""
        with files.writing(self.path):
            for path in (*self._own_files(), self.data):
                files.remove(path)
            for folder in (self.chains, self.draft.results):
                if folder.exists():
                    shutil.rmtree(folder)

    def summaries(self) -> list[Path]:
        """The files that are derived from trace.nc."""
        try:
            tables = self.read_manifest().tables
        except ChdpError:
            tables = ()
        return [self.results / Path(name).name for name in (*SUMMARIES, *tables)]

    def _own_files(self) -> list[Path]:
        return [self.manifest, self.trace, self.recipe, *self.summaries()]

    @property
    def holds_run(self) -> bool:
        return self.trace.exists() or self.manifest.exists()

    def owns(self, path: Path) -> bool:
        """Whether the path is, or would be, one of the files of a run in this folder."""
        return self.holds_run and any(files.is_same_file(path, own) for own in self._own_files())

    def copied_after(self, inputs: Iterable[str]) -> bool:
        """Whether the run's copy of its rows is newer than every one of the input files."""
        copies = [path.stat().st_mtime_ns for path in (self.trace, self.data) if path.exists()]
        found = [file for each in map(Path, inputs) for file in (each, *each.rglob("*"))]
        return bool(copies) and all(file.stat().st_mtime_ns < min(copies) for file in found)

    def read_manifest(self) -> Manifest:
        try:
            fields = dict(json.loads(self.manifest.read_text(encoding="utf-8")))
            check_version(fields.get("format_version"), self.path)
            return Manifest(**fields)
        except ChdpError:
            raise
        except (OSError, ValueError, TypeError) as error:
            raise ChdpError(
                f"The run folder is damaged: cannot read {self.manifest} ({error})."
            ) from error

    def write_manifest(self, manifest: Manifest) -> None:
        """In the present format, whichever it was read in."""
        fields = attrs.asdict(manifest) | {"format_version": FORMAT_VERSION}
        files.write_text(self.manifest, json.dumps(fields, indent=2))

    def require_space(self, needed: float) -> None:
        nearest = next(path for path in (self.path, *self.path.absolute().parents) if path.exists())
        free = shutil.disk_usage(nearest).free
        if needed > free:
            raise ChdpError(
                f"The run needs about {needed / 1e6:,.0f} MB of disk space, but {self} has only "
                f"{free / 1e6:,.0f} MB free. Free some, or keep fewer draws (--draws, with --thin)."
            )


_PACKAGES = (BUILT_IN, "numba", "numpy", "scipy", "xarray")


def fingerprint(data: Data) -> str:
    """A digest of everything that the model reads from the input."""
    y = data.y
    arrays = [y] if isinstance(y, np.ndarray) else [y.data, y.indices, y.indptr]
    names = sorted(data.columns)
    digest = hashlib.sha256(json.dumps([data.responses, data.groups, names, y.shape]).encode())
    for array in (*arrays, data.group, *map(data.columns.get, names), data.labels, data.kinds):
        if array is not None:
            digest.update(_canonical(array))
    return digest.hexdigest()


def _canonical(array: Any) -> bytes:
    """The same bytes for the same values, whatever their width or the bits of a NaN."""
    if array.dtype.kind == "O":
        return json.dumps(array.tolist()).encode()
    if array.dtype.kind == "f":
        return np.where(np.isnan(array), np.nan, array).astype("<f8").tobytes()
    return array.astype("<i8").tobytes()


def input_files(recipe: Recipe) -> list[str]:
    listed = (recipe.data.path, recipe.data.metadata)
    return [path for each in listed for path in ([each] if isinstance(each, str) else each or ())]


@cache
def versions() -> dict[str, str]:
    """Of Python, the numerical libraries and every distribution that offers plugins."""
    found = {point.dist.name for point in metadata.entry_points(group="chdp") if point.dist}
    packages = {name: metadata.version(name) for name in sorted(found.union(_PACKAGES))}
    return {"python": platform.python_version(), **packages}
