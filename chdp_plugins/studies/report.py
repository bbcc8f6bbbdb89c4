"""The report on a study."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from chdp_plugins.report.page import Plot, Section, write_page
from chdp_plugins.studies import calibration
from chdp_plugins.studies.figures import draw_cells, draw_differences, draw_ranks
from chdp_plugins.studies.measures import measure
from chdp_plugins.studies.tables import (
    by_variant,
    incomparable,
    margins,
    ranking_titles,
    remarks,
    sampling_doubts,
)


def _verdict(
    name: str,
    means: pd.DataFrame,
    differences: pd.DataFrame,
    apart: list[str],
    doubts: Mapping[str, Mapping[str, str]],
) -> str:
    title, better = measure(name).title, measure(name).better
    ranked = means[~means["variant"].isin(apart)].sort_values(
        "mean", ascending=better < 0, kind="stable"
    )
    order = ", ".join(f"{line.variant} ({line.mean:.4g})" for line in ranked.itertuples())
    text = f"{title[0].upper()}{title[1:]}"
    text += f", best first: {order}." if len(ranked) > 1 else f": {order}."
    gains, margin = better * differences["difference"], margins(differences)
    findings = {
        "Clearly better than": gains > margin,
        "Clearly worse than": gains < -margin,
        "Not told apart from": gains.abs() <= margin,
        "No verdict, from one held-out group, against": differences["over"].eq("groups")
        & margin.isna(),
    }
    for finding, holds in findings.items():
        if holds.any():
            names = ", ".join(
                f"{each} (but {' and '.join(doubts[each])})" if doubts.get(each) else each
                for each in differences["variant"][holds]
            )
            text += f" {finding} {differences['baseline'].iloc[0]}: {names}."
    if apart:
        names = ", ".join(apart)
        text += f" Not ranked, since densities of other responses cannot be compared: {names}."
    return text


def _dataset_sections(
    frames: Iterable[pd.DataFrame], dataset: str, suffix: str
) -> tuple[Section, Section]:
    """Its findings in words, and its figures and tables."""
    cells, means, differences = (frame[frame["dataset"] == dataset] for frame in frames)
    titles = ranking_titles(means)
    sizes = {key: cells[key].nunique() for key in ("variant", "replicate", "seed")}
    opening = " × ".join(f"{size} {key}{'s' * (size > 1)}" for key, size in sizes.items()) + "."
    for column, state in {"error": "failed in part or whole", "warnings": "gave warnings"}.items():
        if count := (cells[column] != "").sum():
            opening += f" {count} of these {len(cells)} cells {state}: see the last section."
    if not (differences["se"] >= 0).all():
        opening += " Some differences have no standard error: add replicates, seeds or groups."
    doubts = sampling_doubts(cells, differences["baseline"].iloc[0]) if len(differences) else {}
    details = [sentence for own in doubts.values() for sentence in own.values()]
    verdicts = [
        _verdict(
            name,
            means[means["measure"] == name],
            differences[differences["measure"] == name],
            incomparable(cells, dataset, name),
            doubts,
        )
        for name in titles
    ]

    def grid(estimates: pd.DataFrame, column: str) -> pd.DataFrame:
        text = by_variant(estimates, column, cells["variant"])
        text = text.rename(columns=lambda name: measure(name).title)
        return (text.T if len(text) < text.shape[1] else text).reset_index(names="")

    caption = "Each cell (grey, joined within a replicate and seed) and each variant's mean (blue)."
    figures = [Plot(caption, partial(draw_cells, cells, means, titles))] if titles else []
    tables = {"Means ± standard errors, as in summary.csv.": grid(means, "mean")} if titles else {}
    if compared := {name: titles[name] for name in differences["measure"] if name in titles}:
        caption = f"Paired differences from {differences['baseline'].iloc[0]}"
        draw = partial(draw_differences, differences, compared)
        figures.append(Plot(f"{caption}, with 95% intervals.", draw))
        tables[f"{caption} ± standard errors."] = grid(differences, "difference")
    if calibration.rank_columns(cells):
        caption = "The ranks' distribution less the uniform one, which stays mostly in the band."
        figures.insert(0, Plot(caption, partial(draw_ranks, cells)))
    paragraphs = [opening, *calibration.verdicts(cells), *verdicts, *dict.fromkeys(details)]
    return (
        Section(f"What was found{suffix}", "\n\n".join(paragraphs)),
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
