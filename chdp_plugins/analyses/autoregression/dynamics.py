"""Each cluster's dynamics, and how well they describe the rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from chdp_core import Array, ChdpError, Fit
from chdp_plugins.analyses.autoregression.series import places_of, var_of
from chdp_plugins.analyses.intervals import hpd

# The most values, over draws, rows and responses, that are held at once.
_BLOCK = 10_000_000


def coefficients(fit: Fit, *, limit: int | None = None) -> xr.Dataset:
    """Draws of y_t ~ Normal(intercept + transition · y_(t−1), cov), by cluster.

    ``transition`` is (chain, draw, cluster, response, previous). Unlike the trace's ``coef``,
    whose first row is the mean at ``predictor_centre``, ``intercept`` is the mean at zero.
    """
    names = list(fit.data.responses)
    centre = np.broadcast_to(var_of(fit).predictor_centre, len(names))
    draws = fit.parameters("coef", "cov", limit=limit)
    coef, cov = draws["coef"].values, draws["cov"].values
    transition, dims = coef[..., 1:, :].mT, ("chain", "draw", "cluster", "response")
    return xr.Dataset(
        {
            "intercept": (dims, coef[..., 0, :] - transition @ centre),
            "transition": ((*dims, "previous"), transition),
            "cov": ((*dims, "response_2"), cov),
        },
        {
            "chain": np.arange(coef.shape[0]),
            "draw": np.arange(coef.shape[1]),
            "cluster": np.arange(1, coef.shape[2] + 1),
            **dict.fromkeys(("response", "previous", "response_2"), names),
        },
    )


def _places(fit: Fit, rows: Any) -> Array:
    """In ``fit.model.data``, of some input rows."""
    if rows is None:
        return np.arange(len(fit.model.data))
    places = pd.Index(fit.model.data.row).get_indexer(np.atleast_1d(rows))
    for row in np.atleast_1d(rows)[places < 0]:
        raise ChdpError(f"Input row {row} is not modelled: it lacks a value or a row before it.")
    return places


def _one_step(
    fit: Fit,
    rows: Any,
    responses: str | Sequence[str] | None,
    probability: float,
    limit: int,
    *,
    replicated: bool,
) -> xr.Dataset:
    plugin, data, places = var_of(fit), fit.model.data, _places(fit, rows)
    columns = places_of("response", responses, data.responses)
    rng = np.random.default_rng([fit.recipe.sampler.seed or 0, 5])
    summary = np.empty((3, len(places), len(columns)))
    length = max(1, _BLOCK // max(1, limit * len(columns)))
    for start in range(0, len(places), length):
        block = places[start : start + length]
        own, draws = data.take(block), []
        for state in fit.states(refit=replicated, limit=limit):
            z, y = state["z"][block], np.empty((len(block), len(columns)))
            params = state.params(fit.model.likelihood)
            design = plugin._unshifted(own, params).extras["design"]
            for j in np.unique(z):
                y[z == j] = design[z == j] @ state["coef"][j][:, columns]
            if replicated:  # Each response is summarised by itself, so its variance is enough.
                y += np.sqrt(state["cov"][:, columns, columns])[z] * rng.standard_normal(y.shape)
            draws.append(y + plugin._row_shifts(own, params)[:, columns])
        stack = np.array(draws)
        summary[:, start : start + length] = stack.mean(axis=0), *hpd(stack, probability)
    parts = [fit.data.y[data.row[places]][:, columns], *summary]
    names = ("observed", "mean", "lower", "upper")
    return xr.Dataset(
        {name: (("row", "response"), part) for name, part in zip(names, parts, strict=True)},
        {"row": data.row[places], "response": [data.responses[g] for g in columns]},
    )


def fitted_means(
    fit: Fit,
    rows: Any = None,
    *,
    responses: str | Sequence[str] | None = None,
    probability: float = 0.95,
    limit: int = 200,
) -> xr.Dataset:
    """(row, response) ``observed``, and the ``mean``, ``lower``, ``upper`` of a_z + B_z y_(t−1).

    z is the row's own component in each draw of the full posterior, so it has seen y_t.
    ``fit.predict_mean()`` is the one-step mean that has not. ``rows`` are input rows, from 0; by
    default all the modelled ones.
    """
    return _one_step(fit, rows, responses, probability, limit, replicated=False)


def replicate_checks(
    fit: Fit,
    rows: Any = None,
    *,
    responses: str | Sequence[str] | None = None,
    probability: float = 0.95,
    limit: int = 400,
) -> xr.Dataset:
    """As ``fitted_means``, for replicates y ~ Normal(a_z + B_z y_(t−1), Σ_z) from the refit.

    y_(t−1) is the observed row and z the point partition's cluster. ``inside`` says whether the
    observed value lies within the replicates' HPD interval.
    """
    table = _one_step(fit, rows, responses, probability, limit, replicated=True)
    observed = table["observed"]
    return table.assign(inside=(table["lower"] <= observed) & (observed <= table["upper"]))
