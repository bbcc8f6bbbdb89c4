"""What is read off a fit of any model. These are also the names of ``chdp_core.posterior``."""

from operator import attrgetter

import pandas as pd

from chdp_core import Analysis, Fit, hookimpl, warn
from chdp_core.errors import near_miss
from chdp_core.recipe.job import Job
from chdp_plugins.analyses.classes import group_classes
from chdp_plugins.analyses.diagnostics.misfit import misfit
from chdp_plugins.analyses.diagnostics.traces import invariant_traces
from chdp_plugins.analyses.diagnostics.verdicts import Diagnostics
from chdp_plugins.analyses.effects.conditions import conditions_of
from chdp_plugins.analyses.effects.sources import check_design, own_effects
from chdp_plugins.analyses.export import write_csv
from chdp_plugins.analyses.findings.sentences import Findings
from chdp_plugins.analyses.intervals import hpd, mean_and_hpd
from chdp_plugins.analyses.levels import Levels
from chdp_plugins.analyses.metaclusters.fusing import rule_of, tree_of_fit
from chdp_plugins.analyses.metaclusters.tree import Tree
from chdp_plugins.analyses.novelty import Novelty, novelty_options
from chdp_plugins.analyses.parameters import parameter_table
from chdp_plugins.analyses.partitions.clustering import Clustering, check_loss
from chdp_plugins.analyses.partitions.comparison import (
    CredibleBall,
    adjusted_rand_index,
    credible_ball,
    expected_loss,
    similarity_matrix,
    variation_of_information,
)
from chdp_plugins.analyses.partitions.labels import check_labels, labels_summary, metacluster_labels
from chdp_plugins.analyses.partitions.point import point_partition
from chdp_plugins.analyses.partitions.stacks import chain_weights
from chdp_plugins.analyses.prediction.predictions import Predictions, allocation_probabilities
from chdp_plugins.analyses.profiles import Profiles
from chdp_plugins.analyses.refit import add_refit
from chdp_plugins.analyses.stacking import stacking_options, stacking_summary
from chdp_plugins.analyses.streaming import add_assignments
from chdp_plugins.analyses.summary import Summary

__all__ = [
    "CredibleBall",
    "Fit",
    "Tree",
    "adjusted_rand_index",
    "allocation_probabilities",
    "credible_ball",
    "expected_loss",
    "hpd",
    "mean_and_hpd",
    "point_partition",
    "similarity_matrix",
    "variation_of_information",
    "write_csv",
]


def _warn_of_mistyped_tables(job: Job) -> None:
    """Any plugin may read a key of ``[analysis]``, so an unknown one is not refused."""
    known = {"effects", "markers", "metaclusters", "novelty", "stacking"}
    for key in {*job.recipe.analysis} - known - {*job.recipe.analyses()}:
        if meant := near_miss(key, known):
            warn(f"No built-in analysis reads [analysis.{key}]. Did you mean {meant!r}?")


@hookimpl
def chdp_analyses() -> dict[str, Analysis]:
    own_warnings = attrgetter("warnings")
    return {
        "partition": Analysis(
            Clustering, summary=Clustering.summary, of_cut=False, check=check_loss, store=add_refit
        ),
        "stacking": Analysis(
            chain_weights, summary=stacking_summary, of_cut=False, check=stacking_options
        ),
        "metaclusters": Analysis(tree_of_fit, of_cut=False, check=rule_of),
        "levels": Analysis(Levels, summary=Levels.summary),
        "labels": Analysis(metacluster_labels, summary=labels_summary, check=check_labels),
        "novelty": Analysis(Novelty, of_cut=False, check=novelty_options),
        "profiles": Analysis(Profiles, summary=Profiles.summary),
        "prediction": Analysis(Predictions, store=add_assignments),
        "classes": Analysis(group_classes, of_cut=False),
        "traces": Analysis(invariant_traces, of_cut=False),
        "diagnostics": Analysis(Diagnostics, summary=Diagnostics.summary, warnings=own_warnings),
        "misfit": Analysis(misfit, warnings=list, of_cut=False),
        "effects": Analysis(own_effects, check=check_design),
        "conditions": Analysis(conditions_of),
        "findings": Analysis(Findings, summary=Findings.summary, warnings=own_warnings),
        "summary": Analysis(Summary, check=_warn_of_mistyped_tables),
    }


@hookimpl
def chdp_tables(fit: Fit) -> dict[str, pd.DataFrame]:
    tables = {
        "weights.csv": fit.weight_curves(),
        "clusters.csv": fit.clusters,
        "metacluster_weights.csv": fit.weight_curves(level="metacluster"),
        "profiles.csv": fit.analysis("profiles").table(),
    }
    if len(parameters := parameter_table(fit)):
        tables["cluster_parameters.csv"] = parameters
    if classes := fit.analysis("classes"):
        tables["group_classes.csv"] = classes.table
    if changes := fit.analysis("effects"):
        tables["effects.csv"] = changes.table
    if conditions := fit.analysis("conditions"):
        tables["condition_weights.csv"] = conditions.curves()
    if fit.model.sticky:
        tables["states.csv"] = fit.dwell_times()
        tables["metacluster_states.csv"] = fit.dwell_times(level="metacluster")
    if fit.recipe.consensus:
        tables["consensus.csv"] = fit.consensus_curves()
    return tables
