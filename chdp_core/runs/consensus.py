"""What the short chains of a consensus run record on their way to the full depth."""

from typing import Self

import attrs
import numpy as np

from chdp_core.data import Array
from chdp_core.draws import spread
from chdp_core.model import Model
from chdp_core.state import State

# The curves for choosing W and D average over the pairs of at most this many rows.
_MOST_ROWS = 1_000


# In sample_stats: (chain, draw, depth, watched) the allocation of some rows at several depths.
HISTORY = "z_at_depth"


_STEPS = 10


def candidates(most: int) -> list[int]:
    """1, and ten even steps up to ``most``: the depths, or the numbers of chains, to compare."""
    return sorted({1, *(spread(most, _STEPS) + 1).tolist()})


@attrs.frozen(eq=False)
class Watch:
    """Records the allocation of some modelled rows, at ``places``, after each of ``depths`` sweeps.

    The record lives in the state's ``tuning``, so that checkpoints keep it.
    """

    depths: list[int]
    places: Array

    @classmethod
    def of(cls, model: Model, depth: int, seed: int) -> Self:
        chosen = np.random.default_rng(seed).permutation(len(model.data))[:_MOST_ROWS]
        return cls(candidates(depth), np.sort(chosen))

    def layout(self, model: Model) -> tuple[str, dict[str, Array], str]:
        _, _, dtype = next(model.layout())
        coords = {"depth": np.array(self.depths), "watched": model.data.row[self.places]}
        return HISTORY, coords, dtype

    def look(self, state: State) -> None:
        if state.sweep in self.depths:
            empty = np.zeros((len(self.depths), len(self.places)), np.int32)
            history = state.tuning.setdefault(HISTORY, empty)
            history[self.depths.index(state.sweep)] = state["z"][self.places]
