"""Sticky states along their series."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from chdp_core import Array, ChdpError, Fit, Level, suggestion
from chdp_plugins.allocations.sticky import links_of
from chdp_plugins.analyses.states import ALL_GROUPS
from chdp_plugins.report import style
from chdp_plugins.report.page import Plot, Section

_MOST_RIBBONS = 24
# A longer series is drawn from evenly spaced moments.
_MOMENTS = 3000


def _ribbon(clock: Array, linked: Array, states: Array, moments: Array) -> Array:
    """(moments, 4) the colour at each; clear in a gap, and outside the series."""
    steps = np.diff(clock)[linked[1:]]
    usual = np.median(steps) if len(steps) else 1.0
    ends = np.where(np.append(linked[1:], False), np.roll(clock, -1), clock + usual)
    rows = np.searchsorted(clock, moments, side="right") - 1
    colours = style.cluster_colours(states)[rows]
    colours[(rows < 0) | (moments > ends[rows]), 3] = 0
    return colours


def plot_states(
    fit: Fit,
    groups: Sequence[str] | str | None = None,
    *,
    level: Level = "cluster",
    ax: Axes | None = None,
) -> Axes:
    """Each series as a ribbon in the colours of its states; by default, the largest 24.

    Args:
        fit: the fitted model.
        groups: their names.
        level: "cluster" or "metacluster".
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    if not fit.model.sticky:
        raise ChdpError("A ribbon of states needs rows in order. Fit again with --sticky.")
    ax, data, time = style.axes_or_new(ax), fit.model.data, fit.model.sticky.plugin.time
    names = (
        [groups] if isinstance(groups, str) else groups or style.largest_groups(fit, _MOST_RIBBONS)
    )
    for name in set(names) - set(data.groups):
        raise ChdpError(f"There is no group {name!r}. {suggestion(name, data.groups)}")
    order, linked = links_of(fit.model)
    times = (data.position if time is None else data.columns[time])[order]
    clock = np.asarray(ax.convert_xunits(times) if ax.xaxis.update_units(times) else times, float)
    states, group = fit.partition(level)[order], data.group[order]
    series = np.zeros_like(group) if data.series is None else data.series[order]
    shown = [group == data.groups.index(name) for name in names]
    first, last = np.quantile(clock[np.any(shown, axis=0)], [0, 1])
    moments = np.linspace(first, last, _MOMENTS)
    for place, rows in enumerate(shown):
        # A group's recordings may overlap in time, so each gets a strip of its ribbon.
        recordings = np.unique(series[rows])
        edges = place + np.linspace(-0.4, 0.4, len(recordings) + 1)
        for number, (top, bottom) in zip(recordings, pairwise(edges), strict=True):
            own = rows & (series == number)
            image = _ribbon(clock[own], linked[own], states[own], moments)[None]
            extent = first, last, bottom, top
            ax.imshow(image, aspect="auto", extent=extent, interpolation="nearest")
    ax.set_yticks(range(len(names)), [style.plain(name, 18) for name in names])
    ax.set(
        xlabel=style.plain(time or f"{style.nouns(fit)[0]} within its group"),
        ylim=(len(names) - 0.5, -0.5),
    )
    style.fit_ticks(ax, times)
    return ax


def states_section(fit: Fit, level: Level) -> Section:
    row, _ = style.nouns(fit)
    count = len(style.largest_groups(fit, _MOST_RIBBONS))

    def draw(figure: Figure) -> None:
        plot_states(fit, level=level, ax=figure.subplots())
        style.cluster_legend(figure, np.unique(fit.partition(level)) + 1, level)

    caption = f"Each series, in the colour of its {level} at each time. Gaps are white."
    if len(fit.data.groups) > _MOST_RIBBONS:
        caption += f" Only the {_MOST_RIBBONS} longest are shown."
    table = fit.tables()["states.csv" if level == "cluster" else "metacluster_states.csv"]
    table = table[table["group"] == ALL_GROUPS].drop(columns="group")
    about = (
        f"Each {level}'s share of the time, its number of spells, and their mean length in {row}s "
        "(dwell), with 95% intervals."
    )
    height = max(0.4 * count + 1, 0.2 * min(len(table), 15) + 0.6)
    return Section("States over time", figures=[Plot(caption, draw, height)], tables={about: table})
