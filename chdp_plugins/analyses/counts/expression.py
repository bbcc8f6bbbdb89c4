"""What a fit to counts says of each gene's expression."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from chdp_core import Array, ChdpError, Data, Fit, State, suggestion
from chdp_plugins.analyses.intervals import hpd
from chdp_plugins.analyses.partitions.stacks import stacked_draws
from chdp_plugins.analyses.prediction.weights import rows_at
from chdp_plugins.likelihoods.counts.model.likelihood import CountLikelihood

Genes: TypeAlias = str | Sequence[str] | None


def is_count_fit(fit: Fit) -> bool:
    return isinstance(fit.model.likelihood.plugin, CountLikelihood)


def count_likelihood(fit: Fit) -> CountLikelihood:
    plugin = fit.model.likelihood.plugin
    if not isinstance(plugin, CountLikelihood):
        raise ChdpError(
            "This analysis needs a fit with the likelihood 'baynorm' or 'negative_binomial'; "
            f"this one has {plugin.name!r}."
        )
    return plugin


def gene_columns(fit: Fit, genes: Genes) -> tuple[Array, list[str]]:
    """The columns and names of the genes asked for; of all, by default."""
    count_likelihood(fit)
    known = fit.model.data.responses
    names = [genes] if isinstance(genes, str) else list(known if genes is None else genes)
    column = {name: place for place, name in enumerate(known)}
    for name in names:
        if name not in column:
            hint = suggestion(str(name), known)
            raise ChdpError(f"{name!r} is not among the fitted genes. {hint}")
    if not names:
        raise ChdpError("The list of genes is empty. Name at least one.")
    return np.array([column[name] for name in names]), names


def refit_draws(fit: Fit, name: str, limit: int | None = None) -> Array:
    """(draws, ...) one variable of the refit, in which component k is cluster k + 1."""
    return np.array([state[name].astype(np.float32) for state in fit.states(True, limit)])


# Work arrays hold about this many values.
_CELL_CHUNK, _CURVE_CHUNK = 1 << 16, 1 << 22


def latent_counts(fit: Fit, genes: Genes = None, *, limit: int = 50) -> xr.DataArray:
    """(obs, gene) float32: the posterior mean of the count y⁰ that each cell had before capture.

    It is E[y⁰ | y, β, μ, φ] = y + (y + φ) μ(1 − β) / (μβ + φ), averaged over at most ``limit``
    draws of the refit. With batches, μ stands for μγ, and the result is divided by γ. It is dense;
    name ``genes`` to keep it small.

    Args:
        fit: the fitted model.
        genes: their names; by default, all.
        limit: the most draws to use.
    """
    columns, names = gene_columns(fit, genes)
    plugin, data, z = count_likelihood(fit), fit.model.data, fit.point_partition()
    draws = []
    for state in fit.states(refit=True, limit=limit):
        params = state.params(state.model.likelihood)
        logs = np.array([params["log_dispersion"][:, columns], params["log_mean"][:, columns]])
        dispersion, odds = np.exp(np.clip([logs[0], logs[0] - logs[1]], -40, 40), dtype=np.float32)
        factors = plugin.batch_factors(data, params).at(columns)
        draws.append((dispersion, odds, plugin.capture(data, params).astype(np.float32), factors))
    latent = np.empty((len(data), len(columns)), dtype=np.float32)
    step = max(1, _CELL_CHUNK // len(columns))
    for cluster in range(z.max() + 1):
        members = np.flatnonzero(z == cluster)
        for rows in np.split(members, range(step, len(members), step)):
            y = data.y[rows][:, columns].toarray().astype(np.float32)
            total = np.zeros_like(y)
            for dispersion, odds, capture, factors in draws:
                beta, gamma = capture[rows, None], np.exp(factors.of(rows))
                missed = (y + dispersion[cluster]) * (1 - beta) / (beta + odds[cluster] / gamma)
                total += (y + missed) / gamma
            latent[rows] = total / len(draws)
    return xr.DataArray(latent, {"obs": data.row, "gene": names}, name="latent_counts")


def expression_curves(
    fit: Fit,
    genes: Genes,
    *,
    along: str | None = None,
    points: int | None = None,
    probability: float = 0.95,
    limit: int | None = 400,
) -> pd.DataFrame:
    """gene, group, the covariates, mean, lower, upper: a new cell's expected latent count.

    It is Σ_j p_jd(x) μ_jg, with its HPD interval over at most ``limit`` draws of the full
    posterior. ``along`` and ``points`` set the grid, as in ``fit.weight_curves``.

    Args:
        fit: the fitted model.
        genes: their names.
        along: vary only this covariate.
        points: the number of values of each covariate.
        probability: the share of the posterior that an interval holds.
        limit: the most draws to use.
    """
    columns, names = gene_columns(fit, genes)
    curves = fit.weight_curves(along=along, points=points)
    grid = curves[curves["cluster"] == 1].drop(columns=["cluster", "mean", "lower", "upper"])
    model = fit.model.on(_rows_at(fit, grid))
    weights, means = [], []
    for state in stacked_draws(fit).thinned(limit).states():
        moved = State(model, {key: state[key] for key in model.variables})
        weights.append(np.exp(moved["log_probability"]).astype(np.float32))
        means.append(np.exp(state["log_mean"][:, columns]))
    stacked, summaries = np.array(weights), []
    step = max(1, _CURVE_CHUNK // (len(weights) * len(grid)))
    for first in range(0, len(columns), step):
        values = stacked @ np.array([mean[:, first : first + step] for mean in means])
        summaries.append([values.mean(axis=0), *hpd(values, probability)])
    mean, lower, upper = np.concatenate(summaries, axis=2).transpose(0, 2, 1).reshape(3, -1)
    table = pd.concat([grid.rename(columns={"gene": "covariate_gene"})] * len(names))
    table.insert(0, "gene", np.repeat(np.array(names, dtype=object), len(grid)))
    return table.assign(mean=mean, lower=lower, upper=upper).reset_index(drop=True)


def _rows_at(fit: Fit, grid: pd.DataFrame) -> Data:
    """The lines of a weight table as rows without responses."""
    data, columns = fit.model.data, {}
    for name in fit.model.covariates:
        heading = "group" if name == fit.recipe.data.group else name
        heading = f"covariate_{name}" if f"covariate_{name}" in grid else heading
        columns[name] = grid[heading].to_numpy(data.columns[name].dtype)
    group = pd.Index(data.groups).get_indexer(grid["group"])
    return rows_at(fit.model, group, data.groups, columns)
