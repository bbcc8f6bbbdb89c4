"""Workers on a dask.distributed cluster."""

import math
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from typing import Any

import dask
from distributed import Client, KilledWorker, WorkerPlugin, get_worker
from distributed.comm import get_address_host_port

from chdp_core.errors import ChdpError
from chdp_core.runs.progress import tell
from chdp_core.runs.workers.base import Result, Task, Workers, gather
from chdp_core.runs.workers.tasks import Assignment

# Thread limits and warning filters belong to the whole process, so it runs one task at a time.
_TURN = threading.Lock()


class _Holder(WorkerPlugin):
    """The scheduler gives a plugin once to each worker, latecomers included, and it stays there."""

    def __init__(self, assignment: Assignment) -> None:
        self.assignment = assignment


def _perform(name: str, task: bytes) -> bytes:
    worker: Any = get_worker()
    with _TURN:
        return worker.plugins[name].assignment.perform(task, worker.state.nthreads)


class DaskCluster(Workers):
    """The workers of the scheduler at an address, or of a ``Client``, which is left open."""

    def __init__(self, scheduler: Any) -> None:
        super().__init__(threads=1)
        self._borrowed = isinstance(scheduler, Client)
        try:
            if isinstance(scheduler, str):  # A Client with a malformed address hangs on exit.
                get_address_host_port(scheduler)
            self._client = scheduler if self._borrowed else Client(scheduler, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise ChdpError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from error
        if not self._client.nthreads():
            tell("The Dask scheduler has no workers yet. Waiting for one.")

    def stream(
        self, function: Callable[[Any, Task], Result], shared: Any, queue: deque[Task]
    ) -> Iterator[tuple[Task, Result]]:
        name = f"chdp-{uuid.uuid4().hex}"
        executor = self._client.get_executor(pure=False)

        def submit(task: bytes) -> Future[bytes]:
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
                return executor.submit(_perform, name, task)

        try:
            self._client.register_plugin(_Holder(Assignment(function, shared)), name=name)
            yield from gather(submit, queue, math.inf, KilledWorker)
        except (CancelledError, ConnectionError) as error:
            raise ChdpError("The connection to the Dask scheduler was lost.") from error
        finally:
            with suppress(Exception):  # The scheduler may be gone.
                executor.shutdown(wait=False)
                self._client.unregister_worker_plugin(name)

    def close(self) -> None:
        if not self._borrowed:
            self._client.close()
