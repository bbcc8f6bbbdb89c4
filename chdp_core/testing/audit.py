"""What each step really reads, writes and caches, against what it declares."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.random import Generator

from chdp_core.data import Array
from chdp_core.protocols import Step
from chdp_core.state import State
from chdp_core.testing.cases import Case, joint_draw, redraw_responses
from chdp_core.testing.verdicts import Failure, agree, require

_CHAINS, _WARMUP, _SWEEPS = 4, 2, 4
# A step that seldom runs or seldom accepts needs many tries to show that it uses z.
_SWAPS = 1000
Values = Mapping[str, Array]


def _declared_reads(state: State, step: Step) -> set[str]:
    return {source for name in step.reads for source in state.model.sources(name)}


def _copy(state: State, values: Values) -> State:
    """A state like this one, with these values and nothing cached."""
    copy = State(state.model, {key: value.copy() for key, value in values.items()}, state.warmup)
    copy.data, copy.sweep = state.data, state.sweep
    copy.tuning = {name: np.array(value) for name, value in state.tuning.items()}
    return copy


def _outcome(step: Step, seed: int, state: State, keys: Iterable[str]) -> dict[str, Array]:
    """Run the step, and return what it wrote among ``keys`` and its new auxiliary variables."""
    before = {key: state[key] for key in keys}
    step.run(np.random.default_rng(seed), state)
    after = {key: state[key] for key in (*before, *step.writes)}
    return {key: value for key, value in after.items() if value is not before.get(key)}


def _same(first: Values, second: Values) -> bool:
    return first.keys() == second.keys() and all(agree(first[key], second[key]) for key in first)


def _audit_reads(
    rng: Generator, step: Step, seed: int, start: State, values: Values, expected: Values
) -> None:
    """Swap what it does not declare for other values. With the same seed, nothing may change."""
    allowed = _declared_reads(start, step) - (set(step.integrates_out) - set(step.writes))
    unrelated = State.from_prior(start.model, rng)

    def depends_on(keys: list[str]) -> bool:
        swapped = {key: unrelated[key] for key in keys if key in start.model.variables}
        kept = {key: value for key, value in values.items() if key not in keys} | swapped
        try:
            return not _same(_outcome(step, seed, _copy(start, kept), kept), expected)
        except Exception:  # It ran on the true values.
            return True

    hidden = [key for key in values if key not in allowed]
    if hidden and depends_on(hidden):
        culprits = [key for key in hidden if depends_on([key])] or hidden
        for key in set(culprits) & set(step.integrates_out):
            raise Failure(f"{step.name!r} depends on {key!r}, which it claims to integrate out.")
        names = ", ".join(map(repr, culprits))
        raise Failure(f"{step.name!r} depends on {names}, which its reads leave out.")


def _audit_omissions(step: Step, before: State, after: State) -> None:
    """A step that changes P(z | rest) must declare z and the other factors that enter it."""
    model = before.model
    named = {*_declared_reads(before, step), *step.writes, *step.integrates_out}
    factors, rng = [], np.random.default_rng(0)
    for part in model.weighting:  # One whose table is constant has no part in it.
        if part.by_row or not agree(part.table(part.draw(rng)), part.table(part.draw(rng))):
            factors.append(list(part.direct.values()))
    for name, coupled in (("log_likelihood", [["z"]]), ("log_probability", [["z"], *factors])):
        for keys in coupled:
            require(
                not keys or named.intersection(keys) or agree(before[name], after[name]),
                f"{step.name!r} changes {name!r} without regard to {', '.join(map(repr, keys))}, "
                "which later steps would then read out of date. Add it to integrates_out.",
            )


def _audit_conditioning(rng: Generator, step: Step, before: State, after: State) -> None:
    """A step that favours one component over another, and claims to be given z, must use z."""
    model = before.model
    is_given = "z" in _declared_reads(before, step) - {*step.writes, *step.integrates_out}
    if not is_given or not set(step.reads) <= {*model.variables, *model.derived}:
        return
    changes = [after[name] - before[name] for name in ("log_likelihood", "log_probability")]
    if not any(np.any(np.ptp(change, axis=1) > 1e-6) for change in changes):
        return
    values = {key: before[key] for key in model.variables}
    for _ in range(_SWAPS):
        seed, z = int(rng.integers(2**63)), rng.integers(model.components, size=len(model.data))
        outcomes = (
            _outcome(step, seed, _copy(before, v), values) for v in (values, values | {"z": z})
        )
        if not _same(*outcomes):
            return
    raise Failure(
        f"{step.name!r} lists 'z' in its reads, but does the same whatever z is. If it sums z out, "
        "later steps read a stale one: move 'z' to integrates_out."
    )


def _audit_step(rng: Generator, step: Step, state: State, keys: list[str]) -> None:
    model, seed = state.model, int(rng.integers(2**63))
    held = {key: state[key] for key in keys}
    values = {key: value.copy() for key, value in held.items()}
    start = _copy(state, values)
    for name in model.derived:  # Only a full cache can go stale.
        state[name]
    written = _outcome(step, seed, state, keys)
    for key, value in held.items():
        require(
            np.array_equal(value, values[key], equal_nan=True),
            f"{step.name!r} changes {key!r} in place, which leaves the cached arrays stale. "
            "Assign a new array to state[key].",
        )
    for key, value in written.items():
        require(key in step.writes, f"{step.name!r} sets {key!r}, which its writes leave out.")
        require(not np.isnan(value).any(), f"{step.name!r} puts NaN in {key!r}.")
        require(
            key not in model.variables or value.shape == values[key].shape,
            f"{step.name!r} gives {key!r} the wrong shape, {value.shape}.",
        )
    fresh = _copy(state, {key: state[key] for key in model.variables})
    for name in model.derived:
        require(agree(state[name], fresh[name]), f"After {step.name!r}, {name!r} is stale.")
    for name, value in start.tuning.items():
        require(
            state.adapting or np.array_equal(state.tuning[name], value, equal_nan=True),
            f"{step.name!r} still adapts {name!r} after warm-up. Test state.adapting first.",
        )
    require(
        _same(_outcome(step, seed, _copy(start, values), keys), written),
        f"{step.name!r} gives another result from the same values and seed: it keeps a stale "
        "cache or other memory outside the state, or does not use the generator it is given.",
    )
    _audit_reads(rng, step, seed, start, values, written)
    if not step.warmup_only:
        _audit_omissions(step, start, fresh)
        _audit_conditioning(rng, step, start, fresh)


def check_audit(case: Case, rng: Generator) -> str:
    """Follow a few short chains step by step, through warm-up and beyond it."""
    steps = case.scheduler(case.model).steps
    for _ in range(_CHAINS):
        state = joint_draw(rng, case.model, _WARMUP)
        for _ in range(_SWEEPS):
            keys = list(case.model.variables)
            state.begin_sweep()
            for step in steps:
                if state.adapting or not step.warmup_only:
                    _audit_step(rng, step, state, keys)
                    keys += [key for key in step.writes if key not in keys]
            state.sweep += 1
            redraw_responses(rng, state)
    return f"{len(steps)} steps"
