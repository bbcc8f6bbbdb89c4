"""The report's own tables."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from chdp_core import Array, Data, Fit
from chdp_core.data import Reason, typical_rows
from chdp_core.fits import Level
from chdp_plugins.analyses.diagnostics.traces import rhat_in_words
from chdp_plugins.analyses.wording import counted, listed, percent
from chdp_plugins.report.findings import probabilities

_MOST_MEANS, _MOST_MIXED, _LONGEST_SETTING = 4, 8, 60
_FEWEST_UNIFORM = 10


def _members(fit: Fit, level: Level) -> Array:
    """(n, K) how far each row counts toward each mean. Outliers do not, among metaclusters."""
    members = np.eye(fit.partition(level).max() + 1)[fit.partition(level)]
    if fit.summarised:  # The floor serves a cluster that no draw is matched to.
        members = fit.clustering.probabilities @ fit.levels.membership(level) + 1e-12 * members
    if level == "metacluster":
        members[np.isin(fit.model.data.row, fit.outliers)] = 0
    # Of a subsample, the uniform part alone stands for the input, unless it hardly has the kind.
    uniform = typical_rows(fit.model.data, Reason.UNIFORM)
    members[np.ix_(~uniform, members[uniform].sum(axis=0) >= _FEWEST_UNIFORM)] = 0
    return members


def _typical_responses(data: Data, members: Array) -> dict[str, Any]:
    """Each cluster's mean of a number, and its commonest category with that one's share."""
    with np.errstate(invalid="ignore"):
        means = members.T @ np.nan_to_num(data.y) / (members.T @ ~np.isnan(data.y))
    found: dict[str, Any] = {}
    for name, own in list(data.blocks.items())[:_MOST_MIXED]:
        if levels := data.categories.get(name):
            found[f"commonest {name}"] = [
                "" if np.isnan(each[0]) else f"{levels[each.argmax()]} ({percent(each.max())})"
                for each in means[:, own]
            ]
        else:
            found[f"mean {name}"] = means[:, own.start]
    return found


def cluster_table(fit: Fit, level: Level) -> pd.DataFrame:
    """Each one's size and certainty, its means if the responses are few, and its groups."""
    row, data, z = fit.levels.noun, fit.model.data, fit.levels.census(level)[1]
    sizes = np.bincount(z)
    table = pd.DataFrame({level: np.arange(1, len(sizes) + 1), f"{row}s": sizes})
    if level == "metacluster":
        table["clusters"] = [", ".join(map(str, each)) for each in fit.summary["metaclusters"]]
    table["share"] = [percent(size / len(z)) for size in sizes]
    if fit.summarised:
        certainty = np.bincount(z, probabilities(fit, level)[fit.clusters[level].notna()]) / sizes
        table["certainty"] = [percent(each) for each in certainty]
    if isinstance(data.y, np.ndarray) and (data.categories or len(data.responses) <= _MOST_MEANS):
        table = table.assign(**_typical_responses(data, _members(fit, level)))
    for finding in (each for each in fit.analysis("findings").found if each.kind == "groups"):
        if finding.level != level:
            continue
        # A representation is called only if chance would not among so many pairs.
        shares = fit.shares(1 - 0.05 / (len(sizes) * len(data.groups)), level=level)
        shares = shares[shares[level].isin(finding.numbers + 1)]
        for call in ("over", "under"):
            called = shares[shares["representation"] == call].groupby(level)["group"]
            names = {cluster: listed(list(groups), 3) for cluster, groups in called}
            table[f"{call}-represented in"] = [names.get(k, "") for k in table[level]]
    return table


def convergence_table(fit: Fit) -> pd.DataFrame:
    rows = [
        (
            name,
            each["mean"],
            each["rhat"] and rhat_in_words(each["rhat"]),
            each["ess"] and round(each["ess"]),
            each["ess_tail"] and round(each["ess_tail"]),
        )
        for name, each in fit.summary["diagnostics"]["quantities"].items()
    ]
    table = pd.DataFrame(rows, columns=["quantity", "mean", "R-hat", "bulk ESS", "tail ESS"])
    return table.astype({"mean": float, "bulk ESS": "Int64", "tail ESS": "Int64"})


def update_table(fit: Fit) -> pd.DataFrame:
    stats = fit.trace["sample_stats"].to_dataset()
    proposed = stats["proposals"].sum(("chain", "draw")).values
    accepted = (stats["acceptance"] * stats["proposals"]).sum(("chain", "draw")).values
    seconds = stats["seconds"].sum(("chain", "draw")).values
    rates = [percent(a / p) if p else "always" for a, p in zip(accepted, proposed, strict=True)]
    return pd.DataFrame(
        {
            "update": stats["update"].values.astype(object),
            "accepted": rates,
            "share of the time": [percent(each / (seconds.sum() or 1)) for each in seconds],
            "not finite": stats["non_finite"].sum(("chain", "draw")).values.astype(int),
        }
    )


def _setting(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key} {_setting(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list | tuple):
        text = f"[{', '.join(map(_setting, value[:20]))}]"
        return text if len(text) <= _LONGEST_SETTING else f"({counted(len(value), 'item')})"
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def _recipe_tables(fit: Fit) -> Iterator[tuple[str, str]]:
    for name, entry in fit.recipe.to_mapping().items():
        for table in entry if isinstance(entry, list) else [entry]:
            if not isinstance(table, Mapping):
                yield name, _setting(table)
                continue
            # A report gets passed around, and the path would show the author's folders.
            pairs = [f"{key} = {_setting(value)}" for key, value in table.items() if key != "path"]
            if pairs:
                yield name, "; ".join(pairs)


def recipe_table(fit: Fit) -> pd.DataFrame:
    return pd.DataFrame(_recipe_tables(fit), columns=["part", "settings"])
