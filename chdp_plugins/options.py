"""Reading a plugin's recipe keys: numbers, shapes, names and the levels of a category."""

from collections.abc import Collection, Sequence
from typing import Any

import attrs
import numpy as np

from chdp_core import Array, ChdpError, Data, suggestion


def positive(_: Any, field: Any, value: Any) -> None:
    """An attrs validator for None, or a finite number above zero, or a sequence of them."""
    if value is not None and not np.all(np.isfinite(value) & (np.asarray(value) > 0)):
        raise ChdpError(f"{field.name} must be above zero; got {value!r}.")


def numbers(value: Any) -> Any:
    """An attrs converter: None, a number, or nested tuples of finite numbers."""
    if value is None:
        return None
    array = np.asarray(value, dtype=float)
    if not np.isfinite(array).all():
        raise ValueError(f"expected finite numbers; got {value!r}")
    return tuple(numbers(each) for each in array) if array.ndim else float(array)


def sized(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), shape).copy()
    except ValueError:
        size = " × ".join(map(str, shape))
        raise ChdpError(f"likelihood.{name} must be one number or have size {size}.") from None


def with_defaults(given: Any, **defaults: Any) -> Any:
    """An attrs instance in which each of these fields that was None has its default."""
    missing = {name: value for name, value in defaults.items() if getattr(given, name) is None}
    return attrs.evolve(given, **missing)


def filled(given: Any, defaults: Any) -> Any:
    """``with_defaults``, from another instance of the same class."""
    return with_defaults(given, **attrs.asdict(defaults))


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


def group_names(data: Data, missing: str | None = None) -> Array:
    """(n,) each row's group by its name."""
    return np.array([*data.groups, missing], dtype=object)[data.group]


def places_in(column: Array, levels: Sequence[str]) -> Array:
    """Each value's place in ``levels``; ``len(levels)`` for one that is not among them."""
    known = {level: place for place, level in enumerate(levels)}

    def level_of(value: Any) -> int:
        return len(levels) if value is None else known.get(_text(value), len(levels))

    if column.dtype.kind == "O":
        places = {value: level_of(value) for value in set(column)}
        return np.fromiter(map(places.__getitem__, column), np.int64, len(column))
    values = np.unique(column)
    return np.fromiter(map(level_of, values), np.int64)[np.searchsorted(values, column)]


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


def place_of(kind: str, name: Any, known: Collection[str]) -> int:
    """Where a group, response or column that the user names is among a fit's ``known`` ones."""
    if str(name) not in known:
        raise ChdpError(f"{name!r} is not a {kind} of this fit. {suggestion(str(name), known)}")
    return list(known).index(str(name))
