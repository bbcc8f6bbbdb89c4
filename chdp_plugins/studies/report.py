"""The report on a study."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import stdtrit

from chdp_plugins.report.page import Plot, Section, write_page
from chdp_plugins.report.style import panels, plain
from chdp_plugins.studies.measures import measure
from chdp_plugins.studies.tables import by_variant, incomparable, remarks

_INK, _FAINT = "#005a8e", "#b8c0c8"


def _margins(differences: pd.DataFrame) -> pd.Series:
    """Half the width of each 95% interval, by Student's t."""
    return differences["se"] * stdtrit(differences["n"] - 1, 0.975)


def _verdict(name: str, means: pd.DataFrame, differences: pd.DataFrame, apart: list[str]) -> str:
    title, better = measure(name).title, measure(name).better
    ranked = means[~means["variant"].isin(apart)].sort_values(
        "mean", ascending=better < 0, kind="stable"
    )
    order = ", ".join(f"{line.variant} ({line.mean:.4g})" for line in ranked.itertuples())
    text = f"{title[0].upper()}{title[1:]}"
    text += f", best first: {order}." if len(ranked) > 1 else f": {order}."
    gains, margins = better * differences["difference"], _margins(differences)
    findings = {
        "Clearly better than": gains > margins,
        "Clearly worse than": gains < -margins,
        "Not told apart from": gains.abs() <= margins,
        "No verdict, from one held-out group, against": differences["over"].eq("groups")
        & margins.isna(),
    }
    for finding, holds in findings.items():
        if holds.any():
            names = ", ".join(differences["variant"][holds])
            text += f" {finding} {differences['baseline'].iloc[0]}: {names}."
    if apart:
        names = ", ".join(apart)
        text += f" Not ranked, since densities of other responses cannot be compared: {names}."
    return text


def _panels(figure: Figure, titles: Mapping[str, str], variants: list[str]) -> dict[str, Axes]:
    axes = panels(figure, len(titles), height=0.9 + 0.28 * len(variants), sharey=True)
    for ax, title in zip(axes, titles.values(), strict=True):
        ax.set_yticks(range(len(variants)), [plain(name) for name in variants])
        ax.set(title=title, ylim=(len(variants) - 0.5, -0.5))
        ax.xaxis.set_major_locator(MaxNLocator(4))
    return dict(zip(titles, axes, strict=True))


def _draw_cells(
    cells: pd.DataFrame, means: pd.DataFrame, titles: Mapping[str, str], figure: Figure
) -> None:
    variants = list(cells["variant"].unique())
    for name, ax in _panels(figure, titles, variants).items():
        pairs = cells.pivot(index="variant", columns=["replicate", "seed"], values=name)
        values = pairs.loc[variants].to_numpy(float, na_value=np.nan)
        ax.plot(values, np.arange(len(variants)), ".-", color=_FAINT, linewidth=0.6)
        own = means[means["measure"] == name]
        ax.plot(own["mean"], own["variant"].map(variants.index), "D", color=_INK, markersize=5)


def _draw_differences(differences: pd.DataFrame, titles: Mapping[str, str], figure: Figure) -> None:
    variants = list(differences["variant"].unique())
    for name, ax in _panels(figure, titles, variants).items():
        own = differences[differences["measure"] == name]
        places = own["variant"].map(variants.index)
        ax.axvline(0, color=_FAINT)
        ax.errorbar(own["difference"], places, xerr=_margins(own), fmt="o", color=_INK)


def _dataset_sections(
    frames: Iterable[pd.DataFrame], dataset: str, suffix: str
) -> tuple[Section, Section]:
    """Its findings in words, and its figures and tables."""
    cells, means, differences = (frame[frame["dataset"] == dataset] for frame in frames)
    titles = {name: measure(name).title for name in means["measure"] if measure(name).better}
    sizes = {key: cells[key].nunique() for key in ("variant", "replicate", "seed")}
    opening = " × ".join(f"{size} {key}{'s' * (size > 1)}" for key, size in sizes.items()) + "."
    for column, state in {"error": "failed in part or whole", "warnings": "gave warnings"}.items():
        if count := (cells[column] != "").sum():
            opening += f" {count} of these {len(cells)} cells {state}: see the last section."
    if not (differences["se"] >= 0).all():
        opening += " Some differences have no standard error: add replicates, seeds or groups."
    verdicts = [
        _verdict(
            name,
            means[means["measure"] == name],
            differences[differences["measure"] == name],
            incomparable(cells, dataset, name),
        )
        for name in titles
    ]

    def grid(estimates: pd.DataFrame, column: str) -> pd.DataFrame:
        text = by_variant(estimates, column, cells["variant"])
        text = text.rename(columns=lambda name: measure(name).title)
        return (text.T if len(text) < text.shape[1] else text).reset_index(names="")

    caption = "Each cell (grey, joined within a replicate and seed) and each variant's mean (blue)."
    figures = [Plot(caption, partial(_draw_cells, cells, means, titles))] if titles else []
    tables = {"Means ± standard errors, as in summary.csv.": grid(means, "mean")} if titles else {}
    if compared := {name: titles[name] for name in differences["measure"] if name in titles}:
        caption = f"Paired differences from {differences['baseline'].iloc[0]}"
        draw = partial(_draw_differences, differences, compared)
        figures.append(Plot(f"{caption}, with 95% intervals.", draw))
        tables[f"{caption} ± standard errors."] = grid(differences, "difference")
    return (
        Section(f"What was found{suffix}", "\n\n".join([opening, *verdicts])),
        Section(f"Figures{suffix}", figures=figures, tables=tables),
    )


def _sections(
    table: pd.DataFrame, summary: pd.DataFrame, differences: pd.DataFrame, caveats: Sequence[str]
) -> Iterator[Section]:
    names = list(table["dataset"].unique())
    pairs = [
        _dataset_sections(
            (table, summary, differences), name, f": {name}" if len(names) > 1 else ""
        )
        for name in names
    ]
    yield from (findings for findings, _ in pairs)
    yield from (figures for _, figures in pairs)
    kinds = {
        "Failures.": "error",
        "Measures left out, or not compared.": "notes",
        "Warnings.": "warnings",
    }
    found = {caption: remarks(table, column) for caption, column in kinds.items()}
    yield Section(
        "How far to trust it",
        "A difference is clear if its 95% interval leaves out zero, with no allowance for the "
        "number of comparisons. Log densities are in nats a row, over the rows that every variant "
        "scores. Times are CPU time. Every cell is in results.csv."
        " A rounded response is scored by the mean density over its interval."
        "\n\nWhere a warning asks for a longer run, raise sampler.warmup or sampler.draws.",
        tables={caption: frame for caption, frame in found.items() if len(frame)},
        warnings=caveats,
    )


def write_study_report(
    path: Path, name: str, frames: Sequence[pd.DataFrame], caveats: Sequence[str]
) -> None:
    """``frames`` are the study's table, summary and differences."""
    table, summary, differences = frames
    write_page(path, f"chdp study: {name}", _sections(table, summary, differences, caveats))
