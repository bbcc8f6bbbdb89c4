"""The rows that an autoregression loses to gaps."""

import numpy as np

from chdp_core import Array, Data
from chdp_core.numerics import warn
from chdp_core.serial import GAP, Links


def warn_of_gaps(data: Data, previous: Array, time: str | None) -> None:
    """Count the rows that are lost because they follow a gap. A group's first is always lost."""
    order = Links.of(data, time).order
    later = order[1:][np.diff(data.group[order]) == 0]
    lost = later[previous[later] < 0]
    if not len(lost):
        return
    gap, remedy = "an incomplete row", "Fill in the missing values to keep them."
    if time is not None:
        gap = f"a step in {time!r} of more than {GAP} times the group's median one"
        remedy = "To count every step as one, sort the rows and leave likelihood.time unset."
    warn(
        f"{len(lost):,} of {len(data):,} complete rows follow a gap ({gap}), so they have no "
        f"previous value and get no cluster; the first is row {data.row[lost].min() + 1}. {remedy}"
    )
