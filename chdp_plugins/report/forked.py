"""Doing a piece of work in a forked copy of this process, while this one goes on.

It suits work that only computes, on objects that are dear or impossible to pickle. The work must
touch no file, lock or thread pool of the parent's. If the copy fails, the parent does the work.
"""

import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

from chdp_core.numerics import allowed_threads

Work = Callable[[], bytes]
# One process prepares all the work, and cannot keep more copies than this busy.
_MOST_COPIES = 3
# A copy shares its parent's memory, but a batch system that sums processes counts it twice.
_MOST_KILOBYTES = 500_000


class _Copy:
    def __init__(self, work: Work, file: IO[bytes]) -> None:
        self._work = work
        self._file = file
        self._status: int | None = None
        with warnings.catch_warnings():
            # Python counts the idle threads of BLAS and Arrow, which the work does not use.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._id = os.fork()
        if self._id == 0:
            try:
                self._file.write(work())
                self._file.flush()
                os._exit(0)
            finally:
                os._exit(1)

    def is_running(self, *, wait: bool = False) -> bool:
        if self._status is None:
            try:
                ended, status = os.waitpid(self._id, 0 if wait else os.WNOHANG)
            except ChildProcessError:  # The program reaps its children by itself.
                ended, status = self._id, 1
            self._status = status if ended else None
        return self._status is None

    def stop(self) -> None:
        if self.is_running():
            os.kill(self._id, signal.SIGKILL)
            self.is_running(wait=True)

    def __call__(self) -> bytes:
        self.is_running(wait=True)
        if self._status:
            return self._work()
        self._file.seek(0)
        return self._file.read()


def _may_fork() -> bool:
    """Only a small process on Linux does, and only if no other thread could hold a lock."""
    if sys.platform != "linux" or threading.active_count() > 1:
        return False
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < _MOST_KILOBYTES


@contextmanager
def spare_cores() -> Iterator[Callable[[Work], Work]]:
    """Yields ``start(work)``, which returns a function that gives the work's result.

    The work is done at once, in this process, if no core is free or forking is not safe.
    """
    most = min(allowed_threads() - 1, _MOST_COPIES) if _may_fork() else 0
    copies: list[_Copy] = []

    def start(work: Work) -> Work:
        if sum(copy.is_running() for copy in copies) < most:
            with suppress(OSError):  # Memory or the temporary folder may be short.
                file = cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                copies.append(_Copy(work, file))
                cleanup.callback(copies[-1].stop)
                return copies[-1]
        result = work()
        return lambda: result

    with ExitStack() as cleanup:
        yield start
