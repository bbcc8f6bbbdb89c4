"""Figures of how the chains moved: traces, the clusters' parameters, and a consensus's curves."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from chdp_core import Array, ChdpError, Fit, Level, Part, suggestion
from chdp_core.draws import spread
from chdp_plugins.report import row_plots, style
from chdp_plugins.report.page import Plot, Section

MOST_CHAINS, _MOST_DRAWS = 8, 500


def plot_trace(fit: Fit, name: str = "log_density", *, ax: Axes | None = None) -> Axes:
    """A line for each of up to 8 chains, or a point for each chain if it has one draw.

    ``name`` is a key of ``fit.monitored`` or a scalar variable of the posterior.

    Args:
        fit: the fitted model.
        name: what to show.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    posterior = fit.trace["posterior"].dataset
    scalars = [str(key) for key, item in posterior.data_vars.items() if item.ndim == 2]
    if name not in scalars and name not in fit.monitored:
        hint = suggestion(name, dict.fromkeys([*fit.monitored, *scalars]))
        raise ChdpError(f"There is no trace called {name!r}. {hint}")
    trace = posterior[name].values if name in scalars else fit.monitored[name]
    ax = style.axes_or_new(ax)
    draw_trace(ax, trace, spread(posterior.sizes["draw"], trace.shape[1]))
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=name == "n_clusters", min_n_ticks=1))
    ax.set_title(style.plain(name, 36))
    return ax


def draw_trace(ax: Axes, trace: Array, draws: Array) -> None:
    """``trace`` is (chain, draw), and ``draws`` numbers its columns."""
    chains, length = trace.shape
    if length == 1:
        ax.plot(trace[:, 0], "o", color="0.25", markersize=3)
    else:
        shown = spread(length, _MOST_DRAWS)
        colours = colormaps["cividis"](np.linspace(0, 0.85, min(chains, MOST_CHAINS)))
        lines = np.stack(np.broadcast_arrays(draws[shown], trace[:MOST_CHAINS, shown]), axis=-1)
        ax.add_collection(LineCollection(list(lines), colors=colours, linewidths=0.7, alpha=0.8))
        ax.autoscale_view()
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    ax.yaxis.set_major_locator(MaxNLocator(4, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-5, 10))
    ax.set_xlabel("chain" if length == 1 else "draw")


_MOST_PANELS, _MOST_TRACED, _MOST_VARIABLES = 9, 4, 3
_MOST_ROWS, _DRAWS = 2000, 1000


def plot_probabilities(
    fit: Fit, number: int = 1, *, level: Level = "cluster", ax: Axes | None = None
) -> Axes:
    """The rows, coloured by their probability of belonging to one cluster or metacluster.

    The axes are two responses or components; a lone response goes against a covariate.

    Args:
        fit: the fitted model.
        number: of the cluster or metacluster, from 1.
        level: "cluster" or "metacluster".
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    ax, places = style.axes_or_new(ax), style.sample_rows(fit, _MOST_ROWS)
    style.cluster_numbers(fit, [number], level)
    chances = fit.clustering.probabilities[places] @ fit.levels.membership(level)[:, number - 1]
    along, names = style.covariate_or_first(fit, None), row_plots.main_axes(fit)
    if along and len(names) == 1 and not row_plots.is_spread(fit.model.data.columns[along]):
        names = along, names[0]
    names = names if len(names) > 1 else ("row", names[0])
    order = np.argsort(chances, kind="stable")
    across, up = (row_plots.values_at(fit, name, places[order]) for name in names)
    size = float(np.clip(200 / np.sqrt(len(places)), 3, 14))
    ax.scatter(across, up, size, chances[order], cmap="viridis", vmin=0, vmax=1, linewidths=0)
    style.fit_ticks(ax, across)
    ax.set(xlabel=style.plain(names[0]), ylabel=style.plain(names[1]))
    ax.set_title(f"{level} {number}", color=style.cluster_colour(number), fontweight="bold")
    return ax


def probability_figure(fit: Fit, level: Level) -> Plot:
    numbers = style.cluster_numbers(fit, level=level)

    def draw(figure: Figure) -> None:
        axes = style.panels(
            figure, len(numbers[:_MOST_PANELS]), height=2.3, sharex=True, sharey=True
        )
        for ax, number in zip(axes, numbers, strict=False):
            plot_probabilities(fit, number, level=level, ax=ax).label_outer()
        figure.colorbar(axes[0].collections[0], ax=axes, label="probability", aspect=30)

    caption = f"Each {style.nouns(fit)[0]}'s probability of belonging to each {level}."
    if len(numbers) > _MOST_PANELS:
        caption += f" Only the {_MOST_PANELS} largest are shown."
    return Plot(caption, draw)


def plot_parameter_trace(
    fit: Fit, name: str, cluster: int = 1, *, ax: Axes | None = None, **at: Any
) -> Axes:
    """A line for each chain, of one value of a variable in ``fit.parameters``.

    ``at`` picks along its other dimensions, as ``response="y1"`` does; by default, the first.

    Args:
        fit: the fitted model.
        name: the variable's.
        cluster: its number, from 1.
        ax: the axes to draw on; by default, a new figure's.
        at: a label for each of its other dimensions.

    Returns:
        The axes.
    """
    style.cluster_numbers(fit, [cluster])
    return _draw(style.axes_or_new(ax), fit.parameters(name, limit=_DRAWS)[name], cluster, at)


def _draw(ax: Axes, values: Any, cluster: int, at: dict[str, Any]) -> Axes:
    others = [dim for dim in values.dims if dim not in ("chain", "draw", "cluster")]
    for dim, label in at.items():
        known = [str(each) for each in values[dim].values] if dim in others else others
        if dim not in others or label not in values[dim].values:
            wrong = label if dim in others else dim
            raise ChdpError(f"{values.name} has no {wrong!r}. {suggestion(str(wrong), known)}")
    at = {dim: at.get(dim, values[dim].values[0]) for dim in others}
    draw_trace(ax, values.sel(cluster=cluster, **at).values, values["draw"].values)
    labels = ", ".join(dict.fromkeys(map(str, at.values())))
    title = f"{values.name}[{labels}]" if labels else str(values.name)
    ax.set_title(f"{cluster}: {style.plain(title, 32)}", color=style.cluster_colour(cluster))
    return ax


def trace_figures(fit: Fit) -> list[Plot]:
    """Of the likelihood's variables and then each kernel's; none if no component has any."""
    model, names = fit.model, []
    parts: list[Part] = [model.likelihood, *model.kernels]
    for part in parts:
        own = [each.name for each in part.variables.values() if "component" in each.dims]
        names += [part.key(name) for name in own[::-1][: 2 if part is model.likelihood else 1]]
    names, numbers = names[:_MOST_VARIABLES], style.cluster_numbers(fit)[:_MOST_TRACED]

    def draw(figure: Figure) -> None:
        draws = fit.parameters(*names, limit=_DRAWS)
        axes = iter(style.panels(figure, len(names) * len(numbers), len(names), 1.4, sharex=True))
        for number in numbers:
            for name in names:
                _draw(next(axes), draws[name], number, {}).set_xlabel("")
        figure.supxlabel("draw", size="medium")

    caption = (
        "Some parameters of the largest clusters, a line for each chain. A line apart from the "
        "rest is a chain that draws this cluster's bounds elsewhere."
    )
    return [Plot(caption, draw)] if names else []


_NAMES = {"depth": "depth D", "chains": "chains W"}
_CURVES = 5


def plot_consensus(fit: Fit, along: str = "depth", *, ax: Axes | None = None) -> Axes:
    """The change in the similarity matrix with each step in "depth" or "chains".

    There is a curve for each of several values of the other. Choose a value where they are flat.

    Args:
        fit: the fitted model.
        along: "depth" or "chains".
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    if along not in _NAMES:
        raise ChdpError(f"Cannot plot along {along!r}. {suggestion(along, _NAMES)}")
    other, change = "chains" if along == "depth" else "depth", f"change_with_{along}"
    curves = list(fit.consensus_curves().groupby(other))
    ax, shown = style.axes_or_new(ax), spread(len(curves), _CURVES)
    for rank, place in enumerate(shown, 1):
        value, curve = curves[place]
        colour = colormaps["viridis"](0.9 * (1 - rank / len(shown)))
        ax.plot(curve[along], curve[change], ".-", color=colour, label=str(value))
    ax.set(xlabel=_NAMES[along], ylabel="mean absolute difference", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(title=_NAMES[other], frameon=False)
    return ax


def consensus_section(fit: Fit) -> Section:
    last = fit.consensus_curves().iloc[-1]

    def draw(figure: Any) -> None:
        for along, ax in zip(_NAMES, figure.subplots(1, 2), strict=True):
            plot_consensus(fit, along, ax=ax)

    return Section(
        "Were there enough chains, and were they long enough?",
        f"The clustering pools the last states of W = {last['chains']:,.0f} chains of "
        f"D = {last['depth']:,.0f} sweeps. If the curves on the left still fall at their end, run "
        "deeper chains; if those on the right do, run more. They level off above zero wherever "
        "the clustering is uncertain.",
        [
            Plot(
                "How much the probability that two rows share a cluster changes, on average, with "
                "each step in depth (left) and in the number of chains (right). The figures are in "
                "consensus.csv.",
                draw,
            )
        ],
    )
