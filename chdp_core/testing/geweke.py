"""The joint-distribution test of Geweke (2004), on many short chains.

A draw of variables and responses from the model keeps its distribution through a valid sweep, and
through new responses given the variables. Each chain starts from an exact draw and alternates the
two. The chains' averages are then independent and unbiased, so their spread gives standard errors
that allow for autocorrelation however slowly the sampler mixes, and even a single step that could
never explore the posterior alone can be tested by itself.

The first two moments of rank-based scores are compared with those of independent draws, for every
variable and for quantities that tie them together. An update is run with only the steps that it
needs, since a correct step on the same variable would hide it.
"""

from collections.abc import Sequence
from functools import partial

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

from chdp_core.data import Array, dense
from chdp_core.model import Model, log_sum_exp
from chdp_core.moves import PLATES, coupled, over
from chdp_core.protocols import Step
from chdp_core.scheduler import STATISTICS, Scheduler
from chdp_core.state import State
from chdp_core.testing.bridge import centred_ranks
from chdp_core.testing.cases import Case, joint_draw, redraw_responses
from chdp_core.testing.verdicts import judge, require

_CHAINS, _LENGTH, _EXACT_DRAWS = 160, 8, 1000
# Long enough for adaptive steps to leave their starting proposals.
_WARMUP = 120
_MOST_ENTRIES = 6
# A step that takes coupled components for independent ones may err only where rows pin them down.
_ROWS_IF_COUPLED = 150
# An update that never moves keeps every distribution, so it must not pass for that reason.
_PROPOSALS_TO_JUDGE = 400
_LARGEST_SCORE = 2.5
Record = dict[str, Array]


def _record(state: State, watched: set[str]) -> Record:
    """The quantities to compare, each (repeats, entries); the repeats are pooled."""
    model, z = state.model, state["z"]
    rows = np.arange(len(z))
    found = {
        f"each row's own {name}": state[name][rows, z][:, None]
        for name in ("log_likelihood", "log_probability", "log_kernel")
    }
    sizes = np.bincount(z, minlength=model.components)
    found |= {
        "the number of clusters": np.array([[np.count_nonzero(sizes)]]),
        "the size of each row's cluster": sizes[z][:, None],
        "each row's cluster's size in its group": state["counts"][model.weights.data.group, z],
        "each group's total weight": log_sum_exp(state["log_weights"]),
        "the responses": np.where(np.isnan(dense(model.data.y)), 0.0, dense(state.data.y)),
    }
    if model.allocation:
        ordered = z[model.data.by_group[0]]
        found["the share of rows in the last row's component"] = ordered[1:] == ordered[:-1]
    for part in model.owners:
        params, places = state.params(part), {"obs": rows, "group": part.data.group, "component": z}
        for name, variable in part.variables.items():
            key, value = part.keys[name], params[name]
            plates = [dim for dim in variable.dims if dim in PLATES]
            found[repr(key)] = value.reshape(-1, np.prod(value.shape[len(plates) :], dtype=int))
            if "component" in plates:
                found[f"each row's own {key!r}"] = value[tuple(places[dim] for dim in plates)]
            if callable(variable.prior) and watched & set(part.keys.values()):
                density = variable.given(params).log_density(value)
                found[f"the prior density of {key!r}"] = np.reshape(density, (-1, 1))
    return {name: np.reshape(value, (len(value), -1)) for name, value in found.items()}


def _normal_scores(exact: Array, values: Array) -> Array:
    """Each column of ``values`` as a clipped normal quantile of its rank in that of ``exact``."""
    scores = np.empty(values.shape)
    for column, (known, new) in enumerate(zip(exact.T, values.T, strict=True)):
        # Values that differ only by rounding must tie.
        low, middle, high = np.nan_to_num(np.quantile(known, [0.25, 0.5, 0.75], method="lower"))
        grain = max(1e-9 * (high - low), 1e-12 * (1 + abs(middle)))
        scores[:, column] = centred_ranks(*(np.rint((v - middle) / grain) for v in (known, new)))
    return np.clip(ndtri((scores + 1) / 2), -_LARGEST_SCORE, _LARGEST_SCORE)


def _z_score(exact: Array, chains: Array) -> float:
    """The chains' mean against the exact one, with each chain's start as a control variate.

    Args:
        exact: (m,) independent draws.
        chains: (chains, 1 + length), the start first.
    """
    start, later = chains[:, 0] - exact.mean(), chains[:, 1:].mean(axis=1) - exact.mean()
    size, spread = len(chains), start - start.mean()
    # Each chain's slope comes from the others, so that fitting it does not shrink the errors.
    cross, square = (
        terms.sum() - terms * size / (size - 1)
        for terms in (spread * (later - later.mean()), spread**2)
    )
    slopes = np.clip(cross / (square + 1e-9), 0, 1)
    gaps = later - slopes * start
    variance = gaps.var(ddof=2) / size + (1 - slopes.mean()) ** 2 * exact.var(ddof=1) / len(exact)
    # The last term allows for a rare move that these chains happened not to make.
    error = np.sqrt(variance + (0.5 / size) ** 2)
    z, skew = gaps.mean() / error, np.mean((gaps - gaps.mean()) ** 3) / size**2 / error**3
    # Skewed averages give z one long tail. Hall's (1992) transformation shortens it.
    return float(min(z, z + skew * z**2 / 3 + skew**2 * z**3 / 27 + skew / 6, key=abs))


def _z_scores(exact: Sequence[Record], visited: Sequence[Record]) -> dict[str, float]:
    scores = {}
    for name in exact[0]:
        values = np.array([record[name] for record in (*exact, *visited)], dtype=float)
        require(not np.isnan(values).any(), f"NaN turned up in {name}.")
        flat = values.reshape(len(values), -1)
        normal = _normal_scores(flat[: len(exact)], flat).reshape(values.shape)
        entries = {name: normal.reshape(flat.shape)}
        if 1 < values.shape[2] <= _MOST_ENTRIES:
            entries |= {f"entry {k + 1} of {name}": normal[..., k] for k in range(values.shape[2])}
        for label, entry in entries.items():
            for power, moment in enumerate(("first", "second"), 1):
                known, chains = np.split(np.mean(entry**power, axis=1), [len(exact)])
                scores[f"{moment} moment of {label}"] = _z_score(
                    known, chains.reshape(-1, 1 + _LENGTH)
                )
    return scores


def _isolated(model: Model, steps: Sequence[Step], names: set[str]) -> list[Step]:
    """The named steps, those that draw their auxiliaries, and those that redraw what they omit.

    Within a whole sweep, a correct step on the same variable would hide a wrong one.
    """
    kept: set[int] = set()
    waiting = [index for index, step in enumerate(steps) if step.name in names]
    while waiting:
        kept.add(index := waiting.pop())
        step, earlier, later = steps[index], range(index - 1, -1, -1), range(index, len(steps))
        auxiliaries = set(step.reads) - set(model.variables) - set(model.derived)
        for keys, places in ((auxiliaries, earlier), (set(step.integrates_out), later)):
            needed = {next(k for k in places if key in steps[k].writes) for key in keys}
            waiting += needed - kept
    return [steps[index] for index in sorted(kept)]


def _scheduler(case: Case, model: Model) -> Scheduler:
    scheduler = case.scheduler(model)
    if case.kind == "update":
        names = {step.name for step in model.steps_of(case.plugin)}
        lasting = [step for step in scheduler.steps if not step.warmup_only]
        scheduler.steps = _isolated(model, lasting, names)
    return scheduler


def _holding(state: State) -> State:
    """The same draw in the refit's model, where z is fixed."""
    model = attrs.evolve(state.model, fixed={"z": state["z"]})
    held = State(model, {key: state[key] for key in model.variables}, state.warmup)
    held.data = state.data
    return held


def check_geweke(case: Case, rng: Generator, refit: bool = False) -> str:
    """On the case's own rows; and on many, if the weights or a kernel couple the components."""
    parts, summary = case.model.weighting, _compare_moments(case, rng, refit)
    if any(coupled(part, name, "component") for part in parts for name in over(part, "component")):
        more = _compare_moments(attrs.evolve(case, rows=_ROWS_IF_COUPLED), rng, refit)
        summary += f"; on {_ROWS_IF_COUPLED} rows, {more}"
    return summary


def _compare_moments(case: Case, rng: Generator, refit: bool) -> str:
    """Adapt on one chain, freeze, and compare the first two moments of every quantity's ranks."""

    def start() -> State:
        state = joint_draw(rng, case.model, _WARMUP)
        return _holding(state) if refit else state

    pilot = start()
    scheduler = _scheduler(case, pilot.model)
    if not scheduler.steps:
        return "it has no step in the refit" if refit else "it runs only in warm-up"
    for _ in range(_WARMUP):
        scheduler.run(rng, pilot)
        redraw_responses(rng, pilot)
    record = partial(_record, watched={key for step in scheduler.steps for key in step.writes})
    tally = np.zeros((len(scheduler.steps), len(STATISTICS)))

    def measure(times: int) -> dict[str, float]:
        scale, visited = times * case.effort * (0.5 if refit else 1.0), []
        exact = [record(joint_draw(rng, case.model)) for _ in range(round(_EXACT_DRAWS * scale))]
        for _ in range(max(round(_CHAINS * scale), 60)):
            state = start()
            state.sweep = _WARMUP + int(rng.integers(1000))  # A step may skip some sweeps.
            state.tuning = {name: np.array(value) for name, value in pilot.tuning.items()}
            sweep = _scheduler(case, state.model) if refit else scheduler
            visited.append(record(state))
            for _ in range(_LENGTH):
                tally[:] += sweep.run(rng, state)
                visited.append(record(state))
                redraw_responses(rng, state)
        return _z_scores(exact, visited)

    summary = judge(measure, "The sampler does not keep the model's joint distribution")
    for step, (accepted, proposed, *_) in zip(scheduler.steps, tally, strict=True):
        # In a whole sweep, a bold move may rightly fail every time while the others do the work.
        stuck = case.kind == "update" and proposed >= _PROPOSALS_TO_JUDGE and not accepted
        require(not stuck, f"{step.name!r} accepted none of its {proposed:.0f} proposals.")
    return summary
