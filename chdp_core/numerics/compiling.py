"""Compiling loops with a cache that notices every change to what they are built from.

numba renews a cached loop only when the loop's own file changes, although the machine code also
holds the loops and constants that the file imports. So a digest of those goes into the name under
which the loop is cached.
"""

import hashlib
import re
import sys
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.typing.templates import builtin_registry

# numba compiles its own versions of these libraries' functions, whatever their files say.
_BUILT_INTO_NUMBA = {"numba", "numpy", "scipy", *sys.stdlib_module_names}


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
    words = _words(sys.modules.get(namespace.get("__name__", "")))
    for value in _within_reach(list(namespace.values()), words, set()):
        if _is_constant(value):
            yield value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
        elif (home := _home_of_loop(value)) and home.__name__ not in seen:
            seen.add(home.__name__)
            yield _text(home)
            yield from _ingredients(vars(home), seen)


def _within_reach(values: list[Any], words: frozenset[str], opened: set[str]) -> Iterator[Any]:
    """The values, with each module replaced by those of its members that the ``words`` name."""
    for value in values:
        if not isinstance(value, ModuleType):
            yield value
        elif _is_foreign(value.__name__) and value.__name__ not in opened:
            opened.add(value.__name__)
            members = [vars(value)[name] for name in sorted(words.intersection(vars(value)))]
            yield from _within_reach(members, words, opened)


def _is_foreign(module: str) -> bool:
    return module.partition(".")[0] not in _BUILT_INTO_NUMBA


def _is_constant(value: Any) -> bool:
    """Whether numba would freeze it into the machine code."""
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject
    return isinstance(value, int | float | complex | np.number)


def _home_of_loop(value: Any) -> ModuleType | None:
    """The module of a function that compiled code can call; None for any other value."""
    if isinstance(value, FunctionType):  # ``register_jitable`` leaves a function as it was.
        is_loop = any(value is known for known, _ in builtin_registry.globals)
    else:
        is_loop = callable(value) and type(value).__module__.startswith("numba.")
    name = getattr(value, "__module__", "") if is_loop else ""
    return sys.modules.get(name) if _is_foreign(name) else None


@cache
def _text(module: ModuleType | None) -> bytes:
    path = Path(getattr(module, "__file__", None) or "")
    return path.read_bytes() if path.is_file() else b""


@cache
def _words(module: ModuleType | None) -> frozenset[str]:
    """Every name that follows a dot in a module's file."""
    return frozenset(re.findall(r"\.\s*(\w+)", _text(module).decode(errors="replace")))
