"""Negative binomial models of single-cell counts, and what is read off their fits."""

from chdp_plugins.likelihoods.counts.analyses.checks import predictive_checks
from chdp_plugins.likelihoods.counts.analyses.expression import expression_curves, latent_counts
from chdp_plugins.likelihoods.counts.analyses.marker_genes import markers, tail_probabilities
from chdp_plugins.likelihoods.counts.analyses.ranking import ranked_markers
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
