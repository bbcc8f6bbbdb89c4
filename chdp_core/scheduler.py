"""Assembling updates into a valid sweep, and running it."""

from collections.abc import Iterable, Sequence
from time import perf_counter

import numpy as np
from numpy.random import Generator

from chdp_core.data import Array
from chdp_core.errors import ChdpError, near_miss, suggestion, warn
from chdp_core.model import Model
from chdp_core.protocols import Stats, Step, Update
from chdp_core.registry import choose, installed
from chdp_core.state import State, WrongShape

# The columns of the table that ``Scheduler.run`` returns.
STATISTICS = ("accepted", "proposed", "non_finite", "seconds")


def as_update(update: str | Update) -> Update:
    """An update from its name, its class (as ``gibbs`` returns one) or itself."""
    found = installed().find("update", update) if isinstance(update, str) else update
    return found() if isinstance(found, type) else found


class Scheduler:
    """A checked sweep over one model.

    Args:
        sweep: a sweep's name, or the updates in order.
        add: updates to run before the sweep's own.
        drop: names of updates to leave out.

    A step that would write or integrate out a fixed variable is left out.
    """

    def __init__(
        self,
        model: Model,
        sweep: str | Sequence[str | Update] = "default",
        add: Sequence[str | Update] = (),
        drop: Sequence[str] = (),
    ) -> None:
        listed = [as_update(each) for each in (*add, *(() if isinstance(sweep, str) else sweep))]
        updates = listed + (named_sweep(sweep, model) if isinstance(sweep, str) else [])
        for name in set(drop) - {update.name for update in updates}:
            installed().find("update", name)
        self.updates = [update for update in updates if update.name not in drop]
        self.steps: list[Step] = []
        for update in self.updates:
            steps = model.steps_of(update)
            if not steps and update in listed and "z" not in model.fixed:
                raise ChdpError(f"The update {update.name!r} does not apply to this model.")
            self.steps += filter(model.allows, steps)
        self.steps = [
            step
            for index, step in enumerate(self.steps)
            if "log_likelihood" not in step.writes or _may_mask(model, self.steps[index + 1 :])
        ]
        _report_unknown_names(model, self.steps)
        _check(model, self.steps)
        _check(model, [step for step in self.steps if not step.warmup_only])
        names = [step.name for step in self.steps]
        self.names = [
            f"{name} ({names[:index].count(name) + 1})" if name in names[:index] else name
            for index, name in enumerate(names)
        ]

    def run(self, rng: Generator, state: State) -> Array:
        """One sweep. Returns a row of ``STATISTICS`` for each step."""
        table = []
        state.begin_sweep()
        clock = perf_counter()
        with np.errstate(all="ignore"):  # Steps count non-finite proposals themselves.
            for step in self.steps:
                stats = None if step.warmup_only and not state.adapting else _take(step, rng, state)
                before, clock = clock, perf_counter()
                table.append((*(stats or (0, 0, 0)), clock - before))
        state.sweep += 1
        return np.array(table, dtype=float)


def _take(step: Step, rng: Generator, state: State) -> Stats | None:
    state.auxiliaries.clear()
    try:
        stats = step.run(rng, state)
    except WrongShape as error:
        raise ChdpError(f"In the update {step.name!r}, {error}") from error
    for key in state.auxiliaries.difference(step.writes):
        warn(
            f"The update {step.name!r} sets {key!r}, which is no variable and is not among its "
            f"writes. {suggestion(key, state.model.variables)}"
        )
    return stats


def named_sweep(name: str, model: Model) -> list[Update]:
    """The updates of the sweep that a plugin's ``chdp_sweep`` defines under this name."""
    answers = installed().answers("chdp_sweep", name=name, model=model)
    if not answers:
        hint = suggestion(name, ["default", "paper"])
        raise ChdpError(f"Unknown sweep {name!r}. {hint}{installed().notes()}")
    return [as_update(update) for update in choose(answers, "sweep", name)]


def _report_unknown_names(model: Model, steps: Sequence[Step]) -> None:
    """Warn of likely typos in ``writes`` and ``integrates_out``, which ``_check`` misses."""
    known = {"log_xi", *model.variables, *(name for step in steps for name in step.reads)}
    for step in steps:
        for field, names in (("writes", step.writes), ("integrates_out", step.integrates_out)):
            for name in (name for name in names if name not in known):
                if meant := near_miss(name, model.variables):
                    warn(
                        f"The update {step.name!r} has {name!r} in {field}, which is no variable "
                        f"of the model. Did you mean {meant!r}?"
                    )


def _expand(model: Model, names: Iterable[str]) -> set[str]:
    return set().union(*(model.sources(name) for name in names)) - set(model.derived)


def _may_mask(model: Model, later: Sequence[Step]) -> bool:
    """Whether every step that could read a masked ``log_likelihood`` allows for it."""
    inputs = _expand(model, ["log_likelihood"])
    for step in later:
        if inputs & _expand(model, step.reads) and not step.takes_masked:
            return False
        if "z" in step.writes:
            return True
    return False


def _check(model: Model, steps: Sequence[Step]) -> None:
    """Refuse a sweep that misses a variable or conditions on one that is integrated out."""
    variables = set(model.variables)
    written = {name for step in steps for name in step.writes}
    missed = sorted(variables - written - set(model.fixed))
    if missed:
        raise ChdpError(
            f"No update in the sweep writes {', '.join(map(repr, missed))}. Add one (the generic "
            "'metropolis' serves any plugin's variables) or give a value in sampler.fixed."
        )
    stale: dict[str, str] = {}  # A name, and the step that integrated it out.
    parents: dict[str, set[str]] = {}  # An auxiliary variable, and what it was drawn from.
    for step in steps:
        reads = _expand(model, step.reads)
        for name in sorted(reads - variables - set(parents)):
            hint = "" if name in written else suggestion(name, [*variables, *model.derived])
            raise ChdpError(
                f"The update {step.name!r} reads {name!r}, which is no variable of the model and "
                f"which no earlier update draws. {hint}".strip()
            )
        for name in sorted(reads & set(stale)):
            raise ChdpError(
                f"The update {step.name!r} reads {name!r} after {stale[name]!r} integrated it out "
                "and before any update redraws it."
            )
        for name, drawn_from in parents.items():
            if name not in reads and drawn_from.intersection(step.writes):
                stale[name] = step.name
        stale |= dict.fromkeys(step.integrates_out, step.name)
        for name in step.writes:
            stale.pop(name, None)
            if name not in variables:
                parents[name] = reads
    for name in sorted(variables & set(stale)):
        raise ChdpError(
            f"The update {stale[name]!r} integrates {name!r} out and no later update redraws it."
        )
