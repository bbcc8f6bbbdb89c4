"""The recipe's table ``[analysis.markers]``."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import attrs
import numpy as np

from chdp_core import ChdpError, suggestion


@attrs.frozen
class MarkerOptions:
    """The keys of ``[analysis.markers]``. The first five are thresholds on natural-log changes."""

    global_mean: float = 2.5
    global_dispersion: float = 2.5
    local_mean: float = 1.2
    local_dispersion: float = 1.2
    ranked_mean: float = 0.4
    fdr: float = 0.05
    fdr_formula: str = "called"


def marker_options(analysis: Mapping[str, Any], **overrides: Any) -> MarkerOptions:
    """The recipe's options, checked."""
    table = analysis.get("markers", {})
    if not isinstance(table, Mapping):
        raise ChdpError(f"analysis.markers must be a table of keys, but is {table!r}.")
    given, known = {**table, **overrides}, list(attrs.fields_dict(MarkerOptions))
    for key, value in given.items():
        if key not in known:
            raise ChdpError(f"Unknown key 'analysis.markers.{key}'. {suggestion(key, known)}")
        if key == "fdr_formula":
            valid, wanted = value in ("called", "paper"), "'called' or 'paper'"
        else:
            top, wanted = (1, "between 0 and 1") if key == "fdr" else (np.inf, "a number above 0")
            valid = isinstance(value, Real) and 0 < float(value) < top
        if not valid:
            raise ChdpError(f"analysis.markers.{key} must be {wanted}, but is {value!r}.")
    return MarkerOptions(**given)
