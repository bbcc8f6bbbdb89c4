"""Figures for any model, and the HTML report."""

from chdp_core.report.page import write_page
from chdp_core.report.report import write_report
from chdp_core.report.sections import Plot, Section
from chdp_core.report.style import axes_or_new, cluster_colour, cluster_legend, panels, plain

__all__ = [
    "Plot",
    "Section",
    "axes_or_new",
    "cluster_colour",
    "cluster_legend",
    "panels",
    "plain",
    "write_page",
    "write_report",
]
