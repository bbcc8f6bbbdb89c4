"""Growing the tree of clusters.

Strays join the nearest cluster. Among the rest, the two unions with the smallest gap between them
fuse, again and again. Then each fork is looked at from the top down: if it shows no clear gap,
small clusters may change sides to open one. Sticky states have their own gap: ``handovers``.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import combinations
from typing import NamedTuple

import attrs
import numpy as np

from chdp_core import Array, Fit, Model, State
from chdp_plugins.analyses.metaclusters import separations, valleys
from chdp_plugins.analyses.metaclusters.handovers import Handovers
from chdp_plugins.analyses.metaclusters.tree import STRAY, Tree

Halves = tuple[separations.Union, separations.Union]
Separating = Callable[[separations.Union, separations.Union], tuple[float, float]]

# A stray is a cluster of one row, or of at most so many and at most this share of all.
_STRAY_ROWS = 4
_STRAY_SHARE = 0.05
# A gap that was searched for must be deeper than one that was come upon.
_CLEAR_GAP = 0.2
# Taking a cluster from the middle of a population leaves a hole, which is no gap. So neither half
# may then hold a gap that is deeper, by more than this, than the one between them.
_SLACK = 0.1


def tree_of(
    model: Model,
    z: Array,
    allocations: Array,
    refit: Iterable[State] = (),
    undivided: Array | None = None,
) -> Tree:
    """For the partition ``z`` of the model's rows.

    Args:
        allocations: (..., n) draws from the full posterior.
        refit: draws with ``z`` held.
        undivided: a partition that ``z`` divides further. Gaps are measured between its clusters,
            since halves that overlap would show a valley where their whole has none.
    """
    if model.sticky:
        return _tree_of_states(Handovers.of(model, z))
    undivided = z if undivided is None else undivided
    parent = np.empty(z.max() + 1, dtype=int)
    parent[z] = undivided
    chief = np.unique(parent, return_index=True)[1]
    sample = separations.sample_of(model, undivided, allocations, refit)
    if sample.conditional is not None:
        y, means = sample.conditional
        sample = attrs.evolve(sample, conditional=(y, means[:, chief]))
    tree, halves = grow(sample), np.setdiff1d(np.arange(len(parent)), chief)
    pairs, place = np.column_stack([chief[parent[halves]], halves]), len(tree.strays)
    return Tree(
        np.insert(chief[tree.pairs], place, pairs, axis=0),
        np.insert(tree.gaps, place, np.zeros(len(halves))),
    )


class Fusion(NamedTuple):
    """``height`` is the deepest gap among this fusion and those that made its two unions."""

    height: float
    first: int
    second: int
    gap: float


def _strays(sizes: Array) -> Array:
    is_stray = sizes <= np.clip(_STRAY_SHARE * sizes.sum(), 1, _STRAY_ROWS)
    is_stray[sizes.argmax()] = False
    return is_stray


def _tree_of_states(handovers: Handovers) -> Tree:
    """A stray joins the state that it lies among."""
    is_stray = _strays(handovers.sums.counts.sum(axis=1))
    among = np.where(is_stray, -1.0, handovers.seen + 1e-9 * handovers.by_chance)
    fusions = [(int(among[k].argmax()), int(k), STRAY) for k in np.flatnonzero(is_stray)]
    states = tuple(np.flatnonzero(~is_stray).tolist())
    gap = cache(handovers.beside(list(_closest_first(states, cache(handovers)))))
    fusions += [(a[0], b[0], gap(a, b)[0]) for a, b in _closest_first(states, gap)]
    table = np.array(fusions, dtype=float).reshape(-1, 3)
    return Tree(table[:, :2], table[:, 2])


def grow(sample: separations.Sample) -> Tree:
    is_stray = _strays(sample.sizes)
    strays: list[int] = np.flatnonzero(is_stray).tolist()
    fusions = [Fusion(0.0, _host(sample, each, ~is_stray), each, STRAY) for each in strays]
    others = _fusions(tuple(np.flatnonzero(~is_stray).tolist()), separations.Separations(sample))
    fusions += sorted(others, key=lambda fusion: fusion.height)
    table = np.array(fusions, dtype=float).reshape(-1, 4)
    return Tree(table[:, 1:3], table[:, 3])


def _fusions(union: separations.Union, separation: separations.Separations) -> list[Fusion]:
    """Those that make a union from its clusters, each after the ones that it rests on."""
    if len(union) == 1:
        return []
    first, second = _widened(_greedy(union, separation)[0], separation)
    below = _fusions(first, separation) + _fusions(second, separation)
    gap = separation(first, second)[0]
    height = max([gap, *(fusion.height for fusion in below)])
    return [*below, Fusion(height, first[0], second[0], gap)]


def _closest_first(union: separations.Union, separation: Separating) -> Iterator[Halves]:
    """Fuse the closest two again and again."""
    unions: list[separations.Union] = [(cluster,) for cluster in union]
    while len(unions) > 1:
        halves = min(combinations(unions, 2), key=lambda pair: separation(*pair))
        yield halves
        unions = sorted({*unions, tuple(sorted(halves[0] + halves[1]))} - {*halves})


def _greedy(union: separations.Union, separation: separations.Separations) -> tuple[Halves, float]:
    """The last two to fuse, and the deepest gap on the way."""
    halves, deepest = (union, union), valleys.NO_GAP
    for halves in _closest_first(union, separation):
        deepest = max(deepest, separation(*halves)[0])
    return halves, deepest


def _widened(halves: Halves, separation: separations.Separations) -> Halves:
    """With small clusters moved across, if that opens a clear gap where there was none.

    A small cluster shows no valley on either side of it, so it may have joined the wrong one.
    """
    best: Halves | None = halves
    while best and separation(*best)[0] <= _CLEAR_GAP:
        best = _best_move(best, separation)
    return best or halves


def _best_move(halves: Halves, separation: separations.Separations) -> Halves | None:
    """The halves after the move that deepens their gap most; None if no move does."""
    first, second = map(set, halves)
    moves = [
        (tuple(sorted(first ^ {cluster})), tuple(sorted(second ^ {cluster})))
        for cluster in sorted(first | second)
        if separation.sizes[cluster] < separations.ENOUGH_ROWS and {cluster} not in (first, second)
    ]
    for move in sorted(moves, key=lambda move: separation(*move), reverse=True):
        gap = separation(*move)[0]
        if gap <= max(separation(*halves)[0], 0.0):
            break
        if all(_greedy(half, separation)[1] < gap + _SLACK for half in move):
            return move
    return None


def _host(sample: separations.Sample, stray: int, hosts: Array) -> int:
    """The cluster that linear discriminant analysis puts the centre of a stray's rows in."""
    centres = np.array([sample.points[sample.z == k].mean(axis=0) for k in range(len(hosts))])
    residuals = (sample.points - centres[sample.z])[hosts[sample.z]]
    inside = sample.points[hosts[sample.z]]
    # One wild value must not outweigh the rest.
    offsets = centres - centres[stray].clip(inside.min(axis=0), inside.max(axis=0))
    precision = valleys.pooled_precision(residuals, np.ones(len(residuals)))
    distance = (offsets @ precision * offsets).sum(axis=1)
    return int(np.where(hosts, np.log(sample.sizes) - distance / 2, -np.inf).argmax())


def tree_of_fit(fit: Fit) -> Tree:
    """As the run stored it. A run of release 1.0, or one with no refit, stored none."""
    refit = fit.draws(refit=True, limit=separations.MEAN_DRAWS) if fit.summarised else None
    if refit is not None and "fusion_gap" in refit.dataset:
        return Tree.stored_in(refit.dataset)
    states = () if refit is None else refit.states()
    allocations = fit.clustering.allocations(separations.ALLOCATION_DRAWS)
    return tree_of(fit.model, fit.point_partition(), allocations, states, fit.clustering.undivided)
