"""The clusters' weights against a covariate."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.ndimage import uniform_filter1d

from chdp_core import Fit, Level
from chdp_plugins.analyses.prediction.weights import covariate_grid, on_grid
from chdp_plugins.report import style

MOST_LEVELS = 12
# A cluster whose weight stays below this is left out, unless it is asked for.
NEGLIGIBLE = 0.01
# More curves than this are too tangled to follow.
_FEW = 8
# The least weight that has room for its number in a stack.
_THICK = 0.12
SCOPE_TITLES = {"global": "global", "new": "a new group"}


def weight_table(
    fit: Fit,
    groups: Sequence[str],
    along: str | None,
    scope: str = "group",
    probability: float = 0.95,
    level: Level = "cluster",
) -> pd.DataFrame:
    """group, cluster, x, mean, lower, upper: ``Fit.weight_curves`` for some groups only.

    The column "cluster" holds the numbers at the ``level``.
    """
    data, column = fit.model.data, fit.job.group_column
    grid = covariate_grid(fit.draws(refit=True), len(groups), column, along)
    if along is not None and data.columns[along].dtype.kind == "O":
        grid = grid[grid[along].isin(style.commonest(data.columns[along], MOST_LEVELS))]
    rows = on_grid(fit.model, grid, pd.Index(data.groups).get_indexer(groups), column)
    table = fit.weight_curves(rows, scope=scope, probability=probability, level=level)
    x = None if along is None else np.resize(grid[along].to_numpy(), len(table))
    return (
        table[["group", level, "mean", "lower", "upper"]]
        .rename(columns={level: "cluster"})
        .assign(x=x)
    )


def tangled(table: pd.DataFrame) -> bool:
    """Whether some group of a ``weight_table`` is better shown stacked."""
    drawn = table.groupby(["group", "cluster"])["mean"].max() >= NEGLIGIBLE
    return bool(table["x"].notna().all() and drawn.groupby("group").sum().max() > _FEW)


def draw_weights(
    ax: Axes,
    table: pd.DataFrame,
    along: str | None,
    clusters: Sequence[int] | None = None,
    *,
    stacked: bool = False,
    level: Level = "cluster",
) -> list[int]:
    """One group's part of a ``weight_table``. Returns the clusters that it drew."""
    if clusters is None:
        highest = table.groupby("cluster")["mean"].max()
        clusters = list(highest.index[(highest >= NEGLIGIBLE) | (along is None) | stacked])
    table = table[table["cluster"].isin(clusters)]
    if along is None:
        _bars(ax, table)
    elif stacked:
        _stack(ax, table)
    elif table["x"].dtype.kind in "fM":
        _curves(ax, table)
    else:
        _levels(ax, table)
    ax.set(xlabel=style.plain(along or level), ylabel="weight")
    return list(clusters)


def _bars(ax: Axes, table: pd.DataFrame) -> None:
    cluster = table["cluster"].to_numpy()
    ax.bar(cluster, table["mean"], color=style.cluster_colours(cluster - 1))
    ax.vlines(cluster, table["lower"], table["upper"], color="black", linewidth=1)
    ax.set_xticks(cluster[:: -(-len(cluster) // 10)])


def _curves(ax: Axes, table: pd.DataFrame) -> None:
    # Bands are fainter the more they overlap.
    cover = (table["upper"] - table["lower"]).sum() / max(table["x"].nunique(), 1)
    alpha = 0.2 / max(1.0, cover)
    for cluster, curve in table.groupby("cluster"):
        colour, x = style.cluster_colour(cluster), curve["x"].to_numpy()
        ax.fill_between(x, curve["lower"], curve["upper"], color=colour, alpha=alpha, linewidth=0)
        ax.plot(x, curve["mean"], color=colour, linewidth=1.5)
    ax.margins(x=0)
    ax.set_ylim(0, 1.03)


def _stack(ax: Axes, table: pd.DataFrame) -> None:
    """The mean weights on top of each other, each numbered where it is thickest."""
    clusters = table["cluster"].unique()
    means = table["mean"].to_numpy().reshape(len(clusters), -1)
    x, tops = table["x"].to_numpy()[: means.shape[1]], means.cumsum(axis=0)
    colours, margin = style.cluster_colours(clusters - 1), len(x) // 20
    if x.dtype.kind == "O":
        style.name_ticks(ax, list(x))
        x = np.arange(len(x))
        edges = np.add.outer(x, [-0.42, 0.42, 0.42, 0.58]).ravel()
        ax.stackplot(edges, np.kron(means, [1, 1, 0, 0]), colors=colours, linewidth=0)
    else:
        ax.stackplot(x, means, colors=colours, linewidth=0)
    ax.margins(x=0)
    inner = uniform_filter1d(means, 1 + margin, axis=1)[:, margin : len(x) - margin]
    for k in np.flatnonzero(inner.max(axis=1) >= _THICK):
        at, ink = margin + inner[k].argmax(), style.ink_on(clusters[k])
        middle = x[at], tops[k, at] - means[k, at] / 2
        ax.text(*middle, str(clusters[k]), color=ink, ha="center", va="center", size="small")
    ax.set_ylim(0, 1)


def _levels(ax: Axes, table: pd.DataFrame) -> None:
    count, levels = table["cluster"].nunique(), table["x"].unique()
    for rank, (cluster, curve) in enumerate(table.groupby("cluster")):
        x = np.arange(len(curve)) + 0.7 * ((rank + 0.5) / count - 0.5)
        ax.vlines(
            x, curve["lower"], curve["upper"], color=style.cluster_colour(cluster), linewidth=1
        )
        ax.plot(x, curve["mean"], "o", color=style.cluster_colour(cluster), markersize=3.5)
    ax.vlines(np.arange(len(levels) - 1) + 0.5, 0, 1.03, color="0.88", linewidth=0.6)
    style.name_ticks(ax, levels)
    ax.set(xlim=(-0.5, len(levels) - 0.5), ylim=(0, 1.03))


def unreached(fit: Fit, along: str, group: str) -> list[tuple[Any, Any]]:
    """The ends of a continuous covariate's range that a group stays well short of."""
    data = fit.model.data
    x = data.columns[along]
    own = x[data.group == data.groups.index(group)]
    if x.dtype.kind == "O" or not len(own):
        return []
    ends = [(x.min(), own.min()), (own.max(), x.max())]
    return [(start, stop) for start, stop in ends if stop - start > (x.max() - x.min()) / 20]


def mark_observed(ax: Axes, fit: Fit, along: str | None, group: str | None) -> None:
    """Tick a continuous covariate, and fade the parts that a group never reaches."""
    if along is None or (x := fit.model.data.columns[along]).dtype.kind == "O":
        return
    style.fit_ticks(ax, x)
    for start, stop in [] if group is None else unreached(fit, along, group):
        ax.axvspan(start, stop, color="white", alpha=0.65, linewidth=0, zorder=2.4)


def plot_weights(
    fit: Fit,
    group: str | None = None,
    *,
    along: str | None = None,
    scope: str = "group",
    clusters: Sequence[int] | None = None,
    probability: float = 0.95,
    stacked: bool = False,
    level: Level = "cluster",
    ax: Axes | None = None,
) -> Axes:
    """Each cluster's weight against a covariate, with its HPD interval.

    Args:
        group: by default, the largest.
        along: by default the first covariate. The others are at their median or commonest value.
        scope: "group", or instead "new" (a group never seen) or "global".
        clusters: by default, those whose weight reaches 1%.
        stacked: pile the means up and leave out the intervals, which suits many clusters.
    """
    name, along = (
        fit.data.groups[style.group_index(fit, group)],
        style.covariate_or_first(fit, along),
    )
    wanted = None if clusters is None else style.cluster_numbers(fit, clusters, level)
    table, ax = weight_table(fit, [name], along, scope, probability, level), style.axes_or_new(ax)
    drawn = draw_weights(ax, table, along, wanted, stacked=stacked, level=level)
    mark_observed(ax, fit, along, name if scope == "group" else None)
    if along is not None:
        style.cluster_legend(ax, drawn, level)
    if scope == "group":
        style.title_by_group(ax, name, fit.data.groups)
    else:
        ax.set_title(SCOPE_TITLES[scope])
    return ax
