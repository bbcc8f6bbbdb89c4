"""Tasks and their workers: sending work to a process, doing it, and bringing back what happened."""

import pickle
import threading
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import cloudpickle
import scipy.linalg  # noqa: F401  (threadpoolctl limits only the libraries already loaded)
from threadpoolctl import threadpool_limits

from chdp_core.errors import ChdpError, ChdpWarning, interruptible, warn
from chdp_core.numerics.threads import allowing_threads
from chdp_core.registry import BY_HAND, installed

# Thread limits and warning filters belong to the whole process, so it runs one task at a time.
_ONE_TASK = threading.Lock()


class TransferError(ChdpError):
    """The work cannot be copied to another process."""


@contextmanager
def limit_threads(threads: int) -> Iterator[None]:
    """Give compiled loops ``threads``, and BLAS one: its last bits vary with its thread count."""
    with allowing_threads(threads), threadpool_limits(1, user_api="blas"):
        yield


def pack(value: Any) -> bytes:
    """Classes from a notebook or a script travel by value, so no worker runs the user's script."""
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise TransferError(f"The model cannot be sent to a worker: {error}.") from error


class Assignment:
    """A function with its shared argument and the plugins that were registered by hand."""

    def __init__(self, function: Callable[[Any, Any], Any], shared: Any) -> None:
        by_hand = [each.cls for each in installed().entries if each.provider == BY_HAND]
        self._packed = pack((function, shared, by_hand))
        self._opened: tuple[Callable[[Any, Any], Any], Any] | None = None

    def _open(self) -> tuple[Callable[[Any, Any], Any], Any]:
        if self._opened is None:
            try:
                function, shared, by_hand = pickle.loads(self._packed)
            except Exception as error:
                raise TransferError(
                    f"A worker cannot load the model ({type(error).__name__}: {error}). It needs "
                    "the same chdp and plugins installed as this machine."
                ) from error
            for cls in by_hand:
                installed().add(cls)
            self._opened, self._packed = (function, shared), b""
        return self._opened

    def perform(self, task: bytes, threads: int) -> bytes:
        """Run one packed task in the worker; the answer is for ``unpack_outcome``."""
        result, failure = None, None
        with _ONE_TASK, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("default", ChdpWarning)
            try:
                function, shared = self._open()
                with limit_threads(threads):
                    result = function(shared, pickle.loads(task))
            except Exception as error:
                failure = _portable(error)
        return pack((result, failure, [(str(each.message), each.category) for each in caught]))


def _portable(error: Exception) -> Exception:
    """A copy that survives the journey and, unless it is a user's mistake, tells where it arose."""
    try:
        copy = pickle.loads(pack(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if not isinstance(error, ChdpError):
        copy.add_note("In the worker:\n" + "".join(traceback.format_exception(error)))
    return copy


def unpack_outcome(outcome: bytes) -> Any:
    """A task's result, after raising its warnings and its exception here."""
    result, failure, caught = pickle.loads(outcome)
    for message, category in caught:
        if category is ChdpWarning:
            warn(message)
        else:
            warnings.warn_explicit(message, category, "worker", 0, registry=_shown)
    if failure is not None:
        raise failure
    return result


_shown: dict[Any, Any] = {}


Task = TypeVar("Task")
Result = TypeVar("Result")


class WorkerLost(ChdpError):
    """Every worker that tried ``task`` died. The unfinished tasks are back in the queue."""

    task: Any = None


class Workers:
    """Runs tasks one after another in this process, with ``threads`` for compiled loops."""

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def stream(
        self, function: Callable[[Any, Task], Result], shared: Any, queue: deque[Task]
    ) -> Iterator[tuple[Task, Result]]:
        """Empty ``queue``, yielding ``(task, function(shared, task))`` as each task ends.

        The caller may add to the queue between results. ``shared`` goes to each worker once. A
        task whose worker is lost runs again, so ``function`` should depend on its arguments alone.
        Its warnings and its exception are raised here.
        """
        while queue:
            task = queue.popleft()
            with interruptible(), limit_threads(self.threads):
                result = function(shared, task)
            yield task, result

    def close(self) -> None:
        """Stop whatever is still running."""


def gather(
    submit: Callable[[bytes], Future[Any]],
    queue: deque[Task],
    window: float,
    death: type[Exception],
    unwrap: Callable[[Any], bytes] = bytes,
) -> Iterator[tuple[Task, Any]]:
    """``Workers.stream`` over other processes, with at most ``window`` tasks handed out.

    A future raises ``death`` once too many workers have died of its task. ``unwrap`` turns its
    result into the outcome that ``Assignment.perform`` gave.
    """
    running: dict[Future[Any], Task] = {}
    try:
        while queue or running:
            while queue and len(running) < window:
                future = submit(pack(queue[0]))
                running[future] = queue.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                try:
                    outcome = future.result()
                except death as error:
                    lost = WorkerLost(
                        "Workers died again and again on one task. If memory ran out, run fewer "
                        f"at once (--jobs). {error}"
                    )
                    lost.task = running.pop(future)
                    raise lost from error
                result = unpack_outcome(unwrap(outcome))
                yield running.pop(future), result
    finally:
        for future, task in running.items():
            future.cancel()
            queue.append(task)
