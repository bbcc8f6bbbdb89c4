"""``data.subsample``: the rows to fit, of an input that has too many.

Each row has a random rank. The sample takes the first rows of every group and category, so that
small ones are kept; then the first of each rare kind; and then the first of all the rest.

The weights are given a row's group and covariates, so extra rows of those mislead nobody. Any other
row that a uniform sample would not have reached is *enriched*, and must not inform the weights.

Rare kinds are found with a *sketch*: a few centres that cover a sample. The rows that lie farthest
from any centre are clustered in turn. A clump of them is a kind of its own if it lies well away
from its nearest centre, and no chain of clumps leads back there, as it does along a long tail.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, Self, TypeAlias

import attrs
import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from chdp_core import Array, ChdpError, Data, hookimpl, warn
from chdp_core.data import Reason, Subsample
from chdp_core.errors import diverted
from chdp_core.model import as_taken_by
from chdp_core.numerics import filled, kmeans
from chdp_core.recipe.job import Read, Wanted
from chdp_core.recipe.schema import Recipe
from chdp_core.runs.start import first_of_each
from chdp_core.traits import Traits
from chdp_plugins.options import group_names
from chdp_plugins.readers import chunks, samples
from chdp_plugins.readers.completing import completed, knowing_the_scale, with_batch_columns
from chdp_plugins.readers.sources import Opener, Pick
from chdp_plugins.streams import Stream

# A kind with so many rows in the sample is safe.
ENOUGH = 50
_MOST_CENTRES, _ROWS_PER_CENTRE = 40, 200
_CLUMPS, _LEAST_CLUMP = 30, 10
# A clump's distance from its nearest centre, in deviations along the line between them.
_APART = 6.0
# Two clumps touch if they are nearer than this. The halves of an even spread lie 3.5 apart.
_TOUCHING = 4.5
# A response's deviation counts as at least this share of the median one's.
_LEAST_SCALE = 0.3
_COORDINATES, _DEPTH_BINS = 30, 10


def _totals(y: Any) -> Array:
    return np.maximum(y.sum(axis=1), 1) if sparse.issparse(y) else np.ones(y.shape[0])


def _unscaled(y: Any, depth: float) -> Any:
    """Counts are logged, at a common depth."""
    if not sparse.issparse(y):
        return y
    values = y.data * np.repeat(depth / _totals(y), np.diff(y.indptr)).astype(np.float32)
    return sparse.csr_array((np.log1p(values, dtype=np.float32), y.indices, y.indptr), y.shape)


def _divided(rng: Generator, points: Any, count: int) -> Array:
    """Labels from k-means on the leading principal components."""
    if sparse.issparse(points) or points.shape[1] > _COORDINATES:
        mean, scores = points.mean(axis=0), rng.standard_normal((points.shape[0], _COORDINATES))
        for _ in range(4):
            axes = np.linalg.qr(points.T @ (scores - scores.mean(axis=0)))[0]
            scores = points @ axes - mean @ axes
        points = scores
    return np.unique(kmeans(rng, points, count), return_inverse=True)[1]


def _centres(points: Any, labels: Array) -> Array:
    members = labels[:, None] == np.arange(labels.max() + 1)
    return (points.T @ (members / members.sum(axis=0))).T


def _apart(first: Any, second: Any) -> float:
    """The distance between two sets' centres, in the wider one's deviations along that line.

    Half of each set gives the line, or else noise in many responses would set any two apart.
    """
    line = first[::2].mean(axis=0) - second[::2].mean(axis=0)
    scores = [each[min(1, each.shape[0] - 1) :: 2] @ line for each in (first, second)]
    return float(scores[0].mean() - scores[1].mean()) / (float(max(map(np.std, scores))) + 1e-300)


@attrs.frozen(eq=False)
class Sketch:
    """Of a uniform sample's complete rows.

    Attributes:
        stand_ins: (G,) for missing values, if the rows are dense.
        members: the sample's points that are nearest to each centre.
        usual: (2, ·) some total counts, and the sample's median squared distance at each.
    """

    depth: float
    stand_ins: Array
    scale: Array
    centres: Array
    members: list[Any]
    usual: Array = attrs.field(factory=lambda: np.empty(0))

    @classmethod
    def of(cls, rng: Generator, sample: Data) -> Self:
        y, depth = filled(sample).y, float(np.median(_totals(sample.y)))
        points = _unscaled(y, depth)
        mean = points.mean(axis=0)
        spread = points.multiply(points).mean(axis=0) - mean**2 if sparse.issparse(y) else y.var(0)
        sd = np.sqrt(np.maximum(spread, 0))
        least = _LEAST_SCALE * np.median(sd) if sparse.issparse(y) else 0.0
        scale = 1 / np.where(sd > 0, np.maximum(sd, least), least or 1.0)
        points = cls(depth, mean, scale, np.empty(0), []).points(y)
        count = int(np.clip(len(sample) // _ROWS_PER_CENTRE, 1, _MOST_CENTRES))
        labels = _divided(rng, points, count)
        sizes = np.bincount(labels)
        kept = np.flatnonzero(sizes >= min(ENOUGH, sizes.max()))
        members = [points[labels == k] for k in kept]
        sketch = cls(depth, mean, scale, _centres(points, labels)[kept], members)
        return attrs.evolve(sketch, usual=sketch._usual_in(y))

    def points(self, y: Any) -> Any:
        if not sparse.issparse(y):
            return np.nan_to_num(y - self.stand_ins) * self.scale
        logs = _unscaled(y, self.depth)
        logs.data *= self.scale.astype(np.float32)[logs.indices]
        return logs

    def _squared_distances(self, points: Any) -> Array:
        squares = points.multiply(points) if sparse.issparse(points) else np.square(points)
        products = points @ self.centres.T.astype(points.dtype)
        return squares.sum(axis=1)[:, None] - 2 * products + np.square(self.centres).sum(axis=1)

    def _usual_in(self, y: Any) -> Array:
        distance, totals = self._squared_distances(self.points(y)).min(axis=1), _totals(y)
        count = np.clip(len(totals) // ENOUGH, 1, _DEPTH_BINS) if np.ptp(totals) else 1
        bins = np.array_split(np.argsort(totals), count)
        return np.array([[np.median(each[own]) for own in bins] for each in (totals, distance)])

    def strangeness(self, y: Any) -> Array:
        """(n,) the squared distance to the nearest centre, over that of rows of a like depth."""
        distance = self._squared_distances(self.points(y)).min(axis=1)
        return distance / (np.interp(_totals(y), *self.usual) + 1e-300)

    def rare_kinds(self, rng: Generator, y: Any) -> list[Array]:
        """Each kind's places among the strangest rows, ``y``; the farthest kind first."""
        points, kinds = self.points(y), list[Array]()
        labels = _divided(rng, points, int(np.clip(y.shape[0] // ENOUGH, 1, _CLUMPS)))
        nearest = self._squared_distances(_centres(points, labels)).argmin(axis=1)
        clumps = [np.flatnonzero(labels == k) for k in range(len(nearest))]
        apart = [
            _apart(points[own], self.members[k]) for own, k in zip(clumps, nearest, strict=True)
        ]
        is_far = np.array(apart) >= _APART
        # k-means may cut one kind into several clumps, and cuts a long tail into a chain of them.
        touching = np.eye(len(clumps), dtype=bool)
        for k, other in product(np.flatnonzero(is_far), range(len(clumps))):
            touching[k, other] |= _apart(points[clumps[k]], points[clumps[other]]) < _TOUCHING
        chains = connected_components(touching, directed=False)[1]
        for chain in dict.fromkeys(chains[np.argsort(apart)[::-1]]):
            own = np.concatenate([clumps[k] for k in np.flatnonzero(chains == chain)])
            if is_far[chains == chain].all() and len(own) >= _LEAST_CLUMP:
                kinds.append(own)
        return kinds


Reading: TypeAlias = Callable[[Sequence[Pick] | None], Read]

# The rows that are looked through for rare kinds, and the share of the sample that those may take.
_STRANGEST, _RARE_SHARE = 3000, 0.1


class _Survey:
    """What one pass over the input keeps: each row's labels, and the strangest rows."""

    def __init__(self, sketch: Sketch) -> None:
        self.sketch = sketch
        self.labels: dict[str | None, list[Array]] = {}
        self.complete: list[Array] = []
        self.rows, self.scores = np.empty(0, dtype=np.int64), np.empty(0)
        self.y: Any = None

    def add(self, first: int, data: Data) -> None:
        texts = {name: each for name, each in data.columns.items() if each.dtype.kind == "O"}
        self.labels.setdefault(None, []).append(group_names(data))
        for name, column in texts.items():
            self.labels.setdefault(name, []).append(column)
        self.complete.append(data.complete())
        if not len(places := np.flatnonzero(self.complete[-1])):
            return
        scores = self.sketch.strangeness(data.y[places])
        best = np.argsort(-scores, kind="stable")[:_STRANGEST]
        stack = sparse.vstack if sparse.issparse(data.y) else np.vstack
        y = data.y[places[best]] if self.y is None else stack([self.y, data.y[places[best]]])
        rows = np.append(self.rows, first + places[best])
        scores = np.append(self.scores, scores[best])
        kept = np.argsort(-scores, kind="stable")[:_STRANGEST]
        self.rows, self.scores, self.y = rows[kept], scores[kept], y[kept]


def _given_to_weights(recipe: Recipe) -> set[str | None]:
    """The columns that the weights are a function of. None stands for the group."""
    columns: set[str | None] = set(recipe.covariates)
    return columns if Traits.of(recipe.weights).pooled else columns | {None}


def _choose(
    rng: Generator, survey: _Survey, ranked: Array, count: int, given: set[str | None]
) -> tuple[Array, Array, int]:
    """The rows, the ``Reason`` for each, and how many are there for rare kinds."""
    ranked = ranked[np.concatenate(survey.complete)[ranked]]
    wanted, reason = np.zeros(len(ranked), dtype=bool), np.full(len(ranked), Reason.OTHER, np.int8)
    for name, labels in survey.labels.items():
        first = first_of_each(np.concatenate(labels)[ranked], count // len(survey.labels))
        wanted |= first
        if name in given:
            reason[first] = Reason.GIVEN
        elif name is None:
            reason[first] = Reason.GROUP
    if wanted.sum() > count:
        raise ChdpError(
            f"data.subsample is {count:,}, but {wanted.sum():,} rows are needed to keep every "
            "group and category. Raise it."
        )
    room, added = min(int(_RARE_SHARE * count), count - wanted.sum()), 0
    for places in survey.sketch.rare_kinds(rng, survey.y):
        first = np.flatnonzero(np.isin(ranked, survey.rows[places]))[:ENOUGH]
        new = first[~wanted[first] & (first >= count)]
        if (~wanted[first]).sum() <= room:
            room, added = room - (~wanted[first]).sum(), added + len(new)
            wanted[first] = True
            reason[first[:1]] = Reason.GIVEN  # With no row, its weight would be taken for zero.
    taken = np.zeros(len(ranked), dtype=bool)
    taken[np.argsort(~wanted, kind="stable")[:count]] = True
    reason[np.logical_and.accumulate(taken)] = Reason.UNIFORM
    order = np.argsort(ranked[taken])
    return ranked[taken][order], reason[taken][order], added


def read_subsample(read: Reading, opener: Opener | None, count: int, seed: int) -> Read:
    """``read(picks)`` gives the rows picked, or all of them."""
    parts = chunks.on_disk(opener) if opener else None
    whole = None
    if parts is None or sum(part.size for part in parts) <= count:
        whole = read(None)
        if len(whole[1]) <= count:
            return whole
        parts = chunks.in_memory(whole[1])

    def take(rows: Array) -> Read:
        if whole:
            recipe, data, place = whole
            return recipe, chunks.renumbered(data.take(rows)), lambda i, c: place(rows[i], c)
        picks = [part.pick(rows) for part in parts]
        try:
            return read([pick for pick in picks if len(pick.rows)])
        except ChdpError as error:
            # Its row is one of the sample. Whole chunks will show which of the file it is.
            for part in parts if chunks.ROW_NUMBER.search(str(error)) else ():
                with part.picked() as pick:
                    read([pick])
            raise

    rng, total = np.random.default_rng([seed, Stream.SUBSAMPLE]), sum(part.size for part in parts)
    ranked = rng.permutation(total)
    with diverted():  # The chosen rows will give the warnings.
        recipe, pilot, _ = take(np.sort(ranked[:count]))
        pilot = as_taken_by(recipe.likelihood, pilot)
        if not pilot.complete().any():
            return take(np.sort(ranked[:count]))
        survey = _Survey(Sketch.of(rng, pilot.take(pilot.complete())))
        for part in parts:
            survey.add(part.first, as_taken_by(recipe.likelihood, part.read(recipe, pilot)))
    rows, reasons, added = _choose(rng, survey, ranked, count, _given_to_weights(recipe))
    if incomplete := total - sum(each.sum() for each in survey.complete):
        warn(f"{incomplete:,} of the {total:,} input rows are incomplete, and are not sampled.")
    recipe, data, place = take(rows)
    sample = attrs.evolve(data, subsample=Subsample(rows, total, added), taken_for=reasons)
    return recipe, sample, place


@hookimpl
def chdp_rows(wanted: Wanted) -> Read:
    """All the rows that the readers give, or a subsample of them."""
    options, opener = wanted.options, None
    if not isinstance(wanted.source, Data):
        columns = [*wanted.columns, *samples.needed_columns(options)]
        needs = columns, wanted.as_counts, options.response or (), wanted.metadata
        opener = Opener(wanted.source, options, *needs)

    def read(picks: Sequence[Pick] | None) -> Read:
        if opener is None:
            return wanted.assemble(wanted.source)
        opened = opener.open(picks)
        if options.design:
            samples.require_samples(opened, options)
        recipe, data, place = wanted.assemble(opened)
        data = completed(with_batch_columns(data, opened, options.batch), opened, recipe)
        sheet = samples.sheet_of(opened.table, recipe, data)
        return knowing_the_scale(recipe), attrs.evolve(data, sheet=sheet), place

    if not options.subsample:
        return read(None)
    return read_subsample(read, opener, options.subsample, wanted.seed)
