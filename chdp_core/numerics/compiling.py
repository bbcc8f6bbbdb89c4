"""Compiling loops with a cache that notices every change to what they are built from.

numba renews a cached loop only when the loop's own file changes, although the machine code also
holds the loops and constants that the file imports. So a digest of those goes into the name under
which the loop is cached.
"""

import hashlib
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like ``numba.njit(cache=True, **options)``, safe across upgrades.

    It leaves out the wrapper for callers in C, which takes time to compile.
    """
    options.setdefault("no_cfunc_wrapper", True)

    def decorate(function: Callable[..., Any]) -> Any:
        digest = hashlib.sha256()
        for ingredient in _ingredients(function.__globals__, {function.__module__}):
            digest.update(ingredient)
        name = function.__qualname__
        function.__qualname__ = f"{name}_{digest.hexdigest()[:12]}"
        try:
            return numba.njit(cache=True, **options)(function)
        finally:
            function.__qualname__ = name

    return decorate


def _ingredients(namespace: dict[str, Any], seen: set[str]) -> Iterator[bytes]:
    """A module's constants, and the text and ingredients of each module of loops that it uses."""
    for value in list(namespace.values()):
        if _is_constant(value):
            yield value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
        elif (home := _home(value)) and home.__name__ not in seen:
            seen.add(home.__name__)
            if any(map(is_jitted, list(vars(home).values()))):
                yield _text(home)
                yield from _ingredients(vars(home), seen)
            elif home is value:  # A loop may take a constant from it as ``module.NAME``.
                yield _text(home)


def _is_constant(value: Any) -> bool:
    """Whether numba would freeze it into the machine code."""
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject
    return isinstance(value, int | float | complex | np.number)


def _home(value: Any) -> ModuleType | None:
    if isinstance(value, ModuleType):
        return value
    return sys.modules.get(getattr(value, "__module__", "")) if callable(value) else None


@cache
def _text(module: ModuleType) -> bytes:
    path = Path(getattr(module, "__file__", None) or "")
    return path.read_bytes() if path.is_file() else b""
