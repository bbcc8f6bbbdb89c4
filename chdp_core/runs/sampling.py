"""From a manifest and its job to trace.nc, picking up wherever an earlier attempt stopped."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain as concatenate
from time import monotonic

import attrs
import numpy as np
import xarray as xr

from chdp_core.files import atomically, reading, write_text
from chdp_core.inputs import Job
from chdp_core.runs.chains import Plan
from chdp_core.runs.notes import noting
from chdp_core.runs.storage.folder import Manifest, RunFolder
from chdp_core.runs.storage.provenance import versions
from chdp_core.runs.storage.store import Store
from chdp_core.runs.workers import Workers
from chdp_core.trace import Block, Layout, append_draws, create_trace, open_trace


def archived_draws(folder: RunFolder) -> int:
    """The draws of each chain that are in trace.nc."""
    if not folder.trace.exists():
        return 0
    with open_trace(folder.trace) as tree:
        return tree["posterior"].sizes["draw"]


def sample(
    folder: RunFolder, manifest: Manifest, job: Job, plan: Plan, workers: Workers, *, progress: bool
) -> None:
    """Bring trace.nc up to the plan's draws. The folder must be locked."""
    started, notes = monotonic(), list(manifest.notes)

    def save_manifest() -> None:
        seconds = manifest.seconds + monotonic() - started
        folder.write_manifest(attrs.evolve(manifest, notes=notes, seconds=seconds))

    write_text(folder.recipe, manifest.recipe)
    store = Store(folder.chains, plan, archived_draws(folder))
    if store.archived < plan.draws:
        try:
            with noting(notes, changed=save_manifest):
                store.sample(workers, "Sampling", progress=progress)
        except KeyboardInterrupt:
            save_manifest()
            raise
        save_manifest()
        _assemble(folder, job, store)
    store.discard_segments()
    folder.data.unlink(missing_ok=True)


def _assemble(folder: RunFolder, job: Job, store: Store) -> None:
    """Write trace.nc anew from its earlier draws and the segments."""
    manifest, plan = folder.read_manifest(), store.plan
    attributes = {
        "recipe": manifest.recipe,
        "versions": json.dumps(versions()),
        "warnings": json.dumps(manifest.notes),
        "seconds": manifest.seconds,
    }
    with atomically(folder.trace) as path:
        create_trace(path, job.data, attributes)
        for group, layout in plan.layouts.items():
            blocks = concatenate(_archived(folder, group, store), store.blocks(group))
            append_draws(path, group, layout, plan.chains, plan.draws, _fitting(blocks, layout))
        folder.summary.unlink(missing_ok=True)  # Any tables are now those of fewer draws.


def _fitting(blocks: Iterable[Block], layout: Layout) -> Iterator[Block]:
    """Draws that another release made under another sweep keep all but their steps' statistics."""
    by_step = {key: len(dims["update"]) for key, dims, _ in layout if "update" in dims}
    for chain, first, arrays in blocks:
        blank = {
            key: np.zeros((len(arrays[key]), steps))
            for key, steps in by_step.items()
            if arrays[key].shape[1] != steps
        }
        yield chain, first, {**arrays, **blank}


def _archived(folder: RunFolder, group: str, store: Store) -> Iterator[Block]:
    if store.archived:
        with open_trace(folder.trace) as tree, reading(folder.trace):
            yield from _blocks(tree[group].to_dataset(), store.plan.segment_draws)


def _blocks(draws: xr.Dataset, size: int) -> Iterator[Block]:
    for chain in range(draws.sizes["chain"]):
        for first in range(0, draws.sizes["draw"], size):
            block = draws.isel(chain=chain, draw=slice(first, first + size))
            yield chain, first, {str(key): item.values for key, item in block.data_vars.items()}
