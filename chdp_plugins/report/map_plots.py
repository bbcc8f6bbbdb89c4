"""The clusters' weights over a map of two covariates."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chdp_core import Array, ChdpError, Fit, Level
from chdp_plugins.analyses.prediction.weights import between_ends, mean_weights, on_grid, typical
from chdp_plugins.report import style
from chdp_plugins.report.page import Plot

_POINTS, _DRAWS, _MOST_ROWS = 50, 100, 1500
_MOST_GROUPS, _MOST_CLUSTERS = 6, 9


class _Map(NamedTuple):
    """The two columns, their grids, and (up, across, K) the mean weights in one group."""

    names: tuple[str, str]
    across: Array
    up: Array
    weights: Array

    @classmethod
    def of(cls, fit: Fit, names: tuple[str, str], group: str | None, level: Level) -> "_Map":
        columns = fit.model.data.columns
        across, up = (between_ends(columns[name], _POINTS) for name in names)
        grid = pd.DataFrame({names[0]: np.tile(across, _POINTS), names[1]: up.repeat(_POINTS)})
        for name in set(style.covariates(fit)) - set(names):
            grid[name] = typical(columns[name])[0]
        index, column = np.array([style.group_index(fit, group)]), fit.job.group_column
        rows, matched = on_grid(fit.model, grid, index, column), fit.clustering.reported(_DRAWS)
        weights = mean_weights(matched, rows, fit.job.seed) @ fit.levels.membership(level)
        return cls(names, across, up, weights.reshape(_POINTS, _POINTS, -1))

    def draw(self, ax: Axes, values: Array, **options: object) -> Axes:
        ax.pcolormesh(self.across, self.up, values, rasterized=True, **options)  # type: ignore[arg-type]
        style.fit_ticks(ax, self.across)
        ax.set(xlabel=style.plain(self.names[0]), ylabel=style.plain(self.names[1]))
        return ax

    def draw_one(self, ax: Axes, number: int, level: Level) -> Axes:
        ax.set_title(f"{level} {number}", color=style.cluster_colour(number), fontweight="bold")
        return self.draw(ax, self.weights[..., number - 1], cmap="viridis", vmin=0, vmax=1)

    def draw_all(self, ax: Axes, fit: Fit, group: str | None, level: Level) -> Axes:
        colours = style.cluster_colours(np.arange(self.weights.shape[2]))[
            self.weights.argmax(axis=2)
        ]
        colours[..., :3] = 1 - (1 - colours[..., :3]) * 0.6 * self.weights.max(axis=2)[..., None]
        self.draw(ax, colours)
        name = fit.data.groups[style.group_index(fit, group)]
        places = style.sample_rows(fit, _MOST_ROWS, name)
        across, up = (fit.model.data.columns[each][places] for each in self.names)
        own = style.cluster_colours(fit.partition(level)[places])
        ax.scatter(across, up, 10, own, edgecolors="white", linewidths=0.3)
        style.title_by_group(ax, name, fit.data.groups)
        return ax


def plot_map(
    fit: Fit,
    number: int | None = None,
    *,
    group: str | None = None,
    along: str | None = None,
    level: Level = "cluster",
    ax: Axes | None = None,
) -> Axes:
    """One cluster's mean weight over a kernel's two columns; by default, the weightiest's colour.

    Args:
        group: by default, the largest.
        along: either column of the kernel; by default, the first kernel on two.
    """
    found = [names for names in style.maps(fit) if along in (None, *names)]
    if not found:
        raise ChdpError(
            f"This fit has no kernel on two columns{f', one of them {along!r}' if along else ''}."
        )
    shown, ax = _Map.of(fit, found[0], group, level), style.axes_or_new(ax)
    if number is None:
        style.cluster_legend(ax, style.cluster_numbers(fit, level=level), level)
        return shown.draw_all(ax, fit, group, level)
    shown.draw_one(ax, style.cluster_numbers(fit, [number], level)[0], level)
    ax.figure.colorbar(ax.collections[0], ax=ax, label="weight")
    return ax


def _panels(figure: Figure, count: int) -> Sequence[Axes]:
    height = 4.2 if count <= 2 else 2.9
    return style.panels(figure, count, 2 if count == 4 else 3, height, sharex=True, sharey=True)


def map_figures(fit: Fit, names: tuple[str, str], level: Level) -> Iterator[Plot]:
    groups, numbers = (
        style.largest_groups(fit, _MOST_GROUPS),
        style.cluster_numbers(fit, level=level),
    )

    def by_group(figure: Figure) -> None:
        for ax, group in zip(_panels(figure, len(groups)), groups, strict=True):
            _Map.of(fit, names, group, level).draw_all(ax, fit, group, level).label_outer()
        style.cluster_legend(figure, numbers, level)

    def by_cluster(figure: Figure) -> None:
        shown = _Map.of(fit, names, None, level)
        axes = _panels(figure, len(numbers[:_MOST_CLUSTERS]))
        for ax, number in zip(axes, numbers, strict=False):
            shown.draw_one(ax, number, level).label_outer()
        figure.colorbar(axes[0].collections[0], ax=axes, label="weight", aspect=30)

    caption = (
        f"The {level} of greatest weight at each {names[0]} and {names[1]}, paler where that "
        f"weight is less. The dots are the {style.nouns(fit)[0]}s; far from them, the map is a "
        "guess."
    )
    if len(fit.data.groups) > len(groups):
        caption += f" Only the {len(groups)} largest groups are shown."
    if len(style.covariates(fit)) > 2:
        caption += " The other covariates are at their median or commonest value."
    yield Plot(caption, by_group)
    caption = f"Each {level}'s mean weight{' in the largest group' * (len(groups) > 1)}."
    if len(numbers) > _MOST_CLUSTERS:
        caption += f" Only the {_MOST_CLUSTERS} largest are shown."
    yield Plot(caption, by_cluster)
