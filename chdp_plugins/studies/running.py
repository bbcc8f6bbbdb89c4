"""A study from end to end: check it, run the trials that are still to do, and write the results."""

import os
import tempfile
from collections import deque
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from chdp_core import ChdpError, suggestion, warn
from chdp_core.errors import noting, printable
from chdp_core.files import atomically, read_arrays, spare_inputs, write_arrays, write_text
from chdp_core.netcdf import LIBRARY
from chdp_core.runs.folder import RunFolder
from chdp_core.runs.progress import progress_bar, tell
from chdp_core.runs.tasks import WorkerLost, Workers
from chdp_core.runs.workers import open_workers, taking_turn
from chdp_core.trace import FORMAT_VERSION
from chdp_plugins.analyses.export import STUDY_RESULTS, write_csv
from chdp_plugins.studies import calibration, tables
from chdp_plugins.studies.cells import Cell, Cells, plan_cells
from chdp_plugins.studies.design import Design
from chdp_plugins.studies.measures import KEYS, measure
from chdp_plugins.studies.tables import by_variant, remarks
from chdp_plugins.studies.trials import WHOLE, Outcome, Trial, attempt

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Study:
    """What ``compare`` found.

    Attributes:
        table: results.csv, a line for each data set, replicate, variant and seed.
        summary: summary.csv, each variant's mean of each measure, with its standard error.
        differences: differences.csv, each variant's paired difference from the ``baseline``.
        recipe: the study's own, as TOML.
    """

    name: str
    baseline: str
    recipe: str
    table: pd.DataFrame
    summary: pd.DataFrame
    differences: pd.DataFrame
    _caveats: tuple[str, ...] = ()
    _updates: Sequence[tuple[str, ...]] = ()

    @property
    def _cells(self) -> pd.DataFrame:
        """The table, with the names of each cell's updates."""
        return self.table.assign(updates=list(self._updates) or [()] * len(self.table))

    @property
    def dataset(self) -> xr.Dataset:
        """results.nc: each measure by (dataset, replicate, variant, seed), NaN where it is not."""
        codes, labels = zip(*(pd.factorize(self.table[key]) for key in KEYS), strict=True)
        arrays = {}
        for name in tables.measures_in(self.table):
            values = np.full([len(each) for each in labels], np.nan)
            values[codes] = self.table[name].to_numpy(float, na_value=np.nan)
            arrays[name] = (KEYS, values, {"long_name": measure(name).title})
        coords = {key: each.tolist() for key, each in zip(KEYS, labels, strict=True)}
        about = {"format_version": FORMAT_VERSION, "baseline": self.baseline, "recipe": self.recipe}
        return xr.Dataset(arrays, coords, about)

    def write(self, folder: str | Path) -> None:
        """Write the three tables, results.nc and report.html, replacing older ones."""
        from chdp_plugins.studies.report import write_study_report

        folder = Path(folder)
        write_csv(self.table, folder / "results.csv")
        write_csv(self.summary, folder / "summary.csv")
        write_csv(self.differences, folder / "differences.csv")
        dataset = self.dataset
        text = {key: {"dtype": "S1"} for key in ("dataset", "replicate", "variant")}
        with atomically(folder / "results.nc") as path, LIBRARY:
            dataset.to_netcdf(path, engine="netcdf4", encoding=text)
        frames = self._cells, self.summary, self.differences
        write_study_report(folder / "report.html", self.name, frames, self._caveats)

    def plot(self, kind: str = "cells", dataset: str | None = None) -> "Figure":
        """One of the report's figures, as a new pyplot figure.

        Args:
            kind: "cells", each cell's measures with the means; "differences", from the baseline;
                or "ranks", of a study of calibration.
            dataset: by default the first.
        """
        from chdp_plugins.studies import figures

        names = list(self.table["dataset"].unique())
        if (dataset := dataset or names[0]) not in names:
            raise ChdpError(f"The study has no data set {dataset!r}. {suggestion(dataset, names)}")
        frames = self.table, self.summary, self.differences
        cells, means, differences = (frame[frame["dataset"] == dataset] for frame in frames)
        kinds = {"cells": partial(figures.draw_cells, cells, means, tables.ranking_titles(means))}
        if titles := tables.ranking_titles(differences):
            kinds["differences"] = partial(figures.draw_differences, differences, titles)
        if calibration.rank_columns(cells):
            kinds["ranks"] = partial(figures.draw_ranks, cells)
        if kind not in kinds:
            raise ChdpError(f"The study has no figure of {kind!r}. {suggestion(kind, kinds)}")
        return figures.new_figure(kinds[kind])

    def __repr__(self) -> str:
        ranking = [name for name in tables.measures_in(self.table) if measure(name).better]
        blocks = []
        for dataset in self.summary["dataset"].unique():
            titles = {
                f"{dataset}: mean ± standard error": (self.summary, "mean"),
                f"{dataset}: difference from {self.baseline}": (self.differences, "difference"),
            }
            for title, (frame, column) in titles.items():
                shown = frame[(frame["dataset"] == dataset) & frame["measure"].isin(ranking)]
                if len(shown):
                    grid = by_variant(shown, column, self.table["variant"])
                    blocks.append(f"{title}\n{grid.to_string(line_width=100)}")
            cells = self._cells[self.table["dataset"] == dataset]
            doubts = tables.sampling_doubts(cells, self.baseline).values()
            said = dict.fromkeys(sentence for own in doubts for sentence in own.values())
            if sentences := [*calibration.verdicts(cells), *said]:
                blocks.append("\n".join(sentences))
        lines = [
            f"{line.variant} on {line.dataset}, {line.cells} of its cells: {line.first}"
            for column in ("error", "notes")
            for line in remarks(self.table, column).itertuples()
        ]
        if warned := (self.table["warnings"] != "").sum():
            lines.append(f"{warned} of {len(self.table)} cells have warnings in the results table.")
        return printable("\n\n".join([*blocks, "\n".join(lines)]).strip())


class StudyFolder:
    """Outcomes are filed by their trials' keys, so one that is changed is simply not found."""

    def __init__(self, path: Path) -> None:
        self._run = RunFolder(path)
        self.path, self.locked = self._run.path, self._run.locked
        self._trials, self._name = self._run.work / "trials", self._run.work / "study"

    def require_own(self, name: str, keys: Collection[str]) -> None:
        """Refuse a folder with the results of anything but this study. A study that has been
        renamed is known by its trials."""
        if self.path.exists() and not self.path.is_dir():
            raise ChdpError(f"{self.path} is a file. Name a folder for the study.")
        if self._run.manifest.exists() or self._run.trace.exists():
            raise ChdpError(f"{self.path} already holds a run. Choose another folder.")
        if not self._name.exists():
            for result in (result for result in STUDY_RESULTS if (self.path / result).exists()):
                raise ChdpError(f"{self.path} already holds {result}. Choose another folder.")
            return
        owner = self._name.read_text("utf-8", "replace")
        if owner != name and not any(self._file(key).exists() for key in keys):
            raise ChdpError(
                f"{self.path} holds another study, {owner!r}. Choose another folder or, to replace "
                f"its results, set study.name = {owner!r}."
            )

    def claim(self, name: str) -> None:
        write_text(self._name, name)

    def _file(self, key: str) -> Path:
        return self._trials / f"{key}.npz"

    def save(self, key: str, outcome: Outcome) -> None:
        scores = {name: np.array(score, dtype=float) for name, score in outcome.scores.items()}
        rest = {"log_density": outcome.log_density, "warnings": np.array(outcome.warnings, str)}
        rest["updates"] = np.array(outcome.updates, str)
        write_arrays(self._file(key), {"scores": scores, "outcome": rest})

    def load(self, key: str) -> Outcome | None:
        """None if the trial has not finished, or if its file is damaged."""
        try:
            groups = read_arrays(self._file(key))
            return Outcome(
                scores={name: float(score) for name, score in groups.get("scores", {}).items()},
                log_density=groups["outcome"]["log_density"],
                warnings=tuple(groups["outcome"]["warnings"].tolist()),
                updates=tuple(map(str, groups["outcome"].get("updates", ()))),
            )
        except (ChdpError, KeyError):
            return None


def _study(
    cells: Sequence[Cell], outcomes: Mapping[str, Outcome], baseline: str, **names: str
) -> Study:
    heldout = tables.heldout_scores(cells, outcomes)
    table = tables.tidy_table(cells, outcomes, heldout)
    return Study(
        baseline=baseline,
        table=table,
        summary=tables.summary_table(table),
        differences=tables.difference_table(table, heldout, baseline),
        caveats=tuple(dict.fromkeys(each for cell in cells for each in cell.caveats)),
        updates=[outcomes[cell.trials[WHOLE].key].updates for cell in cells],
        **names,
    )


def compare(
    recipe: str | os.PathLike[str] | Mapping[str, Any],
    out: str | os.PathLike[str] | None = None,
    *,
    data: Any = None,
    settings: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: bool = True,
) -> Study:
    """Fit each variant in a recipe's ``[study]`` to each replicate with each seed, and compare.

    Args:
        recipe: a TOML file, or a nested dict of the same shape.
        out: the study's folder. Fits that have finished in it are not run again. Without one,
            nothing is left on disk.
        data: rows to use in place of the recipe's ``data.path``.
        settings: values by dotted recipe key, such as ``{"study.replicates": 3}``.
        jobs: the cores to use; all by default. Only the times depend on it.
        scheduler: the address of a Dask scheduler, or a ``Client``, to run the fits on.
    """
    design = Design.read(recipe, settings or {})
    with taking_turn(jobs):
        return _conduct(design, out, data, jobs, scheduler, progress)


def _conduct(
    design: Design, out: Any, data: Any, jobs: int | None, scheduler: Any, progress: bool
) -> Study:
    with noting([]):
        planned = plan_cells(design, data)
    trials = {trial.key: trial for cell in planned.cells for trial in cell.trials.values()}
    text = design.to_toml()
    with tempfile.TemporaryDirectory(prefix="chdp-") if out is None else nullcontext(out) as path:
        folder = StudyFolder(Path(path))
        spare_inputs((folder.path / name for name in STUDY_RESULTS), planned.inputs)
        folder.require_own(design.name, trials)
        with folder.locked():
            folder.require_own(design.name, trials)
            folder.claim(design.name)
            try:
                outcomes = _finish(folder, planned, trials, jobs, scheduler, progress)
            except KeyboardInterrupt as error:
                if out is not None:
                    error.args = ("The finished fits are saved. The same command goes on.",)
                raise
            study = _study(planned.cells, outcomes, design.baseline, name=design.name, recipe=text)
            if errors := [outcome.error for outcome in outcomes.values() if outcome.error]:
                if len(errors) == len(trials):
                    raise ChdpError(f"Every fit of the study failed. The first: {errors[0]}")
                warn(
                    f"{len(errors)} of {len(trials)} fits failed; running the study again retries "
                    f"only those. The first: {errors[0]}"
                )
            if out is not None:
                study.write(folder.path)
    return study


def _finish(
    folder: StudyFolder,
    planned: Cells,
    trials: Mapping[str, Trial],
    jobs: int | None,
    scheduler: Any,
    progress: bool,
) -> dict[str, Outcome]:
    """Every trial's outcome. A failure is not saved, so that it is tried again next time."""
    outcomes = {key: outcome for key in trials if (outcome := folder.load(key))}
    queue = deque(trial for key, trial in trials.items() if key not in outcomes)
    if progress and outcomes:
        tell(f"{len(outcomes)} of the study's {len(trials)} fits are already done")
    if not queue:
        return outcomes
    sources = {trial.source: planned.sources[trial.source] for trial in queue}
    with (
        open_workers(len(queue), jobs, scheduler, planned.task_bytes) as workers,
        progress_bar(
            "Comparing", len(trials), done=len(outcomes), unit="fits", show=progress
        ) as count,
    ):
        for trial, outcome in _stream(workers, sources, queue):
            if not outcome.error:
                folder.save(trial.key, outcome)
            outcomes[trial.key] = outcome
            count(1)
    return outcomes


def _stream(workers: Workers, sources: Any, queue: deque[Trial]) -> Iterator[tuple[Trial, Outcome]]:
    """A trial that keeps killing its worker fails, and the others go on."""
    while queue:
        try:
            yield from workers.stream(attempt, sources, queue)
        except WorkerLost as error:
            yield error.task, Outcome(error=str(error))
