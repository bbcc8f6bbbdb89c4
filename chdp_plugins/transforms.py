"""``data.transform``: a function of the responses, for the fitted rows and for new ones."""

import re
from collections.abc import Callable

import attrs
import numpy as np

from chdp_core import Array, ChdpError, Data

# Each function, and the bound that its values must lie above.
_FUNCTIONS = {"log": (np.log, 0.0), "log1p": (np.log1p, -1.0), "asinh": (np.arcsinh, -np.inf)}


def parse_transform(text: str) -> tuple[str, float]:
    """Its name, and the cofactor that the values are divided by first."""
    match = re.fullmatch(r"(log|log1p)|(asinh):(\d+\.?\d*)", text.strip())
    if not match or float(match[3] or 1) <= 0:
        raise ChdpError(
            f"--transform (data.transform) is log, log1p or asinh:COFACTOR, but got {text!r}. A "
            "usual cofactor is 5 for mass cytometry and 150 for flow."
        )
    return match[1] or match[2], float(match[3] or 1)


def on_scale(values: Array, text: str | None) -> Array:
    """The transform of some values; −∞ for those that have none."""
    if text is None:
        return values
    name, cofactor = parse_transform(text)
    function, bound = _FUNCTIONS[name]
    return function(values / cofactor, out=np.full(values.shape, -np.inf), where=~(values <= bound))


def transformed(data: Data, text: str | None, place: Callable[[int, str], str]) -> Data:
    """Categories are left as they are."""
    if text is None:
        return data
    name, y = parse_transform(text)[0], data.y.copy()
    for g in data.numeric:
        for row in np.flatnonzero(y[:, g] <= _FUNCTIONS[name][1])[:1]:
            raise ChdpError(
                f"The response {data.responses[g]!r} has {y[row, g]:g} in "
                f"{place(row, data.responses[g])}, which has no {name}. Use --transform asinh:1, "
                "or list the value in data.missing. If it stands for a value under a detection "
                "limit, replace it by that limit."
            )
        y[:, g] = on_scale(y[:, g], text)
    return attrs.evolve(data, y=y)
