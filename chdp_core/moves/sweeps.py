"""An update's place in a sweep: how often it runs and on which rows; and assembling sweeps."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, ClassVar, TypeVar, cast

import attrs
from numpy.random import Generator

from chdp_core.errors import ChdpError, suggestion, warn
from chdp_core.model import Model
from chdp_core.moves.augmentation import has_gamma_weights
from chdp_core.protocols import Update
from chdp_core.scheduler import Scheduler, as_update, named_sweep
from chdp_core.state import State
from chdp_core.traits import BringsUpdates, Generic, HasGammaWeights, Imputes, Stage, Traits


@attrs.frozen
class Occasional:
    """A base for large moves that run in only some sweeps, and less often with more rows.

    The default probability is ``rows_per_run`` / n, kept within ``bounds``.
    """

    name: ClassVar[str]
    supplementary: ClassVar[bool] = True
    rows_per_run: ClassVar[int] = 100
    bounds: ClassVar[tuple[float, float]] = (0.05, 1.0)
    probability: float | None = attrs.field(
        default=None,
        validator=attrs.validators.optional([attrs.validators.ge(0), attrs.validators.le(1)]),
    )

    def due(self, rng: Generator, model: Model) -> bool:
        rows = model.stands_for or len(model.data)
        default = min(max(self.bounds[0], self.rows_per_run / rows), self.bounds[1])
        return rng.random() < (default if self.probability is None else self.probability)


Move = TypeVar("Move", bound=Callable[..., Any])


def on_complete_rows(move: Move) -> Move:
    """Let ``move(rng, state, ...)`` see no missing cell, if the likelihood can ``impute`` them.

    The cells are drawn from their conditional and forgotten afterwards. So a move that is valid
    for complete rows stays valid. Its step must read z and all of the likelihood's variables.
    """

    @wraps(move)
    def wrapped(rng: Generator, state: State, *arguments: Any) -> Any:
        part, data = state.model.likelihood, state.data
        plugin = part.traits.get(Imputes)
        if plugin is None or not data.has_gaps:
            return move(rng, state, *arguments)
        state.replace_responses(plugin.impute(rng, data, state["z"], state.params(part)))
        try:
            return move(rng, state, *arguments)
        finally:
            state.replace_responses(data.y)
            state.data = data  # With what it has cached.

    return cast(Move, wrapped)


def own_updates(model: Model, sweep: str) -> list[Update]:
    """Those that the model's plugins bring to the sweep of this name, each once."""
    updates: list[Update] = []
    for part in (model.allocation, *model.parts) if model.allocation else model.parts:
        if plugin := part.traits.get(BringsUpdates):
            brought = [as_update(each) for each in plugin.updates(sweep)]
            updates += [update for update in brought if update not in updates]
    return updates


def in_stages(updates: Iterable[Update]) -> list[Update]:
    """Sorted by stage. Those of one stage keep their order."""
    return sorted(updates, key=lambda update: Traits.of(update).stage)


def unserved(model: Model, updates: Iterable[Update]) -> list[str]:
    """The free variables that the updates move only in passing, or not at all."""
    served = set(model.fixed)
    for update in updates:
        for step in () if Traits.of(update).supplementary else model.steps_of(update):
            if model.allows(step):
                served |= set(step.writes) - set(step.in_passing)
    return [key for key in model.variables if key not in served]


def amended(
    model: Model,
    sweep: str | Sequence[str | Update],
    add: Sequence[str | Update],
    drop: Sequence[str],
    replace: Mapping[str, Sequence[str | Update]],
) -> Scheduler:
    """The sweep as the recipe's ``[sampler]`` has it, with a warning if that starves a variable.

    In a named sweep that is in stages, what is added or stands in takes its own stage.
    """
    sweep = sweep if isinstance(sweep, str) else _redrawing_weights(model, sweep)
    added = [as_update(each) for each in add]
    late = [update for update in added if Traits.of(update).stage > Stage.COMPONENTS]
    if not (drop or replace or late):
        return Scheduler(model, sweep, added)
    name = sweep if isinstance(sweep, str) else ""
    before = named_sweep(name, model) if name else [as_update(each) for each in sweep]
    updates = [update for update in before if not name or model.steps_of(update)]
    staged = bool(name) and updates == in_stages(updates)
    if replace:
        updates = _replaced(model, updates, replace, drop, name)
    if staged:
        updates = in_stages([*late, *updates])
        added = [update for update in added if update not in late]
    scheduler = Scheduler(model, updates, added, drop)
    starved = [k for k in unserved(model, scheduler.updates) if k not in unserved(model, before)]
    if starved and "z" not in model.fixed:
        warn(
            f"Without {', '.join([*drop, *replace])}, only occasional or partial moves change "
            f"{', '.join(starved)}, so the chains will mix badly and a comparison is unfair. To "
            "hand an update's work to the generic sampler, use sampler.replace."
        )
    return scheduler


def _redrawing_weights(model: Model, listed: Sequence[str | Update]) -> list[Update]:
    """Complete a listed sweep if the weights were detected, and not declared, to be Gamma.

    Then ``weights`` is put after each update that integrates them out.
    """
    updates, completed = [as_update(each) for each in listed], list[Update]()
    is_known = model.weights.traits.has(HasGammaWeights) or "weights" in [u.name for u in updates]
    if is_known or not has_gamma_weights(model):
        return updates
    for update in updates:
        integrates = any("log_q" in step.integrates_out for step in model.steps_of(update))
        completed += [update, as_update("weights")] if integrates else [update]
    return completed


def _replaced(
    model: Model,
    updates: list[Update],
    replace: Mapping[str, Sequence[str | Update]],
    drop: Sequence[str],
    sweep: str,
) -> list[Update]:
    """Each stand-in in the other's place."""
    applying = [update for update in updates if model.steps_of(update)]
    names = [update.name for update in applying]
    for name in set(replace) - set(names):
        hint = suggestion(name, names)
        raise ChdpError(f"sampler.replace names {name!r}, which is not in this sweep. {hint}")
    swapped = [
        as_update(each) for update in applying for each in replace.get(update.name, [update])
    ]
    generic = [u for u in swapped if u not in applying and Traits.of(u).has(Generic)]
    left = unserved(model, [u for u in swapped if u not in generic and u.name not in drop])
    result: list[Update] = []
    for update in swapped:
        if update in generic and (stand_in := Traits.of(update).get(Generic)):
            result += stand_in.covering(model, left, sweep)
            left = []
        else:
            result.append(update)
    return result
