"""What runs on a Dask worker before chdp is known to be there.

This module travels by value and imports nothing of chdp, so a worker that lacks chdp can say so,
and the scheduler needs none.
"""

import json
import pickle
from contextlib import suppress
from importlib import import_module, metadata
from typing import Any

from distributed import WorkerPlugin, get_worker

# Among the versions, the reason why chdp cannot run although it is installed.
PROBLEM = "problem"


def installed(distributions: list[str]) -> dict[str, str]:
    """The version of each of them that this worker has."""
    found = {}
    for name in distributions:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    try:
        import_module("chdp_core.runs.workers")
    except Exception as error:
        found[PROBLEM] = f"it cannot import it ({type(error).__name__}: {error})"
    return found


class Holder(WorkerPlugin):
    """The scheduler gives a plugin once to each worker, latecomers included, and it stays there."""

    def __init__(self, packed: bytes, wanted: dict[str, str], essential: str) -> None:
        self.packed = packed
        self.wanted = wanted
        self.essential = essential
        self.found: dict[str, str] | None = None
        self.assignment: Any = None

    def open(self) -> None:
        """Unpack the assignment, if this worker has the very chdp that packed it."""
        found = installed(list(self.wanted))
        if PROBLEM not in found and found.get(self.essential) == self.wanted[self.essential]:
            self.assignment = pickle.loads(self.packed)
        self.found = found


def perform(name: str, task: bytes) -> tuple[str, str, bytes]:
    """The worker's address, its software as JSON, and the outcome; none with another chdp."""
    worker: Any = get_worker()
    holder = worker.plugins[name]
    if holder.found is None:
        holder.open()
    outcome = holder.assignment.perform(task, worker.state.nthreads) if holder.assignment else b""
    return worker.address, json.dumps(holder.found), outcome
