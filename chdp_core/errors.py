"""The one error and the one warning that users are meant to see."""

import difflib
import warnings
from collections.abc import Iterable


class ChdpError(ValueError):
    """A mistake that the user can mend. The message names the cause and the place."""


class ChdpWarning(UserWarning):
    """Something the user should know. A run collects these in ``summary.json``."""


def warn(message: str) -> None:
    warnings.warn(message, ChdpWarning, stacklevel=2)


def suggestion(word: str, known: Iterable[str]) -> str:
    """The sentence that follows "unknown ``word``.": the nearest name, or else the choices."""
    names = list(known)
    nearest = difflib.get_close_matches(word, names, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(names[:20]) or '(none)'}{', …' if len(names) > 20 else ''}."
