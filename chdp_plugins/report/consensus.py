"""The curves for choosing the number and depth of a consensus run's chains."""

from typing import Any

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from chdp_core import ChdpError, Fit
from chdp_core.draws import spread
from chdp_core.errors import suggestion
from chdp_plugins.report.page import Plot, Section
from chdp_plugins.report.style import axes_or_new

_NAMES = {"depth": "depth D", "chains": "chains W"}
_CURVES = 5


def plot_consensus(fit: Fit, along: str = "depth", *, ax: Axes | None = None) -> Axes:
    """The change in the similarity matrix with each step in "depth" or "chains".

    There is a curve for each of several values of the other. Choose a value where they are flat.
    """
    if along not in _NAMES:
        raise ChdpError(f"Cannot plot along {along!r}. {suggestion(along, _NAMES)}")
    other, change = "chains" if along == "depth" else "depth", f"change_with_{along}"
    curves = list(fit.consensus_curves().groupby(other))
    ax, shown = axes_or_new(ax), spread(len(curves), _CURVES)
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
