"""A run from end to end: prepare, sample, refit, summarise; and picking one up again.

A run that is given no number of draws starts with a quarter of the default, and doubles that for as
long as it helps. Each decision rests on the draws alone, so an interrupted run makes the same ones.
"""

import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from time import monotonic
from typing import Any

import attrs

from chdp_core.data import Data
from chdp_core.errors import ChdpError, diverted, interruptible, noting, warn
from chdp_core.files import WriteError, atomically, reading
from chdp_core.fits import Fit
from chdp_core.recipe.job import Job, prepare
from chdp_core.recipe.probe import probe
from chdp_core.recipe.schema import Recipe
from chdp_core.recipe.spec import Spec
from chdp_core.registry import provided
from chdp_core.runs.chains import Plan
from chdp_core.runs.checkpoints import archived_draws, sample
from chdp_core.runs.folder import Manifest, RunFolder, fingerprint, input_files
from chdp_core.runs.progress import tell
from chdp_core.runs.results import Run, open_fit, write_summaries
from chdp_core.runs.tasks import Workers
from chdp_core.runs.workers import open_workers, taking_turn
from chdp_core.trace import create_trace, data_from_trace, open_trace

_FEWEST_DRAWS = 100


@attrs.frozen(kw_only=True)
class Runner:
    """Where and how runs are carried out. Nothing here has any effect on their results.

    Attributes:
        scheduler: a Dask scheduler's address or a ``Client``, to use in place of local cores.
        temporary: the folder will be deleted, so write no summaries and read the fit into memory.
    """

    folder: RunFolder
    jobs: int | None = None
    scheduler: Any = None
    progress: bool = True
    temporary: bool = False

    def start(self, spec: Spec, source: Any, *, trace_only: bool, overwrite: bool) -> Fit:
        """A new run. The folder is not touched until the recipe and the data have passed."""
        started = monotonic()
        folder = self.folder
        if folder.work.is_dir():
            with folder.locked():  # A run in progress deserves its own message.
                pass
        folder.require_vacant(overwrite=overwrite)
        with taking_turn(self.jobs):
            with noting(notes := list[str]()):
                longest = prepare(spec, source)
                job = first_round(longest)
                probe(job.model)
                plan = _checked_plan(job)
            if self.progress and (overview := provided("chdp_commands.overview", required=False)):
                tell(overview(job))
            manifest = Manifest(
                recipe=job.recipe.to_toml(),
                fingerprint=fingerprint(job.data),
                trace_only=trace_only,
                most_draws=longest.recipe.sampler.draws if job.open_ended else 0,
                notes=notes,
                seconds=monotonic() - started,
            )
            folder.require_space(_disk_needed(job, plan))
            with self._workers(job, plan.chains) as workers, folder.locked():
                folder.require_vacant(overwrite=overwrite, inputs=input_files(job.recipe))
                folder.clear()
                return self._carry_out(manifest, job, plan, workers, source)

    def resume(self, draws: int, source: Any) -> Fit:
        """Finish the run, with ``draws`` more for each chain than it was to have."""
        folder = self.folder
        folder.require_run()
        if not folder.manifest.exists():
            open_trace(folder.trace).close()
            raise ChdpError(
                f"The run in {folder} cannot be resumed: its checkpoints, in {folder.work}, are "
                "missing or damaged. It can still be loaded and summarised."
            )
        with taking_turn(self.jobs), folder.locked():
            manifest = folder.read_manifest()
            job = self._reopen(
                manifest, _extended(Recipe.from_toml(manifest.recipe), draws), source
            )
            plan = _checked_plan(job)
            finished = folder.summary.exists()
            if draws:
                folder.require_space(_disk_needed(job, plan))
                manifest = attrs.evolve(manifest, recipe=job.recipe.to_toml(), most_draws=0)
            elif finished and archived_draws(folder) == plan.draws:
                return open_fit(folder, job)
            with self._workers(job, plan.chains) as workers:
                if finished or folder.draft.trace.exists():
                    return self._extend(manifest, job, plan, workers, source)
                return self._carry_out(manifest, job, plan, workers, source)

    def _extend(
        self, manifest: Manifest, job: Job, plan: Plan, workers: Workers, source: Any
    ) -> Fit:
        """Carry a finished run further in a draft, so that its results stay until new ones do."""
        folder, assigned_at = self.folder, _assigned_at(self.folder)
        absent = [path for path in input_files(job.recipe) if not Path(path).exists()]
        if assigned_at and absent and source is None:
            raise ChdpError(
                "More draws mean assigning the rows outside the subsample again, which needs the "
                f"input. There is no file {absent[0]}. The run in {folder} is as it was."
            )
        drafting: Runner = attrs.evolve(self, folder=folder.begin_draft())
        whole = attrs.evolve(manifest, trace_only=False)
        drafting._carry_out(whole, job, plan, workers, source).trace.close()
        if assigned_at and not _assigned_at(drafting.folder):
            kept = folder.path / f"clusters_at_{assigned_at}_draws.csv"
            with suppress(FileNotFoundError):
                shutil.copyfile(folder.path / "clusters.csv", kept)
                warn(f"The earlier clusters of all the rows are kept in {kept}.")
        folder.publish()
        return open_fit(folder, job)

    def summarise(self, source: Any = None) -> Fit:
        """Everything after trace.nc. Only the rows that a subsample left out need the input."""
        self.folder.require_trace()
        with taking_turn(self.jobs), self.folder.locked():
            fit = open_fit(self.folder)
            with fit.trace:
                job = Job(fit.recipe, fit.data, fit.model)
            with self._workers(job, job.recipe.sampler.chains) as workers:
                return self._conclude(job, workers, source)

    def cut(self, metaclusters: int | None) -> Fit:
        """Write the tables and the report again, for another level of the tree."""
        self.folder.require_trace()
        with taking_turn(self.jobs), self.folder.locked():
            fit = open_fit(self.folder)
            if not fit.summarised:
                raise ChdpError(f"The run has no clusters yet. First: chdp summarise {self.folder}")
            fit = fit.cut(metaclusters)
            write_summaries(self.folder, fit, progress=self.progress)
            return fit

    def _workers(self, job: Job, chains: int) -> AbstractContextManager[Workers]:
        return open_workers(chains, self.jobs, self.scheduler, job.footprint().memory)

    def _carry_out(
        self, manifest: Manifest, job: Job, plan: Plan, workers: Workers, source: Any
    ) -> Fit:
        """The stages of a run. Each picks up what an earlier attempt left."""
        folder = self.folder
        folder.write_manifest(manifest)
        with self._resumable():
            # 1. Keep the rows, until trace.nc has them.
            if not (self.temporary or folder.data.exists() or folder.trace.exists()):
                with atomically(folder.data) as path:
                    create_trace(path, job.data, {})
            # 2. Run the chains, and write trace.nc.
            sample(folder, manifest, job, plan, workers, progress=self.progress)
            job = self._lengthen(job, plan, workers)
            if manifest.trace_only:
                return open_fit(folder, job, in_memory=self.temporary)
            # 3. Let the analyses add to the trace, and write the tables and the report.
            return self._conclude(job, workers, source)

    def _lengthen(self, job: Job, plan: Plan, workers: Workers) -> Job:
        """If no draws were given, add more while the diagnostics ask. Returns the final job."""
        folder = self.folder
        while (manifest := folder.read_manifest()).most_draws:
            fit = open_fit(folder, job)
            with fit.trace, diverted(), reading(folder.trace):
                draws = next_round(fit, manifest.most_draws)
            if draws is None:
                folder.write_manifest(attrs.evolve(manifest, most_draws=0))
                break
            job, plan = with_draws(job, draws), attrs.evolve(plan, draws=draws)
            folder.write_manifest(manifest := attrs.evolve(manifest, recipe=job.recipe.to_toml()))
            sample(folder, manifest, job, plan, workers, progress=self.progress)
        return job

    def _conclude(self, job: Job, workers: Workers, source: Any) -> Fit:
        for analysis in job.recipe.analyses().values():
            if analysis.store:
                analysis.store(Run(self.folder, job, workers, source, self.progress))
        fit = open_fit(self.folder, job, in_memory=self.temporary)
        if "summary" not in job.recipe.analyses():
            return fit
        with reading(self.folder.trace):
            for doubt in fit.analysis("summary").doubts:  # The notes were raised when they came up.
                warn(doubt)
        if not self.temporary:
            write_summaries(self.folder, fit, progress=self.progress)
        return fit

    @contextmanager
    def _resumable(self) -> Iterator[None]:
        """Tell the user of a run that is cut short how to go on."""
        advice = "" if self.temporary else f"continue with: chdp resume {self.folder}"
        try:
            with interruptible():
                yield
        except WriteError as error:
            if advice:
                error.args = (f"{error} Once there is free disk space, {advice}",)
            raise
        except KeyboardInterrupt as error:
            if advice:
                error.args = (f"The run is saved; {advice}",)
            raise

    def _reopen(self, manifest: Manifest, recipe: Recipe, source: Any) -> Job:
        """The job on the stored rows, once the input, if it is at hand, has proved unchanged."""
        paths, data = input_files(recipe), stored_data(self.folder)
        if data is not None and fingerprint(data) != manifest.fingerprint:
            raise ChdpError(f"The run folder {self.folder} is damaged: its data have changed.")
        if source is not None or (paths and all(Path(path).exists() for path in paths)):
            name = ", ".join(paths) if source is None else "what was given"
            refusal = f"The data have changed since the run in {self.folder} began: see {name}."
            try:
                with noting(list(manifest.notes)):
                    current = prepare(recipe.to_mapping(), source).data
                if fingerprint(current) != manifest.fingerprint:
                    raise ChdpError("Restore them, or start a new run.")
                data = current if data is None else data
            except ChdpError as error:
                if source is not None or not self.folder.copied_after(paths):
                    raise ChdpError(f"{refusal} {error}") from error
                warn(
                    f"{name} has not been written to since the run began, but now reads "
                    "differently, as after an upgrade. The run goes on with its own copy of the "
                    "rows. Start a new run to use the present reading."
                )
        if data is None:
            raise ChdpError(
                f"The run folder {self.folder} is damaged: it has no copy of the data, and the "
                "input is not at hand."
            )
        return Job.rebuild(recipe, data)


def _checked_plan(job: Job) -> Plan:
    """An analysis may refuse the job, before any time is spent on it."""
    for analysis in job.recipe.analyses().values():
        if analysis.check:
            analysis.check(job)
    return Plan.of(job)


def stored_data(folder: RunFolder) -> Data | None:
    for path in (folder.trace, folder.data):
        if path.exists():
            with open_trace(path) as tree, reading(path):
                return data_from_trace(tree)
    return None


def _extended(recipe: Recipe, draws: int) -> Recipe:
    if not isinstance(draws, int) or draws < 0:
        raise ChdpError(f"The draws to add must be a whole number, at least 0, not {draws!r}.")
    if draws and recipe.consensus:
        raise ChdpError("A consensus run takes no more draws. Start one with more chains or depth.")
    sampler = attrs.evolve(recipe.sampler, draws=recipe.sampler.draws + draws)
    return attrs.evolve(recipe, sampler=sampler)


def _disk_needed(job: Job, plan: Plan) -> float:
    """While trace.nc is written, what goes into it is on disk too."""
    return 2 * job.footprint(chains=plan.chains, draws=plan.draws).disk


def with_draws(job: Job, draws: int) -> Job:
    sampler = attrs.evolve(job.recipe.sampler, draws=draws)
    return attrs.evolve(job, recipe=attrs.evolve(job.recipe, sampler=sampler))


def first_round(job: Job) -> Job:
    most = job.recipe.sampler.draws
    return with_draws(job, min(most, max(most // 4, _FEWEST_DRAWS))) if job.open_ended else job


def next_round(fit: Fit, most: int) -> int | None:
    """The draws for each chain to reach; None if those that it has will do."""
    draws = fit.recipe.sampler.draws
    judged = "diagnostics" in fit.recipe.analyses()
    if draws >= most or (judged and not fit.analysis("diagnostics").needs_draws):
        return None
    return min(2 * draws, most)


def _assigned_at(folder: RunFolder) -> int | None:
    """The number of draws from which the rows outside a subsample were assigned, if they were."""
    with open_trace(folder.trace) as tree:
        return tree["posterior"].sizes["draw"] if "assigned" in tree.children else None
