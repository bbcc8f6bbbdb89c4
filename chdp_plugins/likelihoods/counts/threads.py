"""Spreading compiled loops over the threads that numba is allowed."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numba

from chdp_core import Data

T = TypeVar("T")
R = TypeVar("R")

# With fewer non-zero counts, starting threads costs more than it saves.
_LEAST_ENTRIES = 200_000


def thread_count(data: Data) -> int:
    return numba.get_num_threads() if data.y.nnz >= _LEAST_ENTRIES else 1


def run_each(data: Data, task: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """``task`` on every item. Tasks draw no random numbers, so threads change no result."""
    threads = thread_count(data)
    if threads == 1:
        return [task(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, items))
