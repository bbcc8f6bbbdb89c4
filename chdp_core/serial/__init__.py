"""Rows in the order of time, and states that last."""

from chdp_core.serial.order import GAP, Links, previous_rows, warn_of_disorder
from chdp_core.serial.paths import Paths
from chdp_core.serial.sticky import Sticky, links_of, log_odds

__all__ = [
    "GAP",
    "Links",
    "Paths",
    "Sticky",
    "links_of",
    "log_odds",
    "previous_rows",
    "warn_of_disorder",
]
