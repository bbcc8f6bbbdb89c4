"""The compiled steps of ``gaussian_marginal``; ``marginal`` states their ratios.

A curve is w(x) = q exp(−(x − c)² / 2σ²), held as (l, c, v) = (log q, x*, log σ²). At the pivot t it
lies δ(c, v) = (t − c)² e^−v / 2 below its peak, in logs. For a step ε:

    map     c′                 v′       l′                         keeps            |Jacobian|
    level   c                  v        l + ε                                       1
    slide   c + ε              v        l                                           1
    tilt    c + ε              v        l + δ(c′, v′) − δ(c, v)    w(t)             1
    widen   c                  v + ε    l + δ(c′, v′) − δ(c, v)    w(t)             1
    bend    t + (c − t) e^ε    v + ε    l + δ(c′, v′) − δ(c, v)    w(t), its slope  e^ε

Each is undone by −ε. In the order (v, c, l) each Jacobian matrix is triangular, and ∂c′/∂c is the
only entry of its diagonal that can differ from 1.

For one component, row i's likelihood is (A_i + w_i f_i) / (B_i + w_i), where w is the component's
curve times its other kernels, and A and B sum w f and w over the other components. Rows are sorted
by group.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from chdp_core import Array
from chdp_core.numerics import compiled, fast_exp, fast_log
from chdp_plugins.tuning import accept_one

_compiled = compiled(error_model="numpy")

# Each map's place among a curve's proposal scales.
LEVEL = 0
SLIDE = 1
TILT = 2
WIDEN = 3
BEND = 4
MAPS = BEND + 1

NEVER = -1e200  # log 0, kept finite.
# A product of this many factors between 1 and 2 cannot overflow.
_CHUNK = 1000
# The old pivot counts this much, so that it stays where a component meets no other.
_OLD_PIVOT_WEIGHT = 0.01

_vectorised = compiled(error_model="numpy", fastmath={"contract", "reassoc", "nsz"})

# Only loops call these. Unpacking their tuples for Python would double the time to compile.
_inner = compiled(error_model="numpy", no_cpython_wrapper=True)
_inline = compiled(error_model="numpy", no_cpython_wrapper=True, forceinline=True)

# A curve has a proposal scale for each map. The first group's has the two shifts' after those.
_SHIFT_CENTRES = MAPS
_SHIFT_BANDWIDTHS = MAPS + 1
SCALES = MAPS + 2
# A step's scale is multiplied by 4^u, u ~ Uniform(−1.3, 0.7), since no one scale suits a component
# both when it holds rows and when it is empty.
_JITTER_BASE = 4.0
_LEAST_POWER = -1.3
_POWER_RANGE = 2.0
# The log of an empty sum: below any log(w f), in which f and the other kernels may each be NEVER.
_EMPTY_SUM = 3 * NEVER
# Rows are worked in blocks that stay in the cache.
_BLOCK = 128


class Curve(NamedTuple):
    """One component's unnormalised weight in one group, as a function of the covariate."""

    log_q: float
    centre: float
    log_bandwidth: float


class Mapped(NamedTuple):
    curve: Curve
    log_jacobian: float


@_compiled
def _through_pivot(curve: Curve, centre: float, log_bandwidth: float, pivot: float) -> Curve:
    """The curve with this centre and bandwidth that meets ``curve`` at the pivot."""
    drop = 0.5 * (pivot - curve.centre) ** 2 * math.exp(-curve.log_bandwidth)
    new_drop = 0.5 * (pivot - centre) ** 2 * math.exp(-log_bandwidth)
    return Curve(curve.log_q + (new_drop - drop), centre, log_bandwidth)


@_compiled
def apply_map(kind: int, curve: Curve, step: float, pivot: float) -> Mapped:
    """One row of the table above."""
    log_q, centre, log_bandwidth = curve
    if kind == LEVEL:
        return Mapped(Curve(log_q + step, centre, log_bandwidth), 0.0)
    if kind == SLIDE:
        return Mapped(Curve(log_q, centre + step, log_bandwidth), 0.0)
    if kind == TILT:
        return Mapped(_through_pivot(curve, centre + step, log_bandwidth, pivot), 0.0)
    if kind == WIDEN:
        return Mapped(_through_pivot(curve, centre, log_bandwidth + step, pivot), 0.0)
    bent = pivot + (centre - pivot) * math.exp(step)
    return Mapped(_through_pivot(curve, bent, log_bandwidth + step, pivot), step)


# Passes over the rows of one group.


class Rows(NamedTuple):
    """(n,) each: what is held while one component moves. ``log_rest`` is its other kernels."""

    x: Array
    log_a: Array
    log_b: Array
    log_f: Array
    log_rest: Array


@compiled(forceinline=True)
def larger(a: float, b: float) -> float:
    """``max``, in a form that vectorises. It gives b if a is NaN."""
    return a if a > b else b


@compiled(error_model="numpy", fastmath={"contract"})
def log_add(out: Array, first: Array, second: Array) -> None:
    """``np.logaddexp`` of two matrices, into a third."""
    for row in range(out.shape[0]):
        for i in range(out.shape[1]):
            a, b = first[row, i], second[row, i]
            out[row, i] = larger(a, b) + fast_log(1.0 + fast_exp(-abs(a - b)))


@compiled(error_model="numpy", fastmath={"contract"})
def log_sum(out: Array, terms: Array, least: float) -> None:
    """log Σ exp down the first ``len(out)`` columns, each with one more term, ``least``."""
    total = np.empty(len(out))
    for i in range(len(out)):
        out[i] = least
    for row in range(len(terms)):
        for i in range(len(out)):
            out[i] = larger(terms[row, i], out[i])
    for i in range(len(out)):
        total[i] = fast_exp(least - out[i])
    for row in range(len(terms)):
        for i in range(len(out)):
            total[i] += fast_exp(terms[row, i] - out[i])
    for i in range(len(out)):
        out[i] += fast_log(total[i])


@_vectorised
def _chunk_log_likelihood(
    curve: Curve, x: Array, a: Array, b: Array, f: Array, rest: Array
) -> float:
    """log(e^s + e^t) is max(s, t) + log(1 + e^−|s − t|); one log serves all the second terms."""
    curvature = -0.5 * math.exp(-curve.log_bandwidth)
    total = 0.0
    above = below = 1.0
    for i in range(len(x)):
        w = curve.log_q + curvature * (x[i] - curve.centre) ** 2 + rest[i]
        total += larger(w + f[i], a[i]) - larger(w, b[i])
        above *= 1.0 + fast_exp(-abs(w + f[i] - a[i]))
        below *= 1.0 + fast_exp(-abs(w - b[i]))
    return total + math.log(above / below)


@_compiled
def log_likelihood(curve: Curve, rows: Rows, first: int, last: int) -> float:
    """Σ log (A + w f) / (B + w) over the rows of one group."""
    total = 0.0
    for start in range(first, last, _CHUNK):
        end = min(start + _CHUNK, last)
        total += _chunk_log_likelihood(
            curve,
            rows.x[start:end],
            rows.log_a[start:end],
            rows.log_b[start:end],
            rows.log_f[start:end],
            rows.log_rest[start:end],
        )
    return total


@_compiled
def meeting_point(curve: Curve, rows: Rows, first: int, last: int, pivot: float) -> float:
    """A group's mean of x weighted by s(1 − s), where s = w / (B + w) is the component's share."""
    curvature = -0.5 * math.exp(-curve.log_bandwidth)
    weight = _OLD_PIVOT_WEIGHT
    moment = _OLD_PIVOT_WEIGHT * pivot
    for i in range(first, last):
        w = curve.log_q + curvature * (rows.x[i] - curve.centre) ** 2 + rows.log_rest[i]
        odds = fast_exp(-abs(w - rows.log_b[i]))
        weight += odds / (1 + odds) ** 2
        moment += odds / (1 + odds) ** 2 * rows.x[i]
    return moment / weight


# The Metropolis steps.


class Given(NamedTuple):
    """(n,) x sorted by group; ``Data.by_group``; (n, J) log f and any other kernels, unsorted."""

    x: Array
    order: Array
    starts: Array
    log_f: Array
    log_rest: Array


class Values(NamedTuple):
    """The variables that move: (D, J) the curves, and (J,) their means r_j and h_j."""

    log_q: Array
    centre: Array
    log_bandwidth: Array
    centre_mean: Array
    log_bandwidth_mean: Array


class TwoLevel(NamedTuple):
    """A component's mean is Normal(mean, variance), and its groups have variance ``spread``.

    They are centred on that mean plus their (D, J) ``shifts``.
    """

    mean: float
    variance: float
    spread: float
    shifts: Array


class Priors(NamedTuple):
    """(D, J) the Gamma shapes, and the kernel's two priors."""

    shape: Array
    centre: TwoLevel
    log_bandwidth: TwoLevel


class Tuning(NamedTuple):
    """The components to visit and to hold; (D, J, SCALES) scales; (D, J) pivots, their rate."""

    visited: Array
    held: Array
    scale: Array
    pivot: Array
    pivot_rate: float
    rounds: int


class Record(NamedTuple):
    """(D, J, SCALES) each scale's acceptance, NaN if unvisited; (3,) the fields of ``Stats``."""

    acceptance: Array
    tally: Array


@_inline
def _curve(values: Values, d: int, j: int) -> Curve:
    return Curve(values.log_q[d, j], values.centre[d, j], values.log_bandwidth[d, j])


@_inline
def _store(values: Values, d: int, j: int, curve: Curve) -> None:
    values.log_q[d, j], values.centre[d, j], values.log_bandwidth[d, j] = curve


@_inline
def _weight_prior(curve: Curve, shape: float) -> float:
    """The log density of log q, but for a constant."""
    return shape * curve.log_q - math.exp(curve.log_q)


@_inline
def _curve_prior(curve: Curve, d: int, j: int, values: Values, priors: Priors) -> float:
    centre = curve.centre - values.centre_mean[j] - priors.centre.shifts[d, j]
    centre = centre**2 / priors.centre.spread
    bandwidth = curve.log_bandwidth - values.log_bandwidth_mean[j]
    bandwidth = (bandwidth - priors.log_bandwidth.shifts[d, j]) ** 2 / priors.log_bandwidth.spread
    return _weight_prior(curve, priors.shape[d, j]) - 0.5 * (centre + bandwidth)


@_inner
def _draw_step(rng: Generator, scale: float) -> float:
    """ε, symmetric about zero."""
    normal = rng.standard_normal()
    return scale * normal * _JITTER_BASE ** (_POWER_RANGE * rng.random() + _LEAST_POWER)


@_inner
def _move_curve(
    rng: Generator,
    d: int,
    j: int,
    starts: Array,
    rows: Rows,
    values: Values,
    priors: Priors,
    tuning: Tuning,
    record: Record,
) -> float:
    """A fresh weight, and then each map in turn. Returns the group's log-likelihood."""
    first, last = starts[d], starts[d + 1]
    curve = _curve(values, d, j)
    fit = log_likelihood(curve, rows, first, last)

    # Gamma(a) is Gamma(a + 1) × Uniform^(1/a), whose log does not underflow.
    shape = priors.shape[d, j]
    log_q = math.log(rng.standard_gamma(shape + 1)) + math.log(rng.random()) / shape
    fresh = Curve(log_q, curve.centre, curve.log_bandwidth)
    new_fit = log_likelihood(fresh, rows, first, last)
    likelihood = new_fit - fit
    if accept_one(rng, likelihood, record.tally):
        curve = fresh
        fit = new_fit

    for kind in range(SCALES):
        record.acceptance[d, j, kind] = 0.0
    for _ in range(tuning.rounds):
        for kind in range(MAPS):
            step = _draw_step(rng, tuning.scale[d, j, kind])
            new, jacobian = apply_map(kind, curve, step, tuning.pivot[d, j])
            new_fit = log_likelihood(new, rows, first, last)
            likelihood = new_fit - fit
            prior = _curve_prior(new, d, j, values, priors)
            prior -= _curve_prior(curve, d, j, values, priors)
            if accept_one(rng, likelihood + prior + jacobian, record.tally):
                curve = new
                fit = new_fit
                record.acceptance[d, j, kind] += 1 / tuning.rounds
    _store(values, d, j, curve)

    if tuning.pivot_rate:
        point = meeting_point(curve, rows, first, last, tuning.pivot[d, j])
        tuning.pivot[d, j] += tuning.pivot_rate * (point - tuning.pivot[d, j])
    return fit


@_inner
def _shift_component(
    rng: Generator,
    shift: int,
    j: int,
    fits: Array,
    starts: Array,
    rows: Rows,
    values: Values,
    priors: Priors,
    tuning: Tuning,
    record: Record,
) -> Array:
    """Move r_j or h_j and every group's curve by one step. Returns (D,) the log-likelihoods."""
    if shift == _SHIFT_CENTRES:
        kind = TILT
        means = values.centre_mean
        top = priors.centre
    else:
        kind = WIDEN
        means = values.log_bandwidth_mean
        top = priors.log_bandwidth
    step = _draw_step(rng, tuning.scale[0, j, shift])
    new_fits = np.empty(len(fits))
    likelihood = weight_prior = 0.0
    for d in range(len(fits)):
        curve = _curve(values, d, j)
        new = apply_map(kind, curve, step, tuning.pivot[d, j]).curve
        new_fits[d] = log_likelihood(new, rows, starts[d], starts[d + 1])
        likelihood += new_fits[d] - fits[d]
        shape = priors.shape[d, j]
        weight_prior += _weight_prior(new, shape) - _weight_prior(curve, shape)
    mean_prior = -step * (means[j] - top.mean + step / 2) / top.variance
    if not accept_one(rng, likelihood + weight_prior + mean_prior, record.tally):
        return fits
    means[j] += step
    for d in range(len(fits)):
        _store(values, d, j, apply_map(kind, _curve(values, d, j), step, tuning.pivot[d, j]).curve)
    record.acceptance[0, j, shift] = 1.0
    return new_fits


@_inner
def _by_component(table: Array, order: Array, components: Array) -> Array:
    """(·, n) those columns of an (n, J) table, with the rows in order. An empty one gives zeros."""
    result = np.zeros((len(components) if len(table) else 1, len(order)))
    for i in range(len(table)):
        for place, j in enumerate(components):
            result[place, i] = larger(table[order[i], j], NEVER)
    return result


@_inner
def _own_terms(out: Array, j: int, starts: Array, rows: Rows, values: Values) -> None:
    """(2, n) component j's terms of A and B: log(w f) and log w."""
    for d in range(len(starts) - 1):
        log_q, centre, log_bandwidth = _curve(values, d, j)
        curvature = -0.5 * math.exp(-log_bandwidth)
        for i in range(np.uint64(starts[d]), np.uint64(starts[d + 1])):
            w = log_q + curvature * (rows.x[i] - centre) ** 2 + rows.log_rest[i]
            out[0, i] = w + rows.log_f[i]
            out[1, i] = w


@_inner
def _held_sums(components: Array, given: Given, values: Values) -> Array:
    """(2, n) log A and log B over the components that are not visited."""
    sums, size = np.empty((2, len(given.x))), len(components)
    terms = np.empty((2, size, _BLOCK))
    for d in range(len(given.starts) - 1):
        for first in range(given.starts[d], given.starts[d + 1], _BLOCK):
            count = min(_BLOCK, given.starts[d + 1] - first)
            for place, j in enumerate(components):
                log_q, centre, log_bandwidth = _curve(values, d, j)
                curvature = -0.5 * math.exp(-log_bandwidth)
                for i in range(count):
                    row = given.order[first + i]
                    w = log_q + curvature * (given.x[first + i] - centre) ** 2
                    w += larger(given.log_rest[row, j], NEVER) if len(given.log_rest) else 0.0
                    terms[0, place, i] = w + larger(given.log_f[row, j], NEVER)
                    terms[1, place, i] = w
            for which in range(2):
                log_sum(sums[which, first : first + count], terms[which], _EMPTY_SUM)
    return sums


@compiled(error_model="numpy")
def marginal_moves(
    rng: Generator, given: Given, values: Values, priors: Priors, tuning: Tuning, record: Record
) -> None:
    """Move the visited components in turn. It changes ``values``, the pivots and ``record``.

    log A and log B (2, n) are built by addition alone, since subtracting a dominant component
    would lose the rest: ``earlier`` sums the components that are already moved or not visited,
    and ``later[place]`` those still to come.
    """
    count, starts, visited = len(given.x), given.starts, tuning.visited
    earlier = _held_sums(tuning.held, given, values)
    log_f = _by_component(given.log_f, given.order, visited)
    log_rest = _by_component(given.log_rest, given.order, visited)
    later = np.full((len(visited), 2, count), _EMPTY_SUM)
    own, total = np.empty((2, count)), np.empty((2, count))
    for place in range(len(visited) - 1, 0, -1):
        rows = Rows(given.x, total[0], total[1], log_f[place], log_rest[place % len(log_rest)])
        _own_terms(own, visited[place], starts, rows, values)
        log_add(later[place - 1], later[place], own)
    for place, j in enumerate(visited):
        log_add(total, earlier, later[place])
        rows = Rows(given.x, total[0], total[1], log_f[place], log_rest[place % len(log_rest)])
        fits = np.empty(len(starts) - 1)
        for d in range(len(fits)):
            fits[d] = _move_curve(rng, d, j, starts, rows, values, priors, tuning, record)
        for shift in range(_SHIFT_CENTRES, _SHIFT_BANDWIDTHS + 1):
            fits = _shift_component(
                rng, shift, j, fits, starts, rows, values, priors, tuning, record
            )
        if place + 1 < len(visited):
            _own_terms(own, j, starts, rows, values)
            log_add(total, earlier, own)
            earlier, total = total, earlier
