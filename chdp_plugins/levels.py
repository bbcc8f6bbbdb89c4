"""Categories: their names in a recipe, and their codes in a column."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from chdp_core import Array, ChdpError


def _text(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return str(int(value) if whole else value)


def as_levels(values: Any) -> tuple[str, ...] | None:
    """An attrs converter: the distinct names, in their order."""
    if isinstance(values, str):
        raise ValueError(f"levels is a list of names; got {values!r}")
    return None if values is None else tuple(dict.fromkeys(map(_text, values)))


def as_names(names: Any) -> tuple[str, ...] | None:
    """An attrs converter: columns' names, as a list or with commas between them."""
    return as_levels(
        [each.strip() for each in names.split(",")] if isinstance(names, str) else names
    )


def distinct(column: Array) -> list[Any]:
    """A column's values, in order. Text goes through a set, which is faster than sorting it."""
    return sorted(set(column)) if column.dtype.kind == "O" else list(np.unique(column))


def places_in(column: Array, levels: Sequence[str]) -> Array:
    """Each value's place in ``levels``; ``len(levels)`` for one that is not among them."""
    known = {level: place for place, level in enumerate(levels)}

    def place_of(value: Any) -> int:
        return len(levels) if value is None else known.get(_text(value), len(levels))

    if column.dtype.kind == "O":
        places = {value: place_of(value) for value in set(column)}
        return np.fromiter(map(places.__getitem__, column), np.int64, len(column))
    values = np.unique(column)
    return np.fromiter(map(place_of, values), np.int64)[np.searchsorted(values, column)]


def level_codes(column: Array, levels: Sequence[str], name: str) -> Array:
    """``places_in``, for a column in which every value must be known."""
    places = places_in(column, levels)
    unknown = column[places == len(levels)]
    if len(unknown):
        raise ChdpError(
            f"The column {name!r} has the category {_text(unknown[0])!r}, which the model does not "
            f"know; it has {', '.join(map(repr, levels[:12]))}{', …' * (len(levels) > 12)}. To "
            "allow for it, fit again with it listed in the recipe's levels."
        )
    return places
