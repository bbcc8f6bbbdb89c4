"""The batches' shifts, as a table."""

import numpy as np
import pandas as pd

from chdp_core import ChdpError, Fit, hookimpl
from chdp_plugins.analyses.intervals import hpd
from chdp_plugins.analyses.partitions.stacks import restacked
from chdp_plugins.likelihoods.batches.prior import EFFECT, batches_of

__all__ = ["batch_effects"]

# The most values of δ that are read, and the fewest draws that they must come to.
_VALUES, _FEWEST_DRAWS = 40_000_000, 100


def batch_effects(fit: Fit, probability: float = 0.95) -> pd.DataFrame:
    """Each batch's shift in each response, from the full posterior: batch_effects.csv.

    For counts a shift is log γ. With a treatment as the batch, it is the effect that all clusters
    share.

    Args:
        fit: the fitted model.
        probability: the share of the posterior that an interval holds.

    Returns:
        batch, response; mean, lower and upper, from the average batch; versus_first,
        versus_first_lower and versus_first_upper, from the first batch. With several
        columns, a batch is named like donor=d1, and is set against those of its own column.
    """
    if (batches := batches_of(fit.model)) is None:
        raise ChdpError("This fit has no batches. Fit again with --batch (data.batch).")
    stored = fit.trace["posterior"].dataset[EFFECT]
    room = max(_VALUES // stored[0, 0].size, _FEWEST_DRAWS)
    step = 1 + (stored.sizes["chain"] * stored.sizes["draw"] - 1) // room
    draws = restacked(fit, stored[:, ::step].compute()).values.reshape(-1, *stored.shape[2:])
    columns = batches.by_column(draws, axis=1)
    index = [[name for own in batches.names for name in own], fit.data.responses]
    table = pd.MultiIndex.from_product(index, names=["batch", "response"]).to_frame(index=False)
    for names, origin in (
        (["mean", "lower", "upper"], lambda own: own.mean(axis=1, keepdims=True)),
        (["versus_first", "versus_first_lower", "versus_first_upper"], lambda own: own[:, :1]),
    ):
        shifts = np.hstack([own - origin(own) for own in columns]).reshape(len(draws), -1)
        table[names] = np.column_stack([shifts.mean(axis=0), *hpd(shifts, probability)])
    return table


@hookimpl
def chdp_tables(fit: Fit) -> dict[str, pd.DataFrame] | None:
    return {"batch_effects.csv": batch_effects(fit)} if batches_of(fit.model) else None
