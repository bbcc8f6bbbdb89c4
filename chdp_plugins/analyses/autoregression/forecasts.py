"""What comes after the last row of each series."""

from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from chdp_core import Array, ChdpError, Fit, State
from chdp_plugins.analyses.autoregression.series import clock, future_of, var_of


def _by_chain(fit: Fit, values: Sequence[Array], limit: int | None) -> Array:
    """(chain, draw, ...) from a value for each of ``fit.states(limit=limit)``."""
    chains = fit.trace["posterior"].sizes["chain"]
    return np.reshape(values, (min(chains, limit or chains), -1, *values[0].shape))


def _let_stay(rng: np.random.Generator, z: Array, now: Array, stay: Array) -> None:
    """Turn (groups, steps) draws from the weights into paths from ``now``, where −1 is none."""
    for step in range(z.shape[1]):
        stays = (now >= 0) & (rng.random(len(now)) < stay[now])
        now = z[:, step] = np.where(stays, now, z[:, step])


def forecast(
    fit: Fit,
    steps: int | None = None,
    *,
    future: pd.DataFrame | None = None,
    groups: str | Sequence[str] | None = None,
    limit: int | None = 1000,
    seed: int | None = None,
) -> xr.DataArray:
    """(chain, draw, group, step, response): one simulated future for each posterior draw.

    From each group's last complete row y_T, step h draws z ~ p_jd(x_(T+h)) and then
    y_(T+h) ~ Normal(a_z + B_z (y_(T+h−1) − centre), Σ_z). Every component of the full posterior
    takes part, the empty ones too. Sticky states go on from the last row's in that draw. The
    coordinate ``time`` (group, step) is there if a column tells the time.

    Args:
        steps: how many; by default 20, or as many as ``future`` has.
        future: the covariates' values, a row for each step and, if it has the group column, for
            each group. Those left out must be constant or regular in time, and are continued.
        groups: by default, all.
        limit: the most draws to use, over all chains.
        seed: by default, the run's.
    """
    ahead, size = future_of(fit, steps, future, groups), len(fit.data.responses)
    unused = {"design": np.ones((len(ahead.rows), size + 1))}
    model = fit.model.on(attrs.evolve(ahead.rows, extras=unused))
    centre = np.asarray(var_of(fit).predictor_centre)
    rng = np.random.default_rng([(fit.recipe.sampler.seed or 0) if seed is None else seed, 4])
    if fit.model.allocation and not fit.model.sticky:
        raise ChdpError(
            "Forecasts need independent rows or sticky states, and no other allocation."
        )
    paths, latest = [], fit.data.take(ahead.last)
    last = pd.Index(fit.model.data.row).get_indexer(ahead.last)
    for state in fit.states(limit=limit):
        logits = State(model, {key: state[key] for key in model.variables})["log_probability"]
        z = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1).reshape(-1, ahead.steps)
        if fit.model.sticky:
            _let_stay(rng, z, np.append(state["z"], -1)[last], state["stay"])
        coef, roots = state["coef"], np.linalg.cholesky(state["cov"])
        shift = var_of(fit)._row_shifts(latest, state.params(fit.model.likelihood))
        path, y = rng.standard_normal((*z.shape, size)), latest.y - shift
        for step, now in enumerate(z.T):
            noise = np.einsum("dgh,dh->dg", roots[now], path[:, step])
            y = coef[now, 0] + np.einsum("dh,dhg->dg", y - centre, coef[now, 1:]) + noise
            path[:, step] = y + shift
        paths.append(path)
    values = _by_chain(fit, paths, limit)
    coords = {
        "chain": np.arange(values.shape[0]),
        "draw": np.arange(values.shape[1]),
        "group": ahead.groups,
        "step": np.arange(1, ahead.steps + 1),
        "response": list(fit.data.responses),
    }
    result = xr.DataArray(values, coords, tuple(coords), "forecast")
    if (time := clock(fit)[0]) is not None:
        result["time"] = ("group", "step"), ahead.rows.columns[time].reshape(-1, ahead.steps)
    return result


def future_weights(
    fit: Fit,
    steps: int | None = None,
    *,
    future: pd.DataFrame | None = None,
    groups: str | Sequence[str] | None = None,
    probability: float = 0.95,
) -> pd.DataFrame:
    """group, cluster, step, the covariates, mean, lower, upper: the weights ahead.

    The arguments are those of ``forecast``.
    """
    ahead = future_of(fit, steps, future, groups)
    table = fit.weight_curves(ahead.rows, probability=probability)
    table = table.rename(columns={"step": "covariate_step"})
    table.insert(2, "step", np.arange(len(table)) % ahead.steps + 1)
    return table
