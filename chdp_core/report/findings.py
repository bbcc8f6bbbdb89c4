"""The opening of the report: what was found, and whether to trust it, in plain words."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from chdp_core.posterior import Fit
from chdp_core.posterior.levels import Level
from chdp_core.posterior.metaclusters.wording import verdict
from chdp_core.report.sections import Section
from chdp_core.report.selection import largest_groups, nouns
from chdp_core.traits import HasFinding

_SURE = 0.9
# The least difference of shares that is worth a sentence.
_NOTABLE = 0.05


def listed(names: Sequence[str], most: int = 4) -> str:
    """ "a, b and c", or "a, b and 7 more"."""
    names = (
        list(names)
        if len(names) <= most
        else [*names[: most - 1], f"{len(names) - most + 1:,} more"]
    )
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """Never rounded to all or nothing."""
    if 0 < share < 0.01 or 0.99 < share < 1:
        return "under 1%" if share < 0.5 else "over 99%"
    return f"{share:.0%}"


def _clusters(fit: Fit) -> str:
    row, response = nouns(fit)
    data, sizes = fit.model.data, np.bincount(fit.partition())
    groups, responses = len(np.unique(data.group)), data.responses
    basis = listed(responses) if len(responses) <= 4 else counted(len(responses), response)
    text = (
        f"The {counted(len(data), row)}{f' in {groups:,} groups' if groups > 1 else ''} "
        f"{'falls' if len(data) == 1 else 'fall'} into {counted(len(sizes), 'metacluster')}, "
        f"judged by {basis}."
    )
    if 1 < len(sizes) <= 6:
        text += f" They hold {listed([f'{size:,}' for size in sizes], 6)} {row}s."
    elif len(sizes) > 6:
        text += f" They hold from {sizes[0]:,} {row}s down to {sizes[-1]:,}."
    if outliers := len(fit.outliers):
        text += f" That includes {counted(outliers, 'outlier')}, put with the nearest."
    incomplete = len(fit.data) - int(fit.data.complete().sum())
    reasons = {
        "with missing values": incomplete,
        "used only to predict others": len(fit.data) - len(data) - incomplete,
    }
    left = [f"{counted(count, row)} {reason}" for reason, count in reasons.items() if count]
    return text + (f" Not clustered: {' and '.join(left)}." if left else "")


def _cut(fit: Fit) -> str:
    row, _ = nouns(fit)
    strays = len(fit._joined_strays)
    count = fit.summary["n_clusters"] - strays
    text = f"By default, a metacluster is a union of clusters with no gap between their {row}s."
    text += f" The model has {counted(count, 'cluster')}"
    text += f", and {strays:,} more for the outliers." if strays else "."
    return f"{text} {verdict(fit.summary['n_metaclusters'], fit.summary['cut'])}"


def probabilities(fit: Fit, level: Level) -> pd.Series:
    """Each input row's probability of the cluster or metacluster that it is in."""
    return fit.clusters["probability" if level == "cluster" else "metacluster_probability"]


def strict_shares(fit: Fit, level: Level) -> pd.DataFrame:
    """``Fit.shares``, calling a representation only if chance would not among so many pairs."""
    pairs = (fit.partition(level).max() + 1) * len(fit.data.groups)
    return fit.shares(1 - 0.05 / pairs, level=level)


def _groups(fit: Fit, level: Level) -> str:
    row, _ = nouns(fit)
    if len(largest_groups(fit, 2)) < 2 or not fit.partition(level).any():
        return ""
    shares = strict_shares(fit, level).dropna()
    overall = shares.groupby(level)["size"].transform("sum") / len(fit.model.data)
    gap = (shares["share"] - overall).abs().where(shares["representation"] != "stable", 0)
    if gap.max() == 0:
        return f"No group clearly has more or less than its share of any {level}."
    if gap.max() < _NOTABLE:
        return (
            f"The groups differ only a little: a {level}'s share of a group is nowhere clearly "
            f"{100 * _NOTABLE:.0f} points from its share of all {row}s."
        )
    most = (gap * np.sqrt(shares["expected"] / overall)).where(gap >= _NOTABLE, 0).idxmax()
    return (
        f"The groups differ. Most clearly, {level} {shares[level][most]} makes up "
        f"{percent(shares['share'][most])} of {shares['group'][most]}, against "
        f"{percent(overall[most])} of all {row}s."
    )


def _covariate(fit: Fit, name: str, table: pd.DataFrame, level: Level) -> str:
    """The weight with the widest gap between two of its intervals, in its group's own range."""
    data = fit.model.data
    if (x := data.columns[name]).dtype.kind != "O":
        ends = pd.Series(x).groupby(np.array(data.groups, object)[data.group]).agg(["min", "max"])
        table = table[table["x"].between(*(table["group"].map(ends[end]) for end in ends))]
    curves = table.groupby(["group", "cluster"])
    gap = curves["lower"].max() - curves["upper"].min()
    if not gap.max() > 0:
        return f"No {level}'s weight clearly changes with {name}."
    group, cluster = gap.idxmax()
    mean = curves.get_group((group, cluster))["mean"]
    where = f" in {group}" if len(data.groups) > 1 else ""
    text = (
        f"The {level}s' weights change with {name}. Most clearly, that of {level} {cluster} "
        f"ranges from {percent(mean.min())} to {percent(mean.max())}{where}."
    )
    for part in fit.model.kernels:
        kernel = part.traits.get(HasFinding)
        if kernel and part.plugin.covariate == name and (said := kernel.report_finding(fit, part)):
            text += f" {said}"
    return text


def found(fit: Fit, curves: Mapping[str, pd.DataFrame], level: Level = "cluster") -> Section:
    """``curves`` holds a ``weight_table`` for each covariate."""
    effects = []
    if curves and fit.partition(level).any():
        effects = [_covariate(fit, name, table, level) for name, table in curves.items()]
    return Section(
        "What was found",
        "\n\n".join([_clusters(fit), _cut(fit), _groups(fit, level), " ".join(effects)]),
    )


def _agreement(figures: Mapping) -> str:
    said = []
    if (rhat := figures["max_rhat"]) is not None:
        size = f"at most {rhat:.2f}" if rhat < 100 else "over 100 at worst"
        said.append(f"R-hat is {size} (1 is ideal)")
    if figures["min_ess"] is not None:
        said.append(f"the draws are worth {figures['min_ess']:,.0f} independent ones at worst")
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
        text = (
            f"Given these {level}s, {sure} of the {row}s belong to theirs with a probability of "
            f"{_SURE:.0%} or more. {text}"
        )
    return text


def trust(fit: Fit, level: Level = "cluster") -> Section:
    """Warnings given while the data were read are notes; the diagnostics' own are doubts."""
    figures, doubts = fit.summary["diagnostics"], fit._doubts
    if doubts:
        judged = "Treat these results as provisional, for the reasons above."
    elif fit.recipe.consensus is not None:
        judged = "The usual checks of convergence do not apply to this run."
    else:
        judged = "The checks of the sampler found nothing wrong."
    notes = [f"Note: {each}" for each in dict.fromkeys(fit._notes)]
    text = "\n\n".join([f"{judged} {_agreement(figures)}", _certainty(fit, level), *notes])
    return Section("Whether to trust it", text, warnings=doubts)
