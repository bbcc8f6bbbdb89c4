"""Reading a trace draw by draw, in bounded memory."""

from collections.abc import Iterable, Iterator
from typing import Self

import attrs
import numpy as np
import xarray as xr

from chdp_core.data import Array
from chdp_core.errors import ChdpError
from chdp_core.model import Model
from chdp_core.state import State

# A variable with at most this many values is read once; larger ones, this many at a time.
_BLOCK = 4_000_000


def spread(size: int, count: int) -> Array:
    """At most ``count`` evenly spaced indices below ``size``, the last among them."""
    count = min(size, count)
    return np.arange(1, count + 1) * size // max(count, 1) - 1


@attrs.frozen(eq=False)
class Draws:
    """Some ``chains`` × ``draws`` (positions) of one group of a trace, which may be on disk."""

    model: Model
    dataset: xr.Dataset
    chains: Array
    draws: Array
    _loaded: dict[str, Array] = attrs.field(factory=dict)

    @classmethod
    def of(cls, model: Model, dataset: xr.Dataset) -> Self:
        chains, draws = dataset.sizes["chain"], dataset.sizes["draw"]
        return cls(model, dataset, np.arange(chains), np.arange(draws))

    def __len__(self) -> int:
        return len(self.chains) * len(self.draws)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.chains), len(self.draws)

    def thinned(self, limit: int | None) -> Self:
        """At most ``limit`` draws in all, evenly spaced, the same ones from each chain."""
        if limit is None:
            return self
        if limit < 1:
            raise ChdpError(f"limit is a number of draws and must be at least 1; got {limit}.")
        chains = self.chains[:limit]
        draws = self.draws[spread(len(self.draws), limit // len(chains))]
        return attrs.evolve(self, chains=chains, draws=draws)

    def _read(self, key: str, chain: int, draws: Array) -> Array:
        variable = self.dataset.variables[key]
        if variable.size > _BLOCK:
            if draws[-1] - draws[0] == len(draws) - 1:
                return variable[chain, draws[0] : draws[-1] + 1].values
            # netCDF reads strided selections value by value, which is far slower than this.
            return np.stack([variable[chain, draw].values for draw in draws])
        if key not in self._loaded:
            self._loaded[key] = variable.values
        return self._loaded[key][chain, draws]

    def array(self, key: str) -> Array:
        """(chain, draw, ...) one variable, in its stored type."""
        variable = self.dataset.variables[key]
        values = np.empty(self.shape + variable.shape[2:], variable.dtype)
        for place, chain in enumerate(self.chains):
            values[place] = self._read(key, chain, self.draws)
        return values

    def each(self, keys: Iterable[str]) -> Iterator[dict[str, Array]]:
        """The variables of one draw after another, chain by chain, typed as in a state."""
        kinds = {key: np.int64 if key == "z" else np.float64 for key in keys}
        width = sum(int(np.prod(self.dataset.variables[key].shape[2:])) for key in kinds)
        step = max(1, _BLOCK // max(width, 1))
        for chain in self.chains:
            for start in range(0, len(self.draws), step):
                draws = self.draws[start : start + step]
                block = {k: self._read(k, chain, draws).astype(kind) for k, kind in kinds.items()}
                for index in range(len(draws)):
                    yield {key: values[index, ...] for key, values in block.items()}

    def states(self) -> Iterator[State]:
        held = {key: self.model.fixed[key] for key in ("z",) if key not in self.dataset}
        for values in self.each(key for key in self.model.variables if key not in held):
            yield State(self.model, values | held)
