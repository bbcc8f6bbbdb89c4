"""The analysis "stacking": how much each chain counts, when the chains keep to different modes.

The share of the chains that warm-up left in a mode says nothing of that mode's probability. So
their weights w are those under which they best predict rows that are left out (Yao, Vehtari and
Gelman 2022). With c for ``prior_rows``, w maximises

    Σ_i log Σ_k w_k p_k(y_i | the other rows)  +  c Σ_k log w_k.

Each p_k is the harmonic mean of row i's density over some draws of chain k. Under an allocation,
that density is given the rows before it.
"""

from typing import Any

import attrs
import numpy as np
import xarray as xr

from chdp_core import Array, Fit
from chdp_core.data import typical_rows
from chdp_core.draws import spread
from chdp_core.model import log_sum_exp
from chdp_core.recipe import structure
from chdp_core.recipe.job import Job
from chdp_plugins.analyses.diagnostics.verdicts import keeps_to_modes
from chdp_plugins.analyses.partitions.stacks import STORED
from chdp_plugins.analyses.prediction.mixture import Predictor

# The draws of each chain, and the most rows, that are scored.
_DRAWS, _ROWS = 16, 2000
_ITERATIONS = 500


@attrs.frozen(kw_only=True)
class StackingOptions:
    """The keys of ``[analysis.stacking]``.

    Attributes:
        prior_rows: each chain counts as if it alone predicted so many further rows. With ``inf``,
            all count alike.
    """

    prior_rows: float = attrs.field(default=1.0, validator=attrs.validators.gt(0))


def stacking_options(job: Job) -> StackingOptions:
    table = job.recipe.analysis.get("stacking", {})
    return structure.build(StackingOptions, table, "analysis.stacking")


def best_weights(log_density: Array, prior_rows: float) -> Array:
    """(chain,) w from (chain, row) log p_k, by expectation–maximisation. The aim is concave."""
    density = np.exp(log_density - log_density.max(axis=0))
    weights = np.full(len(density), 1 / len(density))
    for _ in range(_ITERATIONS):
        rows = weights * (density @ (1 / (weights @ density)))
        weights = rows + prior_rows if prior_rows < 1 else rows / prior_rows + 1
        weights /= weights.sum()
    return weights


def _left_out_density(fit: Fit) -> Array:
    """(chain, row) log p_k, but for a constant."""
    model, draws = fit.model, fit.draws(limit=_DRAWS * len(fit.draws().chains))
    fair = np.flatnonzero(typical_rows(model.data))
    places = None if model.allocation else fair[spread(len(fair), _ROWS)]
    mixtures = Predictor.for_fitted(model, fit.job.seed, places).mixtures(draws)
    logs = np.reshape([mixture.log_density() for mixture in mixtures], (*draws.shape, -1))
    return -log_sum_exp(-logs[..., np.isfinite(logs).all(axis=(0, 1))].mT)


def weights_to_store(fit: Fit) -> xr.Dataset:
    """For the trace's group "refit". It is empty unless the chains keep to modes of their own."""
    if fit.clustering.by_refit or not keeps_to_modes(fit):
        return xr.Dataset()
    weights = best_weights(_left_out_density(fit), stacking_options(fit.job).prior_rows)
    return xr.Dataset({STORED: ("stacked_chain", weights)})


def stacking_summary(weights: xr.DataArray | None) -> dict[str, Any]:
    return {} if weights is None else {"chain_weights": weights.values}
