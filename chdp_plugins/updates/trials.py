"""For moves on any plugin: whether its slices stand apart, and the weights at other values."""

import numpy as np

from chdp_core import Array, Params, Part, State, moves


def stand_apart(part: Part, dim: str) -> bool:
    """Whether the slices along ``dim`` are independent, in the prior and in the plugin's table."""
    names = moves.over(part, dim)
    return moves.separable(part, dim) and not any(moves.coupled(part, n, dim) for n in names)


def with_values(state: State, values: Params) -> State:
    """A copy with these values, by key. It keeps the kernels' tables that they leave alone."""
    model = state.model
    trial = State(model, {key: state[key] for key in (*model.variables, *model.factors)})
    for key, value in values.items():
        trial[key] = value
    return trial


def log_allocation(state: State, z: Array) -> float:
    """log P(z | the weights and kernels), for independent rows."""
    return float(state["log_probability"][np.arange(len(z)), z].sum())
