"""Responses whose values repeat because they were rounded."""

import numpy as np

from chdp_core.data import Array


def rounding_step(column: Array) -> float:
    """The grid that a response seems rounded to; 0 unless most of its values are tied."""
    values = np.unique(column)
    if len(column) < 20 or not 3 <= len(values) <= len(column) / 2:
        return 0.0
    return float(np.quantile(np.diff(values), 0.5, method="lower"))
