"""The figures of a study, and of draws from a prior."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from chdp_plugins.report.style import cluster_colour, fit_ticks, panels, plain
from chdp_plugins.studies.calibration import RANK, rank_columns
from chdp_plugins.studies.tables import margins

_INK, _FAINT = "#005a8e", "#b8c0c8"
_SHOWN_DRAWS = 5


def new_figure(draw: Callable[[Figure], Any]) -> Figure:
    """A pyplot figure, which ``draw`` fills."""
    from matplotlib import pyplot

    with pyplot.rc_context({"font.size": 9}):
        draw(figure := pyplot.figure(figsize=(9, 3.6), layout="constrained"))
    return figure


def _panels(figure: Figure, titles: Mapping[str, str], variants: list[str]) -> dict[str, Axes]:
    axes = panels(figure, len(titles), height=0.9 + 0.28 * len(variants), sharey=True)
    for ax, title in zip(axes, titles.values(), strict=True):
        ax.set_yticks(range(len(variants)), [plain(name) for name in variants])
        ax.set(title=title, ylim=(len(variants) - 0.5, -0.5))
        ax.xaxis.set_major_locator(MaxNLocator(4))
    return dict(zip(titles, axes, strict=True))


def draw_cells(
    cells: pd.DataFrame, means: pd.DataFrame, titles: Mapping[str, str], figure: Figure
) -> None:
    variants = list(cells["variant"].unique())
    for name, ax in _panels(figure, titles, variants).items():
        pairs = cells.pivot(index="variant", columns=["replicate", "seed"], values=name)
        values = pairs.loc[variants].to_numpy(float, na_value=np.nan)
        ax.plot(values, np.arange(len(variants)), ".-", color=_FAINT, linewidth=0.6)
        own = means[means["measure"] == name]
        ax.plot(own["mean"], own["variant"].map(variants.index), "D", color=_INK, markersize=5)


def draw_differences(differences: pd.DataFrame, titles: Mapping[str, str], figure: Figure) -> None:
    variants = list(differences["variant"].unique())
    for name, ax in _panels(figure, titles, variants).items():
        own = differences[differences["measure"] == name]
        places = own["variant"].map(variants.index)
        ax.axvline(0, color=_FAINT)
        ax.errorbar(own["difference"], places, xerr=margins(own), fmt="o", color=_INK)


def draw_ranks(cells: pd.DataFrame, figure: Figure) -> None:
    """Each variant's distribution function of the ranks, less the uniform one."""
    names, grid = rank_columns(cells), np.linspace(0, 1, 101)
    width = 2 * np.sqrt(grid * (1 - grid) / cells["replicate"].nunique())
    for name, ax in zip(names, panels(figure, len(names), 4, 1.9, sharey=True), strict=True):
        ax.fill_between(grid, -width, width, color=_FAINT, alpha=0.5, linewidth=0)
        for k, (variant, own) in enumerate(cells.groupby("variant", sort=False)[name], 1):
            below = np.searchsorted(np.sort(own.dropna()), grid) / (own.count() or np.nan)
            ax.plot(grid, below - grid, color=cluster_colour(k), label=plain(variant))
        ax.set_title(plain(name.removeprefix(RANK)))
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")


def draw_prior_figure(clusters: pd.DataFrame, curves: pd.DataFrame, figure: Figure) -> None:
    """The numbers of clusters, and then a panel for each of some draws along each covariate."""
    shown = list(curves[curves["draw"] < _SHOWN_DRAWS].groupby(["along", "draw"], sort=False))
    first, *axes = panels(figure, 1 + len(shown))
    shares = clusters["clusters"].value_counts(normalize=True)
    first.bar(shares.index, shares, color=_INK)
    first.set(xlabel="clusters", ylabel="prior probability")
    first.xaxis.set_major_locator(MaxNLocator(integer=True))
    for ax, ((along, draw), own) in zip(axes, shown, strict=True):
        for k, (_, curve) in enumerate(own.groupby("component"), 1):
            x = curve["value"].infer_objects().to_numpy() if along else np.array([k])
            is_line = along and x.dtype.kind != "O"
            ax.plot(x, curve["weight"], "-" if is_line else "o", color=cluster_colour(k))
        if x.dtype.kind != "O":
            fit_ticks(ax, x)
        ax.set(
            title=f"draw {draw}", xlabel=plain(along or "component"), ylabel="weight", ylim=(0, 1)
        )
