"""The two figures that name the kinds of cell: the dot plot and the embedding."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from threadpoolctl import threadpool_limits

from chdp_core import Array, ChdpError, Fit, suggestion
from chdp_core.numerics import features
from chdp_plugins.analyses.counts.expression import Genes, count_likelihood, gene_columns
from chdp_plugins.analyses.counts.marker_genes import LEVELS, ranked_markers
from chdp_plugins.likelihoods.counts.model.density import totals_by
from chdp_plugins.principal_axes import principal_axes
from chdp_plugins.report.style import axes_or_new, cluster_colour, plain

_MOST_GENES, _GENES_EACH = 48, 5
_DOT_AREA = 110
# The most cells that are drawn from an embedding at hand, and that a new one is made for.
_MOST_DRAWN, _MOST_EMBEDDED = 20_000, 2000
_FEWEST_EMBEDDED = 30
_MOST_LABELS = 10


def top_genes(ranked: pd.DataFrame, level: str) -> list[str]:
    """The first few of each one's called markers; of all its genes, if none has any."""
    listed = ranked[ranked["marker"]] if ranked["marker"].any() else ranked
    each = int(np.clip(_MOST_GENES // max(listed[level].nunique(), 1), 1, _GENES_EACH))
    return list(dict.fromkeys(listed.groupby(level).head(each)["gene"]))[:_MOST_GENES]


def plot_dots(
    fit: Fit, genes: Genes = None, *, level: Any = "metacluster", ax: Axes | None = None
) -> Axes:
    """Metaclusters or clusters × genes, by default their top markers.

    A dot's area is the share of cells with a count. Its colour is the mean of log(1 + count at the
    median depth), as a share of the gene's highest.

    Args:
        fit: the fitted model.
        genes: their names.
        level: "cluster" or "metacluster".
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    unit, y = fit.partition(level), fit.model.data.y
    if genes is None and not (genes := top_genes(ranked_markers(fit, level), level)):
        raise ChdpError(f"There is one {level}, so it has no markers. Name the genes to show.")
    ax, (columns, names) = axes_or_new(ax), gene_columns(fit, genes)
    sizes, depth = np.bincount(unit)[:, None], np.maximum(y.sum(axis=1), 1)
    shown = y[:, columns].multiply((np.median(depth) / depth)[:, None]).tocsr()
    share = totals_by(shown > 0, unit, len(sizes)) / sizes
    mean = totals_by(shown.log1p(), unit, len(sizes)) / sizes
    mean /= np.maximum(mean.max(axis=0), 1e-300)
    row, column = np.indices(share.shape).reshape(2, -1)
    style: dict[str, Any] = {"cmap": "Reds", "vmin": 0, "vmax": 1, "edgecolors": "grey", "lw": 0.3}
    dots = ax.scatter(column, row, _DOT_AREA * share.ravel(), mean.ravel(), **style)
    ax.set_xticks(range(len(names)), [plain(name, 24) for name in names], rotation=90, fontsize=7)
    ax.set_yticks(range(len(sizes)), [str(k + 1) for k in range(len(sizes))], fontweight="bold")
    for number, label in enumerate(ax.get_yticklabels(), 1):
        label.set_color(cluster_colour(number))
    ax.set(xlim=(-0.7, len(names) - 0.3), ylim=(len(sizes) - 0.4, -0.6), ylabel=level)
    ax.figure.colorbar(dots, ax=ax, label="relative expression", aspect=25, pad=0.01)
    shares = (0.1, 0.5, 1.0)
    marks = [_mark("grey", np.sqrt(_DOT_AREA * each)) for each in shares]
    labels = [f"{each:.0%} of cells" for each in shares]
    ax.legend(marks, labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return ax


def _mark(colour: Any, size: float = 5.0) -> Line2D:
    return Line2D([], [], color=colour, marker="o", markersize=size, linestyle="")


def embedding(fit: Fit) -> pd.DataFrame:
    """Two coordinates for some modelled cells, in random order; the index is their places.

    They are the input's own UMAP or t-SNE. Failing that, they are a t-SNE of the components on
    which the metaclusters were found, or without scikit-learn the first two of those.
    """
    count_likelihood(fit)
    data = fit.model.data
    places = np.random.default_rng(0).permutation(len(data))
    if data.embedding:
        return pd.DataFrame(data.embedding).iloc[places[:_MOST_DRAWN]]
    places = places[:_MOST_EMBEDDED]
    name, points = _flattened(features(fit.model, data, fit.point_partition())[places])
    return pd.DataFrame(points, places, [f"{name} 1", f"{name} 2"])


def _flattened(points: Array) -> tuple[str, Array]:
    points = np.column_stack([points - points.mean(axis=0), np.zeros(len(points))])
    leading = points @ principal_axes(points, 2)
    try:
        from sklearn.manifold import TSNE
    except ImportError:
        return "PC", leading
    if len(points) < _FEWEST_EMBEDDED or not leading.any():
        return "PC", leading
    start, perplexity = 1e-4 * leading / leading[:, 0].std(), min(30, len(points) / 4)
    tsne = TSNE(perplexity=perplexity, init=start, max_iter=400, angle=0.8, random_state=0)
    # Its threads wait for each other by spinning, which on a busy machine takes ten times as long.
    with threadpool_limits(1, user_api="openmp"):
        return "t-SNE", tsne.fit_transform(points)


def plot_embedding(
    fit: Fit,
    by: str = "metacluster",
    *,
    points: pd.DataFrame | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The cells in two dimensions.

    Args:
        by: the colours: "metacluster", "cluster", a covariate, the batch column, or the groups:
            by their column's name, or as "group" if no other column has that name.
        points: an ``embedding``, if one is at hand.
    """
    data = fit.model.data
    known = [*LEVELS, "group", fit.job.group_column or "group", *data.columns]
    if by not in known:
        raise ChdpError(f"There is nothing called {by!r} to colour by. {suggestion(by, known)}")
    ax, points = axes_or_new(ax), embedding(fit) if points is None else points
    if by in LEVELS:
        colours = _number(ax, points, fit.partition(by)[points.index] + 1)  # type: ignore[arg-type]
    else:
        groups = np.array(data.groups, dtype=object)[data.group]
        values = data.columns.get(by, groups)[points.index]
        colours = _key(ax, values) if values.dtype.kind == "O" else values
    is_date = getattr(colours, "dtype", np.dtype(float)).kind == "M"
    size = float(np.clip(250 / np.sqrt(len(points)), 1.5, 18))
    across, up = points.T.values
    dots = ax.scatter(across, up, size, dates.date2num(colours) if is_date else colours, lw=0)
    if dots.get_array() is not None:
        style = dates.DateFormatter("%Y-%m-%d") if is_date else None
        ax.figure.colorbar(dots, ax=ax, shrink=0.8, aspect=25, format=style)
    ax.set(xticks=[], yticks=[], xlabel=points.columns[0], ylabel=points.columns[1])
    ax.set_title(plain(by))
    return ax


def _number(ax: Axes, points: pd.DataFrame, numbers: Array) -> list[str]:
    """Write each number at the middle of its cells, and give the cells' colours."""
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "alpha": 0.7, "linewidth": 0}
    for number, middle in points.groupby(numbers).median().dropna().iterrows():
        ax.annotate(str(number), tuple(middle), ha="center", va="center", weight="bold", bbox=box)
    return [cluster_colour(number) for number in numbers]


def _key(ax: Axes, labels: Array) -> list[Any]:
    """Add a legend of the commonest labels, and give the cells' colours."""
    shown = sorted(pd.Series(labels).value_counts().index[:_MOST_LABELS])
    palette = [*colormaps["Dark2"](range(8)), *colormaps["Set1"]([1, 0])]
    colours = dict(zip(shown, palette, strict=False))
    marks, names = [_mark(colours[name]) for name in shown], [plain(name, 14) for name in shown]
    style: dict[str, Any] = {"frameon": False, "fontsize": 7, "handletextpad": 0}
    ax.legend(marks, names, loc="upper left", bbox_to_anchor=(0.97, 1), **style)
    return [colours.get(label, (0.8, 0.8, 0.8, 1.0)) for label in labels]
