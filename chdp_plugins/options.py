"""Checks on the options of the built-in plugins."""

from typing import Any

import attrs
import numpy as np

from chdp_core import ChdpError


def positive(_: Any, field: Any, value: Any) -> None:
    """An attrs validator for None, or a finite number above zero, or a sequence of them."""
    if value is not None and not np.all(np.isfinite(value) & (np.asarray(value) > 0)):
        raise ChdpError(f"{field.name} must be above zero; got {value!r}.")


def filled(given: Any, defaults: Any) -> Any:
    """An attrs instance with each field that is None taken from ``defaults``."""
    missing = [name for name, value in attrs.asdict(given).items() if value is None]
    return attrs.evolve(given, **{name: getattr(defaults, name) for name in missing})
