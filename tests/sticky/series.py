"""Simulated series whose states last."""

import numpy as np
import pandas as pd

SHORT = {"chains": 1, "warmup": 60, "draws": 40, "refit_draws": 10, "seed": 1, "components": 6}


def path(rng, length, states, dwell):
    """It leaves with the chance 1 / dwell, for any other state."""
    moves = (rng.random(length) < 1 / dwell) * rng.integers(1, states, length)
    return (rng.integers(states) + moves.cumsum()) % states


def switching_var(seed, length=1000, groups=3, dwell=30):
    """Three rotations about nearby centres, so that the states overlap almost wholly."""
    rng, rows = np.random.default_rng(seed), []
    turns = [0.9 * np.array([[np.cos(a), -np.sin(a)], [np.sin(a), np.cos(a)]]) for a in (0, 1, -2)]
    centres = rng.normal(0, 0.5, (3, 2))
    for group in range(groups):
        y = np.zeros(2)
        for t, state in enumerate(path(rng, length, 3, dwell)):
            y = centres[state] + turns[state] @ y + rng.normal(0, 0.5, 2)
            rows.append((f"g{group}", t, state, *y))
    return pd.DataFrame(rows, columns=["group", "t", "truth", "u", "v"])


def levels(seed, length=300, groups=2, dwell=25):
    """Two levels, 2.5 deviations apart: one row alone is often wrong about its state."""
    rng = np.random.default_rng(seed)
    truth = np.concatenate([path(rng, length, 2, dwell) for _ in range(groups)])
    return pd.DataFrame(
        {
            "group": np.repeat([f"g{d}" for d in range(groups)], length),
            "t": np.tile(np.arange(length), groups),
            "truth": truth,
            "y": rng.normal(2.5 * truth),
        }
    )
