"""The rows themselves, coloured by cluster."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from chdp_core import Array, ChdpError, Data, Fit, Level, suggestion
from chdp_core.data import dense
from chdp_core.draws import spread
from chdp_core.numerics import features, filled
from chdp_core.traits import HasFeatures
from chdp_plugins.principal_axes import principal_axes
from chdp_plugins.report import style
from chdp_plugins.report.weight_plots import MOST_LEVELS

MOST_POINTS = 4000
_COMPONENTS = ("PC1", "PC2", "PC3")
# Principal axes are fitted to at most this many rows and columns.
_PCA_ROWS, _PCA_COLUMNS = 2000, 200


def _projection(points: Callable[[Array], Array], rows: int, *, scaled: bool) -> Callable:
    """A function from places to their (n, 3) principal components."""
    sample = points(spread(rows, _PCA_ROWS))
    centre, sd = sample.mean(axis=0), sample.std(axis=0)
    scale = np.where(scaled & (sd > 0), sd, 1.0)
    sample = (sample - centre) / scale
    axes = principal_axes(sample, len(_COMPONENTS))
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(axes.shape[1])])
    return lambda places: (points(places) - centre) / scale @ axes


def _of_responses(data: Data) -> Callable:
    """Of the standardised responses; of the logs of the largest counts, if they are sparse."""
    columns, is_dense = style.leading_responses(data, _PCA_COLUMNS), isinstance(data.y, np.ndarray)

    def points(places: Array) -> Array:
        block = dense(filled(data).y[places][:, columns])
        return block if is_dense else np.log1p(block)

    return _projection(points, len(data), scaled=is_dense)


def _principal_components(fit: Fit, places: Array) -> Array:
    data = fit.model.data
    traits = fit.model.likelihood.traits
    if not (traits.takes_counts and traits.has(HasFeatures)):
        return data.cached(_of_responses)(places)
    return _projection(features(fit.model, data).__getitem__, len(data), scaled=False)(places)


def values_at(fit: Fit, name: str, places: Array) -> Array:
    data = fit.model.data
    if name in data.columns:
        return data.columns[name][places]
    if name in data.responses:
        return dense(filled(data).y[places][:, [data.responses.index(name)]])[:, 0]
    if name == "row":
        return data.row[places]
    components = _COMPONENTS[: len(data.responses)]
    if name not in components:
        known = [*data.columns, *components, "row", *data.responses]
        raise ChdpError(f"There is nothing called {name!r} to plot. {suggestion(name, known)}")
    return _principal_components(fit, places)[:, components.index(name)]


def main_axes(fit: Fit) -> tuple[str, ...]:
    """The one or two responses if that is all there are; otherwise the first two components."""
    responses = fit.data.responses
    return responses if len(responses) <= 2 else _COMPONENTS[:2]


def is_spread(column: Array) -> bool:
    """Whether a covariate has so few values that its points would hide each other."""
    few = 1 < len(pd.unique(column)) <= min(MOST_LEVELS, len(column) / 4)
    return column.dtype.kind == "O" or few


def draw_rows(
    ax: Axes, fit: Fit, x: str, y: str, group: str | None, limit: int, level: Level
) -> Array:
    """Returns the numbers of the clusters that it drew."""
    data, places = fit.model.data, style.sample_rows(fit, limit, group)
    across, up = values_at(fit, x, places), values_at(fit, y, places)
    z = fit.partition(level)[places]
    if up.dtype.kind == "O":
        raise ChdpError(f"{y!r} holds categories, which can only go along the x axis.")
    jitter = np.random.default_rng(0).uniform(-1, 1, len(places))
    if across.dtype.kind == "O":
        levels = style.commonest(data.columns[x], MOST_LEVELS)
        code = pd.Index(levels).get_indexer(across)
        across = np.where(code < 0, np.nan, code + 0.3 * jitter)
        style.name_ticks(ax, levels)
    else:
        style.fit_ticks(ax, across)
        if x in data.columns and is_spread(data.columns[x]):
            across = across + 0.15 * np.diff(np.unique(data.columns[x])).min() * jitter
    size = float(np.clip(400 / np.sqrt(len(places) + 1), 4, 18))
    ax.scatter(across, up, size, style.cluster_colours(z), alpha=0.8, linewidths=0)
    if level == "metacluster":
        stray = np.isin(data.row[places], fit.outliers)
        ax.scatter(across[stray], up[stray], 4 * size + 20, "none", edgecolors="black", lw=0.8)
    ax.set(xlabel=style.plain(x), ylabel=style.plain(y))
    if group is not None:
        style.title_by_group(ax, group, data.groups)
    return np.unique(z) + 1


def plot_rows(
    fit: Fit,
    x: str | None = None,
    y: str | None = None,
    *,
    group: str | None = None,
    limit: int = MOST_POINTS,
    level: Level = "cluster",
    ax: Axes | None = None,
) -> Axes:
    """A scatter plot of at most ``limit`` rows, of one group or of all, coloured by cluster.

    ``x`` and ``y`` each name a response, a covariate, "PC1", "PC2", "PC3" or "row". By default
    the first response (of more than two, PC1) goes against the first covariate. Points are spread
    sideways if that has only a few values.

    Args:
        fit: the fitted model.
        x: what goes across.
        y: what goes up.
        group: by default, all.
        limit: the most rows.
        level: "cluster" or "metacluster".
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    ax = style.axes_or_new(ax)
    x, y = x or style.covariate_or_first(fit, None) or "row", y or main_axes(fit)[0]
    style.cluster_legend(ax, draw_rows(ax, fit, x, y, group, limit, level), level)
    return ax
