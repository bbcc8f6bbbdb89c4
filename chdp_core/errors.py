"""The one error and the one warning that users are meant to see, and Ctrl-C."""

import difflib
import itertools
import re
import signal
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

# What a terminal would obey: control codes but for the line feed, and overrides of the direction.
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_NEAR = 0.82  # Of difflib's ratio: "poled" is near "pooled", and "log_u" is not near "log_q".
_LIBRARIES = {"numba", "numpy", "scipy"}
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class ChdpError(ValueError):
    """A mistake that the user can mend. The message names the cause and the place."""

    def __str__(self) -> str:
        return printable(super().__str__())


class ChdpWarning(UserWarning):
    """Something the user should know. A run collects these in ``summary.json``."""


def printable(text: str) -> str:
    """The text with its control codes spelt out. Names come from files, and may hold any."""
    return _CONTROL.sub(lambda code: repr(code[0])[1:-1], text)


def warn(message: str) -> None:
    """Give a ``ChdpWarning``, which a run keeps for its summary and its report.

    Args:
        message: one or more whole sentences.
    """
    if listen := _listener.get():
        listen(printable(message))
    else:
        warnings.warn(printable(message), ChdpWarning, stacklevel=2)


@contextmanager
def diverted(listen: Callable[[str], None] = lambda message: None) -> Iterator[None]:
    """Give this thread's every ``ChdpWarning`` to ``listen``, and not to the user.

    ``warn`` goes straight to the listener, because other threads may swap Python's warning filters
    and hook at any time. The hook is for the plugins that call ``warnings.warn`` themselves.
    """
    show = warnings.showwarning

    def hook(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, ChdpWarning) and (current := _listener.get()):
            current(str(message))
        else:
            show(message, category, *place)

    with warnings.catch_warnings():
        warnings.simplefilter("always", ChdpWarning)
        warnings.showwarning = hook  # type: ignore[assignment]
        token = _listener.set(listen)
        try:
            yield
        finally:
            _listener.reset(token)


def first_few(names: Iterable[Any], most: int = 6) -> str:
    """The start of a list of names, on one line."""
    shown = [str(name).replace("\n", "\\n") for name in itertools.islice(names, most + 1)]
    return ", ".join(shown if len(shown) <= most else [*shown[:most], "…"])


def suggestion(word: str, known: Iterable[str]) -> str:
    """The sentence that follows "unknown ``word``.": the nearest name, or else the choices.

    Args:
        word: the name that was given.
        known: the names that exist.
    """
    names = list(known)
    nearest = difflib.get_close_matches(word, names, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {first_few(names, 20) or '(none)'}."


def near_miss(word: str, known: Iterable[str]) -> str | None:
    """The known name that ``word`` is, but for case, a slip or two, or the order of its letters."""
    names = list(known)
    shuffled = [name for name in names if sorted(name) == sorted(word.lower())]
    return next(iter(shuffled or difflib.get_close_matches(word.lower(), names, 1, _NEAR)), None)


def explain(error: Exception) -> str:
    """An error in a plugin's code, with the last line that is not a numerical library's."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [each for each in frames if _LIBRARIES.isdisjoint(Path(each.filename).parts)]
    frame = (own or frames)[-1]
    return f"{type(error).__name__}: {error} ({Path(frame.filename).name}, line {frame.lineno})"


@contextmanager
def noting(notes: list[str], changed: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Add each new ``ChdpWarning`` to ``notes``, whatever the filters. Raise them on leaving."""
    known = len(notes)

    def note(message: str) -> None:
        if message not in notes:
            notes.append(message)
            changed()

    with diverted(note):
        yield
    for message in notes[known:]:
        warn(message)


@contextmanager
def interruptible() -> Iterator[None]:
    """End in ``KeyboardInterrupt`` if one was raised inside.

    Compiled code turns it into a ``SystemError``, and callbacks and finalisers swallow it.
    """
    outer, pressed = signal.getsignal(signal.SIGINT), False
    if not callable(outer) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def handle(number: int, frame: Any) -> None:
        nonlocal pressed
        try:
            outer(number, frame)
        except KeyboardInterrupt:
            pressed = True
            raise

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    except Exception:
        if not pressed:
            raise
    finally:
        signal.signal(signal.SIGINT, outer)
    if pressed:
        raise KeyboardInterrupt


@contextmanager
def blaming(complaint: str) -> Iterator[None]:
    """Turn an exception in a plugin's code into an error that begins with the ``complaint``."""
    try:
        yield
    except (ChdpError, Warning, MemoryError):
        raise
    except Exception as error:
        raise ChdpError(f"{complaint}: {explain(error)}") from error
