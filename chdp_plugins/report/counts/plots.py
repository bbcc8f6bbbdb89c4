"""The figures of a count fit. Each takes matplotlib axes, or makes them, and returns them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.ticker import LogLocator, NullFormatter

from chdp_core import Array, ChdpError, Fit
from chdp_core.numerics import Normal
from chdp_plugins.analyses.counts import expression
from chdp_plugins.analyses.counts.marker_genes import leading_genes, markers
from chdp_plugins.report.counts.cell_plots import embedding, plot_dots, plot_embedding
from chdp_plugins.report.style import axes_or_new, cluster_colour, fit_ticks, largest_groups, plain

__all__ = [
    "embedding",
    "plot_capture",
    "plot_dots",
    "plot_embedding",
    "plot_expression",
    "plot_gene_check",
    "plot_gene_relation",
    "plot_latent_counts",
    "plot_markers",
    "plot_tail_probabilities",
    "plot_trend",
]

_LABELS = {
    "mean_log": "mean of log(count + 1)",
    "sd_log": "deviation of log(count + 1)",
    "log_mean": "log of the mean count",
    "dropout": "share of zeros",
}
_RED, _GREY = "#c2003b", "#9a9a9a"
# Groups differ by line, as colours stand for clusters.
_GROUP_LINES = ("-", "--", ":", "-.")
_GENES, _CELLS, _POINTS = 40, 1500, 10_000


def _choice(what: str, value: Any, known: Sequence[Any]) -> Any:
    if value not in known:
        raise ChdpError(f"{what} must be one of {', '.join(map(repr, known))}; got {value!r}.")
    return value


def _shown(fit: Fit, genes: expression.Genes) -> tuple[Array, list[str]]:
    return expression.gene_columns(
        fit, leading_genes(fit, _GENES, markers(fit)) if genes is None else genes
    )


def _heatmap(ax: Axes, values: Array, names: list[str], label: str, **style: Any) -> None:
    image = ax.imshow(values, aspect="auto", interpolation="nearest", **style)
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.6, aspect=30)
    ticks = range(len(names) if len(names) <= 80 else 0)
    ax.set_yticks(ticks, [plain(names[place], 18) for place in ticks], fontsize=7)


def _cluster_ticks(ax: Axes, places: Array, clusters: Array) -> None:
    staggered = len(places) > 14
    labels = ["\n" * (staggered and place % 2) + str(k + 1) for place, k in enumerate(clusters)]
    ax.set_xticks(places, labels, fontsize=7, fontweight="bold")
    for label, k in zip(ax.get_xticklabels(), clusters, strict=True):
        label.set_color(cluster_colour(k + 1))


def plot_markers(
    fit: Fit,
    genes: expression.Genes = None,
    parameter: str = "mean",
    *,
    relative: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Genes × clusters: the posterior log "mean" or "dispersion", by default of leading markers.

    Args:
        fit: the fitted model.
        genes: their names.
        parameter: "mean" or "dispersion".
        relative: subtract each gene's average.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    _choice("parameter", parameter, ("mean", "dispersion"))
    ax, (columns, names) = axes_or_new(ax), _shown(fit, genes)
    values = expression.refit_draws(fit, f"log_{parameter}", 100)[..., columns].mean(axis=0).T
    if relative:
        values -= values.mean(axis=1, keepdims=True)
        label = f"log {parameter}, less the gene's average"
        # A few poorly known values, from tiny clusters, should not wash out the rest.
        scale = CenteredNorm(halfrange=max(np.quantile(np.abs(values), 0.98), 0.1))
        _heatmap(ax, values, names, label, cmap="RdBu_r", norm=scale)
    else:
        _heatmap(ax, values, names, f"log {parameter}")
    _cluster_ticks(ax, np.arange(values.shape[1]), np.arange(values.shape[1]))
    ax.set_xlabel("cluster")
    return ax


def plot_latent_counts(
    fit: Fit, genes: expression.Genes = None, *, observed: bool = False, ax: Axes | None = None
) -> Axes:
    """Genes × cells, sorted by cluster and group: log(1 + latent count), or the ``observed``.

    Args:
        fit: the fitted model.
        genes: their names; by default, leading markers.
        observed: show the counts as they were seen.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    ax, (columns, names) = axes_or_new(ax), _shown(fit, genes)
    data, z = fit.model.data, fit.point_partition()
    cells = np.lexsort((data.group, z))[:: 1 + len(z) // _CELLS]
    if observed:
        values = data.y[cells][:, columns].toarray()
    else:
        values = expression.latent_counts(fit, names).values[cells]
    label = f"log(1 + {'observed' if observed else 'latent'} count)"
    _heatmap(ax, np.log1p(values).T, names, label, cmap="magma")
    clusters, starts, sizes = np.unique(z[cells], return_index=True, return_counts=True)
    for start in starts[1:]:
        ax.axvline(start - 0.5, color="white", linewidth=0.6)
    wide = sizes >= 0.04 * len(cells)
    _cluster_ticks(ax, (starts + sizes / 2 - 0.5)[wide], clusters[wide])
    ax.set_xlabel("cells, by cluster and then group")
    return ax


def plot_tail_probabilities(
    table: pd.DataFrame,
    parameter: str = "mean",
    cluster: int | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """A ``tail_probabilities`` table against the log-fold change: global, or one cluster's.

    Args:
        table: a result of ``tail_probabilities``.
        parameter: "mean" or "dispersion".
        cluster: its number, from 1; None for the global list.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    _choice("parameter", parameter, ("mean", "dispersion"))
    rows = table[table["parameter"] == parameter]
    if cluster is None:
        rows = rows[rows["scope"] == "global"]
    else:
        rows = rows[rows["scope"] == "local"]
        rows = rows[rows["cluster"] == _choice("cluster", cluster, sorted(set(rows["cluster"])))]
    ax, called = axes_or_new(ax), rows["marker"].to_numpy()
    colours = np.where(called, _RED if cluster is None else cluster_colour(cluster), _GREY)
    ax.scatter(rows["log_fold_change"].abs(), rows["probability"], 6, colours, linewidths=0)
    if called.any():
        ax.axhline(rows["probability"][called].min(), color="black", linestyle="--", linewidth=0.8)
    scope = "global" if cluster is None else f"cluster {cluster}"
    ax.set_title(f"{parameter}, {scope}: {called.sum():,} of {len(rows):,} genes called")
    ax.set(xlabel="absolute log-fold change", ylabel="tail probability", ylim=(-0.03, 1.03))
    return ax


def plot_trend(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """log φ against log μ for genes and clusters in one draw, with the trend ± 2 deviations.

    Args:
        fit: the fitted model.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    expression.count_likelihood(fit)
    ax, state = axes_or_new(ax), next(fit.states(refit=True, limit=1))
    log_mean, log_dispersion = state["log_mean"], state["log_dispersion"]
    shown = np.random.default_rng(0).permutation(log_mean.size)[:_POINTS]
    colours = np.array([cluster_colour(k + 1) for k in range(len(log_mean))])
    points = log_mean.ravel()[shown], log_dispersion.ravel()[shown]
    size = 3 if len(shown) > 1000 else 12
    ax.scatter(*points, size, colours[shown // log_mean.shape[1]], linewidths=0, alpha=0.6)
    grid = np.linspace(log_mean.min(), log_mean.max(), 50)
    trend = np.polynomial.polynomial.polyval(
        grid, expression.refit_draws(fit, "trend", 100).mean(axis=0)
    )
    reach = 2 * np.sqrt(expression.refit_draws(fit, "trend_variance", 100).mean())
    ax.plot(grid, trend, "k-", grid, trend - reach, "k--", grid, trend + reach, "k--", linewidth=1)
    ax.set(xlabel="log mean", ylabel="log dispersion (higher is nearer Poisson)")
    return ax


def plot_capture(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Each cell's posterior mean capture efficiency against its total count, by cluster.

    Args:
        fit: the fitted model.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    if "capture_efficiency" not in fit.model.variables:
        raise ChdpError("This fit has no capture efficiencies. Fit the likelihood 'baynorm'.")
    ax, z = axes_or_new(ax), fit.point_partition()
    shown = np.random.default_rng(0).permutation(len(z))[:_POINTS]
    capture = expression.refit_draws(fit, "capture_efficiency", 50).mean(axis=0)
    colours = np.array([cluster_colour(k + 1) for k in range(z.max() + 1)])
    depth = fit.model.data.y.sum(axis=1)
    ax.scatter(np.maximum(depth[shown], 0.5), capture[shown], 6, colours[z[shown]], linewidths=0)
    ax.set(xscale="log", yscale="log", xlabel="total count", ylabel="capture efficiency")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    return ax


def plot_expression(
    fit: Fit,
    gene: str,
    along: str | None = None,
    *,
    curves: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A gene's expected latent count in the four largest groups, with 95% HPD bands.

    Args:
        along: a covariate; by default the first. With none, there is a point for each group.
        curves: ``expression_curves`` along it, if they are at hand.
    """
    along = along or next(iter(fit.model.covariates), None)
    curves = expression.expression_curves(fit, gene, along=along) if curves is None else curves
    along = None if along == fit.recipe.data.group else along
    heading = f"covariate_{along}" if f"covariate_{along}" in curves else along or "group"
    ax, curves = axes_or_new(ax), curves[curves["gene"] == gene]
    for place, group in enumerate(largest_groups(fit, len(_GROUP_LINES))):
        rows = curves[curves["group"] == group]
        x = rows[heading].to_numpy()
        style: dict[str, Any] = {"color": "black", "label": plain(group, 18)}
        if x.dtype.kind in "fM":
            ax.plot(x, rows["mean"], linestyle=_GROUP_LINES[place], linewidth=1.2, **style)
            ax.fill_between(x, rows["lower"], rows["upper"], color="black", alpha=0.13, linewidth=0)
            fit_ticks(ax, x)
        else:
            levels = pd.Index(curves[heading].unique())
            at = levels.get_indexer(x) + (0.15 * place if along else 0)
            ax.vlines(at, rows["lower"], rows["upper"], color=_GREY)
            ax.plot(at, rows["mean"], "os^D"[place], markersize=4, fillstyle="none", **style)
            labels = [plain(level, 12) for level in levels]
            ax.set_xticks(range(len(levels)), labels, rotation=90 * (len(levels) > 4))
            ax.set_xlim(-0.5, len(levels) - 0.3)
    ax.set(title=plain(gene), xlabel=plain(along or "group"), ylabel="expected latent count")
    if along and len(fit.model.data.groups) > 1:
        ax.legend(frameon=False, fontsize=7)
    return ax


def _of_group(checks: xr.Dataset, group: str | None, ax: Axes) -> xr.Dataset:
    groups = (
        checks["group"].values[checks["observed"].notnull().any(("statistic", "gene"))].tolist()
    )
    group = groups[0] if group is None else _choice("group", group, groups)
    ax.set_title(plain(group, 28) if len(groups) > 1 else "")
    return checks.sel(group=group)


def plot_gene_check(
    checks: xr.Dataset, statistic: str, group: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The density over genes of a statistic of ``predictive_checks``: red in the data.

    Args:
        checks: a result of ``predictive_checks``.
        statistic: one of its statistics.
        group: by default, the first.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    chosen = _of_group(checks, group, ax).sel(statistic=_choice("statistic", statistic, [*_LABELS]))
    observed, replicated = chosen["observed"].values, chosen["replicated"].values
    width = max(observed.std() * len(observed) ** -0.2 / 2, 1e-3)
    grid = np.linspace(observed.min() - 3 * width, observed.max() + 3 * width, 120)

    def smoothed(values: Array) -> Array:
        return np.exp(Normal(values, width).log_density(grid[:, None])).mean(axis=1)

    for values in replicated[:50]:
        ax.plot(grid, smoothed(values), color=_GREY, linewidth=0.5, alpha=0.5)
    ax.plot(grid, smoothed(observed), color=_RED)
    ax.set(xlabel=_LABELS[statistic], ylabel="density over genes")
    return ax


def plot_gene_relation(
    checks: xr.Dataset,
    x: str = "log_mean",
    y: str = "dropout",
    group: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Two statistics of ``predictive_checks``, a point a gene: the data, and one replicate.

    Args:
        checks: a result of ``predictive_checks``.
        x: the statistic that goes across.
        y: the one that goes up.
        group: by default, the first.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    ax, pair = axes_or_new(ax), [_choice("statistic", name, [*_LABELS]) for name in (x, y)]
    chosen = _of_group(checks, group, ax).sel(statistic=pair)
    replicate, observed = chosen["replicated"].values[-1], chosen["observed"].values
    ax.scatter(replicate[0], replicate[1], 8, _GREY, linewidths=0, label="replicate")
    ax.scatter(observed[0], observed[1], 8, _RED, linewidths=0, label="data")
    ax.set(xlabel=_LABELS[x], ylabel=_LABELS[y])
    ax.legend(frameon=False, fontsize=7)
    return ax
