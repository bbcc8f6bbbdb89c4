"""An analysis of a fit, and its section of the report."""

import numpy as np
import pandas as pd

from chdp_core import Analysis, Fit, hookimpl


def evenness(fit: Fit) -> pd.DataFrame:
    """Each group's effective number of clusters, 1 / Σ share², averaged over the draws."""
    counts = np.array([state["counts"] for state in fit.states(limit=200)])
    pairs = np.maximum(np.square(counts).sum(axis=2), 1)
    effective = np.square(counts.sum(axis=2)) / pairs
    return pd.DataFrame(
        {"group": fit.model.weights.data.groups, "clusters": effective.mean(axis=0)}
    )


@hookimpl
def chdp_analyses() -> dict[str, Analysis]:
    return {"evenness": Analysis(evenness)}


@hookimpl
def chdp_report_sections(fit: Fit) -> list | None:
    from chdp_core.report import Section  # It loads matplotlib, so not before it is wanted.

    if not fit.recipe.analysis.get("evenness"):
        return None
    return [Section("Evenness", tables={"Effective clusters.": fit.analysis("evenness")})]
