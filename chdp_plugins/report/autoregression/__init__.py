"""The autoregression's figures. These are also the names of ``likelihoods.var``."""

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
