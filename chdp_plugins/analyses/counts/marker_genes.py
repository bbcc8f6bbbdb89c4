"""Genes whose mean or dispersion sets clusters apart, as tables and as scanpy lays them out."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from chdp_core import Array, Fit
from chdp_plugins.analyses.counts.expression import gene_columns, refit_draws
from chdp_plugins.likelihoods.counts.model.density import totals_by
from chdp_plugins.likelihoods.counts.model.marker_options import marker_options

# Without this floor, many certain calls would leave room under the rate for null genes.
_LEAST_PROBABILITY = 2 / 3
_MOST_DRAWS = 1000
_COLUMNS = ["gene", "scope", "parameter", "cluster", "versus", "log_fold_change", "probability"]


def called(probability: Array, fdr: float, formula: str = "called") -> Array:
    """Mask of the largest set {g: P_g ≥ α}, with α ≥ 2/3, whose expected FDR is at most ``fdr``.

    EFDR = Σ_called (1 − P_g) / the number called. The formula "paper" divides by Σ_all (1 − P_g).
    """
    levels, sizes = (each[::-1] for each in np.unique(probability, return_counts=True))
    errors = np.cumsum(sizes * (1 - levels))
    allowed = fdr * (errors[-1] if formula == "paper" else np.cumsum(sizes))
    passing = levels[(errors <= allowed + 1e-12) & (levels >= _LEAST_PROBABILITY)]
    return probability >= passing.min(initial=np.inf)


def _pair_probabilities(draws: Array, thresholds: tuple[float, float]) -> Array:
    """(2, K, K, G) P(|θ_jg − θ_kg| > each threshold), from draws (L, K, G)."""
    _, clusters, genes = draws.shape
    tails = np.zeros((2, clusters, clusters, genes))
    for j, k in combinations(range(clusters), 2):
        gap = np.abs(draws[:, j] - draws[:, k])
        tails[:, j, k] = tails[:, k, j] = [np.mean(gap > each, axis=0) for each in thresholds]
    return tails


def tail_probabilities(fit: Fit, **options: Any) -> pd.DataFrame:
    """Every gene's evidence of being a marker, from the refit. ``markers`` keeps those called.

    With P_g(j, k) the posterior probability that the gene's log mean (or log dispersion) differs
    between clusters j and k by more than a threshold, the "global" probability is the largest
    P_g(j, k) over all pairs, and cluster j's "local" one is the least over k ≠ j.

    Args:
        options: those of ``[analysis.markers]``, which they override.

    Returns:
        gene, scope, parameter; cluster and versus, the pair that decides; log_fold_change, the
        posterior mean of the log ratio of the first to the second; probability; marker.
    """
    columns, names = gene_columns(fit, None)
    chosen = marker_options(fit.recipe.analysis, **options)
    tables: list[pd.DataFrame] = []

    def add(scope: str, parameter: str, cluster: Any, versus: Array, tails: Array) -> None:
        probability = tails[cluster, versus, columns]
        change = changes[cluster, versus, columns]
        values = [names, scope, parameter, cluster + 1, versus + 1, change, probability]
        table = pd.DataFrame(dict(zip(_COLUMNS, values, strict=True)))
        table["marker"] = called(probability, chosen.fdr, chosen.fdr_formula)
        tables.append(table.iloc[np.lexsort((-np.abs(change), -probability))])

    for parameter in ("mean", "dispersion"):
        draws = refit_draws(fit, f"log_{parameter}", _MOST_DRAWS)
        clusters = draws.shape[1]
        if clusters == 1:
            return pd.DataFrame(columns=_COLUMNS).assign(marker=np.zeros(0, dtype=bool))
        thresholds = getattr(chosen, f"global_{parameter}"), getattr(chosen, f"local_{parameter}")
        wide, narrow = _pair_probabilities(draws, thresholds)
        means = draws.mean(axis=0, dtype=float)
        changes = means[:, None] - means
        # The size of the change breaks ties; it is scaled to below one draw's probability.
        nudge = changes / (4 * len(draws) * (1 + np.abs(changes).max()))
        same = np.eye(clusters, dtype=bool)[..., None]
        best = np.where(same, -np.inf, wide + nudge).reshape(-1, len(names)).argmax(axis=0)
        add("global", parameter, best // clusters, best % clusters, wide)
        closest = np.where(same, np.inf, narrow + np.abs(nudge)).argmin(axis=1)
        for cluster in range(clusters):
            add("local", parameter, cluster, closest[cluster], narrow)
    table = pd.concat(tables).sort_values("scope", kind="stable")
    return table.reset_index(drop=True)


def markers(fit: Fit, **options: Any) -> pd.DataFrame:
    """The rows of ``tail_probabilities`` that are called at the expected FDR: markers.csv.

    Args:
        fit: the fitted model.
        options: keys of ``[analysis.markers]``, which they override.
    """
    table = tail_probabilities(fit, **options)
    return table[table["marker"]].drop(columns="marker").reset_index(drop=True)


def leading_genes(fit: Fit, count: int, called_markers: pd.DataFrame) -> list[str]:
    """Up to ``count`` genes for figures: those that each cluster most surely raises over the rest.

    They are taken from the called markers of the mean, if there are any, and sorted by cluster.
    """
    columns, names = gene_columns(fit, None)
    draws = refit_draws(fit, "log_mean", 50)
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    if len(mean) == 1:
        return [names[g] for g in np.argsort(-mean[0])[:count]]
    known = np.isin(names, called_markers.query("parameter == 'mean'")["gene"])
    lead = mean - 2 * sd - (np.sort(mean + sd, axis=0)[-2] + mean.mean(axis=0)) / 2
    candidates = columns[known] if known.any() else columns
    ranked = candidates[np.argsort(-lead.max(axis=0)[candidates])]
    owner = lead.argmax(axis=0)[ranked]
    turn = pd.Series(owner).groupby(owner).cumcount().to_numpy()
    chosen = np.argsort(turn, kind="stable")[:count]
    return [names[g] for g in ranked[chosen[np.argsort(owner[chosen], kind="stable")]]]


LEVELS = ("metacluster", "cluster")
COLUMNS = [
    *("rank", "gene", "log_fold_change", "lower", "upper"),
    *("expressing", "expressing_elsewhere", "probability", "marker", "score"),
]
_RANKED_DRAWS = 400
# In fewer cells than this, a gene's mean is mostly its prior's, and it is not called.
_FEWEST_CELLS = 5
# Many certain markers would otherwise leave room under the rate for doubtful ones.
_LEAST_RANKED = 0.9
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
    means = np.exp(refit_draws(fit, "log_mean", _RANKED_DRAWS))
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
        eligible = (seen[k] >= _FEWEST_CELLS) & (probability >= _LEAST_RANKED)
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


_DEFAULT_KEY, _METHOD = "rank_genes_groups", "chdp"


def add_markers(fit: Fit, adata: Any, key: str) -> None:
    """``uns[key_level_markers]``. The first serves as scanpy's default, unless it has its own."""
    found = []
    for level in LEVELS:
        table, place = ranked_markers(fit, level, top=None), f"{key}_{level}_markers"
        table = table[table["gene"].isin(adata.var_names)]
        for stale in (place, f"dendrogram_{key}_{level}"):
            adata.uns.pop(stale, None)
        if len(table):
            adata.uns[place] = _results(table, level, f"{key}_{level}")
            found.append(adata.uns[place])
    if adata.uns.get(_DEFAULT_KEY, {}).get("params", {}).get("method") == _METHOD:
        del adata.uns[_DEFAULT_KEY]
    if found:
        adata.uns.setdefault(_DEFAULT_KEY, dict(found[0]))


def _results(table: pd.DataFrame, level: str, column: str) -> dict[str, Any]:
    """In the places of p-values: the chance of no such change, and the FDR of a cut there."""
    table = table.assign(doubt=1 - table["probability"], log_2=table["log_fold_change"] / np.log(2))
    by_doubt = table.sort_values("doubt").groupby(level)["doubt"]
    table["fdr"] = by_doubt.cumsum() / (by_doubt.cumcount() + 1)
    table["fdr"] = table.groupby([level, "doubt"])["fdr"].transform("max")
    parts = {str(number): part for number, part in table.groupby(level)}

    def records(name: str, kind: type) -> np.recarray:
        arrays = [part[name].to_numpy(kind) for part in parts.values()]
        return np.rec.fromarrays(arrays, dtype=[(number, kind) for number in parts])

    def shares(name: str) -> pd.DataFrame:
        wide = table.pivot(index="gene", columns=level, values=name)
        genes = pd.Index(wide.index.to_numpy(object), dtype=object)
        return pd.DataFrame(wide.to_numpy(), genes, pd.Index(list(parts), dtype=object))

    return {
        "params": {
            "groupby": column,
            "reference": "rest",
            "method": _METHOD,
            "use_raw": False,
            "corr_method": "posterior",
        },
        "names": records("gene", object),
        "scores": records("score", np.float32),
        "logfoldchanges": records("log_2", np.float32),
        "pvals": records("doubt", float),
        "pvals_adj": records("fdr", float),
        "pts": shares("expressing"),
        "pts_rest": shares("expressing_elsewhere"),
    }
