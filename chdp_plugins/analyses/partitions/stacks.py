"""Reading a run whose chains count unequally. ``analyses.stacking`` finds their weights."""

import attrs
import numpy as np

from chdp_core import Array, Fit
from chdp_core.draws import Draws

STORED = "chain_weight"


def chain_weights(fit: Fit) -> Array | None:
    """(chain,) the weights that the run stored; None if its chains are not stacked."""
    if not fit.summarised or STORED not in (refit := fit.trace["refit"].dataset):
        return None
    weights = refit[STORED].values[fit.draws().dataset["chain"].values]
    return weights / weights.sum()


@attrs.frozen(eq=False)
class _Resampled(Draws):
    """Draws in which the position (chain, draw) stands for ``source[:, chain, draw]``."""

    source: Array = attrs.field(kw_only=True)

    def _read(self, key: str, chain: int, draws: Array) -> Array:
        chains, places = self.source[:, chain, draws]
        blocks = []
        for each in np.unique(chains):
            distinct, repeated = np.unique(places[chains == each], return_inverse=True)
            blocks.append(super()._read(key, each, distinct)[repeated])
        return np.concatenate(blocks)


def stacked(draws: Draws, weights: Array | None) -> Draws:
    """As many draws, evenly spaced within each chain, and from each in proportion to its weight."""
    if weights is None:
        return draws
    chains, length = draws.shape
    ends = np.append(0, weights.cumsum())
    # Each chain's draws lie side by side along its own share of the unit interval.
    places = np.interp((np.arange(len(draws)) + 0.5) / len(draws), ends, np.arange(chains + 1))
    source = np.divmod((places * length).astype(int), length)
    fields = attrs.astuple(draws, recurse=False)
    return _Resampled(*fields, source=np.reshape(source, (2, chains, length)))
