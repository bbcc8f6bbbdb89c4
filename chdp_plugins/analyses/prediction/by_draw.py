"""Results with an entry for every draw, of the posterior or of the prior."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from numpy.random import Generator

from chdp_core import Array, ChdpError, State
from chdp_core.draws import Draws

# The most values that such a result may hold (4 GB).
_LARGEST_RESULT = 500_000_000


def prior_draws(draws: Draws, rng: Generator, count: int) -> Draws:
    """One chain of ``count`` independent draws of the same model's variables from its prior."""
    keys = [key for key in draws.model.variables if key != "z"]
    states = (State.from_prior(draws.model, rng) for _ in range(count))
    columns = zip(*([state[key] for key in keys] for state in states), strict=True)
    arrays = {
        key: (draws.dataset[key].dims, np.array(column)[None])
        for key, column in zip(keys, columns, strict=True)
    }
    return Draws.of(draws.model, xr.Dataset(arrays, {"chain": [0], "draw": np.arange(count)}))


def labelled(
    draws: Draws, name: str, values: Iterable[Array], rows: Array, **coords: Any
) -> xr.DataArray:
    """Stack an array per draw as (chain, draw, *coords). Each fills ``rows``; NaN the rest."""
    shape = tuple(len(coord) for coord in coords.values())
    if len(draws) * np.prod(shape, dtype=float) > _LARGEST_RESULT:
        sizes = " × ".join(f"{len(coord):,} {dim}s" for dim, coord in coords.items())
        raise ChdpError(
            f"{len(draws):,} draws × {sizes} would take more than 4 GB. Ask for fewer draws "
            "with limit=, pass fewer rows, or get the averages from fit.predict."
        )
    stack = np.full((len(draws), *shape), np.nan)
    for index, value in enumerate(values):
        stack[index, rows] = value
    coords = {
        "chain": draws.dataset["chain"].values[draws.chains],
        "draw": draws.dataset["draw"].values[draws.draws],
    } | coords
    return xr.DataArray(stack.reshape(draws.shape + shape), coords, tuple(coords), name)
