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
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from chdp_core import Array
from chdp_core.numerics import compiled, fast_exp
from chdp_plugins.kernels import marginal
from chdp_plugins.kernels.marginal import Given, Rows, inline, inner, weight_prior
from chdp_plugins.tuning import accept_one

_compiled = compiled(error_model="numpy")

# Each map's place among a curve's proposal scales.
LEVEL, SLIDE, TILT, WIDEN, BEND = range(5)
MAPS = BEND + 1

# The old pivot counts this much, so that it stays where a component meets no other.
_OLD_PIVOT_WEIGHT = 0.01

# A curve has a proposal scale for each map. The first group's has the two shifts' after those.
_SHIFT_CENTRES = MAPS
_SHIFT_BANDWIDTHS = MAPS + 1
SCALES = MAPS + 2
# A step's scale is multiplied by 4^u, u ~ Uniform(−1.3, 0.7), since no one scale suits a component
# both when it holds rows and when it is empty.
_JITTER_BASE = 4.0
_LEAST_POWER = -1.3
_POWER_RANGE = 2.0
# A common factor takes so many steps, on this scale beside the curves' typical 1 / σ².
_FACTOR_STEPS, _FACTOR_SCALE = 20, 0.5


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


@inner
def _write(curve: Curve, rows: Rows, first: int, last: int) -> None:
    curvature = -0.5 * math.exp(-curve.log_bandwidth)
    for i in range(np.uint64(first), np.uint64(last)):
        rows.log_w[i] = curve.log_q + curvature * (rows.x[i] - curve.centre) ** 2 + rows.log_rest[i]


@_compiled
def log_likelihood(curve: Curve, rows: Rows, first: int, last: int) -> float:
    _write(curve, rows, first, last)
    return marginal.log_likelihood(rows, first, last)


@inner
def meeting_point(curve: Curve, rows: Rows, first: int, last: int, pivot: float) -> float:
    """A group's mean of x weighted by s(1 − s), where s = w / (B + w) is the component's share."""
    _write(curve, rows, first, last)
    weight = _OLD_PIVOT_WEIGHT
    moment = _OLD_PIVOT_WEIGHT * pivot
    for i in range(first, last):
        odds = fast_exp(-abs(rows.log_w[i] - rows.log_b[i]))
        weight += odds / (1 + odds) ** 2
        moment += odds / (1 + odds) ** 2 * rows.x[i]
    return moment / weight


# The Metropolis steps.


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
    """(D, J, SCALES) the proposals' scales; (D, J) the pivots, and how fast those are learned."""

    scale: Array
    pivot: Array
    pivot_rate: float
    rounds: int


class Record(NamedTuple):
    """(D, J, SCALES) each scale's acceptance, NaN if unvisited; (3,) the fields of ``Stats``."""

    acceptance: Array
    tally: Array


@inline
def _curve(values: Values, d: int, j: int) -> Curve:
    return Curve(values.log_q[d, j], values.centre[d, j], values.log_bandwidth[d, j])


@inline
def _store(values: Values, d: int, j: int, curve: Curve) -> None:
    values.log_q[d, j], values.centre[d, j], values.log_bandwidth[d, j] = curve


@inline
def _kernel_prior(curve: Curve, d: int, j: int, values: Values, priors: Priors) -> float:
    centre = curve.centre - values.centre_mean[j] - priors.centre.shifts[d, j]
    centre = centre**2 / priors.centre.spread
    bandwidth = curve.log_bandwidth - values.log_bandwidth_mean[j]
    bandwidth = (bandwidth - priors.log_bandwidth.shifts[d, j]) ** 2 / priors.log_bandwidth.spread
    return -0.5 * (centre + bandwidth)


@inline
def _curve_prior(curve: Curve, d: int, j: int, values: Values, priors: Priors) -> float:
    kernel = _kernel_prior(curve, d, j, values, priors)
    return weight_prior(curve.log_q, priors.shape[d, j]) + kernel


@inner
def _draw_step(rng: Generator, scale: float) -> float:
    """ε, symmetric about zero."""
    normal = rng.standard_normal()
    return scale * normal * _JITTER_BASE ** (_POWER_RANGE * rng.random() + _LEAST_POWER)


@inner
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

    log_q = marginal.fresh_weight(rng, priors.shape[d, j])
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


@inner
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
    likelihood = weights = 0.0
    for d in range(len(fits)):
        curve = _curve(values, d, j)
        new = apply_map(kind, curve, step, tuning.pivot[d, j]).curve
        new_fits[d] = log_likelihood(new, rows, starts[d], starts[d + 1])
        likelihood += new_fits[d] - fits[d]
        shape = priors.shape[d, j]
        weights += weight_prior(new.log_q, shape) - weight_prior(curve.log_q, shape)
    mean_prior = -step * (means[j] - top.mean + step / 2) / top.variance
    if not accept_one(rng, likelihood + weights + mean_prior, record.tally):
        return fits
    means[j] += step
    for d in range(len(fits)):
        _store(values, d, j, apply_map(kind, _curve(values, d, j), step, tuning.pivot[d, j]).curve)
    record.acceptance[0, j, shift] = 1.0
    return new_fits


@_compiled
def times_factor(curve: Curve, slope: float, curvature: float) -> Curve:
    """The curve times exp(slope · x − curvature · x² / 2). It is NaN if that has no peak."""
    precision = math.exp(-curve.log_bandwidth)
    pull, sharper = precision * curve.centre + slope, precision + curvature
    rise = (pull**2 / sharper - precision * curve.centre**2) / 2
    return Curve(curve.log_q + rise, pull / sharper, -math.log(sharper))


@inner
def _factor_prior(
    slope: float, curvature: float, d: int, visited: Array, values: Values, priors: Priors
) -> tuple[float, float]:
    """The log prior of a common factor, with the total weight held; and the log of that total."""
    total, shapes, top, scaled = 0.0, 0.0, -np.inf, 0.0
    for j in visited:
        curve = times_factor(_curve(values, d, j), slope, curvature)
        jacobian = 2 * curve.log_bandwidth
        total += _kernel_prior(curve, d, j, values, priors) + jacobian
        total += priors.shape[d, j] * curve.log_q
        shapes += priors.shape[d, j]
        if curve.log_q > top:
            top, scaled = curve.log_q, scaled * math.exp(top - curve.log_q) + 1
        else:
            scaled += math.exp(curve.log_q - top)
    log_sum = top + math.log(scaled)
    return total - shapes * log_sum, log_sum


@inner
def _move_together(
    rng: Generator,
    d: int,
    given: Given,
    later: Array,
    rows: Rows,
    values: Values,
    priors: Priors,
    record: Record,
) -> None:
    """Multiply all of a group's visited curves by one factor, which the data hardly notice.

    ``rows`` is from ``all_together``, so its ``log_rest`` is the sum of those curves.
    """
    first, last, visited = given.starts[d], given.starts[d + 1], given.visited
    scale = 0.0
    for j in visited:
        scale += _FACTOR_SCALE * math.exp(-values.log_bandwidth_mean[j]) / len(visited)
    slope = curvature = 0.0
    prior, log_sum = _factor_prior(slope, curvature, d, visited, values, priors)
    level = 0.0
    for _ in range(_FACTOR_STEPS):
        step, bends = _draw_step(rng, scale), rng.random() < 0.5
        # A step tilts the factor, or bends it about a random value of the covariate.
        new = slope + step * rng.random(), curvature + step * bends
        new_prior, new_log_sum = _factor_prior(new[0], new[1], d, visited, values, priors)
        if new_prior - prior > math.log(rng.random()):
            (slope, curvature), prior, level = new, new_prior, log_sum - new_log_sum
    for i in range(first, last):
        rows.log_w[i] = rows.log_rest[i]
    fit = marginal.log_likelihood(rows, first, last)
    for i in range(first, last):
        rows.log_w[i] += level + (slope - curvature * rows.x[i] / 2) * rows.x[i]
    if not accept_one(rng, marginal.log_likelihood(rows, first, last) - fit, record.tally):
        return
    for j in visited:
        log_q, centre, log_bandwidth = times_factor(_curve(values, d, j), slope, curvature)
        _store(values, d, j, Curve(log_q + level, centre, log_bandwidth))
    # The sums that the visits will use are of the same curves, and so take the same factor.
    for place in range(1, len(visited)):
        for which in range(2):
            for i in range(first, last):
                later[place, which, i] += level + (slope - curvature * rows.x[i] / 2) * rows.x[i]


@_compiled
def marginal_moves(
    rng: Generator, given: Given, values: Values, priors: Priors, tuning: Tuning, record: Record
) -> None:
    """Move the visited components in turn. It changes ``values``, the pivots and ``record``."""
    starts, sums = given.starts, marginal.begin_visits(given)
    together = marginal.all_together(given, sums)
    for d in range(len(starts) - 1):
        _move_together(rng, d, given, sums.later, together, values, priors, record)
    for place, j in enumerate(given.visited):
        rows = marginal.visit(given, sums, place)
        fits = np.empty(len(starts) - 1)
        for d in range(len(fits)):
            fits[d] = _move_curve(rng, d, j, starts, rows, values, priors, tuning, record)
        for shift in range(_SHIFT_CENTRES, _SHIFT_BANDWIDTHS + 1):
            fits = _shift_component(
                rng, shift, j, fits, starts, rows, values, priors, tuning, record
            )
        for d in range(len(fits)):
            _write(_curve(values, d, j), rows, starts[d], starts[d + 1])
