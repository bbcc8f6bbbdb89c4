"""states.csv: how much of the time each state takes, and how long it lasts."""

import numpy as np
import pandas as pd
from numpy.random import Generator

from chdp_core import Array, ChdpError, Model
from chdp_plugins.allocations.sticky import links_of
from chdp_plugins.analyses.intervals import hpd
from chdp_plugins.analyses.partitions.matching import Matched

ALL_GROUPS = "(all)"
# Jeffreys' prior on the chance of leaving is Beta(½, ½).
_JEFFREYS = 0.5
# Draws of that chance, in all.
_HAZARDS = 4000


def count_spells(model: Model, z: Array) -> int:
    """Within the series of a sticky model. A gap ends none."""
    order, _ = links_of(model)
    return 1 + int(np.count_nonzero(np.diff(z[order]) | np.diff(model.data.group[order])))


def worth_of_a_row(model: Model, z: Array) -> float:
    """In independent rows. Spells of mean length m make a share vary 2m − 1 times as much."""
    if not model.sticky:
        return 1.0
    return 1 / (2 * len(z) / count_spells(model, z) - 1)


def _counts(model: Model, path: Array, size: int) -> Array:
    """(3, 1 + D, K) rows, those that another follows, and those that leave; all groups first."""
    order, linked = links_of(model)
    state, groups = path[order], len(model.data.groups)
    followed = np.append(linked[1:], False)
    leaves = followed & (np.roll(state, -1) != state)
    cells = model.data.group[order] * size + state
    counts = [np.bincount(cells, each, groups * size) for each in (None, followed, leaves)]
    by_group = np.reshape(counts, (3, groups, size))
    return np.concatenate([by_group.sum(axis=1, keepdims=True), by_group], axis=1)


def _dwell_times(rng: Generator, followed: Array, leaves: Array, probability: float) -> Array:
    """(3,) the median and the interval, from the counts in the draws that have the state."""
    if not followed.any():
        return np.full(3, np.nan)
    picks = np.resize(np.flatnonzero(followed), max(_HAZARDS, len(followed)))
    hazards = rng.beta(leaves[picks] + _JEFFREYS, (followed - leaves)[picks] + _JEFFREYS)
    times = 1 / np.quantile(hazards, [0.5, (1 + probability) / 2, (1 - probability) / 2])
    is_left = np.median(leaves[picks]) > 0  # Otherwise the data give only the lower end.
    return times if is_left else np.array([np.nan, times[1], np.inf])


def spell_table(
    model: Model, matched: Matched, owners: Array, probability: float, rng: Generator
) -> pd.DataFrame:
    """group, state (from 1), share, spells and dwell. ``owners`` gives each cluster's state.

    Spells are counted on each draw's path. The model's own 1 / (1 − κ)(1 − p) would be too short
    for a union whose states hand over to each other more than to the rest.
    """
    if not model.sticky:
        raise ChdpError("Dwell times need states that last. Fit again with --sticky.")
    size, groups = owners.max() + 1, (ALL_GROUPS, *model.data.groups)
    paths = (owners[clusters] for clusters in matched.placements())
    rows, followed, leaves = np.stack([_counts(model, path, size) for path in paths], axis=1)
    shares = rows / np.maximum(rows.sum(axis=2, keepdims=True), 1)
    lower, upper = hpd(shares, probability)
    cells = list(np.ndindex(len(groups), size))
    dwell = np.array(
        [_dwell_times(rng, followed[:, d, k], leaves[:, d, k], probability) for d, k in cells]
    )
    table = pd.DataFrame(
        {
            "group": np.repeat(groups, size),
            "state": np.tile(np.arange(1, size + 1), len(groups)),
            "share": shares.mean(axis=0).ravel(),
            "share_lower": lower.ravel(),
            "share_upper": upper.ravel(),
            "spells": (leaves + rows - followed).mean(axis=0).ravel(),
            "dwell": dwell[:, 0],
            "dwell_lower": dwell[:, 1],
            "dwell_upper": dwell[:, 2],
        }
    )
    return table if len(groups) > 2 else table.iloc[:size]
