"""Where a chain starts."""

import math

import attrs
import numpy as np
import pandas as pd
from numpy.random import Generator

from chdp_core.data import Array, Data
from chdp_core.errors import ChdpError, blaming, suggestion
from chdp_core.model import Model, Part
from chdp_core.moves import over, weigh_rows
from chdp_core.moves.plates import keys_by_row, on_rows
from chdp_core.recipe.limits import GROWING
from chdp_core.registry import installed
from chdp_core.scheduler import Scheduler
from chdp_core.state import State, WrongShape
from chdp_core.traits import AdaptsUpdates, Starts

DEFAULT_START = "kmeans"
# Sweeps with the starting allocation held, so that the first allocation does not forget it. They
# are the default sweep's whatever the recipe's is, so that samplers are compared from one start.
_SETTLING_SWEEPS = 25
_VOTE = 10.0  # The log odds that a row gives its starting cluster, where rows are dependent.
_ENOUGH = 50  # Rows of a group or category that a sample keeps, if it has the room.
# The growing start: its first rows, the most that they multiply by, and the sweeps at each size.
_FIRST_ROWS, _GROWTH = 4000, 8
_FIRST_SWEEPS, _LATER_SWEEPS = 300, 60


def starting_partition(model: Model, rng: Generator, start: str, clusters: int | None) -> Array:
    """(n,) from the start of this name, with J ``clusters`` by default."""
    size, rows = model.components, len(model.data)
    partition = installed().offer("chdp_starts", start, "start")
    with blaming(f"The start {start!r} failed"):
        z = np.asarray(partition(rng, model, min(clusters or size, size)))
    if z.shape != (rows,) or z.dtype.kind not in "iu":
        found = f"{z.dtype} of shape {z.shape}"
    elif not 0 <= z.min() <= z.max() < size:
        found = f"numbers from {z.min()} to {z.max()}"
    else:
        return z
    raise ChdpError(
        f"The start {start!r} must return {rows:,} whole numbers from 0 to {size - 1}, one "
        f"for each modelled row, but returned {found}."
    )


def start_state(
    model: Model,
    rng: Generator,
    warmup: int,
    initial_clusters: int | None = None,
    start: str = DEFAULT_START,
) -> State:
    """A starting partition, with the other variables fitted to it."""
    if start == GROWING:
        return _grown(model, rng, warmup, initial_clusters)
    z = model.fixed.get("z")
    if z is None:
        z = starting_partition(model, rng, start, initial_clusters)
        if model.allocation and not model.allocation.traits.has(AdaptsUpdates):
            z = _allowed_near(rng, model, z)
    held = attrs.evolve(model, fixed={**model.fixed, "z": z})
    settling = State.from_prior(held, rng, warmup=_SETTLING_SWEEPS)
    for part in model.parts:
        _improve(rng, settling, part)
    scheduler = Scheduler(held)
    for _ in range(_SETTLING_SWEEPS):
        scheduler.run(rng, settling)
    return State(model, {key: np.array(settling[key]) for key in model.variables}, warmup)


def _allowed_near(rng: Generator, model: Model, z: Array) -> Array:
    """A partition that the allocation allows, and that keeps to ``z`` as far as it may."""
    state = State.from_prior(model, rng)
    votes = _VOTE * np.eye(model.components)[z] - model.log_odds(state)
    return model.law(state, votes).draw(rng)


def _grown(model: Model, rng: Generator, warmup: int, initial_clusters: int | None) -> State:
    """Warm up on a few rows, and carry the variables and the tuning on to more and more."""
    count = len(model.data)
    if count <= _FIRST_ROWS or model.allocation:
        return start_state(model, rng, warmup, initial_clusters)
    stages = math.ceil(math.log(count / _FIRST_ROWS, _GROWTH))
    order, state = _mixed_order(rng, model.data), None
    for size in np.geomspace(_FIRST_ROWS, count, stages + 1)[:-1].astype(int):
        some = on_rows(model, np.sort(order[:size]))
        if state is None:
            sweeps = _LATER_SWEEPS if "z" in model.fixed else _FIRST_SWEEPS
            state = start_state(some, rng, sweeps, initial_clusters)
        else:
            state = _carried(rng, state, some, _LATER_SWEEPS)
        scheduler = Scheduler(some)
        while state.adapting:
            scheduler.run(rng, state)
    assert state is not None
    return _carried(rng, state, model, warmup)


def first_of_each(labels: Array, count: int) -> Array:
    """(n,) mask of each label's first ``count`` rows, or fewer if it would take half the sample."""
    codes, levels = pd.factorize(labels)
    most = np.clip(count // (2 * len(levels)), 1, _ENOUGH)
    return pd.Series(codes).groupby(codes).cumcount().to_numpy() < most


def _mixed_order(rng: Generator, data: Data) -> Array:
    """Random, but with a few rows of every group and category first."""
    order = rng.permutation(len(data))
    labels = [data.group, *(each for each in data.columns.values() if each.dtype.kind == "O")]
    first = np.any([first_of_each(each[order], _FIRST_ROWS // len(labels)) for each in labels], 0)
    return order[np.argsort(~first, kind="stable")]


def _carried(rng: Generator, old: State, model: Model, warmup: int) -> State:
    """Move a state to more rows. Per-row variables start afresh, and z is drawn again."""
    state = State.from_prior(model, rng, warmup)
    by_row = keys_by_row(model)
    for part in (part for part in model.parts if over(part, "obs")):
        _improve(rng, state, part)
    for key in (key for key in model.variables if key not in by_row):
        state[key] = old[key]
    if "z" not in model.fixed:
        group, tables = model.weights.data.group, (state["log_kernel"], state["log_likelihood"])
        state["z"] = weigh_rows(state["log_weights"], group, *tables, rng.random(len(group)))[1]
    fresh = State(model, {key: np.array(state[key]) for key in model.variables}, warmup)
    fresh.tuning = {k: v for k, v in old.tuning.items() if len(old.data) not in np.shape(v)}
    return fresh


def _improve(rng: Generator, state: State, part: Part) -> None:
    """Take the plugin's own starting values, but for those that a subclass's prior rules out."""
    if (plugin := part.traits.get(Starts)) is None:
        return
    values = plugin.start(rng, part.data, state["z"], state.params(part))
    if not hasattr(values, "items"):
        raise ChdpError(f"In {part}, start returns {values!r}. It must return values by name.")
    for name, value in values.items():
        if name not in part.keys:
            hint = suggestion(name, part.keys)
            raise ChdpError(
                f"The start of {part} gives {name!r}, which it does not declare. {hint}"
            )
        if part.key(name) in state.model.fixed:
            continue
        if part.traits.lost:
            prior = part.variables[name].given(state.params(part))
            with np.errstate(all="ignore"):
                if not np.isfinite(prior.log_density(np.asarray(value))).all():
                    continue
        try:
            state[part.key(name)] = value
        except WrongShape as error:
            raise ChdpError(f"In the start of {part}, {error}") from None
    if part is state.model.weights and np.isnan(state[part.derived]).any():
        raise ChdpError(f"At the start of {part}, log_weights holds NaN.")
