"""Studies: variants of a model, each fitted to the same data sets and seeds, and compared."""

from chdp_plugins.studies.prior import PriorDraws, draw_prior
from chdp_plugins.studies.running import Study, compare

__all__ = ["PriorDraws", "Study", "compare", "draw_prior"]
