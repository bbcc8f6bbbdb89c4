"""Estimates of the log predictive density of new rows, from the fitted ones."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from chdp_core import Array, ChdpError, warn
from chdp_core.draws import Draws
from chdp_core.model import log_sum_exp
from chdp_plugins.analyses.prediction.mixture import Predictor

_BLOCK_VALUES = 20_000_000
_FEWEST_DRAWS = 25  # The Pareto fit takes a fifth of them, and needs five.


def _each_row(draws: Draws) -> Iterator[Array]:
    """Each fitted row's log-likelihood in all the draws, computed a block of rows at a time."""
    if draws.model.allocation:
        raise ChdpError(
            "LOO and WAIC take the rows as independent, which under --sticky or another "
            "allocation they are not. Score "
            'later rows with fit.log_density, or run chdp compare with holdout = "future".'
        )
    if len(draws) < _FEWEST_DRAWS:
        raise ChdpError(f"LOO and WAIC need at least {_FEWEST_DRAWS} draws; got {len(draws)}.")
    rows, step = len(draws.model.data), max(1, _BLOCK_VALUES // len(draws))
    for start in range(0, rows, step):
        block = Predictor.for_fitted(draws.model, 0, np.arange(start, min(start + step, rows)))
        yield from np.array([mixture.log_density() for mixture in block.mixtures(draws)]).T


def _criterion(
    draws: Draws, score: Callable[[Array], tuple[float, float]], name: str
) -> xr.Dataset:
    """``score`` gives a row's elpd and the figure ``name`` by which to judge it."""
    table = [(log_sum_exp(row) - np.log(len(row)), *score(row)) for row in _each_row(draws)]
    fitted, elpd, figure = np.array(table).T
    totals = {"elpd": elpd.sum(), "se": np.sqrt(len(elpd) * elpd.var()), "p": (fitted - elpd).sum()}
    pointwise = {"elpd_i": ("obs", elpd), name: ("obs", figure)}
    return xr.Dataset({**totals, **pointwise}, {"obs": draws.model.data.row})


def loo(draws: Draws) -> xr.Dataset:
    """Pareto-smoothed importance sampling leave-one-out (Vehtari, Gelman and Gabry 2017)."""
    from arviz_stats.base import array_stats

    def score(row: Array) -> tuple[float, float]:
        try:
            with np.errstate(all="ignore"):
                elpd, shape, _ = array_stats.loo((row - row.min())[None])
        except ValueError:  # The largest weights are all equal, so there is no tail to smooth.
            return float(np.log(len(row)) - log_sum_exp(-row)), 0.0
        return float(elpd + row.min()), float(shape)

    result = _criterion(draws, score, "pareto_k")
    limit = min(0.7, 1 - 1 / np.log10(len(draws)))
    if doubtful := int((result["pareto_k"] > limit).sum()):
        warn(
            f"LOO is unreliable for {doubtful:,} of {result.sizes['obs']:,} rows (pareto_k above "
            f"{limit:.2f}). If they matter, hold rows out and score them with fit.log_density."
        )
    return result


def waic(draws: Draws) -> xr.Dataset:
    """Σ_i log E f(y_i) − Var log f(y_i), on the scale of the log density."""

    def score(row: Array) -> tuple[float, float]:
        variance = float(row.var(ddof=1))
        return float(log_sum_exp(row) - np.log(len(row))) - variance, variance

    result = _criterion(draws, score, "p_i")
    if doubtful := int((result["p_i"] > 0.4).sum()):
        warn(
            f"WAIC is unreliable for {doubtful:,} of {result.sizes['obs']:,} rows (p_i above 0.4). "
            "Try fit.loo(), or hold rows out and score them with fit.log_density."
        )
    return result
