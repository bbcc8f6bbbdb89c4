"""Starting worker processes. It imports nothing heavy, so a command can start them at once.

A worker takes about as long over its imports as the command takes over its own and the data. So
the command starts *spares* on the cores that would idle meanwhile.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from chdp_core.errors import ChdpError

# Replies get the pipe to themselves before anything is imported; what plugins print goes to stderr.
_PROGRAM = (
    "import os, sys; replies = os.fdopen(os.dup(1), 'wb'); os.dup2(2, 1); "
    "sys.path[:] = sys.argv[1:]; import chdp_core.runs.chains; "
    "from chdp_core.runs.workers import serve; serve(replies)"
)
_USUAL_CHAINS = 4
# By their number of threads, the processes that no run has taken yet.
_spares: dict[int, list[Any]] = {}


def count_cores(jobs: int | None = None) -> int:
    """The cores to use: ``jobs``, or all that this process may run on."""
    if jobs is None:
        if hasattr(os, "sched_getaffinity"):
            return len(os.sched_getaffinity(0))
        return os.cpu_count() or 1
    if not isinstance(jobs, int) or jobs < 1:
        raise ChdpError(f"jobs must be a whole number, at least 1, not {jobs!r}.")
    return jobs


def launch(threads: int) -> Any:
    """A new process that waits for tasks on its standard input."""
    return subprocess.Popen(
        [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": str(threads)},
        start_new_session=True,  # Ctrl-C is the parent's to handle.
    )


def end(process: Any) -> None:
    with suppress(OSError), process:
        process.kill()
    process.wait()


def take_spare(threads: int) -> Any:
    return _spares[threads].pop() if _spares.get(threads) else None


def end_spares() -> None:
    while _spares:
        for process in _spares.popitem()[1]:
            end(process)


@contextmanager
def with_spares(jobs: int | None, chains: int | None) -> Iterator[None]:
    """Start the workers that so many chains will want, but leave one core to this process."""
    cores = count_cores(jobs)
    workers = min(cores, max(chains or _USUAL_CHAINS, 1))
    try:
        if workers > 1:
            threads = cores // workers
            _spares[threads] = [launch(threads) for _ in range(min(workers, cores - 1))]
        yield
    finally:
        end_spares()
