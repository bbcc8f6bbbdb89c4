"""The partition of least expected loss, by SALSO (Dahl, Johnson and Müller 2022).

The search keeps one cross table for each draw, so nothing grows with n². Its many restarts run on
a sample of the rows and draws; the best of them, the best draw and the best average-linkage cut
are then improved on everything.

The default loss, "sizeable", goes on from there.
Where two clusters overlap, many rows change sides from draw to draw, and the variation of
information is then least for calling them one, though no draw does. So each cluster of the VI
partition is looked at again. If nearly every draw makes two sizeable components of it, it is
divided, and each row goes to the side that most draws give it.
"""

import numpy as np
from numpy.random import Generator
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform

from chdp_core import Array, ChdpError
from chdp_core.draws import spread
from chdp_plugins.analyses.partitions import loops
from chdp_plugins.analyses.partitions.comparison import by_size, similarity_matrix
from chdp_plugins.analyses.partitions.losses import Items, compact, loss_table
from chdp_plugins.analyses.partitions.matching import match, memberships

_SAMPLE_ROWS = 2_000  # For the restarts and the linkage.
_SAMPLE_LABELS = 150_000  # Rows × draws, for the restarts.
_ROUND_LABELS = 50_000_000  # Labels compared in a round of the search for the best draw.
_FEWEST_DRAWS = 100  # For the restarts, however many the rows.
_MOST_SWEEPS = 50
_CHEAP_LABELS = _ROUND_LABELS // 4  # Labels visited in improving a start: a quarter of a round.
_SPARE_CLUSTERS = 8  # A search has room for twice the clusters of its start, and this many more.
_ROUNDING = 1e-9  # A relative gain below this is no gain.
_RACE_FACTOR = 8  # A round keeps one draw in this many. The first scores each against this many.
_PAIR_OVERHEAD = 50  # Comparing two draws costs about this many labels more than they have.
# By default there is room for this many clusters, or for fewer if a sweep over the items, which
# visits every label once for each cluster, would then take more steps than this.
_MOST_CLUSTERS = 512
_SWEEP_STEPS = 2_000_000_000


class _Search:
    """A partition of the items, perhaps of only some, with room for ``room`` clusters."""

    def __init__(self, items: Items, labels: Array, room: int) -> None:
        draws, width = items.histories.shape[1], int(items.histories.max()) + 1
        self.labels = np.full(len(items), -1, np.int16)
        self.sizes = np.zeros(room, np.int64)
        tables = np.zeros((draws, width, room), np.int32)
        # The loops compare costs of about one row, so they get f on that scale.
        f = items.f * len(items.item)
        self._arrays = (self.labels, items.histories, items.weight, f, self.sizes, tables)
        loops.move(np.arange(len(items)), labels, *self._arrays)

    def settle(self, rng: Generator, sweeps: int = _MOST_SWEEPS) -> None:
        """Place any unplaced items, then move single items until no move helps."""
        loops.reallocate(rng.permutation(np.flatnonzero(self.labels < 0)), *self._arrays)
        for _ in range(sweeps):
            if loops.reallocate(rng.permutation(len(self.labels)), *self._arrays) == 0:
                break

    def dissolve(self, rng: Generator) -> bool:
        """Empty each cluster and place its items afresh, keeping the result if it is better."""
        improved = False
        for cluster in rng.permutation(np.flatnonzero(self.sizes)):
            members = rng.permutation(np.flatnonzero(self.labels == cluster))
            before = self.labels[members]
            change = loops.move(members, np.full_like(before, -1), *self._arrays)
            scale = 1 + abs(change)
            change += loops.reallocate(members, *self._arrays)
            if change < -_ROUNDING * scale:
                improved = True
            else:
                moved = self.labels[members] != before
                loops.move(members[moved], before[moved], *self._arrays)
        return improved


def _improve(rng: Generator, items: Items, labels: Array, most: int, *, fully: bool) -> Array:
    """A partition no worse than ``labels``: a local optimum, or else the best that comes cheap.

    The tables grow only when clusters fill them.
    """
    cheap = int(np.clip(_CHEAP_LABELS // items.histories.size, 1, _MOST_SWEEPS))
    while True:
        used = int(labels.max()) + 1
        search = _Search(items, labels, min(max(most, used), 2 * used + _SPARE_CLUSTERS))
        search.settle(rng, _MOST_SWEEPS if fully else cheap)
        while fully and search.dissolve(rng):
            search.settle(rng)
        labels = compact(search.labels)[0]
        if len(search.sizes) >= most or not search.sizes.all():
            return labels


def _best(items: Items, candidates: list[Array]) -> Array:
    distinct = np.array(list({labels.tobytes(): labels for labels in candidates}.values()))
    return distinct[items.expected(distinct).argmin()] if len(distinct) > 1 else distinct[0]


def _best_restart(rng: Generator, sample: Array, loss: str, most: int, restarts: int) -> Array:
    """The best of searches from nothing, from a draw and from random labels, in turn."""
    count, rows = sample.shape
    few = Items.of(sample[spread(count, max(_FEWEST_DRAWS, _SAMPLE_LABELS // rows))], loss)
    found = []
    for restart in range(restarts):
        if restart % 3 == 0:
            start = np.full(len(few), -1, np.int16)
        elif restart % 3 == 1:
            start = few.draws[rng.integers(len(few.draws))] % most
        else:
            start = rng.integers(few.histories.max() + 1, size=len(few), dtype=np.int16) % most
        found.append(_improve(rng, few, start, most, fully=True))
    whole = Items(np.ascontiguousarray(sample.T), np.ones(rows, np.int64), np.arange(rows), few.f)
    return _best(whole, [labels[few.item] for labels in found])


def _best_cut(sample: Array, loss: str, most: int) -> Array:
    """The best cut of the average-linkage tree of 1 − similarity."""
    rows = sample.shape[1]
    tree = linkage(1 - squareform(similarity_matrix(sample), checks=False), "average")
    costs = loops.merge_costs(sample, tree[:, :2].astype(np.int64), loss_table(loss, rows))
    fewest = max(0, rows - most)
    merges = fewest + np.concatenate([[0.0], costs.cumsum()])[fewest:].argmin()
    tree[:, 2] = np.arange(1, rows)  # Heights may tie; the order of the merges does not.
    return compact(fcluster(tree, merges + 0.5, "distance"))[0]


def _best_draw(rng: Generator, items: Items, most: int) -> Array:
    """The draw of least expected loss, or one cluster if every draw has more than ``most``.

    When comparing all pairs is too dear, the draws race: each round scores those left against
    more of the others and keeps the best eighth.
    """
    count = len(items.draws)
    left = np.flatnonzero(items.draws.max(axis=1) < most)
    if len(left) == 0:
        return np.zeros(len(items), np.int16)
    pairs = max(_ROUND_LABELS // (len(items) + _PAIR_OVERHEAD), _RACE_FACTOR * count)
    judges = rng.permutation(count)
    while len(left) * count > 2 * pairs:  # The last round may cost as much as two.
        scores = items.expected(items.draws[left], judges[: pairs // len(left)])
        left = left[np.argsort(scores, kind="stable")[: len(left) // _RACE_FACTOR + 1]]
    return items.draws[left[items.expected(items.draws[left]).argmin()]]


def point_partition(
    draws: Array,
    loss: str = "vi",
    *,
    max_clusters: int | None = None,
    restarts: int = 24,
    seed: int = 0,
) -> Array:
    """(n,) the partition with the least mean loss to ``draws`` (..., n), numbered by size from 0.

    Args:
        loss: "vi" (variation of information), "binder", or one from a plugin's ``chdp_losses``.
        max_clusters: by default 512, or fewer for a large problem, but at least twice the most
            that any draw has.
    """
    rng = np.random.default_rng(seed)
    draws = compact(draws)
    rows = draws.shape[1]
    if restarts < 1 or (max_clusters is not None and max_clusters < 1):
        raise ChdpError("restarts and max_clusters must be at least 1.")
    items = Items.of(draws, loss)
    if len(items) == 1:
        return np.zeros(rows, np.int64)
    affordable = min(_MOST_CLUSTERS, _SWEEP_STEPS // items.histories.size)
    most = min(len(items), max_clusters or max(2 * int(draws.max()) + 2, affordable))
    chosen = np.sort(rng.permutation(rows)[:_SAMPLE_ROWS])
    sample = np.ascontiguousarray(draws[:, chosen])
    del draws
    starts = [
        items.labels(chosen, _best_restart(rng, sample, loss, most, restarts)),
        items.labels(chosen, _best_cut(sample, loss, most)),
        _best_draw(rng, items, most),
    ]
    best = _best(items, [_improve(rng, items, start, most, fully=False) for start in starts])
    return by_size(_improve(rng, items, best, most, fully=True)[items.item])


SIZEABLE = "sizeable"
# A sizeable component has at least so many rows, and this share of its cluster's.
_FEWEST_ROWS, _LEAST_SHARE = 10, 0.05
# The share of the draws that must hold two. One population is in two components now and then.
_HELD = 0.8
# Each side's rows belong to it with at least this mean probability, or the cut is arbitrary.
_LEAST_CERTAINTY = 0.6
_DRAWS, _SEEDS, _ROUNDS = 300, 3, 4


def with_sizeable(z: Array, allocations: Array) -> Array:
    """(n,) the partition ``z``, with the clusters divided that the draws (..., n) divide."""
    draws = allocations.reshape(-1, len(z))
    draws = draws[spread(len(draws), _DRAWS)]
    settled: set[int] = set()
    while (divided := _first_division(draws, z, settled)) is not None:
        z = divided
    return by_size(z)


def _first_division(draws: Array, z: Array, settled: set[int]) -> Array | None:
    """The partition with one more cluster divided. Those that cannot be join ``settled``."""
    least = np.maximum(_FEWEST_ROWS, _LEAST_SHARE * np.bincount(z))
    seconds = np.array([_second_components(drawn, z, least) for drawn in draws])
    for k in sorted({*np.flatnonzero((seconds >= 0).mean(axis=0) >= _HELD).tolist()} - settled):
        holding = np.flatnonzero(seconds[:, k] >= 0)
        seeds = [draws[s] == seconds[s, k] for s in holding[spread(len(holding), _SEEDS)]]
        certainty, divided = max(
            (_divided(draws, z, k, each) for each in seeds), key=lambda x: x[0]
        )
        if certainty >= _LEAST_CERTAINTY:
            return divided
        settled.add(k)
    return None


def _second_components(drawn: Array, z: Array, least: Array) -> Array:
    """(K,) each cluster's second largest component, if it has ``least`` rows there; else −1."""
    owner, found = match(drawn, z).owner, np.full(len(least), -1)
    sizes = np.bincount(drawn, owner[drawn] == z)
    for k in np.flatnonzero(np.bincount(owner[sizes >= least[owner]], minlength=len(least)) > 1):
        found[k] = np.argsort(np.where(owner == k, sizes, 0))[-2]
    return found


def _divided(draws: Array, z: Array, k: int, side: Array) -> tuple[float, Array]:
    """From a first ``side``: the lesser of the sides' mean probabilities, and the partition."""
    inside, new = z == k, z.max() + 1
    for _ in range(_ROUNDS):
        divided = np.where(inside & side, new, z)
        if min(np.count_nonzero(divided == each) for each in (k, new)) < _FEWEST_ROWS:
            return 0.0, z
        chances = memberships(draws, divided)
        side = chances[:, new] > chances[:, k]
    return min(chances[divided == each, each].mean() for each in (k, new)), divided
