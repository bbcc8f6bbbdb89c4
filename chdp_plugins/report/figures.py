"""The figures that every report has, each with its caption."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure

from chdp_core import ChdpError, Fit, Level
from chdp_plugins.report import partition_plots, predictive_plots, row_plots, style, weight_plots
from chdp_plugins.report.page import Plot
from chdp_plugins.report.partition_plots import plot_tree
from chdp_plugins.report.trace_plots import MOST_CHAINS, plot_trace

MOST_PANELS, _MOST_SCATTERS, _MOST_BANDS = 12, 6, 4
_WEIGHT_FILES = {"cluster": "weights.csv", "metacluster": "metacluster_weights.csv"}


def _groups_shown(fit: Fit, most: int) -> str:
    count = len(fit.data.groups)
    return f" Only the {most} largest of the {count:,} groups are shown." if count > most else ""


def _rows_shown(fit: Fit, most: int, where: str = "") -> str:
    row, _ = style.nouns(fit)
    return f" At most {most:,} {row}s{where} are shown." if len(fit.model.data) > most else ""


def _grid(figure: Figure, count: int) -> Sequence:
    columns = 2 if count == 4 else 3 if count <= 9 else 4
    height = 3.0 if count <= 2 else 2.3 if count <= 9 else 1.9
    return style.panels(figure, count, columns, height, sharex=True, sharey=True)


def _label_once(figure: Figure, axes: Sequence) -> None:
    figure.supxlabel(axes[0].get_xlabel(), size="medium")
    figure.supylabel(axes[0].get_ylabel(), size="medium")
    for ax in axes:
        ax.set(xlabel="", ylabel="")


def partition_figures(fit: Fit, level: Level) -> Iterator[Plot]:
    row, _ = style.nouns(fit)
    caption = f"The number of {row}s in each {level}. A {level} has one colour throughout."
    bars = len(style.largest_groups(fit, partition_plots.MOST_BARS))
    heights = [1.6]
    if bars > 1:
        caption += f" Below, how each group divides among the {level}s."
        caption += _groups_shown(fit, partition_plots.MOST_BARS)
        heights.append(0.27 * (bars + 1))

    def draw(figure: Figure) -> None:
        axes = figure.subplots(len(heights), squeeze=False, height_ratios=heights)[:, 0]
        partition_plots.plot_sizes(fit, level=level, ax=axes[0])
        if bars > 1:
            partition_plots.plot_shares(fit, level=level, ax=axes[1])

    yield Plot(caption, draw, sum(heights) + 0.55 * len(heights))


def tree_figure(fit: Fit) -> Plot:
    row, _ = style.nouns(fit)
    caption = (
        f"The clusters, each as large as its {row}s and in its metacluster's colour. Two branches "
        "join at the gap between them: 0 is none, and 1 is as far apart as can be. The default cut "
        "is the dotted line."
    )
    return Plot(caption, lambda figure: plot_tree(fit, ax=figure.subplots()), 2.8)


def similarity_figure(fit: Fit) -> Plot:
    row, _ = style.nouns(fit)
    caption = (
        f"How often two {row}s share a cluster in the draws: black is always, white never, and "
        f"grey is doubt. The strip on top gives each {row}'s cluster."
    )
    if len(fit.data.groups) > 1:
        caption += " Red lines part the groups, so dark blocks off the diagonal are clusters "
        caption += "that groups have in common."
    caption += _rows_shown(fit, partition_plots.SIMILARITY_ROWS)
    caption += _groups_shown(fit, partition_plots.MOST_BLOCKS)
    return Plot(caption, lambda f: partition_plots.plot_similarity(fit, ax=f.subplots()), 5.2)


def _draw_weights(
    fit: Fit,
    along: str | None,
    tables: Mapping[str, pd.DataFrame],
    figure: Figure,
    *,
    own: bool,
    level: Level,
    stacked: bool = False,
) -> None:
    """A panel for each of the ``tables``, which are those of the fit's ``own`` groups or not."""
    axes, drawn = _grid(figure, len(tables)), []
    for ax, (title, table) in zip(axes, tables.items(), strict=True):
        drawn += weight_plots.draw_weights(ax, table, along, stacked=stacked, level=level)
        weight_plots.mark_observed(ax, fit, along, title if own else None)
        style.title_by_group(ax, title, fit.data.groups)
    _label_once(figure, axes)
    if along is not None:
        style.cluster_legend(figure, drawn, level)


def _weight_caption(
    fit: Fit, along: str | None, groups: Sequence[str], stacked: bool, level: Level
) -> str:
    if along is None:
        return f"Each {level}'s weight, with its 95% interval."
    caption = (
        f"The {level}s' weights against {along}, stacked: the thickness of a colour is that "
        f"{level}'s weight. Their intervals are in {_WEIGHT_FILES[level]}."
        if stacked
        else f"Each {level}'s weight against {along}, with its 95% interval. One that stays "
        f"under {weight_plots.NEGLIGIBLE:.0%} is left out."
    )
    if len(style.covariates(fit)) > 1:
        caption += " The other covariates are at their median or commonest value."
    if any(weight_plots.unreached(fit, along, group) for group in groups):
        caption += " Faded parts lie beyond the values that the group has."
    column = fit.model.data.columns[along]
    if column.dtype.kind == "O" and len(pd.unique(column)) > weight_plots.MOST_LEVELS:
        caption += f" Only the {weight_plots.MOST_LEVELS} commonest categories are shown."
    return caption


def weight_figures(
    fit: Fit, along: str | None, table: pd.DataFrame, first: bool, level: Level
) -> Iterator[Plot]:
    """By group; and for the ``first`` covariate, global and in a new group too."""
    tables, stacked = dict(list(table.groupby("group", sort=False))), weight_plots.tangled(table)
    yield Plot(
        _weight_caption(fit, along, list(tables), stacked, level) + _groups_shown(fit, MOST_PANELS),
        partial(_draw_weights, fit, along, tables, own=True, level=level, stacked=stacked),
    )
    if not first or len(tables) < 2 or fit.model.weights.traits.pooled or fit.recipe.data.design:
        return
    count = table["cluster"].max()
    most = count if along is None else _MOST_BANDS
    with suppress(ChdpError):  # With a kernel on the group, there is no population of groups.
        beyond = {}
        for scope, title in weight_plots.SCOPE_TITLES.items():
            whole = weight_plots.weight_table(fit, list(tables)[:1], along, scope, level=level)
            beyond[title] = whole[whole["cluster"] <= most]
        yield Plot(
            "The global weights, around which the groups vary, and those to expect in a group "
            "never seen, with 95% intervals. These are wide when groups differ or are few."
            + (f" Only the {most} largest {level}s are shown." if count > most else ""),
            partial(_draw_weights, fit, along, beyond, own=False, level=level),
        )


def row_figures(fit: Fit, level: Level) -> Iterator[Plot]:
    row, response = style.nouns(fit)
    names, along = row_plots.main_axes(fit), next(iter(style.covariates(fit)), None)
    about = ""
    if names != fit.data.responses:
        about = f" PC1 and PC2 are the {response}s' principal components."
    if fit.model.data.has_gaps:
        about += f" A missing value is drawn as that of the nearest {row} that has one."
    if level == "metacluster" and len(fit.outliers):
        about += " Outliers are ringed."
    groups, most = style.largest_groups(fit, _MOST_SCATTERS), row_plots.MOST_POINTS

    def together(figure: Figure) -> None:
        ax = figure.subplots()
        x, y = names if len(names) > 1 else ("row", names[0])
        style.cluster_legend(ax, row_plots.draw_rows(ax, fit, x, y, None, most, level), level)
        ax.set_box_aspect(0.7)

    def by_group(figure: Figure) -> None:
        axes = _grid(figure, len(groups))
        for ax, group in zip(axes, groups, strict=True):
            row_plots.draw_rows(ax, fit, str(along), names[0], group, most, level)
        _label_once(figure, axes)
        style.cluster_legend(figure, style.cluster_numbers(fit, level=level), level)

    if any(along in pair for pair in style.maps(fit)):  # The maps show the rows.
        along = None
    if len(names) > 1 or along is None:
        yield Plot(
            f"The {row}s, coloured by {level}.{about}{_rows_shown(fit, most)}", together, 4.2
        )
    if along is not None:
        caption = f"{names[0]} against {along}, coloured by {level}."
        if row_plots.is_spread(fit.model.data.columns[along]):
            caption += " Points are spread sideways so that they show."
        caption += _rows_shown(fit, most, " a panel") + _groups_shown(fit, _MOST_SCATTERS)
        yield Plot(caption, by_group)


def density_figures(fit: Fit) -> Iterator[Plot]:
    data, along = fit.model.data, next(iter(style.covariates(fit)), None)
    if along is None or not isinstance(data.y, np.ndarray) or not style.rows_stand_alone(fit):
        return
    if any(along in pair for pair in style.maps(fit)):
        return
    group, name = (
        style.largest_groups(fit, 1)[0],
        data.responses[style.leading_responses(data, 1)[0]],
    )
    x = data.columns[along][data.group == data.groups.index(group)]
    values = style.commonest(x, 3)
    if x.dtype.kind != "O":
        values = list(np.unique(np.sort(x)[[len(x) // 10, len(x) // 2, len(x) * 9 // 10]]))

    def draw(figure: Figure) -> None:
        left, right = figure.subplots(1, 2)
        predictive_plots.plot_mean(fit, name, along=along, group=group, ax=left)
        for value, colour in zip(values, colormaps["copper"]([0, 0.5, 0.9]), strict=False):
            predictive_plots.plot_density(
                fit, name, at={along: value}, group=group, colour=colour, ax=right
            )

    yield Plot(
        f"What the model predicts for {name}"
        f"{' in the largest group' if len(data.groups) > 1 else ''}, over all clusters. Left, its "
        f"mean against {along}, with a 95% interval. Right, its whole distribution at some values "
        f"of {along}.",
        draw,
        3.0,
    )


def replicates_figure(fit: Fit) -> Plot:
    _, response = style.nouns(fit)
    columns = style.leading_responses(fit.model.data, 3)

    def draw(figure: Figure) -> None:
        observed, simulated = predictive_plots.replicate(fit, columns)
        for place, ax in enumerate(style.panels(figure, len(columns), height=2.1)):
            pair = observed[:, place], simulated[..., place]
            predictive_plots.draw_replicates(ax, fit, columns[place], *pair)

    caption = (
        "The histogram of the data, or of a sample if they are many (black), over the 95% range "
        "of data simulated from the fit (grey). Where the line leaves the grey for several bins, "
        "the model misses something."
    )
    if (count := len(fit.data.responses)) > len(columns):
        which = "first" if isinstance(fit.data.y, np.ndarray) else "largest"
        caption += f" These are the {which} {len(columns)} of {count:,} {response}s."
    return Plot(caption, draw)


def trace_figure(fit: Fit) -> Plot:
    names = list(fit.monitored)[:4]

    def draw(figure: Figure) -> None:
        axes = style.panels(figure, len(names), 2 if len(names) == 4 else 3, 1.7, sharex=True)
        for ax, name in zip(axes, names, strict=True):
            plot_trace(fit, name, ax=ax)
        _label_once(figure, axes)

    caption = (
        "Each line is a chain after warm-up. Lines should overlap and look like level noise; a "
        "drift, or a line apart from the rest, means that the run has not converged."
    )
    if len(fit.monitored[names[0]]) > MOST_CHAINS:
        caption += f" Only the first {MOST_CHAINS} chains are shown."
    return Plot(caption, draw)
