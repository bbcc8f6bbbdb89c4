"""The report's words and tables: what was found, whether to trust it, and the settings."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from chdp_core import Array, Data, Fit, Level
from chdp_core.data import typical_rows
from chdp_plugins.analyses.diagnostics.traces import rhat_in_words
from chdp_plugins.analyses.diagnostics.verdicts import USABLE
from chdp_plugins.analyses.effects.sentences import sentences
from chdp_plugins.analyses.metaclusters.verdict import verdict_of
from chdp_plugins.report.page import Section
from chdp_plugins.report.style import covariates, largest_groups, nouns
from chdp_plugins.wording import counted, listed, percent

_SURE = 0.9
_VERDICTS = (
    "Each result, by the worst of its values. Of a rough one, use the estimates but not the ends "
    "of the intervals. Do not rely on one that is unsettled."
)


def _clusters(fit: Fit) -> str:
    row, response = fit.levels.noun, nouns(fit)[1]
    group, labels = fit.levels.census("metacluster")
    data, sizes = fit.model.data, np.bincount(labels)
    groups, responses = len(np.unique(group)), list(data.blocks)
    basis = listed(responses) if len(responses) <= 4 else counted(len(responses), response)
    text = (
        f"The {counted(len(labels), row)}{f' in {groups:,} groups' if groups > 1 else ''} "
        f"{'falls' if len(labels) == 1 else 'fall'} into {counted(len(sizes), 'metacluster')}, "
        f"judged by {basis}."
    )
    if 1 < len(sizes) <= 6:
        text += f" They hold {listed([f'{size:,}' for size in sizes], 6)} {row}s."
    elif len(sizes) > 6:
        text += f" They hold from {sizes.max():,} {row}s down to {sizes.min():,}."
    if outliers := len(fit.outliers):
        among = " in the subsample" if fit.clustering.assigned else ""
        text += f" That includes {counted(outliers, 'outlier')}{among}, put with the nearest."
    complete = int(fit.data.complete().sum())
    reasons = {
        "with missing values": len(fit.clustering.assigned or fit.data)
        - len(labels)
        - (complete - len(data)),
        "used only to predict others": complete - len(data),
    }
    left = [f"{counted(count, row)} {reason}" for reason, count in reasons.items() if count]
    return text + (f" Not clustered: {' and '.join(left)}." if left else "")


def _subsample(fit: Fit) -> str:
    if not (taken := fit.data.subsample):
        return ""
    row, _ = nouns(fit)
    text = (
        f"The posterior rests on a subsample of {len(taken.rows):,} of the {taken.total:,} {row}s, "
        "and so do the clusters' numbers and parameters and the width of every interval."
    )
    if enriched := np.count_nonzero(~typical_rows(fit.data)):
        text += (
            f" {enriched:,} of them were added to show what is rare. They inform the clusters, and "
            "not the weights."
        )
    if fit.clustering.assigned:
        text += f" Sizes and shares count all the {row}s."
    return text


def _cut(fit: Fit) -> str:
    strays = len(fit.levels.joined_strays)
    count = fit.summary["n_clusters"] - strays
    text = f"By default, a metacluster is {fit.tree.about or 'a union of near clusters'}."
    if fit.model.data.kinds is not None:
        text += " Rows that were given one label are in one, and never with another label."
    text += f" The model has {counted(count, 'cluster')}"
    text += f", and {strays:,} more for the outliers." if strays else "."
    return f"{text} {verdict_of(fit.summary)}"


def probabilities(fit: Fit, level: Level) -> pd.Series:
    """Each input row's probability of the cluster or metacluster that it is in."""
    name = "probability" if level == "cluster" else "metacluster_probability"
    return fit.clusters[name]


def _effects(fit: Fit, level: Level) -> list[str]:
    """The findings, and what was looked for in vain."""
    if not fit.partition(level).any():
        return []
    found, names = fit.analysis("findings").found, covariates(fit)
    groups = [each.text for each in found if each.kind == "groups"]
    if changes := fit.analysis("effects"):
        groups = [each.text for each in sentences(changes, "metacluster ")]
        names = [name for name in names if name not in changes.design.samples]
    if not fit.analysis("findings").tested:
        untested = "covariates" if changes else "groups and covariates"
        return [*groups, f"Effects of {untested} are not tested under this model's allocation."]
    if not groups and len(largest_groups(fit, 2)) > 1:
        given = ", once the covariates are allowed for" if names else ""
        groups = [f"No group clearly has more or less than its share of any {level}{given}."]
    effects = [each.text for each in found if each.covariates]
    if idle := [name for name in names if all(name not in each.covariates for each in found)]:
        effects.append(f"No {level}'s weight clearly changes with {listed(idle, word='or')}.")
    return [" ".join(groups), " ".join(effects)]


def found(fit: Fit, level: Level = "cluster") -> Section:
    paragraphs = [_subsample(fit), _clusters(fit), _cut(fit), *_effects(fit, level)]
    return Section("What was found", "\n\n".join(filter(None, paragraphs)))


def _agreement(figures: Mapping) -> str:
    said = []
    if (rhat := figures["max_rhat"]) is not None:
        ess = min(figures["min_ess"], figures["min_ess_tail"])
        said.append(f"over the results, R-hat is {rhat_in_words(rhat)} at worst (1 is ideal)")
        said.append(f"the draws are worth {ess:,.0f} independent ones at worst")
    if figures["agreement"]:
        least = figures["agreement"]["least_ari"]
        said.append(
            f"the chains' clusterings match with an adjusted Rand index of at least {least:.2f} "
            "(1 is identical)"
        )
    run = (
        f"The run has {counted(figures['chains'], 'chain')} of {counted(figures['draws'], 'draw')}"
    )
    return f"{run}{': ' if said else ''}{listed(said)}. {figures['note'] or ''}"


def _certainty(fit: Fit, level: Level) -> str:
    row, _ = nouns(fit)
    fewest, most = np.quantile(fit.monitored["n_clusters"], [0.025, 0.975], method="nearest")
    count = fit.summary["n_clusters"]
    span = f"{fewest:.0f}" if fewest == most else f"{fewest:.0f} to {most:.0f}"
    text = f"In 95% of the draws, the number of clusters is {span}"
    text += "." if most <= count else f"; single draws also count passing clusters of a few {row}s."
    if count > 1 and fit.summarised:
        sure = percent((probabilities(fit, level).dropna() >= _SURE).mean())
        basis = "Given the clusters" if fit.clustering.by_refit else "Over all the draws"
        text = (
            f"{basis}, {sure} of the "
            f"{row}s belong to their {level} with a probability of {_SURE:.0%} or more. {text}"
        )
    return text


def _judged_table(judged: Mapping, heading: str, key: str) -> pd.DataFrame:
    """Each one's name under ``heading``, its entry ``key``, and its R-hat and ESS."""
    rows = [
        (
            name,
            each[key],
            rhat_in_words(each["rhat"]) if each.get("rhat") else None,
            *(each.get(size) and round(each[size]) for size in ("ess", "ess_tail")),
        )
        for name, each in judged.items()
    ]
    table = pd.DataFrame(rows, columns=[heading, key, "R-hat", "bulk ESS", "tail ESS"])
    return table.astype({"bulk ESS": "Int64", "tail ESS": "Int64"})


def trust(fit: Fit, level: Level = "cluster") -> Section:
    """Warnings given while the data were read are notes; the diagnostics' own are doubts."""
    figures, doubts = fit.summary["diagnostics"], fit.analysis("summary").doubts
    if fit.analysis("diagnostics").warnings:
        judged = "Treat these results as provisional, for the reasons above."
    elif fit.recipe.consensus is not None:
        judged = "The usual checks of convergence do not apply to this run."
    elif any(each["verdict"] != USABLE for each in figures["results"].values()):
        judged = "The chains have met, but have too few draws for some results."
    elif figures["slowest"]:
        judged = "The chains have met on the results, though not on every variable."
    else:
        judged = "The checks of the sampler found nothing wrong."
        judged += " The warnings above are about the model." if doubts else ""
    notes = [f"Note: {each}" for each in dict.fromkeys(fit.notes)]
    text = "\n\n".join([f"{judged} {_agreement(figures)}", _certainty(fit, level), *notes])
    results = figures["results"]
    shown = {_VERDICTS: _judged_table(results, "result", "verdict")} if results else {}
    return Section("Whether to trust it", text, tables=shown, warnings=doubts)


_MOST_MEANS, _MOST_MIXED, _LONGEST_SETTING = 4, 8, 60


def _typical_responses(data: Data, means: Array) -> dict[str, Any]:
    """Each cluster's mean of a number, and its commonest category with that one's share."""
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
        if (labels := fit.analysis("labels")) is not None:
            table["label"] = [label or "(new)" for label in labels]
        table["clusters"] = [", ".join(map(str, each)) for each in fit.summary["metaclusters"]]
    table["share"] = [percent(size / len(z)) for size in sizes]
    if fit.summarised:
        certainty = np.bincount(z, probabilities(fit, level)[fit.clusters[level].notna()]) / sizes
        table["certainty"] = [percent(each) for each in certainty]
    if isinstance(data.y, np.ndarray) and (data.categories or len(data.responses) <= _MOST_MEANS):
        table = table.assign(**_typical_responses(data, fit.analysis("profiles").at(level).mean))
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


def level_table(fit: Fit) -> pd.DataFrame:
    """The coarse, the default and the fine level, each with the clusters of its metaclusters."""
    sizes, rows = np.bincount(fit.point_partition()), []
    for name in ("coarse", "default", "fine"):
        owners = fit.tree.cut(count := fit.summary["cut"][name], sizes)
        unions = (np.flatnonzero(owners == each) + 1 for each in range(count))
        rows.append((name, count, " | ".join(", ".join(map(str, each)) for each in unions)))
    return pd.DataFrame(rows, columns=["level", "metaclusters", "their clusters"])


def convergence_table(fit: Fit) -> pd.DataFrame:
    quantities = fit.summary["diagnostics"]["quantities"]
    return _judged_table(quantities, "quantity", "mean").astype({"mean": float})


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
