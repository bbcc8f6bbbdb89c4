"""What is read off a fit to counts. These are also the names of ``likelihoods.counts``."""

from functools import partial

import pandas as pd

from chdp_core import Analysis, Fit, hookimpl
from chdp_plugins.analyses.counts.checks import predictive_checks
from chdp_plugins.analyses.counts.expression import expression_curves, is_count_fit, latent_counts
from chdp_plugins.analyses.counts.marker_genes import (
    add_markers,
    markers,
    ranked_markers,
    ranked_table,
    tail_probabilities,
)
from chdp_plugins.likelihoods.counts.simulations import (
    CountSimulation,
    paper_simulation,
    simulate_counts,
)

__all__ = [
    "CountSimulation",
    "expression_curves",
    "latent_counts",
    "markers",
    "paper_simulation",
    "predictive_checks",
    "ranked_markers",
    "simulate_counts",
    "tail_probabilities",
]


@hookimpl
def chdp_analyses() -> dict[str, Analysis]:
    """For the count likelihoods' part in ``fit.annotate``."""
    return {
        "latent_counts": Analysis(latent_counts, of_cut=False),
        "markers_for_scanpy": Analysis(lambda fit: partial(add_markers, fit)),
    }


@hookimpl
def chdp_tables(fit: Fit) -> dict[str, pd.DataFrame] | None:
    if not is_count_fit(fit):
        return None
    return {"markers.csv": markers(fit), "ranked_markers.csv": ranked_table(fit)}
