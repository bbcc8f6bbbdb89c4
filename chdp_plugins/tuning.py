"""What the random walks on kernels and on weights share: a decision, and the paper's tuning."""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from chdp_core import Array, State
from chdp_core.numerics import compiled


@compiled(error_model="numpy", no_cpython_wrapper=True)
def accept_one(rng: Generator, log_ratio: float, tally: Array) -> bool:
    """``chdp_core.numerics.accept`` for one proposal in a compiled loop."""
    accepted, proposed, non_finite = 0, 1, 2
    tally[proposed] += 1
    if not log_ratio < np.inf:
        tally[non_finite] += 1
        return False
    taken = log_ratio > math.log(rng.random())
    tally[accepted] += taken
    return taken


def tune_variance(state: State, name: str, log_ratio: Any, target: float = 0.44) -> None:
    """In warm-up, log ζ += n^−0.7 (acceptance probability − target), kept within ±50."""
    if state.adapting:
        probability = np.nan_to_num(np.exp(np.minimum(log_ratio, 0.0)))
        change = (state.sweep + 1) ** -0.7 * (probability - target)
        log_variance = np.log(state.tuning[name]) + change
        state.tuning[name] = np.exp(np.clip(log_variance, -50, 50))
