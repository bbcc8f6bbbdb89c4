"""Figures of the point partition and of the uncertainty about it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from chdp_core import Fit, Level
from chdp_core.draws import spread
from chdp_plugins.analyses.metaclusters.tree import GAP
from chdp_plugins.report import style

MOST_BARS, MOST_BLOCKS, SIMILARITY_ROWS = 30, 12, 600
# The least share of an axis that has room for a label.
_ROOM = 0.03


def plot_sizes(fit: Fit, *, level: Level = "cluster", ax: Axes | None = None) -> Axes:
    """A bar for each cluster's number of rows.

    Args:
        fit: the fitted model.
        level: "cluster" or "metacluster".
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    row = fit.levels.noun
    ax, sizes = style.axes_or_new(ax), np.bincount(fit.levels.census(level)[1])
    clusters = np.arange(len(sizes))
    bars = ax.bar(clusters + 1, sizes, color=style.cluster_colours(clusters))
    if len(sizes) <= MOST_BARS:
        ax.set_xticks(clusters + 1)
        ax.bar_label(bars, [f"{size:,}" for size in sizes], fontsize="x-small", padding=1)
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    margin = max(0.7, (5 - len(sizes)) / 2)
    ax.set(xlabel=level, ylabel=f"{row}s", xlim=(1 - margin, len(sizes) + margin))
    return ax


def plot_shares(fit: Fit, *, level: Level = "cluster", ax: Axes | None = None) -> Axes:
    """How each of the 30 largest groups, and all rows together, divide among the clusters.

    Args:
        fit: the fitted model.
        level: "cluster" or "metacluster".
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    ax, row = style.axes_or_new(ax), fit.levels.noun
    group, z = fit.levels.census(level)
    groups = style.largest_groups(fit, MOST_BARS)
    bars = [(style.plain(name, 24), z[group == fit.data.groups.index(name)]) for name in groups]
    bars = [*(bars if len(bars) > 1 else []), (f"all {row}s", z)]
    colours = style.cluster_colours(np.arange(z.max() + 1))
    for line, (_, members) in enumerate(bars):
        shares = np.bincount(members, minlength=len(colours)) / len(members)
        starts = np.cumsum(shares) - shares
        spans = list(zip(starts, shares, strict=True))
        ax.broken_barh(spans, (line - 0.4, 0.8), facecolors=colours, edgecolor="white", lw=0.4)
        for k in np.flatnonzero(shares > _ROOM).tolist():
            middle, ink = starts[k] + shares[k] / 2, style.ink_on(k + 1)
            ax.text(middle, line, str(k + 1), color=ink, ha="center", va="center", size="small")
    ax.set_yticks(range(len(bars)), [name for name, _ in bars])
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel=f"share of the {row}s", xlim=(0, 1), ylim=(len(bars) - 0.5, -0.5))
    return ax


def plot_similarity(fit: Fit, *, limit: int = SIMILARITY_ROWS, ax: Axes | None = None) -> Axes:
    """The posterior similarity matrix, blocked by group and sorted by cluster within each.

    It shows at most ``limit`` rows, evenly spread over the 12 largest groups' rows.

    Args:
        fit: the fitted model.
        limit: the most rows.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    ax, data, z = style.axes_or_new(ax), fit.model.data, fit.point_partition()
    order = np.lexsort((z, data.group))
    shown = [data.groups.index(name) for name in style.largest_groups(fit, MOST_BLOCKS)]
    order = order[np.isin(data.group[order], shown)]
    places = order[spread(len(order), max(limit, 1))]
    size, strip = len(places), 0.025 * len(places)
    similarity = fit.similarity(data.row[places]).values
    image = ax.imshow(similarity, cmap="Greys", vmin=0, vmax=1, extent=(0, size, size, 0))
    colours = style.cluster_colours(z[places])
    ax.imshow(colours[None], extent=(0, size, -0.3 * strip, -1.3 * strip), interpolation="nearest")
    groups, starts, widths = np.unique(data.group[places], return_index=True, return_counts=True)
    ax.hlines(starts[1:], 0, size, color="#c2003b", linewidth=0.7)
    ax.vlines(starts[1:], 0, size, color="#c2003b", linewidth=0.7)
    named = (widths >= _ROOM * size) & (len(data.groups) > 1)
    names, middles = [data.groups[d] for d in groups[named]], (starts + widths / 2)[named]
    style.name_ticks(ax, names, middles)
    ax.set_yticks(middles, [style.plain(name, 18) for name in names])
    ax.set(xlim=(0, size), ylim=(size, -1.3 * strip))
    ax.tick_params(length=0)
    bar = ax.inset_axes((1.04, 0.2, 0.035, 0.6))
    ax.figure.colorbar(image, cax=bar, label="probability of sharing a cluster")
    return ax


# Fusions with no gap are drawn this far apart, so that their order shows.
_STEP = 0.012


def plot_tree(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The clusters, joined at the depth of the gap between them and coloured by metacluster.

    Args:
        fit: the fitted model.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    ax, tree, owner = style.axes_or_new(ax), fit.tree, fit.levels.owners("metacluster") + 1
    leaves = {k: [k] for k in range(tree.clusters) if k not in tree.strays}
    union = np.arange(tree.clusters)
    joins = []
    for (first, second), height in zip(tree.pairs, tree.heights, strict=True):
        if second not in tree.strays:
            left, right = union[first], union[second]
            joins.append((left, right, height))
            leaves[left] += leaves.pop(right)
            union[union == right] = left
    (order,) = leaves.values()
    tips = {k: (float(place), 0.0) for place, k in enumerate(order)}
    for left, right, height in joins:
        (x, low), (other_x, other_low) = tips[left], tips[right]
        top = max(height, low + _STEP, other_low + _STEP)
        colour = style.cluster_colour(owner[left]) if owner[left] == owner[right] else "0.45"
        ax.plot([x, x, other_x, other_x], [low, top, top, other_low], color=colour, linewidth=1.4)
        tips[left] = (x + other_x) / 2, top
    sizes = np.bincount(fit.levels.census("cluster")[1])[order]
    colours = [style.cluster_colour(owner[k]) for k in order]
    area = 20 + 160 * sizes / sizes.max()
    ax.scatter(range(len(order)), np.zeros(len(order)), area, colours, zorder=3, clip_on=False)
    ax.axhline(GAP, color="0.3", linestyle=":", linewidth=1)
    ax.set_xticks(range(len(order)), [str(k + 1) for k in order])
    ax.set(xlabel="cluster", ylabel="gap", xlim=(-0.7, len(order) - 0.3), ylim=(-0.06, 1.03))
    return ax
