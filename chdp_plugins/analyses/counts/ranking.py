"""The genes that each cluster or metacluster raises over all the other cells."""

from typing import Any

import numpy as np
import pandas as pd

from chdp_core import Array, Fit
from chdp_plugins.analyses.counts.expression import gene_columns, refit_draws
from chdp_plugins.analyses.counts.marker_genes import called
from chdp_plugins.likelihoods.counts.model.density import totals_by
from chdp_plugins.likelihoods.counts.model.marker_options import marker_options

LEVELS = ("metacluster", "cluster")
COLUMNS = [
    *("rank", "gene", "log_fold_change", "lower", "upper"),
    *("expressing", "expressing_elsewhere", "probability", "marker", "score"),
]
_MOST_DRAWS = 400
# In fewer cells than this, a gene's mean is mostly its prior's, and it is not called.
_FEWEST_CELLS = 5
# Many certain markers would otherwise leave room under the rate for doubtful ones.
_LEAST_PROBABILITY = 0.9
# The unchanged genes are sought where fold changes are densest, to within about this much.
_RESOLUTION = 0.1


def ranked_markers(
    fit: Fit, level: Any = "metacluster", *, top: int | None = 25, **options: Any
) -> pd.DataFrame:
    """For each metacluster or cluster, the genes ranked by how well they set it apart.

    Its mean is compared with the mean over all the other cells, both from the refit and both free
    of batch effects.

    Args:
        top: how many genes to list at least, called or not; None for all.
        options: those of ``[analysis.markers]``, which they override.

    Returns:
        The level; rank, gene; log_fold_change, natural, with its 95% interval lower to upper;
        expressing and expressing_elsewhere, the shares of cells with a count; probability, that the
        change exceeds ``ranked_mean``; marker, whether it is called at the expected FDR; and score,
        which is lower × expressing and ranks the called genes and then the others.
    """
    from chdp_plugins.analyses.intervals import hpd

    (_, names), chosen = gene_columns(fit, None), marker_options(fit.recipe.analysis, **options)
    z, unit = fit.point_partition(), fit.partition(level)
    sizes = np.zeros((unit.max() + 1, z.max() + 1))
    np.add.at(sizes, (unit, z), 1)
    if len(sizes) == 1:
        return pd.DataFrame(columns=[level, *COLUMNS])
    means = np.exp(refit_draws(fit, "log_mean", _MOST_DRAWS))
    seen, tables = totals_by(fit.model.data.y > 0, unit, len(sizes)), []
    for k, inside in enumerate(sizes):
        outside = sizes.sum(axis=0) - inside
        change = np.log((inside @ means) / (outside @ means) * outside.sum() / inside.sum())
        if "capture_efficiency" in fit.model.variables:
            change -= _common_change(change, _unevenness(means, outside))[:, None]
        lower, upper = hpd(change)
        expressing = seen[k] / inside.sum()
        elsewhere = (seen.sum(axis=0) - seen[k]) / outside.sum()
        probability = np.mean(change > chosen.ranked_mean, axis=0)
        eligible = (seen[k] >= _FEWEST_CELLS) & (probability >= _LEAST_PROBABILITY)
        marker = called(probability * eligible, chosen.fdr, chosen.fdr_formula)
        score = np.where(lower > 0, lower * expressing, lower)
        values = [names, change.mean(axis=0), lower, upper, expressing, elsewhere, probability]
        table = pd.DataFrame(dict(zip(COLUMNS[1:], [*values, marker, score], strict=True)))
        table = table.iloc[np.lexsort((-score, ~marker))][: top and max(top, marker.sum())]
        tables.append(table.assign(**{level: k + 1}, rank=np.arange(1, len(table) + 1)))
    return pd.concat(tables, ignore_index=True)[[level, *COLUMNS]]


def _unevenness(means: Array, sizes: Array) -> Array:
    """(G,) the deviation of each gene's log mean among clusters of these sizes, capture aside."""
    logs, shares = np.log(means.mean(axis=0)), sizes / sizes.sum()
    offsets = logs - shares @ logs
    offsets -= np.median(offsets, axis=1, keepdims=True)
    return np.sqrt(shares @ np.square(offsets))


def _common_change(change: Array, unevenness: Array) -> Array:
    """(draws,) the change of the genes that do not change, from (draws, G).

    A factor on every gene is a change in capture, which only the priors tell from expression.
    The other clusters' markers may outnumber the unchanged genes, so uneven genes count for less.
    """
    mean, width = change.mean(axis=0), np.hypot(change.std(axis=0), _RESOLUTION)
    candidates = np.quantile(mean, np.linspace(0, 1, 201))
    nearness = np.exp(-0.5 * np.square((candidates[:, None] - mean) / width))
    nearness /= np.hypot(width, unevenness)
    weights = nearness[nearness.sum(axis=1).argmax()]
    return change @ weights / weights.sum()


def ranked_table(fit: Fit) -> pd.DataFrame:
    """Both levels' ``ranked_markers``, with the columns level and number: ranked_markers.csv."""
    tables = {each: ranked_markers(fit, each).rename(columns={each: "number"}) for each in LEVELS}
    tables = {level: table for level, table in tables.items() if len(table)} or tables
    return pd.concat(tables, names=["level"]).reset_index("level").reset_index(drop=True)
