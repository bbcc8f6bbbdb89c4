"""From the trials' outcomes to the tidy table, its means and its paired differences."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from chdp_core import Array
from chdp_plugins.analyses.diagnostics.verdicts import RHAT_APART
from chdp_plugins.studies import measures
from chdp_plugins.studies.calibration import rank_columns
from chdp_plugins.studies.cells import OTHER_RESPONSES, Cell
from chdp_plugins.studies.measures import KEYS, REMARKS
from chdp_plugins.studies.trials import HOLDOUTS, WHOLE, Outcome

_HELDOUT = {kind: f"heldout_{kind}" for kind in HOLDOUTS}
_DENSITIES = {*_HELDOUT.values(), "density_error", "log_density_error"}
# The future of fewer groups than this is cut into so many stretches.
_STRETCHES = 8


def heldout_scores(
    cells: Sequence[Cell], outcomes: Mapping[str, Outcome]
) -> dict[Cell, dict[str, pd.Series]]:
    """For each cell, by measure, the log density at the input rows that all its rivals score.

    A cell that scores no row at all is no rival.
    """
    rivals: dict[tuple[Any, ...], dict[Cell, Array]] = defaultdict(dict)
    for cell in cells:
        for part, trial in cell.trials.items():
            if part != WHOLE and not (outcome := outcomes[trial.key]).error:
                rivals[cell.dataset, cell.replicate, cell.seed, part][cell] = outcome.log_density
    scores: dict[Cell, dict[str, pd.Series]] = {cell: {} for cell in cells}
    for (*_, part), densities in rivals.items():
        unscored = np.isnan(list(densities.values()))
        common = ~unscored[~unscored.all(axis=1)].any(axis=0)
        for cell, values in densities.items():
            rows = np.flatnonzero(np.asarray(cell.trials[part].held))
            scores[cell][_HELDOUT[part]] = pd.Series(values, rows)[common].dropna()
    return scores


def tidy_table(
    cells: Sequence[Cell],
    outcomes: Mapping[str, Outcome],
    heldout: Mapping[Cell, Mapping[str, pd.Series]],
) -> pd.DataFrame:
    """A line for each cell: its keys, the measures that any cell has, and the remarks."""
    lines = []
    for cell in cells:
        found = {part: outcomes[trial.key] for part, trial in cell.trials.items()}
        errors: dict[str, str] = {}
        for part, outcome in found.items():
            errors.setdefault(outcome.error, "" if part == WHOLE else f"Holdout {part!r}: ")
        unscored = [
            f"No row for {name} can be scored: each has an unseen category or lacks an input."
            for name, values in heldout[cell].items()
            if values.empty
        ]
        lines.append(
            {key: getattr(cell, key) for key in KEYS}
            | dict(found[WHOLE].scores)
            | {name: values.mean() for name, values in heldout[cell].items()}
            | {
                "error": " ".join(place + error for error, place in errors.items() if error),
                "notes": " ".join([*cell.notes, *unscored]),
                "warnings": " ".join(dict.fromkeys([*cell.caveats, *found[WHOLE].warnings])),
            }
        )
    table = pd.DataFrame(lines)
    if "n_clusters" in table:
        table["n_clusters"] = table["n_clusters"].convert_dtypes()
    taken = [name for name in cells[0].trials[WHOLE].measures if name in table]
    ranks = [name for name in rank_columns(table) if name not in taken]
    return table[[*KEYS, *taken, *ranks, *REMARKS]]


def measures_in(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name not in KEYS + REMARKS]


def incomparable(table: pd.DataFrame, dataset: str, measure: str) -> list[str]:
    """The variants whose values of this measure are densities of other responses."""
    if measure not in _DENSITIES:
        return []
    apart = (table["dataset"] == dataset) & table["notes"].str.startswith(OTHER_RESPONSES)
    return list(table["variant"][apart].unique())


def _series(table: pd.DataFrame) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """For each data set and measure, its values by (replicate, seed) and variant."""
    for dataset, lines in table.groupby("dataset", sort=False):
        for measure in measures_in(table):
            values = lines.pivot(index=["replicate", "seed"], columns="variant", values=measure)
            yield str(dataset), measure, values[list(lines["variant"].unique())].astype(float)


def _estimate(values: pd.Series, over: str) -> dict[str, Any]:
    with np.errstate(invalid="ignore"):
        return {"mean": values.mean(), "se": values.sem(), "n": len(values), "over": over}


def _over_units(values: pd.Series) -> dict[str, Any]:
    """With several replicates, seeds are averaged within each, since they share its rows."""
    replicates = values.groupby("replicate").mean()
    return (
        _estimate(replicates, "replicates") if len(replicates) > 1 else _estimate(values, "seeds")
    )


def summary_table(table: pd.DataFrame) -> pd.DataFrame:
    """dataset, measure, variant, mean, se, n, over."""
    lines = [
        {"dataset": dataset, "measure": measure, "variant": variant, **_over_units(known)}
        for dataset, measure, values in _series(table)
        for variant in values
        if len(known := values[variant].dropna())
    ]
    return pd.DataFrame(lines, columns=["dataset", "measure", "variant", "mean", "se", "n", "over"])


def _within_replicate(measure: str, by_row: pd.Series, group: Array) -> dict[str, Any]:
    """The error of a held-out density, over the units that were held out independently.

    The rows of a new group share its unknown weights, and neighbours in time share their state.
    """
    if measure == _HELDOUT["rows"]:
        return _estimate(by_row, "rows")
    units, over = group[by_row.index], "groups"
    if measure == _HELDOUT["future"] and len(np.unique(units)) < _STRETCHES:
        place = np.argsort(np.argsort(units, kind="stable"))
        units, over = place * _STRETCHES // len(place), "stretches"
    # The mean is over rows, so a unit counts by its size.
    sums = (by_row - by_row.mean()).groupby(units).sum()
    return _estimate(by_row.mean() + sums * len(sums) / len(by_row), over)


def difference_table(
    table: pd.DataFrame, heldout: Mapping[Cell, Mapping[str, pd.Series]], baseline: str
) -> pd.DataFrame:
    """dataset, measure, variant, baseline, difference, se, n, over: variant − baseline, in pairs
    that share a replicate and a seed. With one replicate, see ``_within_replicate``.
    """
    by_key = {tuple(getattr(cell, key) for key in KEYS): each for cell, each in heldout.items()}
    groups, lines = {(cell.dataset, cell.replicate): cell.group for cell in heldout}, []
    for dataset, measure, values in _series(table):
        for variant in values.columns.drop([baseline, *incomparable(table, dataset, measure)]):
            if not len(pairs := (values[variant] - values[baseline]).dropna()):
                continue
            estimate = _over_units(pairs)
            if estimate["over"] == "seeds" and measure in _HELDOUT.values():
                by_row = pd.concat(
                    by_key[dataset, replicate, variant, seed][measure]
                    - by_key[dataset, replicate, baseline, seed][measure]
                    for replicate, seed in pairs.index
                )
                group = groups[dataset, pairs.index[0][0]]
                estimate = _within_replicate(measure, by_row.groupby(level=0).mean(), group)
                estimate["mean"] = pairs.mean()
            lines.append([dataset, measure, variant, baseline, *estimate.values()])
    columns = ["dataset", "measure", "variant", "baseline", "difference", "se", "n", "over"]
    # A lone variant gives no lines, from which no types could be told.
    return pd.DataFrame(lines, columns=columns).astype({"difference": float, "se": float, "n": int})


def margins(differences: pd.DataFrame) -> pd.Series:
    """Half the width of each 95% interval, by Student's t."""
    return differences["se"] * stdtrit(differences["n"] - 1, 0.975)


def ranking_titles(estimates: pd.DataFrame) -> dict[str, str]:
    """Of the measures that rank the variants."""
    named = {name: measures.measure(name) for name in estimates["measure"]}
    return {name: each.title for name, each in named.items() if each.better}


def sampling_doubts(cells: pd.DataFrame, baseline: str) -> dict[str, dict[str, str]]:
    """Why a variant's difference on one data set may be the sampler's: a clause and a sentence.

    ``cells`` has the further column ``updates``.
    """
    variants = dict(list(cells.groupby("variant", sort=False)))

    def updates(variant: str) -> list[str]:
        return list(dict.fromkeys(name for own in variants[variant]["updates"] for name in own))

    doubts: dict[str, dict[str, str]] = {name: {} for name in variants if name != baseline}
    for variant, found in doubts.items():
        ours, theirs = updates(variant), updates(baseline)
        lacking = ", ".join(name for name in theirs if name not in ours)
        added = ", ".join(name for name in ours if name not in theirs)
        changes = [f"without {lacking}"] * bool(lacking) + [f"with {added}"] * bool(added)
        if changes and ours and theirs:  # A fit that failed has none.
            found["it ran other updates"] = (
                f"{variant} ran other updates than {baseline}: {'; '.join(changes)}."
            )
        for each, whose in ((variant, "its"), (baseline, f"{baseline}'s")):
            rhats = variants[each].get("max_rhat", pd.Series()).dropna()
            if apart := (rhats > RHAT_APART).sum():
                found[f"{whose} chains did not converge"] = (
                    f"The chains of {each} did not converge in {apart} of {len(rhats)} cells "
                    f"(R-hat above {RHAT_APART}), so its scores may be the sampler's."
                )
    return doubts


def with_error(value: float, error: float) -> str:
    """The value to the precision of two digits of its standard error."""
    if not (np.isfinite(value) and 0 < error < np.inf):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"
    places = 1 - int(np.floor(np.log10(error)))
    if places > 6 or error > 1e9:
        return f"{value:.3g} ± {error:.2g}"
    return f"{value:,.{max(places, 0)}f} ± {error:,.{max(places, 0)}f}"


def by_variant(estimates: pd.DataFrame, column: str, order: Iterable[str]) -> pd.DataFrame:
    """One data set's ``column`` ± se as text, with a line per variant and a column per measure."""
    text = [with_error(*pair) for pair in zip(estimates[column], estimates["se"], strict=True)]
    grid = estimates.assign(text=text).pivot(index="variant", columns="measure", values="text")
    variants = [name for name in dict.fromkeys(order) if name in grid.index]
    grid = grid.loc[variants, list(estimates["measure"].unique())]
    return grid.fillna("").rename_axis(index=None, columns=None)


def remarks(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """dataset, variant, cells, first: how many cells have text in ``column``, and the first's."""
    texts = table[table[column] != ""].groupby(["dataset", "variant"], sort=False)[column]
    return texts.agg(cells="size", first="first").reset_index()
