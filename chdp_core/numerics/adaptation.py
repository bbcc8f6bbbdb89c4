"""The pieces of a vectorised adaptive Metropolis step."""

from typing import Any

import numpy as np
from numpy.random import Generator

from chdp_core.data import Array
from chdp_core.protocols import Stats
from chdp_core.state import State


def accept(rng: Generator, log_ratio: Any) -> tuple[Array, Stats]:
    """Decide independent proposals. A NaN or +inf ratio is rejected and counted as non-finite."""
    ratio = np.asarray(log_ratio)
    valid = ratio < np.inf
    taken = valid & (ratio > -rng.standard_exponential(ratio.shape))
    count = int(np.count_nonzero(taken))
    return taken, Stats(count, ratio.size, ratio.size - int(np.count_nonzero(valid)))


def adapted_scale(state: State, name: str, initial: float, shape: tuple[int, ...] = ()) -> Array:
    """The proposal scale that ``tune_scale`` keeps under ``name``."""
    if name not in state.tuning:
        state.tuning[name] = np.full(shape, initial, dtype=float)
    return state.tuning[name]


def tune_scale(state: State, name: str, acceptance: Any, target: float = 0.44) -> None:
    """In warm-up, nudge a scale toward the target acceptance (Robbins–Monro on its log)."""
    if state.adapting:
        factor = np.exp((acceptance - target) * (state.sweep + 1) ** -0.5)
        state.tuning[name] = np.clip(state.tuning[name] * factor, 1e-10, 1e10)
