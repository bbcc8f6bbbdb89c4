"""Draws that pack well, for a likelihood with thousands of values in each component."""

import numpy as np

from chdp_core.data import Array
from chdp_core.model import Model
from chdp_core.moves import over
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
