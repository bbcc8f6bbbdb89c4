"""The tree in which clusters fuse into metaclusters."""

import numpy as np
from matplotlib.axes import Axes

from chdp_core.posterior import Fit
from chdp_core.posterior.metaclusters.tree import GAP
from chdp_core.report.style import axes_or_new, cluster_colour

# Fusions with no gap are drawn this far apart, so that their order shows.
_STEP = 0.012


def plot_tree(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """The clusters, joined at the depth of the gap between them and coloured by metacluster."""
    ax, tree, owner = axes_or_new(ax), fit._tree, fit._owners("metacluster") + 1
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
        colour = cluster_colour(owner[left]) if owner[left] == owner[right] else "0.45"
        ax.plot([x, x, other_x, other_x], [low, top, top, other_low], color=colour, linewidth=1.4)
        tips[left] = (x + other_x) / 2, top
    sizes = np.bincount(fit._census("cluster")[1])[order]
    colours = [cluster_colour(owner[k]) for k in order]
    area = 20 + 160 * sizes / sizes.max()
    ax.scatter(range(len(order)), np.zeros(len(order)), area, colours, zorder=3, clip_on=False)
    ax.axhline(GAP, color="0.3", linestyle=":", linewidth=1)
    ax.set_xticks(range(len(order)), [str(k + 1) for k in order])
    ax.set(xlabel="cluster", ylabel="gap", xlim=(-0.7, len(order) - 0.3), ylim=(-0.06, 1.03))
    return ax
