"""Which rows to hold out, and the model of the rest."""

import attrs
import numpy as np
import pandas as pd
from numpy.random import Generator

from chdp_core import Array, ChdpError, Data
from chdp_core.data import group_names, is_missing
from chdp_core.recipe.job import Job, prepare
from chdp_core.recipe.spec import Spec
from chdp_core.traits import Prepares
from chdp_plugins.readers.like_fitted import with_groups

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
    if kind == "group" and any(column in part.columns for part in job.model.kernels):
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
    open_ended = {recipe.data.batch} - {name for part in job.model.kernels for name in part.columns}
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
