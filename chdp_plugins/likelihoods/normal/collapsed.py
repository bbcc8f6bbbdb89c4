"""Allocating rows one at a time, with the normal family's θ integrated out.

A cluster's posterior is held as W, the inverse of its lower factor. For a row r of P + G numbers,
let e = W r, and let u and t be 1 plus the sum of e² over the first P and over all of them. With ω
for ω₀ plus the rows counted, the row's log predictive density is

    log Γ(½(ω + 1)) − log Γ(½(ω + 1 − G)) − ½ log |Φ| − ½ G log u − ½(ω + 1) log(t / u),

but for the constant −½ G log π. If the cluster counts the row itself, the sums are subtracted.
"""

import math
from typing import NamedTuple

import numpy as np

from chdp_core import Array
from chdp_core.moves import take_side
from chdp_core.numerics import compiled, fast_exp, fast_log
from chdp_plugins.likelihoods.normal.loops import solve_lower

_compiled = compiled(error_model="numpy")
_inner = compiled(error_model="numpy", no_cpython_wrapper=True)
_inline = compiled(
    error_model="numpy", no_cpython_wrapper=True, fastmath={"contract"}, forceinline=True
)
_TINY = 1e-300


class Clusters(NamedTuple):
    """K posteriors, laid out so that one pass scores a row under them all.

    Attributes:
        maps: (P + G, (P + G) K), with W[a, c] of cluster j at [c, a K + j].
        dof, log_root, gammas: (K,) ω, ½ log |Φ|, and the difference of the two log Γ.
        e, u, t: ((P + G) K,), (K,) and (K,), for the row that was last projected.
        work: (3, P + G).
    """

    maps: Array
    dof: Array
    log_root: Array
    gammas: Array
    e: Array
    u: Array
    t: Array
    work: Array
    g: int


@_inner
def _gammas(dof: float, g: int) -> float:
    return math.lgamma((dof + 1) / 2) - math.lgamma((dof + 1 - g) / 2)


@_inner
def _room_for(size: int, width: int, g: int) -> Clusters:
    maps, e, each = np.zeros((width, width * size)), np.empty(width * size), np.empty((5, size))
    return Clusters(maps, each[0], each[1], each[2], e, each[3], each[4], np.empty((3, width)), g)


@_inner
def _put(clusters: Clusters, j: int, inverse: Array, dof: float) -> None:
    """Make cluster j the posterior whose W is ``inverse``."""
    size, width = len(clusters.dof), len(inverse)
    clusters.dof[j], clusters.gammas[j], clusters.log_root[j] = dof, _gammas(dof, clusters.g), 0.0
    for a in range(width):
        for c in range(a + 1):
            clusters.maps[c, a * size + j] = inverse[a, c]
        if a >= width - clusters.g:
            clusters.log_root[j] -= math.log(inverse[a, a])


@_inline
def _project(clusters: Clusters, table: Array, i: int) -> None:
    """Find e for row i, and in ``u`` and ``t`` the sums of its squares."""
    maps, e, u, t = clusters.maps, clusters.e, clusters.u, clusters.t
    size, width = np.uint64(len(u)), np.uint64(len(maps))
    for place in range(size * width):
        e[place] = maps[0, place] * table[i, 0]
    for c in range(np.uint64(1), width):
        value = table[i, c]
        for place in range(c * size, size * width):
            e[place] += maps[c, place] * value
    for j in range(size):
        t[j] = 0.0
    for a in range(width):
        if a == width - np.uint64(clusters.g):
            for j in range(size):
                u[j] = t[j]
        for j in range(size):
            t[j] += e[a * size + j] ** 2


@_inline
def _log_joining(clusters: Clusters, j: int) -> float:
    """The projected row's log predictive density under a cluster that does not count it."""
    log_u, log_t = fast_log(1 + clusters.u[j]), fast_log(1 + clusters.t[j])
    constant = clusters.gammas[j] - clusters.log_root[j]
    return constant - clusters.g / 2 * log_u - (clusters.dof[j] + 1) / 2 * (log_t - log_u)


@_inner
def _log_staying(clusters: Clusters, j: int) -> float:
    """The same under the other rows of a cluster that does count it."""
    log_u, log_t = math.log(max(1 - clusters.u[j], _TINY)), math.log(max(1 - clusters.t[j], _TINY))
    dof = clusters.dof[j] - 1
    constant = _gammas(dof, clusters.g) - clusters.log_root[j]
    return constant + clusters.g / 2 * log_u + dof / 2 * (log_t - log_u)


@_inline
def _count(clusters: Clusters, j: int, sign: float) -> None:
    """Add the projected row to cluster j, or with ``sign`` −1 take it out.

    With s = 1 ± Σ_{b < a} e_b², W_a becomes √(s / (s ± e_a²)) (W_a ∓ e_a Σ_{b < a} e_b W_b / s).
    """
    maps, work = clusters.maps, clusters.work
    size, width, slot = np.uint64(len(clusters.u)), np.uint64(len(maps)), np.uint64(j)
    before = 1.0
    for a in range(width):
        work[0, a] = entry = clusters.e[a * size + slot]
        after = max(before + sign * entry**2, _TINY)
        work[1, a], work[2, a], before = math.sqrt(before / after), sign * entry / before, after
    for c in range(width):
        total = 0.0
        for a in range(c, width):
            old = maps[c, a * size + slot]
            maps[c, a * size + slot] = work[1, a] * (old - work[2, a] * total)
            total += work[0, a] * old
    clusters.log_root[j] += 0.5 * math.log(before / max(1 + sign * clusters.u[j], _TINY))
    clusters.dof[j] += sign
    clusters.gammas[j] = _gammas(clusters.dof[j], clusters.g)


@_compiled
def reallocate(
    z: Array,
    turns: tuple[Array, Array, Array, Array],
    weights: tuple[Array, Array],
    table: Array,
    posterior: tuple[Array, Array],
    prior: tuple[Array, float, int],
) -> None:
    """Redraw ``z`` at some rows in turn, keeping the counts up to date in place.

    Args:
        turns: each turn's row, group, (J,) log K − log(1 + S), and uniform number.
        weights: the counts N and the Gamma shapes, each (D, J).
        posterior: each component's factor and number of rows.
        prior: its factor, ω₀ and G.
    """
    (rows, group, pull, uniform), (urns, shape) = turns, weights
    (roots, counts), (prior_root, dof, g) = posterior, prior
    size, identity = len(counts), np.eye(len(prior_root))
    clusters, empty = _room_for(size, len(identity), g), solve_lower(prior_root, identity)
    for j in range(size):
        _put(clusters, j, solve_lower(roots[j], identity) if counts[j] else empty, dof + counts[j])
    score = np.empty(size)
    for turn, i in enumerate(rows):
        d, old, top, total = group[turn], z[i], -np.inf, 0.0
        urns[d, old] -= 1
        counts[old] -= 1
        is_counted = counts[old] > 0
        if not is_counted:
            _put(clusters, old, empty, dof)
        _project(clusters, table, i)
        for j in range(size):
            score[j] = pull[turn, j] + _log_joining(clusters, j)
        if is_counted:
            score[old] = pull[turn, old] + _log_staying(clusters, old)
        for j in range(size):
            top = max(top, score[j])
        for j in range(size):
            score[j] = (urns[d, j] + shape[d, j]) * fast_exp(score[j] - top)
        for j in range(size):
            total += score[j]
            score[j] = total
        new = 0
        while new < size - 1 and score[new] <= uniform[turn] * total:
            new += 1
        z[i] = new
        urns[d, new] += 1
        counts[new] += 1
        if is_counted and new != old:
            _count(clusters, old, -1.0)
        if not is_counted or new != old:
            _count(clusters, new, 1.0)


@_compiled
def split_in_turn(
    turns: tuple[Array, Array, Array, Array, Array],
    table: Array,
    rows: Array,
    prior: tuple[Array, float, int],
) -> tuple[float, float]:
    """``allocate_in_turn``, with each row's odds also those of the rows that came before it.

    Args:
        rows: the two anchors, which ``turns`` does not cover, and then the others.
        prior: its W, ω₀ and G.

    Returns:
        The log probability of the sides, and the sum of their log marginal likelihoods.
    """
    (side, log_odds, group, urns, uniform), (inverse, dof, g) = turns, prior
    clusters, log_chance, log_evidence = _room_for(2, len(inverse), g), 0.0, 0.0
    for each in range(2):
        _put(clusters, each, inverse, dof)
    for turn, i in enumerate(rows):
        _project(clusters, table, i)
        fits, chosen = (_log_joining(clusters, 0), _log_joining(clusters, 1)), turn
        if turn >= 2:
            odds = log_odds[turn - 2] + fits[1] - fits[0]
            log_chance += take_side(turn - 2, odds, side, group, urns, uniform)
            chosen = side[turn - 2]
        log_evidence += fits[chosen]
        _count(clusters, chosen, 1.0)
    return log_chance, log_evidence
