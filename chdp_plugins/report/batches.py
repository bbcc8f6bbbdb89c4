"""The batches' shifts, in the report."""

import numpy as np
import pandas as pd

from chdp_core import Fit, hookimpl
from chdp_plugins.analyses.batches import batch_effects
from chdp_plugins.likelihoods.batches.prior import batches_of
from chdp_plugins.report.page import Section

_SHOWN = 15


@hookimpl
def chdp_report_sections(fit: Fit) -> list[Section] | None:
    if (batches := batches_of(fit.model)) is None:
        return None
    traits, table = fit.model.likelihood.traits, batch_effects(fit)
    (row, response), count = traits.nouns, sum(map(len, batches.names))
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
    firsts = " and ".join(own[0] for own in batches.names)
    caption = f"The largest differences from {firsts}, with 95% intervals."
    return [Section("Batches", text, tables={caption: shown} if len(shown) else {})]
