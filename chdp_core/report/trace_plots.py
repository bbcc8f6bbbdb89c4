"""The chains, draw by draw."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from chdp_core.data import Array
from chdp_core.errors import ChdpError, suggestion
from chdp_core.posterior import Fit
from chdp_core.posterior.draws import spread
from chdp_core.report.style import axes_or_new, plain

MOST_CHAINS, _MOST_DRAWS = 8, 500


def plot_trace(fit: Fit, name: str = "log_density", *, ax: Axes | None = None) -> Axes:
    """A line for each of up to 8 chains, or a point for each chain if it has one draw.

    ``name`` is a key of ``fit.monitored`` or a scalar variable of the posterior.
    """
    posterior = fit.trace["posterior"].dataset
    scalars = [str(key) for key, item in posterior.data_vars.items() if item.ndim == 2]
    if name not in scalars and name not in fit.monitored:
        hint = suggestion(name, dict.fromkeys([*fit.monitored, *scalars]))
        raise ChdpError(f"There is no trace called {name!r}. {hint}")
    trace = posterior[name].values if name in scalars else fit.monitored[name]
    ax = axes_or_new(ax)
    draw_trace(ax, trace, spread(posterior.sizes["draw"], trace.shape[1]))
    ax.yaxis.set_major_locator(MaxNLocator(4, integer=name == "n_clusters", min_n_ticks=1))
    ax.set_title(plain(name, 36))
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
