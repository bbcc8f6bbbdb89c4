"""A chain, run in segments from checkpoint to checkpoint, and what it keeps of each draw."""

import math
from contextlib import suppress
from functools import cached_property
from time import monotonic
from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core.data import Array, typical_rows
from chdp_core.draws import spread
from chdp_core.errors import ChdpError
from chdp_core.model import Model
from chdp_core.moves import over, unserved
from chdp_core.protocols import Update
from chdp_core.recipe.job import Job
from chdp_core.recipe.limits import GROWING, array_bytes
from chdp_core.runs.start import DEFAULT_START, start_state, starting_partition
from chdp_core.scheduler import Scheduler
from chdp_core.state import State
from chdp_core.trace import MANY_RESPONSES, Layout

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


SEGMENT_BYTES = 2**25
_REFIT_CHAINS = 2
# Its warm-up is half its draws, within these bounds.
_REFIT_WARMUP = (30, 200)

# Consecutive draws of one chain: the "posterior" and "sample_stats" arrays, each (draw, ...).
Recorded = dict[str, dict[str, Array]]


@attrs.frozen(eq=False, slots=False, getstate_setstate=True, kw_only=True)
class Plan:
    """The chains to run on one model. Their draws depend on nothing else.

    Attributes:
        traced: the model that the draws are of, if ``model`` has a group for enriched rows too.
        stage: tells apart the random streams of plans that share a seed.
        watch: in a consensus run, what to record on the way to each chain's one draw.
    """

    model: Model
    updates: tuple[Update, ...]
    chains: int
    warmup: int
    draws: int
    thin: int = 1
    seed: int
    stage: int = 0
    initial_clusters: int | None = None
    start: str = DEFAULT_START
    watch: Watch | None = None
    traced: Model | None = None

    @classmethod
    def of(cls, job: Job) -> Self:
        """The chains that a recipe asks for."""
        sampler, model = job.recipe.sampler, _sampled(job.model)
        plan = cls(
            model=model,
            traced=None if model is job.model else job.model,
            updates=_applicable(job.scheduler(model), model),
            chains=sampler.chains,
            warmup=sampler.warmup,
            draws=sampler.draws,
            thin=sampler.thin,
            seed=job.seed,
            initial_clusters=sampler.initial_clusters,
            start=sampler.start or DEFAULT_START,
        )
        # Refuse a bad start before the run folder is touched.
        if sampler.start not in (None, GROWING):
            starting_partition(
                plan.model, np.random.default_rng(0), plan.start, plan.initial_clusters
            )
        if not (consensus := job.recipe.consensus):
            return plan
        # Each short chain adapts for half its depth, and gives the state that it ends in.
        depth, half = consensus.depth, consensus.depth // 2
        watch = Watch.of(job.model, depth, job.seed)
        return attrs.evolve(
            plan, chains=consensus.chains, warmup=half, draws=1, thin=depth - half, watch=watch
        )

    @classmethod
    def of_refit(cls, job: Job, partition: Array) -> Self:
        """Short chains with the partition held, which need little warm-up."""
        sampler, held = job.recipe.sampler, job.model.given(partition)
        model = _sampled(held)
        return cls(
            model=model,
            traced=None if model is held else held,
            updates=_applicable(_refit_sweep(job, model), model),
            chains=min(sampler.chains, _REFIT_CHAINS),
            warmup=min(sampler.warmup, int(np.clip(sampler.refit_draws // 2, *_REFIT_WARMUP))),
            draws=sampler.refit_draws,
            seed=job.seed,
            stage=1,
            start=GROWING if sampler.start == GROWING else DEFAULT_START,
        )

    @cached_property
    def scheduler(self) -> Scheduler:
        return Scheduler(self.model, self.updates)

    @property
    def sweeps(self) -> int:
        return self.warmup + self.draws * self.thin

    def sweep(self, rng: Generator, state: State) -> Array:
        table = self.scheduler.run(rng, state)
        if self.watch:
            self.watch.look(state)
        return table

    def kept(self, sweeps: int) -> int:
        """The draws that a chain has kept after this many sweeps."""
        return max(sweeps - self.warmup, 0) // self.thin

    @cached_property
    def lasting_steps(self) -> list[int]:
        """The places in the sweep of the steps that still run after warm-up."""
        return [place for place, step in enumerate(self.scheduler.steps) if not step.warmup_only]

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        """What a draw holds, by group of the trace. With z held, neither it nor statistics."""
        variables = list((self.traced or self.model).layout())
        if "z" in self.model.fixed and self.stage:
            return {"posterior": [item for item in variables if item[0] != "z"]}
        update = {"update": [self.scheduler.names[place] for place in self.lasting_steps]}
        return {
            "posterior": variables,
            "sample_stats": [
                ("log_density", {}, "float64"),
                ("n_clusters", {}, "int32"),
                ("acceptance", update, "float32"),
                ("proposals", update, "int64"),
                ("non_finite", update, "int64"),
                ("seconds", update, "float32"),
                *([self.watch.layout(self.model)] if self.watch else []),
            ],
        }

    @cached_property
    def draw_bytes(self) -> int:
        return sum(sum(array_bytes(layout).values()) for layout in self.layouts.values())

    @property
    def segment_draws(self) -> int:
        """The most draws to hold in memory at once."""
        return max(1, SEGMENT_BYTES // self.draw_bytes)


def _sampled(model: Model) -> Model:
    return model if typical_rows(model.data).all() else model.with_enriched_group()


def _refit_sweep(job: Job, model: Model) -> Scheduler:
    """The recipe's sweep, or the default if with z fixed it leaves a variable unsampled."""
    with suppress(ChdpError):
        scheduler = job.scheduler(model)
        if not unserved(model, scheduler.updates):
            return scheduler
    return Scheduler(model)


def _applicable(scheduler: Scheduler, model: Model) -> tuple[Update, ...]:
    """Listing an update that has no step on the model would be an error."""
    return tuple(update for update in scheduler.updates if model.steps_of(update))


@attrs.frozen(eq=False)
class Checkpoint:
    """``State.to_arrays`` and the generator's state: all that a chain needs to go on."""

    arrays: dict[str, Array]
    generator: dict[str, Any]

    @property
    def sweeps(self) -> int:
        return int(self.arrays["clock"][0])


@attrs.frozen(eq=False)
class Segment:
    """The task of running a chain for about ``seconds`` from a checkpoint, or from its start."""

    chain: int
    checkpoint: Checkpoint | None = None
    seconds: float = math.inf

    @property
    def sweeps(self) -> int:
        return self.checkpoint.sweeps if self.checkpoint else 0


def begin(plan: Plan, segment: Segment) -> tuple[Generator, State]:
    rng = np.random.default_rng(
        np.random.SeedSequence(plan.seed, spawn_key=(plan.stage, segment.chain))
    )
    if segment.checkpoint is None:
        return rng, start_state(plan.model, rng, plan.warmup, plan.initial_clusters, plan.start)
    rng.bit_generator.state = segment.checkpoint.generator
    return rng, State.from_arrays(plan.model, segment.checkpoint.arrays)


def advance(plan: Plan, segment: Segment) -> tuple[Checkpoint, Recorded]:
    """Run one segment, of at least one sweep. Where a segment ends has no effect on the draws."""
    deadline = monotonic() + segment.seconds
    rng, state = begin(plan, segment)
    room = min(plan.draws - plan.kept(state.sweep), plan.segment_draws)
    recorder, sweep = _Recorder(plan, room), plan.sweep
    while recorder.count < room:
        if state.adapting:
            sweep(rng, state)
        else:
            recorder.record(state, sum(sweep(rng, state) for _ in range(plan.thin)))
        if monotonic() > deadline:
            break
    return Checkpoint(state.to_arrays(), dict(rng.bit_generator.state)), recorder.recorded()


class _Recorder:
    """Copies draws into arrays of the trace's types."""

    def __init__(self, plan: Plan, room: int) -> None:
        self.count = 0
        self._plan = plan
        self._tables = np.empty((room, len(plan.scheduler.steps), 4))
        self._arrays = {
            group: {
                key: np.empty((room, *map(len, dims.values())), dtype)
                for key, dims, dtype in layout
            }
            for group, layout in plan.layouts.items()
        }

    def record(self, state: State, table: Any) -> None:
        with np.errstate(all="ignore"):
            values = compacted(state.model, state.draw())
            for key, array in self._arrays["posterior"].items():
                value = values[key]
                if self._plan.traced and np.ndim(value) == array.ndim - 1:
                    # The group of the enriched rows is left out.
                    value = np.asarray(value)[tuple(map(slice, array.shape[1:]))]
                array[self.count] = value
            if stats := self._arrays.get("sample_stats"):
                stats["log_density"][self.count] = state["log_mixture"].sum()
                stats["n_clusters"][self.count] = np.count_nonzero(state["counts"].any(axis=0))
                self._tables[self.count] = table
                if HISTORY in stats:
                    stats[HISTORY][self.count] = state.tuning[HISTORY]
        self.count += 1

    def recorded(self) -> Recorded:
        segment = {
            group: {key: array[: self.count] for key, array in arrays.items()}
            for group, arrays in self._arrays.items()
        }
        if stats := segment.get("sample_stats"):
            tables = self._tables[: self.count, self._plan.lasting_steps]
            accepted, proposed, stats["non_finite"][:], stats["seconds"][:] = np.moveaxis(
                tables, -1, 0
            )
            stats["proposals"][:] = proposed
            stats["acceptance"][:] = np.where(proposed, accepted / np.maximum(proposed, 1), 1)
        return segment
