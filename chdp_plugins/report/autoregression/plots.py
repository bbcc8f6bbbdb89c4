"""Figures of a ``var`` fit. By default each shows the first response and the largest group."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from chdp_core import Array, ChdpError, Fit
from chdp_plugins.analyses import autoregression
from chdp_plugins.analyses.intervals import hpd
from chdp_plugins.analyses.partitions.stacks import restacked
from chdp_plugins.report import style

MOST_ROWS, REPLICATED_ROWS, MOST_NAMES = 4000, 150, 30
_DRAWS = 200
_INK, _MODEL = "#1b1b1b", "#66788a"


def _series(fit: Fit, group: str | None) -> tuple[str, Array]:
    """A group's name, and its complete input rows in time order."""
    index = style.group_index(fit, group)
    name, rows = fit.data.groups[index], autoregression.series_rows(fit)[index]
    if not len(rows):
        raise ChdpError(f"The group {name!r} has no complete row.")
    return name, rows


def _label(ax: Axes, fit: Fit, group: str, quantity: str) -> None:
    name, time = autoregression.clock(fit)
    style.fit_ticks(ax, time[fit.model.data.row])
    ax.set(xlabel=style.plain(name or "place in the series"), ylabel=style.plain(quantity))
    style.title_by_group(ax, group, fit.data.groups)


def draw_series(ax: Axes, fit: Fit, response: str | None, group: str | None) -> Array:
    """Returns the numbers of the clusters that it drew."""
    column, (group, rows) = style.response_index(fit, response), _series(fit, group)
    rows = rows[:: -(-len(rows) // MOST_ROWS)]
    cluster = np.zeros(len(fit.data), dtype=int)
    cluster[fit.model.data.row] = fit.point_partition() + 1
    cluster, x, y = cluster[rows], autoregression.clock(fit)[1][rows], fit.data.y[rows, column]
    palette = np.array(["#ffffff00", *map(style.cluster_colour, range(1, cluster.max() + 1))])
    ax.plot(x, y, color="0.8", linewidth=0.6, zorder=1)
    ax.scatter(x, y, 10 if len(rows) < 500 else 4, palette[cluster], linewidths=0)
    ax.margins(x=0.01)
    _label(ax, fit, group, fit.data.responses[column])
    return np.unique(cluster[cluster > 0])


def plot_series(
    fit: Fit, response: str | None = None, *, group: str | None = None, ax: Axes | None = None
) -> Axes:
    """A response through time, coloured by cluster; thinned to at most 4,000 rows.

    Args:
        fit: the fitted model.
        response: by default, the first.
        group: by default, the largest.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    ax = style.axes_or_new(ax)
    style.cluster_legend(ax, draw_series(ax, fit, response, group))
    return ax


def mean_coefficients(fit: Fit) -> xr.Dataset:
    return restacked(fit, autoregression.coefficients(fit, limit=_DRAWS)).mean(("chain", "draw"))


def draw_lag(ax: Axes, fit: Fit, mean: xr.Dataset, column: int, clusters: Sequence[int]) -> None:
    data, z = fit.model.data, fit.point_partition()
    previous = data.extras["design"][:, 1:]
    centre = np.broadcast_to(autoregression.var_of(fit).predictor_centre, previous.shape[1])
    for cluster in clusters:
        rows, colour = np.flatnonzero(z == cluster - 1), style.cluster_colour(cluster)
        rows = rows[:: -(-len(rows) * len(clusters) // MOST_ROWS)]
        lagged, own = previous[rows] + centre, mean.isel(cluster=cluster - 1, response=column)
        x, fitted = lagged[:, column], own["intercept"].item() + lagged @ own["transition"].values
        ax.scatter(x, data.y[rows, column], 6, colour, alpha=0.45, linewidths=0)
        if np.ptp(x) > 0:
            ends = np.array([x.min(), x.max()])
            ax.plot(ends, np.polynomial.Polynomial.fit(x, fitted, 1)(ends), color=colour, lw=1.3)
    middle = float(np.mean(ax.get_ylim()))
    ax.axline((middle, middle), slope=1, color=_INK, linestyle="--", linewidth=0.7)
    name = data.responses[column]
    ax.set(xlabel=f"previous {style.plain(name)}", ylabel=style.plain(name))


def plot_lag(
    fit: Fit,
    response: str | None = None,
    *,
    clusters: Sequence[int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A response against its previous value, by cluster, with the line y = x dashed.

    A cluster's line is the least-squares line through its rows' fitted one-step means.

    Args:
        fit: the fitted model.
        response: by default, the first.
        clusters: their numbers, from 1; by default, all.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    numbers = style.cluster_numbers(fit, clusters)
    mean = mean_coefficients(fit)
    ax = style.axes_or_new(ax)
    draw_lag(ax, fit, mean, style.response_index(fit, response), numbers)
    style.cluster_legend(ax, numbers)
    return ax


def standardised(fit: Fit, transition: Array) -> Array:
    """B_gh · sd_h / sd_g, which does not depend on the responses' units."""
    sd = fit.model.data.y.std(axis=0)
    sd = np.where(sd > 0, sd, 1.0)
    return transition * sd / sd[:, None]


def draw_coefficients(
    ax: Axes, fit: Fit, matrix: Array, reach: float, most_names: int = MOST_NAMES
) -> AxesImage:
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-reach, vmax=reach, interpolation="nearest")
    names = [style.plain(name, 14) for name in fit.data.responses if len(matrix) <= most_names]
    size = "medium" if len(names) <= 8 else "xx-small"
    upright = len("".join(names)) < 16
    ax.set_xticks(range(len(names)), names, rotation=0 if upright else 90, size=size)
    ax.set_yticks(range(len(names)), names, size=size)
    ax.tick_params(length=0)
    ax.spines[:].set(visible=True, color="0.7")
    for (row, column), value in np.ndenumerate(matrix if len(matrix) <= 4 else np.empty((0, 0))):
        ink = "white" if abs(value) > 0.6 * reach else "black"
        ax.text(column, row, f"{value:z.2f}", color=ink, ha="center", va="center", size="small")
    return image


def plot_coefficients(
    fit: Fit, cluster: int = 1, *, standardise: bool = False, ax: Axes | None = None
) -> Axes:
    """The posterior mean of a cluster's B as a heatmap: red is positive, and white zero.

    Args:
        fit: the fitted model.
        cluster: its number, from 1.
        standardise: measure each response in its own standard deviations.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    transition = mean_coefficients(fit)["transition"].values
    matrix = transition[style.cluster_numbers(fit, cluster)[0] - 1]
    matrix, ax = standardised(fit, matrix) if standardise else matrix, style.axes_or_new(ax)
    ax.figure.colorbar(draw_coefficients(ax, fit, matrix, np.abs(matrix).max() or 1.0), ax=ax)
    ax.set(title=f"cluster {cluster}", xlabel="previous value of", ylabel="effect on")
    return ax


def _times(fit: Fit, rows: Array, steps: int, future: Array | None) -> tuple[Array, Array]:
    """The clock at the ``rows`` and at the steps that follow the last of them."""
    past = autoregression.clock(fit)[1][rows]
    return past, past[-1] + np.arange(1, steps + 1) if future is None else future


def draw_forecast(ax: Axes, fit: Fit, paths: xr.DataArray, probability: float) -> None:
    """``paths`` is a ``forecast`` of one group and one response."""
    group, rows = _series(fit, paths["group"].item())
    response, steps = paths["response"].item(), paths.sizes["step"]
    rows = rows[-max(3 * steps, 30) :]
    past, ahead = _times(fit, rows, steps, paths["time"].values if "time" in paths.coords else None)
    y = fit.data.y[rows, style.response_index(fit, response)]
    # Paths fan out from the last row, so that a single step shows too.
    x, draws = np.r_[past[-1:], ahead], paths.values.reshape(-1, steps)
    draws = np.column_stack([np.full(len(draws), y[-1]), draws])
    for share, alpha in ((probability, 0.2), (0.5, 0.3)):
        ax.fill_between(x, *hpd(draws, share), color=_MODEL, alpha=alpha, linewidth=0)
    ax.plot(x, np.median(draws, axis=0), color=_MODEL, linewidth=1.6)
    ax.plot(past, y, ".-", color=_INK, linewidth=0.6, markersize=3)
    ax.margins(x=0.01)
    _label(ax, fit, group, response)


def plot_forecast(
    fit: Fit,
    response: str | None = None,
    *,
    group: str | None = None,
    steps: int | None = None,
    future: pd.DataFrame | None = None,
    probability: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The end of a series, then the median of its ``forecast`` within two HPD intervals: one of
    the given ``probability``, and a darker one of 50%.

    Args:
        fit: the fitted model.
        response: by default, the first.
        group: by default, the largest.
        steps: how many rows ahead, as in ``forecast``.
        future: their covariates, as in ``forecast``.
        probability: the share of the posterior that an interval holds.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    column = style.response_index(fit, response)
    paths = autoregression.forecast(fit, steps, future=future, groups=_series(fit, group)[0])
    ax = style.axes_or_new(ax)
    draw_forecast(ax, fit, restacked(fit, paths).isel(group=0, response=column), probability)
    return ax


def plot_future_weights(
    fit: Fit,
    group: str | None = None,
    *,
    steps: int | None = None,
    future: pd.DataFrame | None = None,
    probability: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The weights at the last rows of a series and, on a grey ground, at the steps ahead.

    Args:
        fit: the fitted model.
        group: by default, the largest.
        steps: how many rows ahead, as in ``forecast``.
        future: their covariates, as in ``forecast``.
        probability: the share of the posterior that an interval holds.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    (group, rows), name = _series(fit, group), autoregression.clock(fit)[0]
    ahead = autoregression.future_of(fit, steps, future, group)
    rows = rows[-max(3 * ahead.steps, 30) :]
    times = _times(fit, rows, ahead.steps, ahead.rows.columns[name] if name else None)
    tables = [
        fit.weight_curves(each, probability=probability).groupby("cluster")
        for each in (fit.data.take(rows), ahead.rows)
    ]
    ax, x, drawn = style.axes_or_new(ax), np.concatenate(times), []
    for (cluster, before), (_, after) in zip(*tables, strict=True):
        curve, colour = pd.concat([before, after]), style.cluster_colour(cluster)
        if curve["mean"].max() >= 0.01:
            ax.fill_between(x, curve["lower"], curve["upper"], color=colour, alpha=0.15, lw=0)
            ax.plot(x, curve["mean"], color=colour, linewidth=1.3)
            drawn.append(cluster)
    ax.axvspan(times[0][-1], x[-1], color="0.93", zorder=0)
    ax.margins(x=0)
    ax.set_ylim(0, 1.02)
    _label(ax, fit, group, "weight")
    style.cluster_legend(ax, drawn)
    return ax


def plot_replicates(
    fit: Fit,
    response: str | None = None,
    *,
    group: str | None = None,
    last: int = REPLICATED_ROWS,
    probability: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """A series' ``last`` rows over their ``replicate_checks``; those outside the band in red.

    Args:
        fit: the fitted model.
        response: by default, the first.
        group: by default, the largest.
        last: how many rows to show.
        probability: the share of the posterior that an interval holds.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    response, (group, rows) = (
        fit.data.responses[style.response_index(fit, response)],
        _series(fit, group),
    )
    rows = rows[np.isin(rows, fit.model.data.row)][-last:]
    check = autoregression.replicate_checks(fit, rows, responses=response, probability=probability)
    check, x, ax = check.isel(response=0), autoregression.clock(fit)[1][rows], style.axes_or_new(ax)
    ax.fill_between(x, check["lower"], check["upper"], color=_MODEL, alpha=0.3, linewidth=0)
    ax.plot(x, check["mean"], color=_MODEL, linewidth=1)
    ax.scatter(x, check["observed"], 7, np.where(check["inside"], _INK, "#e0002a"), linewidths=0)
    ax.margins(x=0.01)
    _label(ax, fit, group, response)
    return ax
