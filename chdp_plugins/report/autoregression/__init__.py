"""The autoregression's part of the report, and the names of ``likelihoods.var``."""

from collections.abc import Iterable

from chdp_core import Fit, hookimpl
from chdp_plugins.analyses.autoregression import (
    coefficients,
    fitted_means,
    forecast,
    future_weights,
    replicate_checks,
)
from chdp_plugins.likelihoods.var import Var
from chdp_plugins.report.autoregression.plots import (
    plot_coefficients,
    plot_forecast,
    plot_future_weights,
    plot_lag,
    plot_replicates,
    plot_series,
)
from chdp_plugins.report.autoregression.sections import sections
from chdp_plugins.report.page import Section

__all__ = [
    "Var",
    "coefficients",
    "fitted_means",
    "forecast",
    "future_weights",
    "plot_coefficients",
    "plot_forecast",
    "plot_future_weights",
    "plot_lag",
    "plot_replicates",
    "plot_series",
    "replicate_checks",
]


@hookimpl
def chdp_report_sections(fit: Fit) -> Iterable[Section] | None:
    return sections(fit) if isinstance(fit.model.likelihood.plugin, Var) else None
