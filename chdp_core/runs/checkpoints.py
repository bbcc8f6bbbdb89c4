"""Chains in progress on disk, as checkpoints and segments of draws; and trace.nc from those."""

import json
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import chain as concatenate
from pathlib import Path
from time import monotonic

import attrs
import numpy as np
import xarray as xr

from chdp_core.errors import ChdpError, noting
from chdp_core.files import atomically, read_arrays, reading, write_arrays, write_text
from chdp_core.recipe.job import Job
from chdp_core.runs.chains import Checkpoint, Plan, Recorded, Segment, advance
from chdp_core.runs.folder import Manifest, RunFolder, versions
from chdp_core.runs.progress import progress_bar
from chdp_core.runs.tasks import Workers
from chdp_core.trace import Block, Layout, append_draws, create_trace, open_trace

# Segments lengthen as a run goes on: a kill costs little, and a long run leaves few files.
_SHORTEST_SEGMENT, _LONGEST_SEGMENT, _SHARE_OF_ELAPSED = 0.5, 20.0, 0.1
# A few chains take turns, and so end together. Many run to the end in order, to spare memory.
_MOST_TAKING_TURNS = 16


@attrs.frozen
class Store:
    """The chains of one plan. A segment counts only once a checkpoint beyond it is on disk.

    Attributes:
        archived: the draws of each chain that are in trace.nc and no longer here.
    """

    folder: Path
    plan: Plan
    archived: int = 0

    def sample(self, workers: Workers, label: str, *, progress: bool) -> None:
        """Run every chain to its end, from wherever it stands."""
        plan, started = self.plan, monotonic()
        segments = (self._next_segment(chain) for chain in range(plan.chains))
        queue = deque(segment for segment in segments if segment.sweeps < plan.sweeps)
        enqueue = queue.append if plan.chains <= _MOST_TAKING_TURNS else queue.appendleft
        total = plan.chains * plan.sweeps
        done = total - sum(plan.sweeps - segment.sweeps for segment in queue)
        with progress_bar(label, total, done=done, show=progress) as count:
            for segment, (checkpoint, recorded) in workers.stream(advance, plan, queue):
                self._save(segment, checkpoint, recorded)
                count(checkpoint.sweeps - segment.sweeps)
                if checkpoint.sweeps < plan.sweeps:
                    seconds = _SHARE_OF_ELAPSED * (monotonic() - started)
                    seconds = min(max(seconds, _SHORTEST_SEGMENT), _LONGEST_SEGMENT)
                    enqueue(Segment(segment.chain, checkpoint, seconds))

    def blocks(self, group: str) -> Iterator[Block]:
        """One group's draws, a segment at a time."""
        for chain in range(self.plan.chains):
            for first, _, path in self._segments(chain):
                yield chain, first, read_arrays(path, only=group)[group]

    def discard_segments(self) -> None:
        for path in self.folder.glob("*/draws-*.npz"):
            path.unlink()

    def _segments(self, chain: int) -> list[tuple[int, int, Path]]:
        """Each segment's first draw, the draw after its last, and its file."""
        paths = self._checkpoint(chain).parent.glob("draws-*-*.npz")
        return sorted((int(p.stem.split("-")[1]), int(p.stem.split("-")[2]), p) for p in paths)

    def _checkpoint(self, chain: int) -> Path:
        return self.folder / f"chain-{chain}" / "checkpoint.npz"

    def _save(self, segment: Segment, checkpoint: Checkpoint, recorded: Recorded) -> None:
        path = self._checkpoint(segment.chain)
        first, end = self.plan.kept(segment.sweeps), self.plan.kept(checkpoint.sweeps)
        if end > first:
            write_arrays(path.with_name(f"draws-{first}-{end}.npz"), recorded)
        generator = np.array(json.dumps(checkpoint.generator))
        write_arrays(path, {"state": checkpoint.arrays, "random": {"generator": generator}})

    def _next_segment(self, chain: int) -> Segment:
        """Read a chain's checkpoint, and drop the segments that a killed run left astray."""
        path, checkpoint = self._checkpoint(chain), None
        if path.exists():
            saved = read_arrays(path)
            checkpoint = Checkpoint(saved["state"], json.loads(str(saved["random"]["generator"])))
        segment = Segment(chain, checkpoint, _SHORTEST_SEGMENT)
        reached, kept = self.archived, self.plan.kept(segment.sweeps)
        for first, end, file in self._segments(chain):
            if first < self.archived or end > kept:
                file.unlink()
            elif first == reached:
                reached = end
        if reached != kept:
            raise ChdpError(
                f"The run folder is damaged: {path.parent} has a checkpoint for {kept} draws, but "
                f"{reached} are on disk."
            )
        return segment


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
