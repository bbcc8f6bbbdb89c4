"""The first stage of the normal family's splits and merges: many attempts, each judged cheaply.

``updates.split_merge`` has the move. Here its steps 1 to 3 are tried over and over, until an
attempt passes with probability s = t · min(1, exp(l + M)). The second stage multiplies the
move's ratio by

    s(reverse) / s(forward) = min(1, exp(M − l)) / min(1, exp(M + l)),

which makes the two stages exact together (Christen and Fox 2005).

    l   guesses the log ratio. It has the exact marginal likelihoods, kernels, E and Q, but takes
        each side's Gamma shape to be its share of the rows times its group's total. It does not
        depend on p, so it changes sign in the reverse move.
    M   is a margin for the error of that guess.
    t   thins attempts on many rows, which are dear, and on a side of very few, which single rows'
        moves serve as well. It is the same in both directions.

The second anchor is the nearest to the first among a random number of rows. Distances do not depend
on z, so the anchors are as likely in both directions.
"""

import math

import numpy as np
from numpy.random import Generator

from chdp_core import Array
from chdp_core.numerics import compiled
from chdp_plugins.likelihoods.normal.collapsed import split_in_turn
from chdp_plugins.likelihoods.normal.loops import cholesky, posterior_roots

_inner = compiled(error_model="numpy", no_cpython_wrapper=True)
_MARGIN = 1.0
_RIVALS = 256.0  # The most rows among which the second anchor is the nearest.
_SMALL_SIDE = 5
_URN = 0.5  # What a side's urn starts with.


@_inner
def _anchors(rng: Generator, table: Array) -> tuple[int, int]:
    size, width = table.shape
    first, second, nearest = int(rng.random() * size), 0, np.inf
    for _ in range(int(min(_RIVALS, size) ** rng.random())):
        rival, distance = (first + 1 + int(rng.random() * (size - 1))) % size, 0.0
        for a in range(width):
            distance += (table[rival, a] - table[first, a]) ** 2
        if distance <= nearest:
            second, nearest = rival, distance
    return first, second


@_inner
def _log_evidence(root: Array, size: float, dof: float, g: int) -> float:
    """A cluster's log marginal likelihood, from its factor and its number of rows."""
    p, total = len(root) - g, 0.0
    for a in range(len(root)):
        total -= (g if a < p else dof + size) * math.log(root[a, a])
    for a in range(g):
        total += math.lgamma((dof + size - a) / 2) - math.lgamma((dof - a) / 2)
    return total


@_inner
def _log_weights(first: Array, second: Array, shape: Array) -> float:
    """The weights' term of l in a split, from the sides' (D,) counts and a row's share of shape."""
    total, one, two = 0.0, first.sum(), second.sum()
    for d, share in enumerate(shape):
        for count, size, sign in (
            (first[d], one, 1),
            (second[d], two, 1),
            (first[d] + second[d], one + two, -1),
        ):
            if count:
                total += sign * (math.lgamma(count + size * share) - math.lgamma(size * share))
    return total


@_inner
def _rows_of(rng: Generator, z: Array, first: int, second: int, size: int) -> Array:
    """The anchors, and then the other rows of their components in random order."""
    rows, done = np.empty(size, np.int64), 2
    rows[0], rows[1] = first, second
    for i in range(len(z)):
        if z[i] in (z[first], z[second]) and i not in (first, second):
            place = 2 + int(rng.random() * (done - 1))
            rows[done] = rows[place]
            rows[place] = i
            done += 1
    return rows


@_inner
def _divide(
    rng: Generator,
    rows: Array,
    side: Array,
    drawn: bool,
    odds: Array,
    data: tuple[Array, Array, int],
    prior: tuple[Array, float, int],
) -> tuple[float, float]:
    """Draw or score ``side``. Returns log Q and the sides' log marginal likelihood."""
    table, group, groups = data
    own_group, urns = np.empty(len(rows), np.int64), np.full((groups, 2), _URN)
    uniform = np.empty(len(rows) - 2 if drawn else 0)
    for turn in range(len(rows)):
        own_group[turn] = group[rows[turn]]
    for turn in range(len(uniform)):
        uniform[turn] = rng.random()
    for each in range(2):
        urns[own_group[each], each] += 1
    return split_in_turn((side[2:], odds[2:], own_group[2:], urns, uniform), table, rows, prior)


@_inner
def _joint_root(first: Array, second: Array) -> Array:
    """The factor of two clusters together, from their sums, each of which holds the prior."""
    sums = np.empty_like(first)
    for a in range(len(sums)):
        for b in range(a + 1):
            sums[a, b] = first[a, b] + second[a, b] - (a == b)
    return cholesky(sums)


@compiled(error_model="numpy")
def first_to_pass(
    rng: Generator,
    attempts: int,
    most_rows: float,
    z: Array,
    weights: tuple[Array, Array, Array, Array],
    table: Array,
    dof: float,
    g: int,
) -> tuple[int, int, Array, Array, float, float]:
    """Try splits and merges until one passes.

    Args:
        attempts: the most to make.
        most_rows: attempts on more rows than this are thinned in proportion.
        weights: each row's group; (n, J) log K − log(1 + S); the (J, D) counts; and (D,) each
            group's total shape over n.
        table: the rows, in coordinates in which the prior's factor is the identity.

    Returns:
        The attempts that remain, or −1 if none passed; the component k; the rows; their sides in
        the divided state; the log of ``sides`` × s(reverse) / s(forward); log ``responses``.
    """
    group, pull, counts, shape = weights
    prior, data = (np.eye(table.shape[1]), dof, g), (table, group, len(shape))
    sums, roots, sizes = posterior_roots(table, z, len(counts), prior[0])
    empty, evidence = np.flatnonzero(sizes == 0), np.zeros(len(sizes))
    for used in np.flatnonzero(sizes):
        evidence[used] = _log_evidence(roots[used], sizes[used], dof, g)
    for remaining in range(attempts - 1, -1, -1):
        first, second = _anchors(rng, table)
        j, k = int(z[first]), int(z[second])
        splitting = j == k
        size = int(sizes[j] if splitting else sizes[j] + sizes[k])
        if rng.random() * size > most_rows or (splitting and not len(empty)):
            continue
        if splitting:
            k = empty[int(rng.random() * len(empty))]
        rows, least = _rows_of(rng, z, first, second, size), math.log(rng.random()) - _MARGIN
        side, odds = np.empty(size, np.int64), np.empty(size)
        for turn, i in enumerate(rows):
            side[turn], odds[turn] = z[i] == k, pull[i, k] - pull[i, j]
        side[1] = 1
        # ``responses`` and ``gain`` are for the divided state over the merged one.
        if splitting:
            log_chance, apart = _divide(rng, rows, side, splitting, odds, data, prior)
            responses = apart - evidence[j]
        else:
            together = _log_evidence(_joint_root(sums[j], sums[k]), float(size), dof, g)
            responses = evidence[j] + evidence[k] - together
        held, gain = np.zeros((2, len(shape))), responses
        for turn, i in enumerate(rows):
            held[side[turn], group[i]] += 1
            gain += odds[turn] if side[turn] else 0.0
        if rng.random() * _SMALL_SIDE > min(held[0].sum(), held[1].sum()):
            continue
        gain += _log_weights(held[0], held[1], shape)
        if not splitting:
            if -gain <= least:  # Q is at most 1, so most merges fail before it is found.
                continue
            log_chance = _divide(rng, rows, side, splitting, odds, data, prior)[0]
        sign = 1 if splitting else -1
        sides = sign * (math.log(len(empty) + (not splitting)) - log_chance)
        guess = sign * gain + sides
        if guess > least:
            screen = min(0.0, _MARGIN - guess) - min(0.0, _MARGIN + guess)
            return remaining, k, rows, side, sides + screen, sign * responses
    return -1, 0, empty, empty, 0.0, 0.0
