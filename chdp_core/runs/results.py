"""From trace.nc to a ``Fit``, and from that to the tables and the report."""

import json
import shutil
from contextlib import suppress
from typing import Any

import attrs

from chdp_core.errors import ChdpError
from chdp_core.files import atomically, reading, set_aside, spare_inputs, writing
from chdp_core.fits import Fit
from chdp_core.recipe.job import Job
from chdp_core.registry import provided
from chdp_core.runs.folder import FINISHED, SUMMARIES, RunFolder, input_files
from chdp_core.runs.progress import tell
from chdp_core.runs.tasks import Workers
from chdp_core.trace import open_trace

_GROUPS = ("posterior", "sample_stats")


@attrs.frozen(eq=False)
class Run:
    """A run whose chains have ended, as an analysis's ``store`` gets it. Its folder is locked.

    Attributes:
        source: the input, if it was given in memory.
    """

    folder: RunFolder
    job: Job
    workers: Workers
    source: Any
    progress: bool


def open_fit(folder: RunFolder, job: Job | None = None, *, in_memory: bool = False) -> Fit:
    """The fit in a folder. Draws are read from trace.nc when they are used."""
    folder.require_trace()
    tree = open_trace(folder.trace)
    missing = [name for name in _GROUPS if name not in tree.children]
    missing += [name for name in ("recipe", "warnings", "seconds") if name not in tree.attrs]
    if missing:
        raise ChdpError(f"{folder.trace} is damaged: it has no {missing[0]!r}.")
    if in_memory:
        with tree:
            tree.load()
    notes, seconds = json.loads(tree.attrs["warnings"]), float(tree.attrs["seconds"])
    with reading(folder.trace):
        fit = Fit(tree, job, notes=notes, seconds=seconds)
        asked = _cut_asked_for(folder)
        return fit if asked is None else fit.cut(asked)


def _cut_asked_for(folder: RunFolder) -> int | None:
    """``chdp cut`` leaves its level in summary.json, which goes when the draws change."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        summary = json.loads(folder.summary.read_text(encoding="utf-8"))
        if summary["n_metaclusters"] != summary["cut"]["default"]:
            return summary["n_metaclusters"]
    return None


def write_summaries(folder: RunFolder, fit: Fit, *, progress: bool) -> None:
    """The tables and the report. summary.json arrives last: it marks a finished run."""
    if progress:
        tell("Writing the tables and the report")
    staging = folder.scratch / "summaries"
    shutil.rmtree(staging, ignore_errors=True)
    with reading(folder.trace):
        fit.tables()
    with writing(folder.path):
        staging.mkdir(parents=True)
        fit.write(staging)
        if report := provided("chdp_core.report", required=False):
            report.write_report(fit, staging / "report.html")
    names = [path.name for path in staging.iterdir() if path.name != FINISHED]
    spare_inputs((folder.path / name for name in names), input_files(fit.recipe))
    if folder.manifest.exists():
        manifest = folder.read_manifest()
        for name in sorted({*names} - {*SUMMARIES, *manifest.tables}):
            set_aside(folder.path / name)
        tables = dict.fromkeys(name for name in (*manifest.tables, *names) if name not in SUMMARIES)
        folder.write_manifest(attrs.evolve(manifest, tables=tables))
    for name in [*names, FINISHED]:
        with atomically(folder.results / name) as path:
            (staging / name).replace(path)
