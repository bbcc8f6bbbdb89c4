"""The point partition, and the second run that holds it fixed."""

import json
import shutil
from collections.abc import Iterator
from time import monotonic

import numpy as np
import xarray as xr

from chdp_core import Model, State
from chdp_core.errors import noting
from chdp_core.files import atomically, reading
from chdp_core.runs.chains import Plan
from chdp_core.runs.checkpoints import Store
from chdp_core.runs.progress import tell
from chdp_core.runs.results import Run, open_fit
from chdp_core.trace import append_arrays, append_draws, set_attributes
from chdp_plugins.analyses.metaclusters.fusing import tree_of
from chdp_plugins.analyses.metaclusters.sample import ALLOCATION_DRAWS, MEAN_DRAWS
from chdp_plugins.analyses.prediction.predictions import allocation_probabilities
from chdp_plugins.analyses.stacking import weights_to_store

# Allocation probabilities average about this many refit draws; each costs as much as a sweep.
_PROBABILITY_DRAWS = 200
# Many rows pin the parameters down, so fewer draws will do: about this over the rows.
_PROBABILITY_ROWS = 2_000_000


def add_refit(run: Run) -> None:
    """Find the point partition, sample with it held, and add both to trace.nc if they are new."""
    folder, job = run.folder, run.job
    started = monotonic()
    fit = open_fit(folder, job)
    with fit.trace as trace:
        if "refit" in trace.children:
            return
        notes, seconds = json.loads(trace.attrs["warnings"]), trace.attrs["seconds"]
        if run.progress:
            tell("Finding the point clustering")
        with noting(notes), reading(folder.trace):
            partition = fit.point_partition()
            allocations = fit.clustering.allocations(ALLOCATION_DRAWS)
            stack = weights_to_store(fit)
    del fit
    plan = Plan.of_refit(job, partition)
    model = plan.traced or plan.model
    store = Store(folder.scratch / "refit", plan)
    shutil.rmtree(store.folder, ignore_errors=True)
    with noting(notes):
        store.sample(run.workers, "Refitting", progress=run.progress)
        if not job.data.subsample:  # Otherwise they have the other rows to assign.
            run.workers.close()
        count = int(np.clip(_PROBABILITY_ROWS // len(partition), MEAN_DRAWS, _PROBABILITY_DRAWS))
        probability = allocation_probabilities(model, _states(store, model, count))
        states = _states(store, model, MEAN_DRAWS)
        tree = tree_of(job, partition, allocations, states)
    allocation = xr.Dataset(
        {"partition": ("obs", partition), "probability": (("obs", "component"), probability)},
        {"obs": plan.model.data.row, "component": np.arange(plan.model.components)},
    )
    with atomically(folder.trace) as path:
        shutil.copyfile(folder.trace, path)
        layout, blocks = plan.layouts["posterior"], store.blocks("posterior")
        append_draws(path, "refit", layout, plan.chains, plan.draws, blocks)
        append_arrays(path, "refit", allocation.merge(tree.to_dataset()).merge(stack))
        seconds += monotonic() - started
        set_attributes(path, {"warnings": json.dumps(notes), "seconds": seconds})
    shutil.rmtree(store.folder)


def _states(store: Store, model: Model, count: int) -> Iterator[State]:
    """About ``count`` evenly spaced draws of the refit."""
    plan = store.plan
    step = max(1, plan.chains * plan.draws // count)
    keys = [key for key in model.variables if key != "z"]
    for _, first, arrays in store.blocks("posterior"):
        for draw in range(-first % step, len(arrays[keys[0]]), step):
            values = {key: np.array(arrays[key][draw], dtype=float) for key in keys}
            yield State(model, values | {"z": model.fixed["z"]})
