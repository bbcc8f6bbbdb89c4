"""One fit and its scores, on all the rows or with some held out: the task that a worker gets."""

from collections.abc import Iterator, Mapping
from itertools import islice
from time import process_time

import attrs
import numpy as np
import pandas as pd
import xarray as xr
from numpy.random import Generator

from chdp_core import Array, ChdpError, Data, Evidence, Fit
from chdp_core.data import is_missing
from chdp_core.draws import Draws
from chdp_core.errors import diverted
from chdp_core.model import log_sum_exp
from chdp_core.recipe.job import Job, prepare
from chdp_core.recipe.probe import probe
from chdp_core.recipe.spec import Spec
from chdp_core.runs.chains import Plan, Recorded, Segment, advance
from chdp_core.traits import Prepares
from chdp_plugins.analyses.prediction.mixture import (
    Predictor,
    continuous,
    interval_widths,
    points_within,
)
from chdp_plugins.options import group_names
from chdp_plugins.readers.chunks import with_groups
from chdp_plugins.studies.calibration import ranks
from chdp_plugins.studies.design import Truth
from chdp_plugins.studies.measures import take_measures

HOLDOUTS = ("rows", "group", "future")


def held_out(kind: str, rng: Generator, data: Data, share: float, time: Array | None) -> Array:
    """(n,) mask of about ``share`` of the rows: at random, whole groups, or each group's last."""
    complete = data.complete()
    groups = np.unique(data.group[complete])
    if kind == "rows":
        held = np.isin(np.arange(len(data)), _some(rng, np.flatnonzero(complete), share))
    elif kind == "group":
        if len(groups) < 2:
            raise ChdpError("holdout 'group' needs at least two groups. Set data.group.")
        held = np.isin(data.group, _some(rng, groups, share))
    elif time is None:
        raise ChdpError("holdout 'future' needs the name of the time column, in study.time.")
    else:
        held, dated = is_missing(time), complete & ~is_missing(time)
        for group in np.unique(data.group[dated]):
            rows = dated & (data.group == group)
            times = np.sort(time[rows])
            held[rows] = time[rows] > times[max(1, round((1 - share) * len(times))) - 1]
        if (held & complete & ~dated).any():
            row = np.argmax(complete & ~dated)
            raise ChdpError(f"study.time has no value in input row {row} (counting from 0).")
    if not 0 < (held & complete).sum() < complete.sum():
        raise ChdpError(f"holdout {kind!r} leaves no rows to fit or none to predict.")
    return held


def _some(rng: Generator, items: Array, share: float) -> Array:
    count = min(max(round(share * len(items)), 1), len(items) - 1)
    return rng.choice(items, count, replace=False)


def obstacle(kind: str, job: Job) -> str | None:
    """Why this model cannot make this kind of prediction, if it cannot."""
    column = job.group_column
    if job.recipe.allocation and not job.recipe.sticky:
        return f"Cannot hold rows out: the {job.recipe.allocation.name} allocation links them."
    if kind == "rows" and job.recipe.sticky:
        return "Cannot score scattered rows: with sticky states they depend on their neighbours."
    if kind == "group" and column in job.model.covariates:
        return f"Cannot predict a new group: its kernel on {column!r} takes the groups as fixed."
    return None


def split(kind: str, spec: Spec, data: Data, held: Array) -> tuple[Job, Data]:
    """The job of the rows not ``held``, whose priors see only those; and all the rows, with any
    group that is held out numbered after the job's."""
    known = data.groups
    if kind == "group":
        known = tuple(known[d] for d in np.unique(data.group[~held & (data.group >= 0)]))
        data = with_groups(data, group_names(data), known)
    job = prepare(spec, attrs.evolve(data.take(~held), groups=known))
    return _without_false_neighbours(job, data), data


def predictable(data: Data, job: Job) -> Array:
    """(n,) mask of the complete rows with no category that the job lacks. A new batch will do."""
    fitted, recipe = job.data, job.recipe
    batch = recipe.data.batch or ""
    open_ended = {batch, *map(str.strip, batch.split(","))} - set(job.model.covariates)
    mask, seen = data.complete(), fitted.complete()
    for name, column in data.columns.items():
        if column.dtype.kind == "O" and name not in open_ended:
            mask &= pd.Series(column).isin(set(fitted.columns[name][seen])).to_numpy()
    return mask


def _without_false_neighbours(job: Job, whole: Data) -> Job:
    """A lagged likelihood that tells gaps from the times may bridge a held-out row. Leave out the
    rows whose inputs differ from those that they have when no row is missing."""
    model, rows = job.model, job.data.take(job.data.complete())
    if len(model.data) == len(rows):
        return job
    plugin = model.likelihood.traits.require(Prepares)
    seen = plugin.prepare(rows, fitting=False)
    true = plugin.prepare(whole.take(whole.complete()), fitting=False)
    shared, here, there = np.intersect1d(seen.row, true.row, return_indices=True)
    same = np.ones(len(shared), dtype=bool)
    for name, extra in seen.extras.items():
        same &= (extra[here] == true.extras[name][there]).reshape(len(shared), -1).all(axis=1)
    kept = model.on(model.data.take(np.isin(model.data.row, shared[same])))
    return attrs.evolve(job, model=attrs.evolve(kept, fixed=model.fixed))


# The part of a cell that fits every row. Its other parts are named after their holdouts.
WHOLE = "all rows"
_DENSITY_DRAWS = 500
# The kinds of model whose compiled code this process has loaded.
_loaded: set[tuple[str, ...]] = set()


@attrs.frozen(eq=False, kw_only=True)
class Trial:
    """Fit ``spec`` to the rows called ``source``, less those ``held`` out.

    Attributes:
        key: a digest of all that decides the outcome.
        measures: the names of those to take, if no row is held out.
    """

    key: str
    part: str
    spec: Spec
    source: str
    held: Array | None = None
    measures: tuple[str, ...] = ()


@attrs.frozen(eq=False, kw_only=True)
class Outcome:
    """What a trial found.

    Attributes:
        scores: by name, of the fit to every row.
        updates: the names of those that the fit to every row ran.
        log_density: of each held-out row; NaN for one that the model does not score.
    """

    scores: Mapping[str, float] = attrs.field(factory=dict)
    log_density: Array = attrs.field(factory=lambda: np.empty(0))
    warnings: tuple[str, ...] = ()
    updates: tuple[str, ...] = ()
    error: str = ""


def attempt(sources: Mapping[str, tuple[Data, Truth]], trial: Trial) -> Outcome:
    """A failure is an outcome too, so that it costs no other trial."""
    data, truth = sources[trial.source]
    data = attrs.evolve(data)  # What plugins cache on the rows ends with the trial.
    try:
        with diverted():  # The warnings about the input came at the start.
            if trial.held is None:
                return _score(prepare(trial.spec, data), truth, trial.measures)
            job, rows = split(trial.part, trial.spec, data, trial.held)
            probe(job.model)
            trace = _sample(Plan.of(job))
            return Outcome(log_density=_log_predictive(job, trace, rows, trial.held)[trial.held])
    except Exception as error:
        kind = "" if isinstance(error, ChdpError) else f"{type(error).__name__}: "
        return Outcome(error=f"{kind}{error}")


def _chain(plan: Plan, chain: int) -> list[Recorded]:
    segment, segments = Segment(chain), []
    while segment.sweeps < plan.sweeps:
        checkpoint, recorded = advance(plan, segment)
        segment = Segment(chain, checkpoint)
        segments.append(recorded)
    return segments


def _sample(plan: Plan) -> xr.DataTree:
    """The draws that a run of this plan would write, in memory."""
    segments = [segment for chain in range(plan.chains) for segment in _chain(plan, chain)]
    groups = {}
    for group, layout in plan.layouts.items():
        arrays = xr.Dataset(coords={"chain": np.arange(plan.chains), "draw": np.arange(plan.draws)})
        for key, dims, _ in layout:
            values = np.concatenate([segment[group].pop(key) for segment in segments])
            values = values.reshape(plan.chains, plan.draws, *values.shape[1:])
            arrays[key] = ("chain", "draw", *dims), values
            arrays.coords.update({dim: np.asarray(labels) for dim, labels in dims.items()})
        groups[group] = arrays
    return xr.DataTree.from_dict(groups)


def _load_compiled_code(plan: Plan) -> None:
    """A few sweeps, so that no variant is charged for being the first in its process."""
    kind = (*(part.plugin.name for part in plan.model.parts), *plan.scheduler.names)
    if kind not in _loaded:
        _chain(attrs.evolve(plan, warmup=2, draws=8, thin=1, watch=None), 0)
        _loaded.add(kind)


def _log_predictive(job: Job, trace: xr.DataTree, data: Data, wanted: Array) -> Array:
    """(n,) log E[Σ_j p_jd(x) f(y | θ_j)] of the ``wanted`` rows as new ones, and NaN elsewhere.

    The likelihood prepares all the rows first, so a lagged one finds each row's true predecessor.
    """
    draws = Draws.of(job.model, trace["posterior"].to_dataset()).thinned(_DENSITY_DRAWS)
    rows = data.take(predictable(data, job))
    at = Predictor.for_new(job.model, rows, job.recipe.sampler.seed or 0)
    if not job.model.allocation:  # Otherwise its law needs the other rows.
        at = attrs.evolve(at, rows=at.rows.take(wanted[at.rows.row]))
    total, values = np.full(len(at.rows), -np.inf), np.full(len(data), np.nan)
    count = 0
    for density in _densities(at, draws, _widths(draws, data)[at.rows.row]):
        total, count = np.logaddexp(total, density), count + 1
    values[at.rows.row] = total - np.log(max(count, 1))
    return np.where(wanted, values, np.nan)


def _widths(draws: Draws, data: Data) -> Array:
    """(n, ·) the intervals that the responses stand for. All rows decide, so all variants agree."""
    if not isinstance(data.y, np.ndarray) or draws.model.likelihood.traits.takes_counts:
        return np.zeros((len(data), 1))
    widths = interval_widths(data.y)
    return widths * continuous(draws, data.y) if widths.any() else widths


def _densities(at: Predictor, draws: Draws, widths: Array) -> Iterator[Array]:
    """(n,) log densities, whose mean is over the draws and over the responses' intervals."""
    if not widths.any():
        yield from (mixture.log_density() for mixture in at.mixtures(draws))
        return
    points = points_within(at.rows.y, widths)
    for mixture in at.mixtures(draws):
        for y in islice(points, -(-_DENSITY_DRAWS // len(draws))):
            with np.errstate(all="ignore"):  # An interval may reach beyond the support.
                logs = np.fmax(mixture.log_likelihood(y), -np.inf)
            yield log_sum_exp(mixture.log_weights + logs)


def _score(job: Job, truth: Truth, measures: tuple[str, ...]) -> Outcome:
    probe(job.model)
    plan = Plan.of(job)
    _load_compiled_code(plan)
    started = process_time()
    trace = _sample(plan)
    fit = Fit(trace, job, seconds=process_time() - started)
    labels = None if truth.labels is None else truth.labels[job.model.data.row]
    evidence = Evidence(fit=fit, labels=labels)
    if (true := truth.log_density) is not None:
        found = _log_predictive(job, trace, job.data, ~np.isnan(true))
        if (known := ~np.isnan(found)).any():
            evidence = attrs.evolve(
                evidence, true_log_density=true[known], log_density=found[known]
            )
    warnings = tuple(fit.summary["warnings"])
    scores = take_measures(measures, evidence)
    if truth.quantities:
        scores |= ranks(fit, truth.quantities)
    updates = tuple(dict.fromkeys(update.name for update in plan.updates))
    return Outcome(scores=scores, warnings=warnings, updates=updates)
