"""The vector autoregression of lag one, and its analyses.

The analyses are imported on first use, so that finding plugins does not wait for matplotlib.
"""

from collections.abc import Iterable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from chdp_core import hookimpl
from chdp_plugins.likelihoods.var.likelihood import Var

if TYPE_CHECKING:
    from chdp_core import Fit
    from chdp_core.report import Section
    from chdp_plugins.likelihoods.var.dynamics import coefficients, fitted_means, replicate_checks
    from chdp_plugins.likelihoods.var.forecasts import forecast, future_weights
    from chdp_plugins.likelihoods.var.plots import (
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


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in ("forecasts", "dynamics", "plots"):
            if hasattr(module := import_module(f"{__name__}.{home}"), name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


@hookimpl
def chdp_likelihoods() -> list[type]:
    return [Var]


@hookimpl
def chdp_report_sections(fit: "Fit") -> "Iterable[Section] | None":
    if not isinstance(fit.model.likelihood.plugin, Var):
        return None
    from chdp_plugins.likelihoods.var.report import sections

    return sections(fit)
