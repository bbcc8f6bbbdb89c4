"""Reading a run whose chains count unequally. ``analyses.stacking`` finds their weights."""

from typing import Self, TypeVar

import attrs
import numpy as np
import xarray as xr

from chdp_core import Array, Fit
from chdp_core.draws import Draws

STORED = "chain_weight"
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def chain_weights(fit: Fit) -> xr.DataArray | None:
    """(chain,) the weights that the run stored; None if its chains are not stacked."""
    if not fit.summarised or STORED not in (refit := fit.trace["refit"].dataset):
        return None
    chains = fit.draws().dataset["chain"].values
    weights = refit[STORED].values[chains]
    return xr.DataArray(weights / weights.sum(), {"chain": chains}, "chain", STORED)


def _middles(count: int) -> Array:
    """The midpoints of ``count`` equal parts of the unit interval."""
    return (np.arange(count) + 0.5) / count


def _sources(weights: Array, length: int) -> Array:
    """(2, chain, draw) the chain and the draw that take each place in a sample of the stack."""
    ends = np.append(0, weights.cumsum()) / weights.sum()
    # Each chain's draws lie side by side along its own share of the unit interval.
    places = np.interp(_middles(len(weights) * length), ends, np.arange(len(ends)))
    return np.reshape(np.divmod((places * length).astype(int), length), (2, -1, length))


@attrs.frozen(eq=False)
class _Resampled(Draws):
    """Draws in which the position (chain, draw) stands for ``source[:, chain, draw]``."""

    source: Array = attrs.field(kw_only=True)

    def thinned(self, limit: int | None) -> Self:
        """The first and the last positions would favour two chains, so these take the middles."""
        chains, draws = (
            own[(_middles(count) * len(own)).astype(int)]
            for own, count in zip(
                (self.chains, self.draws), super().thinned(limit).shape, strict=True
            )
        )
        return attrs.evolve(self, chains=chains, draws=draws)

    def _read(self, key: str, chain: int, draws: Array) -> Array:
        chains, places = self.source[:, chain, draws]
        blocks = []
        for each in np.unique(chains):
            distinct, repeated = np.unique(places[chains == each], return_inverse=True)
            blocks.append(super()._read(key, each, distinct)[repeated])
        return np.concatenate(blocks)


def stacked_draws(fit: Fit) -> Draws:
    """As many draws as the fit has, from each chain in proportion to its weight."""
    draws = fit.draws()
    if (weights := chain_weights(fit)) is None:
        return draws
    source = _sources(weights.values, len(draws.draws))
    return _Resampled(*attrs.astuple(draws, recurse=False), source=source)


def restacked(fit: Fit, values: Labelled) -> Labelled:
    """The same for (chain, draw, ...) values that were found from the chains as they ran."""
    if (weights := chain_weights(fit)) is None:
        return values
    source = _sources(weights.sel(chain=values["chain"]).values, values.sizes["draw"])
    chain, draw = (xr.Variable(("chain", "draw"), each) for each in source)
    return values.drop_vars(["chain", "draw"]).isel(chain=chain, draw=draw)
