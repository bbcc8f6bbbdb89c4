"""``data.transform``: a function of the responses, for the fitted rows and for new ones."""

import re

import attrs
import numpy as np

from chdp_core import ChdpError, Data
from chdp_core.recipe.checks import Place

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


def transformed(data: Data, text: str | None, place: Place) -> Data:
    """Categories are left as they are."""
    if text is None:
        return data
    name, cofactor = parse_transform(text)
    (function, bound), y = _FUNCTIONS[name], data.y.copy()
    for g in data.numeric:
        for row in np.flatnonzero(y[:, g] <= bound)[:1]:
            raise ChdpError(
                f"The response {data.responses[g]!r} has {y[row, g]:g} in "
                f"{place(row, data.responses[g])}, which has no {name}. Use --transform asinh:1, "
                "or list the value in data.missing."
            )
        y[:, g] = function(y[:, g] / cofactor)
    return attrs.evolve(data, y=y)
