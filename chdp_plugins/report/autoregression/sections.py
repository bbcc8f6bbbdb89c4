"""The sections that a ``var`` fit adds to the report."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from chdp_core import ChdpError, Fit, hookimpl
from chdp_plugins.analyses import autoregression
from chdp_plugins.analyses.partitions.stacks import restacked
from chdp_plugins.likelihoods.var import Var
from chdp_plugins.report.autoregression import plots
from chdp_plugins.report.page import Plot, Section
from chdp_plugins.report.style import cluster_legend, largest_groups, panels

_GROUPS, _FORECAST_GROUPS, _RESPONSES, _CLUSTERS = 6, 3, 2, 6
_CHECKED_ROWS, _CHECKED_RESPONSES, _FORECAST_DRAWS = 1500, 24, 400


def _only(shown: int, count: int, which: str) -> str:
    return f" Only the {which.format(shown)} of {count:,} are shown." if count > shown else ""


def _series(fit: Fit, figure: Figure) -> None:
    groups = largest_groups(fit, _GROUPS)
    axes, drawn = panels(figure, len(groups), 1, 1.45, sharey=True), []
    for ax, group in zip(axes, groups, strict=True):
        drawn += list(plots.draw_series(ax, fit, None, group))
    for ax in axes[:-1]:
        ax.set_xlabel("")
    cluster_legend(figure, drawn)


def _lags(fit: Fit, mean: xr.Dataset, figure: Figure) -> None:
    clusters = mean["cluster"].values[:_CLUSTERS].tolist()
    for column, ax in enumerate(panels(figure, min(_RESPONSES, mean.sizes["response"]), 2, 3.0)):
        plots.draw_lag(ax, fit, mean, column, clusters)
    cluster_legend(figure, clusters)


def _coefficients(fit: Fit, mean: xr.Dataset, figure: Figure) -> None:
    matrices = plots.standardised(fit, mean["transition"].values[:_CLUSTERS])
    axes = panels(figure, len(matrices), 3, 2.0 if matrices.shape[1] <= 4 else 2.9)
    for cluster, (ax, matrix) in enumerate(zip(axes, matrices, strict=True), 1):
        image = plots.draw_coefficients(ax, fit, matrix, np.abs(matrices).max() or 1.0, 24)
        ax.set_title(f"cluster {cluster}")
    figure.colorbar(image, ax=axes, shrink=0.7, aspect=30)


def _dynamics(fit: Fit) -> Section:
    mean, data = plots.mean_coefficients(fit), fit.data
    clusters = _only(_CLUSTERS, mean.sizes["cluster"], "{} largest clusters")
    radius = np.abs(np.linalg.eigvals(mean["transition"].values)).max(axis=1)
    table = pd.DataFrame({"cluster": mean["cluster"].values, "persistence": radius})
    sd = fit.model.data.y.std(axis=0)
    noise = np.sqrt(np.diagonal(mean["cov"].values, axis1=1, axis2=2)) / np.where(sd > 0, sd, 1)
    return Section(
        "Dynamics",
        "Each cluster is a rule for getting from one row to the next, so rows in one cluster move "
        "alike, even if their values differ.",
        [
            Plot(
                f"{data.responses[0]} through time, coloured by the cluster of the step that led "
                "to each row."
                + " Each group's last recording is shown." * (data.series is not None)
                + _only(_GROUPS, len(data.groups), "{} largest groups"),
                partial(_series, fit),
            ),
            Plot(
                "Each value against the one before it, with a line through each cluster's fitted "
                "means. Above the dashed line the series rises, and below it, falls."
                + clusters
                + _only(_RESPONSES, len(data.responses), "first {} responses"),
                partial(_lags, fit, mean),
            ),
            Plot(
                "Each cluster's coefficients: the effect of a column's previous value on a row's "
                "next, both in standard deviations. Red is positive and blue negative." + clusters,
                partial(_coefficients, fit, mean),
            ),
        ],
        {
            "Persistence is the largest modulus among the eigenvalues of the mean coefficients: "
            "below 1, a series that stays in the cluster settles; above, it moves ever farther. "
            "Noise is the size of a step's random part over the response's standard deviation, "
            "averaged over responses.": table.assign(noise=noise.mean(axis=1))
        },
    )


def _forecasts(fit: Fit) -> Section:
    groups = largest_groups(fit, _FORECAST_GROUPS)
    try:
        autoregression.future_of(fit, None, None, groups)
    except ChdpError as error:
        return Section("Forecasts", f"There is no forecast here. {error}")
    count = min(_RESPONSES, len(fit.data.responses))

    def draw(figure: Figure) -> None:
        paths = restacked(fit, autoregression.forecast(fit, groups=groups, limit=_FORECAST_DRAWS))
        for place, ax in enumerate(panels(figure, len(groups) * count, count, 1.9)):
            one = paths.isel(group=place // count, response=place % count)
            plots.draw_forecast(ax, fit, one, 0.95)

    figures = [
        Plot(
            f"The end of each series (black) and the next {autoregression.DEFAULT_STEPS} steps: "
            "their median, within intervals that should hold the future half of the time (dark) "
            "and 95% of the time (light)."
            + _only(_FORECAST_GROUPS, len(fit.data.groups), "{} largest groups")
            + _only(count, len(fit.data.responses), "first {} responses"),
            draw,
        )
    ]
    if fit.model.covariates:
        caption = "The largest group's weights at its last rows and, on grey, at the steps ahead."
        figures += [Plot(caption, lambda f: plots.plot_future_weights(fit, ax=f.subplots()), 2.6)]
    return Section("Forecasts", figures=figures)


def _check_table(fit: Fit) -> pd.DataFrame:
    """On the last rows of the largest groups, which keeps successive rows together."""
    groups = largest_groups(fit, _GROUPS)
    series = [np.concatenate(own) for own in autoregression.recordings(fit)]
    tails = [
        series[fit.data.groups.index(name)][-_CHECKED_ROWS // len(groups) :] for name in groups
    ]
    rows = np.concatenate(tails)
    modelled = np.isin(rows, fit.model.data.row)
    check = autoregression.replicate_checks(
        fit, rows[modelled], responses=fit.data.responses[:_CHECKED_RESPONSES]
    )
    errors = np.full((len(rows), check.sizes["response"]), np.nan)
    errors[modelled] = (check["observed"] - check["mean"]) / (check["upper"] - check["lower"])
    errors[np.cumsum([0, *map(len, tails[:-1])])] = np.nan
    frame = pd.DataFrame(errors)
    with np.errstate(all="ignore"):
        correlation = (frame * frame.shift()).mean() / (frame**2).mean()
    return pd.DataFrame(
        {
            "response": check["response"].values.astype(object),
            "inside the interval": [f"{share:.0%}" for share in check["inside"].values.mean(0)],
            "error correlation": ["" if np.isnan(r) else f"{r:z.2f}" for r in correlation],
        }
    )


def _checks(fit: Fit) -> Section:
    figure = Plot(
        "The last rows of the largest group (points) over the 95% interval of values simulated "
        "from each row's cluster and the row before. About one in twenty should be outside (red).",
        lambda figure: plots.plot_replicates(fit, ax=figure.subplots()),
        2.6,
    )
    caption = (
        "For the last rows of the largest groups: the share inside their 95% interval, and the "
        "correlation between successive errors. A correlation far from 0 means that one previous "
        "row does not hold all that the past says, and that forecast intervals will be off."
    ) + _only(_CHECKED_RESPONSES, len(fit.data.responses), "first {} responses")
    return Section("One step ahead", figures=[figure], tables={caption: _check_table(fit)})


@hookimpl
def chdp_report_sections(fit: Fit) -> Iterator[Section]:
    if isinstance(fit.model.likelihood.plugin, Var):
        yield from (make(fit) for make in (_dynamics, _forecasts, _checks))
