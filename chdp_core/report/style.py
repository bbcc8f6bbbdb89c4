"""The colours, labels and layouts that all figures share."""

import colorsys
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from chdp_core.errors import ChdpError

# The first seven, for the largest clusters, are Okabe and Ito's, which colour-blind readers can
# tell apart.
_PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#d9cb1e", "#6a3d9a"),
    *("#8c564b", "#1b1b1b", "#8fd14f", "#c2003b", "#17e0d0", "#8a8a8a", "#ff35c8", "#5b6b00"),
    *("#1f1fd1", "#ffb3a1", "#00494f", "#b9a0ff", "#b08b4f", "#66002e", "#0a7d00", "#ff5c69"),
    *("#a2cfb5", "#a21cf0", "#0a1f66", "#00d62b", "#5f9ea0", "#4a2c00"),
)
_GOLDEN = (5**0.5 - 1) / 2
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


def cluster_legend(where: Axes | Figure, clusters: Iterable[int]) -> None:
    """A key to the clusters' colours, to the right of some axes or of a whole figure."""
    numbers: Sequence[int] = np.unique(list(clusters))[: len(_PALETTE)].tolist()
    marks = [Line2D([], [], color=cluster_colour(k), marker="o", linestyle="") for k in numbers]
    place: dict[str, Any] = {"loc": "outside right upper"}
    if isinstance(where, Axes):
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    where.legend(
        marks,
        [str(number) for number in numbers],
        title="cluster",
        ncols=max(1, -(-len(numbers) // _LEGEND_ROWS)),
        frameon=False,
        handletextpad=0,
        columnspacing=0.3,
        labelspacing=0.2,
        **place,
    )
