"""Keeping a run's warnings for its summary, while the user still sees each of them once."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from chdp_core.errors import ChdpWarning, warn


@contextmanager
def noting(notes: list[str], changed: Callable[[], None] = lambda: None) -> Iterator[None]:
    """Add each new ``ChdpWarning`` to ``notes``, whatever the filters. Raise them on leaving."""
    known, show = len(notes), warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if not issubclass(category, ChdpWarning):
            show(message, category, *place)
        elif str(message) not in notes:
            notes.append(str(message))
            changed()

    with warnings.catch_warnings():
        warnings.simplefilter("always", ChdpWarning)
        warnings.showwarning = note  # type: ignore[assignment]
        yield
    for message in notes[known:]:
        warn(message)
