"""What a chain keeps of a draw: values that pack well, and a consensus run's allocations."""

from typing import Self

import attrs
import numpy as np

from chdp_core.data import Array
from chdp_core.draws import spread
from chdp_core.model import Model
from chdp_core.moves import over
from chdp_core.state import State
from chdp_core.trace import MANY_RESPONSES

# Of float32's 23 bits, 12 are kept: a relative error of about 10⁻⁴ at most.
_DROPPED_BITS = 11


def _rounded(values: Array) -> Array:
    bits = np.asarray(values, dtype=np.float32).view(np.uint32) + (1 << _DROPPED_BITS - 1)
    return (bits >> _DROPPED_BITS << _DROPPED_BITS).view(np.float32)


def compacted(model: Model, values: dict[str, Array]) -> dict[str, Array]:
    """Every empty component repeats the first one, and values by response lose their last bits.

    Empty components are draws from one prior, so each is still such a draw, and any sum over the
    components, as a prediction is, has the mean that it had.
    """
    part = model.likelihood
    own = over(part, "component")
    pays = part.traits.compact_trace and len(model.data.responses) >= MANY_RESPONSES
    if not pays or any(name in model.fixed for name in own):
        return values
    empty = np.bincount(values["z"], minlength=model.components) == 0
    source = np.where(empty, empty.argmax(), np.arange(model.components))
    for name in own:
        values[name] = values[name].take(source, part.variables[name].dims.index("component"))
    return values | {name: _rounded(values[name]) for name in over(part, "response")}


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
