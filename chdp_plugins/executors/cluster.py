"""Workers on a dask.distributed cluster."""

import json
import math
import platform
import uuid
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from typing import Any

import cloudpickle
import dask
from distributed import Client, KilledWorker
from distributed.comm import get_address_host_port

from chdp_core import ChdpError, warn
from chdp_core.registry import BUILT_IN
from chdp_core.runs.folder import versions
from chdp_core.runs.progress import tell
from chdp_core.runs.tasks import Assignment, Result, Task, Workers, gather, pack
from chdp_plugins.executors import worker_plugin

cloudpickle.register_pickle_by_value(worker_plugin)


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
        try:
            self._require_same_software()
        except BaseException:
            self.close()
            raise

    def _require_same_software(self) -> None:
        """The machines that are there now. A worker that comes later is checked with its task."""
        if self._client.status != "running":
            raise ChdpError(f"The Dask Client is {self._client.status}. Pass one that is running.")
        with self._connected():
            found: Any = self._client.get_versions()
            machines = {"scheduler": found["scheduler"]}
            machines |= {f"worker {address}": each for address, each in found["workers"].items()}
            for machine, software in machines.items():
                _require_same_python(machine, software["host"]["python"])
            for address, theirs in self._client.run(
                worker_plugin.installed, list(versions())
            ).items():
                _compare_software(address, theirs)
        if not found["workers"]:
            tell("The Dask scheduler has no workers yet. Waiting for one.")

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            lost = isinstance(error, CancelledError | ConnectionError)
            if lost or self._client.status != "running":
                raise ChdpError("The connection to the Dask scheduler was lost.") from error
            raise

    def stream(
        self, function: Callable[[Any, Task], Result], shared: Any, queue: deque[Task]
    ) -> Iterator[tuple[Task, Result]]:
        name = f"chdp-{uuid.uuid4().hex}"
        executor = self._client.get_executor(pure=False)
        holder = worker_plugin.Holder(pack(Assignment(function, shared)), versions(), BUILT_IN)

        perform = worker_plugin.perform

        def by_value(task: bytes) -> tuple[str, str, bytes]:
            """Dask would send ``perform`` itself by name, which needs chdp on the scheduler."""
            return perform(name, task)

        def submit(task: bytes) -> Future[Any]:
            with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
                return executor.submit(by_value, task)

        def unwrap(reply: tuple[str, str, bytes]) -> bytes:
            address, software, outcome = reply
            _compare_software(address, json.loads(software))
            return outcome

        try:
            with self._connected():
                self._client.register_plugin(holder, name=name)
                yield from gather(submit, queue, math.inf, KilledWorker, unwrap)
        finally:
            with suppress(Exception):  # The scheduler may be gone.
                executor.shutdown(wait=False)
                self._client.unregister_worker_plugin(name)

    def close(self) -> None:
        if not self._borrowed:
            self._client.close()


def _require_same_python(machine: str, theirs: str) -> None:
    """Code that travels by value runs only on the minor version that it came from."""
    ours = platform.python_version()
    if theirs.split(".")[:2] != ours.split(".")[:2]:
        raise ChdpError(
            f"The Dask {machine} runs Python {theirs}, and this machine {ours}. Use the same."
        )


def _compare_software(address: str, theirs: dict[str, str]) -> None:
    """Another chdp is refused. Another library or plugin may change the draws, so it is named."""
    ours, worker = versions(), f"The Dask worker {address}"
    if worker_plugin.PROBLEM in theirs or theirs.get(BUILT_IN) != ours[BUILT_IN]:
        found = theirs.get(worker_plugin.PROBLEM) or f"it has {theirs.get(BUILT_IN, 'none')}"
        raise ChdpError(
            f"{worker} needs {BUILT_IN} {ours[BUILT_IN]}, as on this machine, but {found}. "
            "Install the same version on every worker."
        )
    others = [
        f"{name} {theirs[name]} (here {ours[name]})"
        for name in theirs
        if theirs[name] != ours[name]
    ]
    if others:
        warn(f"A Dask worker has {', '.join(others)}, so the seed may not repeat these draws.")
