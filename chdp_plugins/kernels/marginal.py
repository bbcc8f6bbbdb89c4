"""What the kernels' marginal moves share: the likelihood of one curve, with ξ summed out.

A curve is one component's w(x) = q K(x) in one group, times its other kernels. With z summed out
too, row i has the likelihood (A_i + w_i f_i) / (B_i + w_i), where A and B sum w f and w over the
other components. So a proposal costs one pass over a group. Given z, f_ij is 1 where z_i = j and 0
elsewhere, which gives P(z | the weights).

A and B are built by addition alone, since subtracting a dominant component would lose the rest.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from chdp_core import Array, Model, Part, State, Stats, Step
from chdp_core.moves import gamma_shape, other_kernels
from chdp_core.numerics import compiled, fast_exp, fast_log

# Only loops call these. Unpacking their tuples for Python would double the time to compile.
inner = compiled(error_model="numpy", no_cpython_wrapper=True)
inline = compiled(error_model="numpy", no_cpython_wrapper=True, forceinline=True)
_fused = compiled(error_model="numpy", no_cpython_wrapper=True, fastmath={"contract"})

_NEVER = -1e200  # log 0, kept finite.
# The log of an empty sum: below any log(w f), in which f and the kernels may each be _NEVER.
_EMPTY_SUM = 3 * _NEVER
# A product of this many factors between 1 and 2 cannot overflow.
_CHUNK = 1000
# Rows are summed in blocks that stay in the cache.
_BLOCK = 128
# A component with a smaller share of the global weight than this seldom holds rows. It is visited
# with a small chance, which rises to 1 as the rows fall to ``_FEW_ROWS`` and visits become cheap.
_MINOR_SHARE = 0.005
_MINOR_CHANCE = 0.03
_FEW_ROWS = 30
# With z fixed, the moves run once in every 1 + n // _REFIT_ROWS sweeps.
_REFIT_ROWS = 50_000
_NO_MATRIX = np.empty((0, 0))


class Given(NamedTuple):
    """All that a kernel's loops are told.

    Attributes:
        x: (n,) the covariate, sorted by group. ``order`` and ``starts`` are ``Data.by_group``.
        log_kernel, log_rest, log_f: (n, J), unsorted: all the kernels, any other ones, and f.
        log_q, shape: (D, J) the weights, which the loops change, and their Gamma shapes.
        visited, held: the components that move, and the others.
    """

    x: Array
    order: Array
    starts: Array
    log_kernel: Array
    log_rest: Array
    log_f: Array
    log_q: Array
    shape: Array
    visited: Array
    held: Array


def marginal_step(
    label: str,
    model: Model,
    part: Part,
    names: Iterable[str],
    move: Callable[[Generator, State, Given], Stats],
    *,
    given_z: bool,
) -> Step:
    """A step in which ``move`` writes the kernel's variables ``names``, and changes ``log_q``."""
    order, starts = part.data.by_group
    x, layout = part.x[order], model.weights.shape("log_q")
    minor_chance = max(_MINOR_CHANCE, _FEW_ROWS / len(x))
    certain = np.where(np.eye(part.components), 0.0, _NEVER)
    # The refit is read for θ, which these moves do not touch.
    interval = 1 + len(x) // _REFIT_ROWS if "z" in model.fixed else 1

    def run(rng: Generator, state: State) -> Stats | None:
        if state.sweep % interval:
            return None
        shape = gamma_shape(state) + np.zeros(layout)
        # The choice rests on the shapes alone, which these moves do not change.
        is_major = (shape > _MINOR_SHARE * shape.sum(axis=1, keepdims=True)).any(axis=0)
        visit = is_major | (rng.random(len(is_major)) < minor_chance)
        rest = other_kernels(state, part)
        given = Given(
            x,
            order,
            starts,
            log_kernel=np.ascontiguousarray(state["log_kernel"]),
            log_rest=_NO_MATRIX if rest is None else np.ascontiguousarray(rest),
            log_f=certain[state["z"]] if given_z else np.ascontiguousarray(state["log_likelihood"]),
            log_q=state["log_q"].copy(),
            shape=shape,
            visited=visit.nonzero()[0],
            held=(~visit).nonzero()[0],
        )
        stats = move(rng, state, given)
        state["log_q"] = given.log_q
        return stats

    reads = [*model.weights.keys, *part.keys.values(), "log_kernel"]
    return Step(
        label,
        run,
        reads=[*reads, "z" if given_z else "log_likelihood"],
        writes=["log_q", *map(part.key, names)],
        integrates_out=[] if given_z else ["z"],
        takes_masked=True,
    )


# One component, given the others.


class Rows(NamedTuple):
    """(n,) each, sorted by group. A kernel's loop writes each curve to judge into ``log_w``."""

    x: Array
    log_a: Array
    log_b: Array
    log_f: Array
    log_rest: Array
    log_w: Array


@inline
def _larger(a: float, b: float) -> float:
    """``max``, in a form that vectorises. It gives b if a is NaN."""
    return a if a > b else b


@compiled(error_model="numpy", fastmath={"contract", "reassoc", "nsz"})
def log_likelihood(rows: Rows, first: int, last: int) -> float:
    """Σ log (A + w f) / (B + w) over the rows of one group.

    log(e^s + e^t) is max(s, t) + log(1 + e^−|s − t|), and one log serves many second terms.
    """
    w, a, b, f, total = rows.log_w, rows.log_a, rows.log_b, rows.log_f, 0.0
    for start in range(first, last, _CHUNK):
        above = below = 1.0
        for i in range(np.uint64(start), np.uint64(min(start + _CHUNK, last))):
            total += _larger(w[i] + f[i], a[i]) - _larger(w[i], b[i])
            above *= 1.0 + fast_exp(-abs(w[i] + f[i] - a[i]))
            below *= 1.0 + fast_exp(-abs(w[i] - b[i]))
        total += math.log(above / below)
    return total


@inline
def weight_prior(log_q: float, shape: float) -> float:
    """The log density of log q, but for a constant."""
    return shape * log_q - math.exp(log_q)


@inner
def fresh_weight(rng: Generator, shape: float) -> float:
    """log q from its prior. Gamma(a) is Gamma(a + 1) × Uniform^(1/a), which does not underflow."""
    return math.log(rng.standard_gamma(shape + 1)) + math.log(rng.random()) / shape


# The sums over the other components.


class Sums(NamedTuple):
    """Pairs of log A and log B, for V visited components.

    Attributes:
        earlier: (2, n) over the components that are already moved, or are not visited.
        later: (V + 1, 2, n) over the visited components from each one on.
        total, own: (2, n) room for both together, and for one component's terms.
        log_f, log_rest: (V, n), sorted by group.
    """

    earlier: Array
    later: Array
    total: Array
    own: Array
    log_f: Array
    log_rest: Array


@_fused
def _log_add(out: Array, first: Array, second: Array) -> None:
    """``np.logaddexp`` of two matrices, into a third."""
    for row in range(out.shape[0]):
        for i in range(out.shape[1]):
            a, b = first[row, i], second[row, i]
            out[row, i] = _larger(a, b) + fast_log(1.0 + fast_exp(-abs(a - b)))


@_fused
def _log_sum(out: Array, terms: Array) -> None:
    """log Σ exp down the first ``len(out)`` columns."""
    total = np.empty(len(out))
    for i in range(len(out)):
        out[i] = _EMPTY_SUM
    for row in range(len(terms)):
        for i in range(len(out)):
            out[i] = _larger(terms[row, i], out[i])
    for i in range(len(out)):
        total[i] = fast_exp(_EMPTY_SUM - out[i])
    for row in range(len(terms)):
        for i in range(len(out)):
            total[i] += fast_exp(terms[row, i] - out[i])
    for i in range(len(out)):
        out[i] += fast_log(total[i])


@inner
def _by_component(table: Array, order: Array, components: Array) -> Array:
    """(·, n) those columns of an (n, J) table, with the rows in order. An empty one gives zeros."""
    result = np.zeros((len(components) if len(table) else 1, len(order)))
    for i in range(len(table)):
        for place, j in enumerate(components):
            result[place, i] = _larger(table[order[i], j], _NEVER)
    return result


@inner
def _held_sums(given: Given) -> Array:
    """(2, n) log A and log B over the components that are not visited."""
    sums, terms = np.empty((2, len(given.x))), np.empty((2, len(given.held), _BLOCK))
    for d in range(len(given.starts) - 1):
        for first in range(given.starts[d], given.starts[d + 1], _BLOCK):
            count = min(_BLOCK, given.starts[d + 1] - first)
            for i in range(count):
                row = given.order[first + i]
                for place, j in enumerate(given.held):
                    w = given.log_q[d, j] + _larger(given.log_kernel[row, j], _NEVER)
                    terms[0, place, i] = w + _larger(given.log_f[row, j], _NEVER)
                    terms[1, place, i] = w
            for which in range(2):
                _log_sum(sums[which, first : first + count], terms[which])
    return sums


@inner
def begin_visits(given: Given) -> Sums:
    count, visited = len(given.x), given.visited
    log_f = _by_component(given.log_f, given.order, visited)
    log_kernel = _by_component(given.log_kernel, given.order, visited)
    later, own = np.full((len(visited) + 1, 2, count), _EMPTY_SUM), np.empty((2, count))
    for place in range(len(visited) - 1, -1, -1):
        for d in range(len(given.starts) - 1):
            for i in range(given.starts[d], given.starts[d + 1]):
                own[1, i] = given.log_q[d, visited[place]] + log_kernel[place, i]
                own[0, i] = own[1, i] + log_f[place, i]
        _log_add(later[place], later[place + 1], own)
    log_rest = _by_component(given.log_rest, given.order, visited)
    return Sums(_held_sums(given), later, np.empty((2, count)), own, log_f, log_rest)


@inner
def all_together(given: Given, sums: Sums) -> Rows:
    """Before any visit: the visited components as one, whose summed weights are ``log_rest``."""
    for i in range(len(given.x)):
        sums.own[0, i] = sums.later[0, 0, i] - sums.later[0, 1, i]
    held, weights = sums.earlier, sums.later[0, 1]
    return Rows(given.x, held[0], held[1], sums.own[0], weights, sums.own[1])


@inner
def visit(given: Given, sums: Sums, place: int) -> Rows:
    """For the next component. Each visit must leave its component's final curves in ``log_w``."""
    if place:
        for i in range(len(given.x)):
            sums.own[0, i] = sums.own[1, i] + sums.log_f[place - 1, i]
        _log_add(sums.total, sums.earlier, sums.own)
        for which in range(2):
            for i in range(len(given.x)):
                sums.earlier[which, i] = sums.total[which, i]
    _log_add(sums.total, sums.earlier, sums.later[place + 1])
    # Where there is no other kernel, one row of zeros serves every component.
    log_rest = sums.log_rest[place if len(given.log_rest) else 0]
    return Rows(given.x, sums.total[0], sums.total[1], sums.log_f[place], log_rest, sums.own[1])
