"""cluster_parameters.csv: each cluster's parameters, with their intervals."""

import numpy as np
import pandas as pd

from chdp_core import Fit, Part
from chdp_plugins.analyses.intervals import mean_and_hpd

_DRAWS = 1000
# A variable with more values than this in a cluster is left to ``Fit.parameters``.
_MOST_VALUES = 600


def tabulated(part: Part) -> list[str]:
    """The names of the components' variables and quantities that are small enough for the table."""
    return [
        item.name
        for item in part.declared
        if "component" in item.dims
        and np.prod([len(part.coords[dim]) for dim in item.dims]) <= _MOST_VALUES * part.components
    ]


def parameter_table(fit: Fit) -> pd.DataFrame:
    """cluster, variable, entry, mean, lower, upper, for the likelihood's smaller variables."""
    tables = []
    for name in tabulated(fit.model.likelihood):
        summary = mean_and_hpd(fit.clustering.reported(_DRAWS).parameter(name))
        table = summary.to_dataframe()
        index = table.index.to_frame(index=False)
        clusters = index.pop("cluster")
        entry = [", ".join(map(str, labels)) for labels in index.to_numpy()]
        keys = pd.DataFrame({"cluster": clusters, "variable": name, "entry": entry})
        tables.append(keys.join(table.reset_index(drop=True)))
    if not tables:
        return pd.DataFrame()
    return pd.concat(tables).sort_values("cluster", kind="stable", ignore_index=True)
