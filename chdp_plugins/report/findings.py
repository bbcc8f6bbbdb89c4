"""The opening of the report: what was found, and whether to trust it, in plain words."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from chdp_core import Fit
from chdp_core.data import typical_rows
from chdp_core.fits import Level
from chdp_plugins.analyses.diagnostics.results import USABLE
from chdp_plugins.analyses.diagnostics.traces import rhat_in_words
from chdp_plugins.analyses.metaclusters.tree import verdict_of
from chdp_plugins.analyses.wording import counted, listed, percent
from chdp_plugins.report.page import Section
from chdp_plugins.report.selection import covariates, largest_groups, nouns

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
    row, _ = nouns(fit)
    strays = len(fit.levels.joined_strays)
    count = fit.summary["n_clusters"] - strays
    text = f"By default, a metacluster is a union of clusters with no gap between their {row}s."
    if fit.model.sticky:
        text = (
            "By default, a metacluster is a union of states that hand over to each other quickly, "
            "or that stand for each other in different series."
        )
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
    if not fit.analysis("findings").tested:
        return ["Effects of groups and covariates are not tested under this model's allocation."]
    found, names = fit.analysis("findings").found, covariates(fit)
    groups = [each.text for each in found if each.kind == "groups"]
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


def _verdict_table(results: Mapping) -> pd.DataFrame:
    rows = [
        (
            name,
            each["verdict"],
            rhat_in_words(each["rhat"]) if each.get("rhat") else None,
            *(each.get(key) and round(each[key]) for key in ("ess", "ess_tail")),
        )
        for name, each in results.items()
    ]
    table = pd.DataFrame(rows, columns=["result", "verdict", "R-hat", "bulk ESS", "tail ESS"])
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
    shown = {_VERDICTS: _verdict_table(figures["results"])} if figures["results"] else {}
    return Section("Whether to trust it", text, tables=shown, warnings=doubts)
