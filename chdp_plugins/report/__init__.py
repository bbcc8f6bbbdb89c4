"""Figures for any model, and the HTML report. These are also the names of ``chdp_core.report``."""

from chdp_plugins.report.map_plots import plot_map
from chdp_plugins.report.page import Plot, Section, write_page
from chdp_plugins.report.partition_plots import plot_shares, plot_similarity, plot_sizes, plot_tree
from chdp_plugins.report.predictive_plots import plot_check, plot_density, plot_mean
from chdp_plugins.report.row_plots import plot_rows
from chdp_plugins.report.sections import write_report
from chdp_plugins.report.states import plot_states
from chdp_plugins.report.style import (
    axes_or_new,
    cluster_colour,
    cluster_legend,
    fit_ticks,
    largest_groups,
    panels,
    plain,
)
from chdp_plugins.report.trace_plots import (
    plot_consensus,
    plot_parameter_trace,
    plot_probabilities,
    plot_trace,
)
from chdp_plugins.report.weight_plots import plot_weights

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
