"""Figures for any model, and the HTML report."""

from chdp_core.report.cluster_plots import plot_parameter_trace, plot_probabilities
from chdp_core.report.consensus import plot_consensus
from chdp_core.report.map_plots import plot_map
from chdp_core.report.page import write_page
from chdp_core.report.partition_plots import plot_shares, plot_similarity, plot_sizes
from chdp_core.report.predictive_plots import plot_check, plot_density, plot_mean
from chdp_core.report.report import write_report
from chdp_core.report.row_plots import plot_rows
from chdp_core.report.sections import Plot, Section
from chdp_core.report.selection import largest_groups
from chdp_core.report.states import plot_states
from chdp_core.report.style import (
    axes_or_new,
    cluster_colour,
    cluster_legend,
    fit_ticks,
    panels,
    plain,
)
from chdp_core.report.trace_plots import plot_trace
from chdp_core.report.tree_plots import plot_tree
from chdp_core.report.weight_plots import plot_weights

__all__ = [
    "Plot",
    "Section",
    "axes_or_new",
    "cluster_colour",
    "cluster_legend",
    "fit_ticks",
    "largest_groups",
    "panels",
    "plain",
    "plot_check",
    "plot_consensus",
    "plot_density",
    "plot_map",
    "plot_mean",
    "plot_parameter_trace",
    "plot_probabilities",
    "plot_rows",
    "plot_shares",
    "plot_similarity",
    "plot_sizes",
    "plot_states",
    "plot_trace",
    "plot_tree",
    "plot_weights",
    "write_page",
    "write_report",
]
