"""Checks on the options of the built-in plugins."""

from typing import Any

import attrs
import numpy as np

from chdp_core import Array, ChdpError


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
