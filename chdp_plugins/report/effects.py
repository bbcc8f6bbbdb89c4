"""The effects of a design, in the report: the samples' shares, the fold changes and the curves."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from chdp_core import Array, Fit, hookimpl
from chdp_plugins.analyses.effects.changes import CHANGED, Changes
from chdp_plugins.analyses.effects.sentences import is_block
from chdp_plugins.report import style
from chdp_plugins.report.page import Plot, Section

_MOST_KINDS, _MOST_TERMS, _MOST_LEVELS = 16, 3, 6
_TEXT = (
    "The sample is the unit here, and each term is adjusted for the others. Shares sum to one, so "
    "a metacluster is called changed only if it also moved against those that did not change. One "
    "whose share merely followed has made room. effects.csv has every row."
)


def _kind_panels(changes: Changes, figure: Figure, **share: bool) -> Any:
    axes = style.panels(figure, min(len(changes.kinds), _MOST_KINDS), 4, 2.0, **share)
    for kind, ax in enumerate(axes, 1):
        ax.set_title(f"metacluster {kind}", color=style.cluster_colour(kind))
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    return axes


def _pairing(changes: Changes, column: str) -> str | None:
    """The design's column whose levels each have one sample, at most, in each of this one's."""
    samples = pd.DataFrame(changes.design.samples)
    names = [term.columns[0] for term in changes.design.terms if term.baseline]
    paired = (each for each in names if not samples.duplicated([each, column]).any())
    return next((each for each in paired if each != column and column in names), None)


def _draw_shares(changes: Changes, column: str, figure: Figure) -> None:
    counts, samples = changes.counts.mean(axis=0), changes.design.samples
    levels, pairing = changes.design.levels.get(column), _pairing(changes, column)
    x: Array = (
        pd.Index(levels).get_indexer(samples[column]) if levels else np.array(samples[column])
    )
    apart = np.random.default_rng(0).uniform(-0.15, 0.15, len(x)) * bool(levels and not pairing)
    pairs = pd.Series(x).groupby(np.array(samples[pairing])) if pairing else []
    axes = _kind_panels(changes, figure, sharex=True)
    for kind, (ax, shares) in enumerate(zip(axes, counts / counts.sum(axis=0), strict=False), 1):
        for _, own in pairs:
            ax.plot(own.sort_values(), shares[own.sort_values().index], color="0.7", linewidth=0.8)
        ax.plot(x + apart, shares, "o", color=style.cluster_colour(kind), markersize=4)
        ax.set_ylim(0, 1.1 * shares.max() + 1e-3)
        if levels:
            style.name_ticks(ax, levels)
            ax.set_xlim(-0.5, len(levels) - 0.5)
    figure.supxlabel(style.plain(column), size="medium")


def _draw_effects(lines: pd.DataFrame, figure: Figure) -> None:
    levels = list(lines.groupby(["term", "level"], sort=False))[:_MOST_LEVELS]
    height = 0.9 + 0.2 * lines["kind"].nunique()
    axes = style.panels(figure, len(levels), 3, height, sharey=True)
    for ax, ((term, level), own) in zip(axes, levels, strict=True):
        ax.axvline(0, color="0.6", linewidth=0.8)
        for line in own.itertuples():
            colour = style.cluster_colour(line.kind)
            ax.plot([line.lower, line.upper], [line.kind] * 2, color=colour)
            fill = colour if line.call == CHANGED else "white"
            ax.plot(line.log2_fold_change, line.kind, "o", color=colour, markerfacecolor=fill)
        baseline = own["baseline"].iloc[0]
        against = "" if pd.isna(baseline) else f" against {baseline}"
        ax.set_title(style.plain(f"{term}: {level}{against}", 44))
    axes[0].set(yticks=lines["kind"].unique(), ylim=(lines["kind"].max() + 0.6, 0.4))
    figure.supxlabel("log₂ fold change of the share", size="medium")
    figure.supylabel("metacluster", size="medium")


def _draw_curves(changes: Changes, curves: pd.DataFrame, along: str, figure: Figure) -> None:
    axes = _kind_panels(changes, figure, sharex=True, sharey=True)
    for kind, ax in enumerate(axes, 1):
        own = curves[curves["metacluster"] == kind]
        for number, (level, curve) in enumerate(own.groupby("level", sort=False)):
            x, colour = curve[along].to_numpy(), f"C{number}"
            ax.fill_between(
                x, curve["lower"], curve["upper"], color=colour, alpha=0.18, linewidth=0
            )
            ax.plot(x, curve["mean"], color=colour, label=style.plain(level, 18))
        style.fit_ticks(ax, own[along].to_numpy())
    title = style.plain(curves["column"].iloc[0], 18)
    labelled = axes[0].get_legend_handles_labels()
    figure.legend(*labelled, title=title, loc="outside right upper", frameon=False)
    figure.supxlabel(style.plain(along), size="medium")


def _figures(fit: Fit, changes: Changes) -> Iterator[Plot]:
    terms = [term for term in changes.design.terms if not is_block(changes, term)]
    more = f" Only the {_MOST_KINDS} largest are shown." * (len(changes.kinds) > _MOST_KINDS)
    for column in list(dict.fromkeys(term.columns[0] for term in terms))[:_MOST_TERMS]:
        caption = f"Each sample's share of each metacluster, by {column}.{more}"
        if pairing := _pairing(changes, column):
            caption += f" A line joins the samples of one {pairing}."
        yield Plot(caption, partial(_draw_shares, changes, column))
    lines = changes.table[changes.table["term"].isin([term.name for term in terms])]
    if len(lines):
        caption = "The effects, with 95% intervals. A filled point is called changed."
        yield Plot(caption, partial(_draw_effects, lines))
    along = [name for name in style.covariates(fit) if fit.data.columns[name].dtype.kind != "O"]
    along = [name for name in along if name not in changes.design.samples]
    if along and (conditions := fit.analysis("conditions")):
        name = next((each for each in along if each in changes.windows), along[0])
        for column, curves in conditions.curves(name).groupby("column", sort=False):
            caption = (
                f"The weights along {name} at the centre of each {column}, with 95% intervals. "
                f"condition_weights.csv also has the wider ones for a new sample.{more}"
            )
            heading = f"covariate_{name}" if f"covariate_{name}" in curves else name
            yield Plot(caption, partial(_draw_curves, changes, curves, heading))


@hookimpl
def chdp_report_sections(fit: Fit) -> list[Section] | None:
    if (changes := fit.analysis("effects")) is None or changes.table.empty:
        return None
    blocks = [term.name for term in changes.design.terms if is_block(changes, term)]
    lines = changes.table[~changes.table["term"].isin(blocks)].sort_values("fdr", kind="stable")
    table = lines.iloc[:20, :8].rename(columns={"kind": "metacluster"})
    shown = {"The clearest effects.": table.assign(fdr=table["fdr"].map("{:.2g}".format))}
    return [Section("Effects", _TEXT, list(_figures(fit, changes)), shown, place=-1.5)]
