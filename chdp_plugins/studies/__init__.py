"""Studies: variants of a model, each fitted to the same data sets and seeds, and compared."""

from chdp_plugins.studies.running import Study, compare

__all__ = ["Study", "compare"]
