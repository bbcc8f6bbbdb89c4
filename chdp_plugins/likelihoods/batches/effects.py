"""The batches' shifts, as a table and in the report."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from chdp_core import ChdpError
from chdp_plugins.likelihoods.batches.prior import EFFECT, batches_of

if TYPE_CHECKING:
    from chdp_core import Fit

_SHOWN = 15
# The most values of δ that are read, and the fewest draws that they must come to.
_VALUES, _FEWEST_DRAWS = 40_000_000, 100


def batch_effects(fit: "Fit", probability: float = 0.95) -> pd.DataFrame:
    """Each batch's shift in each response, from the full posterior: batch_effects.csv.

    For counts a shift is log γ. With a treatment as the batch, it is the effect that all clusters
    share.

    Returns:
        batch, response; mean, lower and upper, from the average batch; versus_first,
        versus_first_lower and versus_first_upper, from the first batch.
    """
    from chdp_core.posterior import hpd

    if (batches := batches_of(fit.model)) is None:
        raise ChdpError("This fit has no batches. Fit again with --batch (data.batch).")
    stored = fit.trace["posterior"].dataset[EFFECT]
    room = max(_VALUES // stored[0, 0].size, _FEWEST_DRAWS)
    step = 1 + (stored.sizes["chain"] * stored.sizes["draw"] - 1) // room
    draws = stored[:, ::step].values.reshape(-1, *stored.shape[2:])
    index = [batches.levels, fit.data.responses]
    table = pd.MultiIndex.from_product(index, names=["batch", "response"]).to_frame(index=False)
    for names, origin in (
        (["mean", "lower", "upper"], draws.mean(axis=1, keepdims=True)),
        (["versus_first", "versus_first_lower", "versus_first_upper"], draws[:, :1]),
    ):
        shifts = (draws - origin).reshape(len(draws), -1)
        table[names] = np.column_stack([shifts.mean(axis=0), *hpd(shifts, probability)])
    return table


def batch_section(fit: "Fit") -> Any:
    from chdp_core.report import Section  # It needs matplotlib.

    batches: Any = batches_of(fit.model)
    traits, table = fit.model.likelihood.traits, batch_effects(fit)
    (row, response), count = traits.nouns, len(batches.levels)
    what = "a factor on the mean of" if traits.takes_counts else "a shift in"
    text = (
        f"Each of the {count:,} values of {batches.column} has {what} each {response}, which all "
        f"clusters share. So {row}s are clustered as if they came from one average batch. If the "
        "batches are treatments, this is the effect that is common to the clusters; "
        "batch_effects.csv has it in full. A new batch is taken to be the average one."
    )
    ends = table[["versus_first_lower", "versus_first_upper"]].to_numpy()
    least = np.where(ends.prod(axis=1) > 0, np.abs(ends).min(axis=1), 0.0)
    least /= np.resize(batches.unit, len(least))
    top = table.iloc[np.argsort(-least)[: min(_SHOWN, np.count_nonzero(least))]]
    values = top[["versus_first", "versus_first_lower", "versus_first_upper"]].to_numpy()
    shown = pd.DataFrame({response: top["response"], "batch": top["batch"]})
    heading = "factor" if traits.takes_counts else "shift"
    shown[[heading, "lower", "upper"]] = np.exp(values) if traits.takes_counts else values
    caption = f"The largest differences from {batches.levels[0]}, with 95% intervals."
    return Section("Batches", text, tables={caption: shown} if len(shown) else {})
