"""Lengths of time, as Excel, Python and pandas write them."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from chdp_core.data import Array
from chdp_plugins.readers.tables.numbers import matches

_DURATION = r"^-?(\d+ days?,? \+?)?\d+:[0-5]\d(:[0-5]\d(\.\d+)?)?$"
TWO_PARTS = r"^(-?\d+:\d\d)$"  # Hours and minutes, or minutes and seconds.


def readable(text: Any) -> Array:
    return matches(text, _DURATION)


def in_days(text: Any) -> Array:
    """float64, with NaN for what is no duration."""
    full = pc.replace_substring_regex(text, TWO_PARTS, r"\1:00")
    full = pc.replace_substring_regex(full, r", (\d)", r" +\1")  # Only the days bear the sign.
    values = np.where(readable(text), full.to_numpy(zero_copy_only=False), None)
    return np.array(pd.to_timedelta(values, errors="coerce") / pd.Timedelta(days=1))
