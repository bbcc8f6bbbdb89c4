"""Checks on whole chains: they start, repeat, and go on from a saved recipe and checkpoint."""

import copy
import io
import tomllib
from collections.abc import Mapping

import numpy as np
from numpy.random import Generator

from chdp_core.data import Array, dense
from chdp_core.errors import diverted
from chdp_core.model import Model
from chdp_core.recipe.options import SamplerOptions
from chdp_core.recipe.schema import Recipe
from chdp_core.registry import installed
from chdp_core.runs.start import start_state
from chdp_core.state import State
from chdp_core.testing.cases import Case, joint_draw
from chdp_core.testing.declarations import layouts
from chdp_core.testing.verdicts import require

_WARMUP = 8


def _advance(case: Case, rng: Generator, state: State, sweeps: int) -> dict[str, Array]:
    """Run on a new scheduler, as another process would."""
    scheduler = case.scheduler(state.model)
    for _ in range(sweeps):
        scheduler.run(rng, state)
    return state.to_arrays()


def _differences(first: Mapping[str, Array], second: Mapping[str, Array]) -> str:
    return ", ".join(
        key.removeprefix("variable:")
        for key in {**first, **second}
        if key not in first or key not in second or first[key].tobytes() != second[key].tobytes()
    )


def check_sweep(case: Case, rng: Generator) -> str:
    """The scheduler accepts the sweep, and it runs from the usual start on models of any size."""
    for model in layouts(case):
        state = start_state(model, rng, _WARMUP)
        for refit in (False, True):
            if refit:
                partition = np.unique(state["z"], return_inverse=True)[1]
                state = start_state(model.given(partition), rng, _WARMUP)
            _advance(case, rng, state, _WARMUP + 4)
            for key, value in state.draw().items():
                require(
                    np.isfinite(value).all(), f"The chain reached a {key!r} that is not finite."
                )
    return ", ".join(dict.fromkeys(s.name.split(":")[0] for s in case.scheduler(case.model).steps))


def check_seeding(case: Case, rng: Generator) -> str:
    """Prior draws, simulated responses, the start and the sweeps all follow from the seed."""

    def run(seed: int) -> dict[str, Array]:
        own = np.random.default_rng(seed)
        drawn = joint_draw(own, case.model)
        chain = _advance(case, own, start_state(case.model, own, _WARMUP), _WARMUP + 4)
        prior = {f"the prior draw of {key}": drawn[key] for key in case.model.variables}
        return prior | {"the simulated responses": dense(drawn.data.y)} | chain

    seed = int(rng.integers(2**62))
    first = run(seed)
    changed = _differences(first, run(seed))
    require(not changed, f"One seed gave two results for {changed}. Draw only from rng.")
    require(_differences(first, run(seed + 1)), "Two seeds gave the same result.")
    return ""


def _reloaded(case: Case) -> Model:
    """The model that a saved recipe rebuilds."""
    model, registry = case.model, installed()
    recipe = Recipe(
        likelihood=model.likelihood.plugin,
        weights=model.weights.plugin,
        kernels=tuple(part.plugin for part in model.kernels),
        allocation=model.allocation.plugin if model.allocation else None,
        sampler=SamplerOptions(add=case.updates),
    )
    entries = list(registry.entries)
    try:
        with diverted():  # An extension may have its name, and a run would say so.
            text = recipe.with_providers().to_toml()
        loaded = Recipe.from_mapping(tomllib.loads(text))
        same = tomllib.loads(loaded.to_toml()) == tomllib.loads(text)
        require(same, "Its options change when saved in a recipe and loaded.")
    finally:
        registry.entries = entries  # Saving a recipe makes its classes known by name.
    rebuilt = case.build(case.data, loaded)
    for old, new in zip(model.parts, rebuilt.parts, strict=True):
        require(
            old.plugin == new.plugin,
            f"{old.plugin!r} became {new.plugin!r} when saved, loaded and resolved again.",
        )
    return rebuilt


def check_saving(case: Case, rng: Generator) -> str:
    """From its recipe and a checkpoint, in warm-up or after, a chain goes on bit for bit."""
    rebuilt, scheduler = _reloaded(case), case.scheduler(case.model)
    state, checkpoints, sweeps = start_state(case.model, rng, _WARMUP), [], 2 * _WARMUP
    for sweep in range(sweeps):
        if sweep in (_WARMUP // 2, _WARMUP + 2):
            file = io.BytesIO()
            np.savez(file, **state.to_arrays())  # type: ignore[arg-type]
            checkpoints.append((file.getvalue(), copy.deepcopy(rng)))
        scheduler.run(rng, state)
    for content, generator in checkpoints:
        resumed = State.from_arrays(rebuilt, np.load(io.BytesIO(content), allow_pickle=False))
        ending = _advance(case, generator, resumed, sweeps - resumed.sweep)
        changed = _differences(state.to_arrays(), ending)
        require(
            not changed,
            f"A resumed chain differs in {changed}. Keep what a step remembers in state.tuning.",
        )
    return ""
