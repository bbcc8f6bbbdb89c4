"""How many threads a compiled loop may use.

numba has such a count, but asking for it starts numba's thread pool. That fixes the start method of
``multiprocessing``, and under OpenMP it kills a forked child that runs a parallel loop. So the
count is kept here, and numba is told of it only if some parallel loop has started the pool already.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numba

_allowed: ContextVar[int | None] = ContextVar("threads", default=None)


def allowed_threads() -> int:
    """The number of threads that a plugin may spread its work over, which follows ``jobs``."""
    most: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return min(_allowed.get() or most, most)


@contextmanager
def allowing_threads(count: int) -> Iterator[None]:
    token = _allowed.set(count)
    before = numba.get_num_threads() if _pool_has_started() else None
    try:
        if before:
            numba.set_num_threads(allowed_threads())
        yield
    finally:
        _allowed.reset(token)
        if before:
            numba.set_num_threads(before)


def _pool_has_started() -> bool:
    try:
        numba.threading_layer()
    except ValueError:
        return False
    return True
