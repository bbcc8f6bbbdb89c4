"""Highest posterior density intervals."""

import numpy as np
import xarray as xr

from chdp_core import Array, ChdpError


def hpd(draws: Array, probability: float = 0.95) -> tuple[Array, Array]:
    """``(lower, upper)``: the shortest interval holding that share of the draws, along axis 0.

    Args:
        draws: an array whose first axis is the draws.
        probability: the share of the posterior that an interval holds.
    """
    if not 0 < probability < 1:
        raise ChdpError(f"probability must lie between 0 and 1, as 0.95 does; got {probability}.")
    ordered = np.moveaxis(np.asarray(draws), 0, -1).copy()
    ordered.sort()
    count = ordered.shape[-1]
    reach = int(probability * count)
    with np.errstate(invalid="ignore"):
        widths = ordered[..., reach:] - ordered[..., : count - reach]
    first = widths.argmin(axis=-1)[..., None]
    lower, upper = (np.take_along_axis(ordered, end, -1)[..., 0] for end in (first, first + reach))
    return lower, upper


def mean_and_hpd(draws: xr.DataArray, probability: float = 0.95) -> xr.Dataset:
    """The variables ``mean``, ``lower`` and ``upper``, with chain and draw reduced away.

    Args:
        draws: an array with the dimensions "chain" and "draw".
        probability: the share of the posterior that an interval holds.
    """
    draws = draws.transpose("chain", "draw", ...)
    like = draws.isel(chain=0, draw=0, drop=True)
    pooled = draws.values.reshape(draws.shape[0] * draws.shape[1], *like.shape)
    lower, upper = hpd(pooled, probability)
    summaries = {"mean": pooled.mean(axis=0), "lower": lower, "upper": upper}
    return xr.Dataset({name: like.copy(data=values) for name, values in summaries.items()})
