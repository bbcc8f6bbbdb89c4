"""Workers that are processes on this machine.

``multiprocessing`` would run the user's script again in each worker, and its pools neither outlive
a lost worker nor end with a killed parent. These are fresh interpreters that talk over pipes.
"""

import os
import pickle
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from queue import SimpleQueue
from typing import IO, Any

from chdp_core.errors import ChdpError, warn
from chdp_core.machine import shared_memory_limit
from chdp_core.numerics import allowed_threads
from chdp_core.registry import installed, is_built_in
from chdp_core.runs import processes, tasks
from chdp_core.runs.processes import count_cores

_ATTEMPTS = 3


class _Worker:
    """One process, started when it is first needed and again whenever it is lost."""

    def __init__(self, threads: int) -> None:
        self._threads = min(threads, allowed_threads())
        self._process: Any = processes.take_spare(self._threads)
        self._holds: tasks.Assignment | None = None
        self._guard = threading.Lock()
        self._dismissed = False

    def perform(self, assignment: tasks.Assignment, task: bytes) -> bytes:
        for _ in range(_ATTEMPTS):
            process = self._running()
            news, self._holds = (None if self._holds is assignment else assignment), assignment
            try:
                pickle.dump((news, task, self._threads), process.stdin)
                process.stdin.flush()
                return pickle.load(process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                self.stop()
        raise ChildProcessError(f"The last ended with status {process.returncode}.")

    def _running(self) -> Any:
        with self._guard:
            if self._dismissed:
                raise RuntimeError("The workers have been closed.")
            if self._process is None:
                self._process = processes.launch(self._threads)
            return self._process

    def dismiss(self) -> None:
        """Interrupt the task in hand, from another thread, and take no more."""
        with self._guard:
            self._dismissed = True
            if self._process is not None:
                self._process.kill()

    def stop(self) -> None:
        with self._guard:
            process, self._process, self._holds = self._process, None, None
        if process is not None:
            processes.end(process)


class LocalProcesses(tasks.Workers):
    """``count`` processes, each with ``threads`` for compiled loops."""

    def __init__(self, count: int, threads: int) -> None:
        super().__init__(count * threads)
        self._workers = [_Worker(threads) for _ in range(count)]
        self._idle = deque(self._workers)
        self._dispatch_threads = ThreadPoolExecutor(count)

    def stream(
        self,
        function: Callable[[Any, tasks.Task], tasks.Result],
        shared: Any,
        queue: deque[tasks.Task],
    ) -> Iterator[tuple[tasks.Task, tasks.Result]]:
        def submit(task: bytes) -> Future[bytes]:
            return self._dispatch_threads.submit(self._perform, assignment, task)

        try:
            assignment = tasks.Assignment(function, shared)
            yield from tasks.gather(submit, queue, len(self._workers) + 1, ChildProcessError)
        except tasks.TransferError as error:
            warn(f"{error} The work runs in one process instead.")
            yield from super().stream(function, shared, queue)

    def _perform(self, assignment: tasks.Assignment, task: bytes) -> bytes:
        worker = self._idle.popleft()
        try:
            return worker.perform(assignment, task)
        finally:
            self._idle.append(worker)

    def close(self) -> None:
        for worker in self._workers:
            worker.dismiss()
        self._dispatch_threads.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.stop()


def serve(replies: IO[bytes]) -> None:
    """A worker's life. It ends, even in the middle of a task, when the parent's pipe closes."""
    requests: SimpleQueue[Any] = SimpleQueue()

    def listen(pipe: IO[bytes]) -> None:
        try:
            while True:
                requests.put(pickle.load(pipe))
        finally:
            os._exit(0)

    threading.Thread(target=listen, args=[os.fdopen(os.dup(0), "rb")], daemon=True).start()
    installed()  # A spare has time to load the plugins before its first task.
    assignment: Any = None
    with suppress(BrokenPipeError):
        while True:
            news, task, threads = requests.get()
            assignment = news or assignment
            pickle.dump(assignment.perform(task, threads), replies)
            replies.flush()


# Unless the user sets ``jobs``, a task that needs more memory than this runs alone.
_LARGE_TASK_BYTES = 8e8
_TURN = threading.RLock()


@contextmanager
def taking_turn(jobs: int | None) -> Iterator[None]:
    """Hold a lock that allows one run at a time in this process, on ``jobs`` threads.

    BLAS threads, warning filters and plot styles belong to the whole process, and a run's draws,
    warnings and report depend on them. So runs that are started in several threads take turns.
    """
    with _TURN, tasks.limit_threads(count_cores(jobs)):
        yield


@contextmanager
def open_workers(
    count: int, jobs: int | None = None, scheduler: Any = None, task_bytes: float = 0
) -> Iterator[tasks.Workers]:
    """Workers for ``count`` independent tasks, each needing about ``task_bytes`` of memory.

    Args:
        jobs: the local cores to use. Those left over go to the tasks' compiled loops.
        scheduler: a Dask scheduler's address or a ``Client``, to use in place of local cores.
    """
    cores = count_cores(jobs)
    size = min(cores, count)
    if jobs is None and task_bytes > _LARGE_TASK_BYTES:
        size = 1
    while size > 1 and (size + 1) * task_bytes > shared_memory_limit().size:
        size -= 1
    if scheduler is not None:
        workers = _scheduled(scheduler)
    elif size > 1:
        workers = LocalProcesses(size, threads=cores // size)
    else:
        workers = tasks.Workers(threads=cores)
    processes.end_spares()
    with closing(workers):
        yield workers


def _scheduled(scheduler: Any) -> tasks.Workers:
    """Other packages' executors are asked before the built-in one."""
    offers = installed().implementations("chdp_executors")
    for _, function in sorted(offers, key=lambda offer: is_built_in(offer[0])):
        if (workers := function(scheduler)) is not None:
            return workers
    raise ChdpError(f"No installed executor takes the scheduler {scheduler}.{installed().notes()}")
