"""What every figure shares: colours, labels, and which groups, rows and responses it shows."""

import colorsys
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb, to_rgba_array
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from chdp_core import Array, ChdpError, Data, Fit, Level
from chdp_plugins.options import place_of

# The first seven, for the largest clusters, are Okabe and Ito's, which colour-blind readers can
# tell apart.
_PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#d9cb1e", "#6a3d9a"),
    *("#8c564b", "#1b1b1b", "#8fd14f", "#c2003b", "#17e0d0", "#8a8a8a", "#ff35c8", "#5b6b00"),
    *("#1f1fd1", "#ffb3a1", "#00494f", "#b9a0ff", "#b08b4f", "#66002e", "#0a7d00", "#ff5c69"),
    *("#a2cfb5", "#a21cf0", "#0a1f66", "#00d62b", "#5f9ea0", "#4a2c00"),
)
_GOLDEN = (5**0.5 - 1) / 2
_LUMINANCE = (0.3, 0.59, 0.11)
_LEGEND_ROWS = 15


def cluster_colour(cluster: int) -> str:
    """The colour, as "#rrggbb", of the cluster with this number (from 1) in every figure."""
    if cluster < 1:
        raise ChdpError(f"Clusters are numbered from 1; got {cluster}.")
    if cluster <= len(_PALETTE):
        return _PALETTE[cluster - 1]
    return to_hex(colorsys.hls_to_rgb(cluster * _GOLDEN % 1, 0.35 + 0.15 * (cluster % 3), 0.6))


def plain(name: Any, most: int = 40) -> str:
    """A name as matplotlib must be given it to show it as it is, in ``most`` characters.

    Dollar signs start no formula, and a leading underscore hides no legend entry.
    """
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[len(text) - (most - 1) // 2 :]}"
    return ("\N{ZERO WIDTH SPACE}" if text.startswith("_") else "") + text.replace("$", r"\$")


def axes_or_new(ax: Axes | None) -> Axes:
    """The axes given, or those of a new pyplot figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def panels(figure: Figure, count: int, columns: int = 3, height: float = 2.5, **share: Any) -> Any:
    """``count`` axes in even rows of at most ``columns``; the figure gets ``height`` inches a row.

    ``sharex`` and ``sharey`` go to ``Figure.subplots``.
    """
    rows = -(-count // columns)
    columns = -(-count // rows)
    figure.set_figheight(rows * height + 0.5)
    grid = figure.subplots(rows, columns, squeeze=False, **share).ravel()
    for place in range(count, len(grid)):
        grid[place].remove()
        grid[place - columns].tick_params(labelbottom=True)
    return grid[:count]


def cluster_legend(where: Axes | Figure, clusters: Iterable[int], title: str = "cluster") -> None:
    """A key to the clusters' colours, to the right of some axes or of a whole figure.

    Args:
        where: the axes or the figure.
        clusters: their numbers, from 1.
        title: the key's heading.
    """
    numbers: Sequence[int] = np.unique(list(clusters))[: len(_PALETTE)].tolist()
    marks = [Line2D([], [], color=cluster_colour(k), marker="o", linestyle="") for k in numbers]
    place: dict[str, Any] = {"loc": "outside right upper"}
    if isinstance(where, Axes):
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    where.legend(
        marks,
        [str(number) for number in numbers],
        title=title,
        ncols=max(1, -(-len(numbers) // _LEGEND_ROWS)),
        frameon=False,
        handletextpad=0,
        columnspacing=0.3,
        labelspacing=0.2,
        **place,
    )


def cluster_colours(z: Array) -> Array:
    """(n, 4) the colour of each entry of a partition that counts from 0."""
    return to_rgba_array([cluster_colour(k + 1) for k in range(z.max(initial=0) + 1)])[z]


def ink_on(cluster: int) -> str:
    """The colour of text that can be read on a cluster's."""
    return "white" if np.dot(to_rgb(cluster_colour(cluster)), _LUMINANCE) < 0.55 else "black"


def name_ticks(ax: Axes, names: Sequence[Any], places: Any = None) -> None:
    """Names along the x axis, slanted if they would crowd each other."""
    labels = [plain(name, 18) for name in names]
    crowded = len(labels) * max(map(len, labels), default=0) > 30
    ax.set_xticks(range(len(labels)) if places is None else places, labels)
    for label in ax.get_xticklabels() if crowded else ():
        label.set(rotation=45, horizontalalignment="right", rotation_mode="anchor")


def fit_ticks(ax: Axes, values: Array) -> None:
    """A few ticks along the x axis, which suit dates, or whole numbers such as years."""
    if values.dtype.kind == "M":
        locator = AutoDateLocator(minticks=2, maxticks=6)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        whole = bool((values[:1000] % 1 == 0).all())
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=whole, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))


def title_by_group(ax: Axes, group: str, groups: Sequence[str]) -> None:
    if len(groups) > 1:
        ax.set_title(plain(group, 28))


def largest_groups(fit: Fit, most: int = 12) -> list[str]:
    """The names of at most ``most`` groups, those with most modelled rows, in their own order."""
    data = fit.model.data
    sizes = np.bincount(data.group, minlength=len(data.groups))
    return [data.groups[d] for d in np.sort(np.argsort(-sizes, kind="stable")[:most]) if sizes[d]]


def nouns(fit: Fit) -> tuple[str, str]:
    """What this fit's users call a row and a response."""
    return fit.model.likelihood.traits.nouns


def group_index(fit: Fit, group: str | None) -> int:
    """A group's place in ``fit.data.groups``; None stands for the largest."""
    return place_of("group", largest_groups(fit, 1)[0] if group is None else group, fit.data.groups)


def response_index(fit: Fit, response: str | None) -> int:
    """A response's place in ``fit.data.responses``; None stands for the first."""
    return 0 if response is None else place_of("response", response, fit.data.responses)


def cluster_numbers(
    fit: Fit, clusters: Sequence[int] | int | None = None, level: Level = "cluster"
) -> list[int]:
    """The numbers given, checked; None stands for all."""
    count = int(fit.partition(level).max()) + 1
    numbers = list(range(1, count + 1)) if clusters is None else np.atleast_1d(clusters).tolist()
    for number in (number for number in numbers if number not in range(1, count + 1)):
        raise ChdpError(f"There is no {level} {number!r}: this fit's are numbered 1 to {count}.")
    return numbers


def sample_rows(fit: Fit, most: int, group: str | None = None) -> Array:
    """Places in ``fit.model.data``, in a fixed random order, so that no cluster hides another."""
    data = fit.model.data
    places = np.arange(len(data))
    if group is not None:
        places = np.flatnonzero(data.group == group_index(fit, group))
    return np.random.default_rng(0).choice(places, min(most, len(places)), replace=False)


def covariates(fit: Fit) -> list[str]:
    """The columns that the weights depend on, but for the group's own."""
    return [name for name in fit.model.covariates if name != fit.job.group_column]


def maps(fit: Fit) -> list[tuple[str, str]]:
    """The columns of each continuous kernel on two, as they go across and up."""
    pairs = [
        p.columns for p in fit.model.kernels if len(p.columns) == 2 and not p.traits.categorical
    ]
    return [(b, a) if re.match(r"(?i)lat|north|y$", a) else (a, b) for a, b in pairs]


def covariate_or_first(fit: Fit, name: str | None) -> str | None:
    names = covariates(fit)
    return next(iter(names), None) if name is None else names[place_of("covariate", name, names)]


def commonest(labels: Array, most: int) -> list[str]:
    return sorted(pd.Series(labels).value_counts().index[:most])


def leading_responses(data: Data, most: int) -> Array:
    """The first columns of a table, numbers first; of a sparse matrix, those of largest total."""
    if isinstance(data.y, np.ndarray):
        return pd.unique(np.append(data.numeric, np.arange(len(data.responses))))[:most]
    return np.argsort(-data.y.sum(axis=0), kind="stable")[:most]


def rows_stand_alone(fit: Fit) -> bool:
    """False under sticky states, or a likelihood that conditions on other rows."""
    return not fit.job.rows_are_linked
