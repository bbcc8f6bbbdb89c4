"""Spreading compiled loops over the threads that a run allows."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from chdp_core import Data
from chdp_core.numerics import allowed_threads
from chdp_plugins.likelihoods.counts.loops.index import count_index

T = TypeVar("T")
R = TypeVar("R")


def is_large(data: Data) -> bool:
    """Whether passes over the counts, not calls from Python, take most of the time."""
    return data.y.nnz >= 200_000


def run_each(data: Data, task: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """``task`` on every item. Tasks draw no random numbers, so threads change no result."""
    threads = allowed_threads() if is_large(data) else 1
    if threads == 1:
        return [task(item) for item in items]
    count_index(data)  # Once, not in every thread.
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(task, items))
