"""Mixed predictive checks: could the fitted model have produced these counts?"""

import numpy as np
import xarray as xr
from scipy import sparse

from chdp_core import Array, Fit
from chdp_plugins.analyses.counts.expression import Genes, count_likelihood, gene_columns
from chdp_plugins.likelihoods.counts.model.density import draw_dense, from_logs

STATISTICS = ("mean_log", "sd_log", "log_mean", "dropout")
DISCREPANCIES = ("chi_squared", "freeman_tukey", "dropout")
# Counts are dense for this many entries at a time.
_CHUNK = 1 << 17


def predictive_checks(
    fit: Fit, genes: Genes = None, *, replicates: int = 100, seed: int = 0
) -> xr.Dataset:
    """Compare the counts with replicates, one for each of at most ``replicates`` refit draws.

    A replicate takes μ and β from the draw, and φ afresh from the trend. The statistics, over a
    group's cells, are the mean and deviation of log(y + 1), the log of the mean count and the
    share of zeros. The discrepancies, summed over cells with E = μβ, are (y − E)²/E,
    (√y − √E)² and |1(y = 0) − P(y = 0)|. A p-value is the share of replicates whose discrepancy
    exceeds that of the data, ties counting half; near 0 or 1, the gene is poorly fitted.

    Args:
        fit: the fitted model.
        genes: their names; by default, all.
        replicates: the most to draw.
        seed: of the random numbers.

    Returns:
        observed (statistic, group, gene); replicated (replicate, statistic, group, gene);
        p_value (discrepancy, group, gene); cluster_p_value (discrepancy, cluster, group, gene).
        They are NaN where there are no cells.
    """
    columns, names = gene_columns(fit, genes)
    plugin, data, z = count_likelihood(fit), fit.model.data, fit.point_partition()
    rng, y = np.random.default_rng(seed), data.y[:, columns]
    shape = (z.max() + 1, len(data.groups))
    stratum = np.ravel_multi_index((z, data.group), shape)
    member = sparse.csc_array(
        (np.ones(len(z)), (stratum, np.arange(len(z)))), (np.prod(shape), len(z))
    )
    sizes = member.sum(axis=1).reshape(*shape, 1)
    step = max(1, _CHUNK // len(columns))
    chunks = [slice(first, first + step) for first in range(0, len(z), step)]

    def summed(rows: slice, terms: list[Array]) -> Array:
        """(terms, cluster, group, gene)."""
        indicator = member[:, rows]
        return np.reshape([indicator @ term for term in terms], (len(terms), *shape, -1))

    replicated, by_group, by_cluster = [], np.zeros(()), np.zeros(())
    for state in fit.states(refit=True, limit=replicates):
        params = state.params(state.model.likelihood)
        prior, log_mean = plugin.gene_prior(params).at(columns), params["log_mean"][:, columns]
        log_dispersion = rng.normal(prior.trend_at(log_mean), np.sqrt(prior.trend_variance))
        mean, dispersion = from_logs(log_mean, log_dispersion)
        capture, moments, excess = plugin.capture(data, params), np.zeros(()), np.zeros(())
        factors = plugin.batch_factors(data, params).at(columns)
        for rows in chunks:
            expected = mean[z[rows]] * capture[rows, None] * np.exp(factors.of(rows))
            phi = dispersion[z[rows]]
            replicate = draw_dense(rng, expected, phi)
            moments = moments + summed(rows, _moment_terms(replicate))
            excess = excess + summed(rows, _excess(replicate, y[rows].toarray(), expected, phi))
        replicated.append(_statistics(moments, sizes))
        by_cluster = by_cluster + np.heaviside(excess, 0.5)
        by_group = by_group + np.heaviside(excess.sum(axis=1), 0.5)

    observed = np.sum([summed(rows, _moment_terms(y[rows].toarray())) for rows in chunks], axis=0)
    by_group = np.where(sizes.any(axis=0), by_group / len(replicated), np.nan)
    by_cluster = np.where(sizes > 0, by_cluster / len(replicated), np.nan)
    return xr.Dataset(
        {
            "observed": (("statistic", "group", "gene"), _statistics(observed, sizes)),
            "replicated": (("replicate", "statistic", "group", "gene"), np.array(replicated)),
            "p_value": (("discrepancy", "group", "gene"), by_group),
            "cluster_p_value": (("discrepancy", "cluster", "group", "gene"), by_cluster),
        },
        {
            "statistic": list(STATISTICS),
            "discrepancy": list(DISCREPANCIES),
            "replicate": np.arange(len(replicated)),
            "cluster": np.arange(shape[0]) + 1,
            "group": list(data.groups),
            "gene": names,
        },
    )


def _moment_terms(y: Array) -> list[Array]:
    logs = np.log1p(y)
    return [logs, logs**2, y, y == 0]


def _statistics(moments: Array, sizes: Array) -> Array:
    """(statistic, group, gene). A gene with no counts is given half of one for its log mean."""
    cells = np.where(sizes.any(axis=0), sizes.sum(axis=0), np.nan)
    mean_log, square, mean, dropout = moments.sum(axis=1) / cells
    sd_log = np.sqrt(np.maximum(square - mean_log**2, 0))
    return np.array([mean_log, sd_log, np.log(np.maximum(mean, 0.5 / cells)), dropout])


def _excess(replicate: Array, y: Array, expected: Array, dispersion: Array) -> list[Array]:
    """For each discrepancy, the replicate's less the data's."""
    root, zero = np.sqrt(expected), np.exp(-dispersion * np.log1p(expected / dispersion))
    return [
        ((replicate - expected) ** 2 - (y - expected) ** 2) / expected,
        (np.sqrt(replicate) - root) ** 2 - (np.sqrt(y) - root) ** 2,
        np.abs((replicate == 0) - zero) - np.abs((y == 0) - zero),
    ]
