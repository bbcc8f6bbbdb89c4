"""Predicting an input a chunk at a time, on any workers."""

import os
import shutil
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from chdp_core import ChdpError, Data, Fit, warn
from chdp_core.data import dense
from chdp_core.errors import diverted
from chdp_core.files import atomically, is_same_file, reading, spare_inputs
from chdp_core.recipe.job import Job
from chdp_core.recipe.spec import is_path
from chdp_core.runs.folder import WORK, RunFolder, input_files
from chdp_core.runs.progress import progress_bar, tell
from chdp_core.runs.results import Run, open_fit
from chdp_core.runs.tasks import Workers
from chdp_core.runs.workers import open_workers, taking_turn
from chdp_core.trace import append_arrays
from chdp_plugins.analyses.export import spare_study, write_parts
from chdp_plugins.analyses.partitions.clustering import GROUP, Assigned
from chdp_plugins.readers.chunks import Chunk, read_chunks

T = TypeVar("T")

# The draws to average are this over the input's rows × responses, within the bounds below.
_WORK, _DRAWS = 2_000_000_000, (8, 200)
# Chunks handed out beyond the one that is awaited. Their results wait in memory.
_AHEAD = 32
_RESTORE = "Restore it, or start a new run."


def _affordable_draws(fit: Fit, chunks: Sequence[Chunk]) -> int:
    values = sum(each.size for each in chunks) * max(len(fit.data.responses), 20)
    return int(np.clip(_WORK // values, *_DRAWS))


def _portable(fit: Fit, limit: int) -> Fit:
    """With so many draws, in memory, and with its clusters settled."""
    groups = {}
    for name in {"posterior", "refit"} & set(fit.trace.children):
        draws = fit.draws(name == "refit", limit)
        groups[name] = draws.dataset.isel(chain=draws.chains, draw=draws.draws).compute()
    return fit.with_trace(xr.DataTree.from_dict(groups))


def _on_chunk(shared: tuple[Callable[[Fit, Data, int], T], Fit], chunk: Chunk) -> T:
    function, fit = shared
    return function(fit, chunk.read(fit.recipe, fit.data), chunk.first)


def _in_order(
    function: Callable[[Fit, Data, int], T],
    fit: Fit,
    chunks: Sequence[Chunk],
    workers: Workers,
    *,
    progress: bool,
) -> Iterator[tuple[Chunk, T]]:
    """Workers read files themselves. Rows from an object in memory are sent to them."""

    def sendable(chunk: Chunk) -> Chunk:
        if chunk.opener and not is_path(chunk.opener.source):
            return Chunk(chunk.first, chunk.size, chunk.read(fit.recipe, fit.data))
        return chunk

    from_files = all(each.opener and is_path(each.opener.source) for each in chunks)
    waiting = map(sendable, chunks)
    queue, done, awaited = deque(islice(waiting, _AHEAD if from_files else 4)), {}, 0
    total = sum(each.size for each in chunks)
    with progress_bar("Assigning", total, unit="rows", show=progress) as count:
        for chunk, result in workers.stream(_on_chunk, (function, fit), queue):
            done[chunk.first] = chunk, result
            while awaited in done:
                yield (ready := done.pop(awaited))
                count(ready[0].size)
                awaited += ready[0].size
                queue.extend(islice(waiting, 1))


def _assign(fit: Fit, data: Data, first: int) -> Assigned:
    """As in a fit to all the rows, an incomplete one gets no cluster."""
    rows = fit.job.input_rows(fit.data.row) - first
    here = (rows >= 0) & (rows < len(data))
    now, then = dense(data.y[rows[here]]), dense(fit.data.y[here])
    if not np.array_equal(now, then, equal_nan=True):
        raise ChdpError(
            f"The rows of the subsample are not where they were in the input. {_RESTORE}"
        )
    probabilities = fit.cluster_probabilities(data).values
    return Assigned.of(data, np.where(data.complete()[:, None], probabilities, np.nan))


def _input_chunks(job: Job, source: Any) -> list[Chunk] | None:
    """All the rows that a subsample was taken from; None if they were in memory and are gone."""
    source = job.recipe.data.path if source is None else source
    if source is None or (isinstance(source, Data) and source.subsample):
        return None
    with diverted():  # The input's warnings came with the subsample.
        chunks = read_chunks(job, source)
    assert job.data.subsample
    now, then = sum(each.size for each in chunks), job.data.subsample.total
    if now != then:
        raise ChdpError(
            f"The input now has {now:,} rows, and had {then:,} when the run began. {_RESTORE}"
        )
    return chunks


def add_assignments(run: Run) -> None:
    """Add to trace.nc the clusters of the rows that a subsample left out, if they are new."""
    folder, job = run.folder, run.job
    if not (taken := job.data.subsample):
        return
    fit = open_fit(folder, job)
    with fit.trace, reading(folder.trace):
        if fit.clustering.assigned:
            return
        if (chunks := _input_chunks(job, run.source)) is None:
            warn(
                "The input is not at hand, so clusters.csv has only the subsample. Pass the rows "
                "to chdp.summarise(DIR, data=...), or to fit.predict."
            )
            return
        own = Assigned.of(fit.model.data, fit.clustering.probabilities, fit.point_partition())
        light = _portable(fit, _affordable_draws(fit, chunks))
    with diverted():
        found = _in_order(_assign, light, chunks, run.workers, progress=run.progress)
        parts = [part for _, part in found]
    whole = Assigned.joined(parts, own, taken.rows[job.model.data.row])
    with atomically(folder.trace) as path:
        shutil.copyfile(folder.trace, path)
        append_arrays(path, GROUP, whole.to_dataset())


def _predict(fit: Fit, data: Data, first: int, *, means: bool) -> pd.DataFrame:
    """With the input's row numbers, and the columns that any other chunk may have."""
    table = fit.predictor.table(data, None, means=means)
    if means and "log_density" not in table:
        table.insert(1, "log_density", np.nan)
    return table.assign(row=table["row"] + first)


def write_predictions(
    folder: Path,
    source: Path,
    path: Path,
    limit: int | None,
    *,
    means: bool,
    overwrite: bool,
    jobs: int | None,
    scheduler: Any,
) -> int:
    """``chdp predict``: a run's predictions into a CSV file. Returns the number of rows."""
    if path.is_dir():
        raise ChdpError(f"{path} is a folder. Name a CSV file for the predictions.")
    fit = open_fit(RunFolder(folder))
    require_unclaimed(path, RunFolder(folder), fit, [source])
    if path.exists() and not overwrite:
        raise ChdpError(f"{path} already exists. Choose another name, or add --overwrite.")
    chunks = read_chunks(fit.job, source)
    total = sum(each.size for each in chunks)
    if len(chunks) == 1:
        write_parts([fit.predictor.table(chunks[0].held, limit, means=means)], path)
        return total
    light = _portable(fit, limit or _affordable_draws(fit, chunks))
    tell(f"Averaging {len(light.draws())} draws; --draws changes that")
    with taking_turn(jobs), open_workers(len(chunks), jobs, scheduler) as workers:
        tables = _in_order(partial(_predict, means=means), light, chunks, workers, progress=True)
        write_parts((table for _, table in tables), path)
    return total


def require_unclaimed(path: Path, folder: RunFolder, fit: Fit, inputs: Iterable[Path]) -> None:
    """Refuse a path that belongs to the ``inputs``, to the input of the fit, or to any run."""
    sources = [*inputs, *map(Path, input_files(fit.recipe))]
    spare_inputs([path], sources)
    real = Path(os.path.realpath(path))
    for source in sources:
        if any(is_same_file(source, parent) for parent in real.parents) and _is_data(real):
            raise ChdpError(f"{path} is part of the input, {source}. Choose another name.")
    spare_study(path)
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
