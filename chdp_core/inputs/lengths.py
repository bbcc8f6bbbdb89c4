"""The sampler's defaults for large inputs.

With many rows the posterior is narrow and a sweep is dear. So chains find their clusters on a
growing subsample, and then need only a short warm-up and few draws on all the rows.
"""

from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

from chdp_core.inputs.recipe.options import SamplerOptions
from chdp_core.model import Model

GROWING = "growing"
MANY_ROWS = 20_000
# For each length: the rows × sweeps that it may take, and the least that it can be.
_BUDGETS = {"warmup": (8e6, 40), "draws": (2e7, 100), "refit_draws": (5e6, 60), "thin": (2e5, 1)}
# So many non-zero counts cost what a row of a table does.
_COUNTS_PER_ROW = 50
# Whoever sets one of these means the chains to start as they would on few rows.
_OWN_START = ("start", "initial_clusters", "initial_labels", "sweep", "drop", "replace", "fixed")


def for_size(sampler: SamplerOptions, given: Collection[str], model: Model) -> SamplerOptions:
    """With the defaults, but not the ``given`` keys, suited to the model's rows."""
    y = model.data.y
    if len(model.data) <= MANY_ROWS or model.allocation or any(key in given for key in _OWN_START):
        return sampler
    cost = max(len(model.data), 0 if isinstance(y, np.ndarray) else y.nnz / _COUNTS_PER_ROW)
    lengths: dict[str, Any] = {
        key: min(getattr(sampler, key), max(int(budget / cost), least))
        for key, (budget, least) in _BUDGETS.items()
        if key not in given
    }
    return attrs.evolve(sampler, start=GROWING, **lengths)
