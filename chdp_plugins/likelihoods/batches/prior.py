"""A shift for each batch and response, which all components share, and its shrinkage prior.

    δ_bg ~ Normal(0, u_g² v_g),    v_g ~ InverseGamma(ν / 2, ν s / 2),    √s ~ HalfNormal(scale).

So δ is Student's t: most responses shift by little, and a few may shift by much. Batch b is shifted
by δ_b − mean(δ), so that a component's own variables describe the average batch. A batch that the
fit has not seen is taken to be that one. With several batch columns, each has a δ of its own, and a
row's shift is their sum.

A likelihood takes ``data.batch`` by inheriting ``Batched`` and bringing its own update of δ.

**A first estimate** of the batches' shifts is made before there are any clusters.
The difference of two batches' means is no such estimate: it also holds the difference in their
make-up, which is what the weights are there to show. So each batch is reduced to a few centres that
count alike whatever their sizes, and is moved to where its centres best cover the other batches'.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import attrs
import numpy as np
from numpy.random import Generator
from scipy.spatial.distance import cdist

from chdp_core import Array, ChdpError, Data, Model, Params, State, Step, Update, Variable, warn
from chdp_core.moves import parts_in
from chdp_core.numerics import Gamma, InverseGamma, Normal, filled, kmeans
from chdp_plugins.likelihoods.coordinates import leading_coordinates
from chdp_plugins.options import as_levels, distinct, numbers, places_in, positive, sized

BATCH_VARIABLES = EFFECT, VARIANCE, SPREAD = "batch_effect", "batch_variance", "batch_spread"


class Batch(NamedTuple):
    """One row of δ: 1 / the batches of its column, and (B,) which of the ``levels`` are in it."""

    share: float
    members: Array


@attrs.frozen(kw_only=True, slots=False)
class BatchEffects:
    """The table ``[likelihood.batch_effects]``.

    Attributes:
        dof: ν.
        scale: of the typical shift, in units.
        unit: u. Default: each response's pooled deviation; for counts, one natural log.
        column, levels: filled in from ``data.batch`` and the rows.
        parts: if that is several columns, each one's value in each of the ``levels``.
    """

    dof: float = attrs.field(default=3.0, validator=positive)
    scale: float = attrs.field(default=1.0, validator=positive)
    unit: Any = attrs.field(default=None, converter=numbers, validator=positive)
    column: str | None = None
    levels: Any = attrs.field(default=None, converter=as_levels, eq=False)
    parts: Any = attrs.field(default=None, eq=False)

    def resolve(self, data: Data) -> Self:
        if self.column is None or self.column not in data.columns:
            raise ChdpError(f"To use the column {self.column!r} as the batch, set data.batch.")
        levels = distinct(data.columns[self.column])
        with suppress(ValueError):
            levels = sorted(levels, key=float)
        if len(levels) == 1:
            warn(f"Every row is in the batch {levels[0]!r}, so --batch changes nothing.")
        unit = self.unit or (np.nanstd(data.y, axis=0) if isinstance(data.y, np.ndarray) else 1.0)
        sized("batch_effects.unit", unit, (len(data.responses),))
        joined = ",".join(map(str.strip, self.column.split(",")))
        names = [n for n in data.columns if f",{n.replace(', ', ',')}," in f",{joined},"]
        first = np.unique(places_in(data.columns[self.column], as_levels(levels) or ()), True)[1]
        parts = {name: data.columns[name][first].tolist() for name in names if name != self.column}
        parts = parts if len(parts) > 1 else {}
        return attrs.evolve(
            self, levels=levels, parts=parts or None, unit=np.where(unit, unit, 1.0)
        )

    @cached_property
    def names(self) -> list[list[str]]:
        """By column, those of the rows of δ."""
        if not self.parts:
            return [list(self.levels)]
        return [[f"{k}={each}" for each in dict.fromkeys(own)] for k, own in self.parts.items()]

    @cached_property
    def members(self) -> Array:
        """(rows of δ, B) which of the ``levels`` each applies to."""
        columns = (self.parts or {"": self.levels}).values()
        return np.vstack([np.equal.outer([*dict.fromkeys(own)], own) for own in columns])

    def each(self) -> Iterator[Batch]:
        shares = [1 / len(own) for own in self.names for _ in own]
        return map(Batch, shares, self.members)

    def by_column(self, effect: Array, axis: int = 0) -> list[Array]:
        return np.split(effect, np.cumsum([*map(len, self.names)])[:-1], axis)

    def centred(self, effect: Array) -> list[Array]:
        """By column, δ − mean(δ)."""
        return [own - own.mean(axis=0) for own in self.by_column(effect)]

    def shifts(self, params: Params) -> Array:
        """(B + 1, G) for each of the ``levels``, and last the zeros of a batch never seen."""
        centred = np.vstack(self.centred(params[EFFECT]))
        summed = self.members.T @ centred if self.parts else centred
        return np.vstack([summed, np.zeros(summed.shape[1])])

    def codes(self, data: Data) -> Array:
        """(n,) each row's place in ``levels``; B for a batch that is not among them."""
        return places_in(data.columns[self.column or ""], self.levels)

    def variance(self, params: Params) -> Array:
        """(G,) of δ_bg."""
        return np.square(self.unit) * params[VARIANCE]

    def variables(self) -> list[Variable]:
        def variance(params: Params) -> InverseGamma:
            return InverseGamma(self.dof / 2, self.dof * params[SPREAD] / 2)

        def effect(params: Params) -> Normal:
            return Normal(0.0, np.sqrt(self.variance(params)))

        names = [name for own in self.names for name in own]
        return [
            Variable(SPREAD, (), Gamma(0.5, 0.5 / self.scale**2), hyper=True),
            Variable(VARIANCE, ("response",), variance, hyper=True, dtype="float32"),
            Variable(EFFECT, ("batch", "response"), effect, coords={"batch": names}),
        ]

    def start(self, effect: Array) -> dict[str, Array]:
        """The variables, at an estimate of the (B, G) shifts of the ``levels``."""
        if self.parts:
            known = effect[: len(self.levels)]  # New rows may have other batches, or fewer.
            effect = np.linalg.lstsq(1.0 * self.members.T[: len(known)], known)[0]
        squares = np.square(effect / self.unit).mean(axis=0)
        spread = np.median(squares) + (self.scale / 100) ** 2
        return {EFFECT: effect, VARIANCE: squares + spread, SPREAD: np.array(spread)}


def batches_of(model: Model) -> BatchEffects | None:
    """The likelihood's table, if it is in force."""
    table = getattr(model.likelihood.plugin, "batch_effects", None)
    return table if isinstance(table, BatchEffects) and table.column else None


def shift_steps(
    model: Model, name: str, run: Callable[..., Any], *, family: str, location: Sequence[str]
) -> Iterator[Step]:
    """A family's step on δ, if the model is of that family and has batches.

    Each such step adds t to one batch's δ and t / B to the ``location`` of the occupied components,
    which leaves the other batches' means where they were. The conditional of t is the family's own.
    """
    if batches_of(model) and parts_in(model, family):
        reads = ["z", *model.likelihood.keys]
        yield Step(name, run, reads=reads, writes=[EFFECT, *location], in_passing=location)


@attrs.frozen
class BatchShrinkage:
    """Gibbs for how far the batches differ, in each response and overall.

    The mean of δ is in no row's likelihood. It is integrated out for v, and then drawn.
    """

    name: ClassVar[str] = "batch_shrinkage"

    def steps(self, model: Model) -> Iterator[Step]:
        if (prior := batches_of(model)) is None:
            return
        learned = [key for key in (VARIANCE, SPREAD) if key not in model.fixed]

        def run(rng: Generator, state: State) -> None:
            columns = prior.centred(state[EFFECT])
            count, size = (centred := np.vstack(columns)).shape
            if VARIANCE in learned:
                scale = prior.dof * state[SPREAD] + np.square(centred / prior.unit).sum(axis=0)
                shape = prior.dof + count - len(columns)
                state[VARIANCE] = InverseGamma(shape / 2, scale / 2).draw(rng, (size,))
            if SPREAD in learned:
                rate = prior.scale**-2 + prior.dof * np.sum(1 / state[VARIANCE])
                state[SPREAD] = Gamma((1 + prior.dof * size) / 2, rate / 2).draw(rng, ())
            variance = prior.variance({VARIANCE: state[VARIANCE]})
            drawn = [own + rng.normal(0.0, np.sqrt(variance / len(own))) for own in columns]
            state[EFFECT] = np.vstack(drawn)

        if model.likelihood.traits.family is not None:
            reads, writes = [EFFECT, VARIANCE, SPREAD], [EFFECT, *learned]
            yield Step(self.name, run, reads=reads, writes=writes, in_passing=[EFFECT])


@attrs.frozen(kw_only=True)
class Batched:
    """The base of a likelihood that takes ``data.batch``."""

    batch_effects: BatchEffects | None = None

    @property
    def batches_in_force(self) -> BatchEffects | None:
        """The table, if it is in force."""
        return self.batch_effects if self.batch_effects and self.batch_effects.column else None

    def with_batch(self, column: str | None) -> Self:
        table = attrs.evolve(
            self.batch_effects or BatchEffects(), column=column, levels=None, parts=None
        )
        return attrs.evolve(self, batch_effects=table)

    def knowing_batches(self, data: Data) -> Self:
        if self.batches_in_force is None:
            return self
        return attrs.evolve(self, batch_effects=self.batches_in_force.resolve(data))

    def _codes(self, data: Data) -> Any:
        """(n,) each row's batch; None without batches."""
        return self.batches_in_force and data.cached(self.batches_in_force.codes)

    def row_shifts(self, data: Data, params: Params) -> Array:
        """(n, G) each row's shift; without batches, (1, G) zeros."""
        if self.batches_in_force is None:
            return np.zeros((1, len(data.responses)))
        return self.batches_in_force.shifts(params)[self._codes(data)]

    def _first_shifts(self, data: Data) -> dict[str, Array]:
        """The variables at ``_offsets``, if there are batches."""
        return (
            self.batches_in_force.start(data.cached(self._offsets)) if self.batches_in_force else {}
        )

    def _offsets(self, data: Data) -> Array:
        """(B, G) a first estimate of δ, for responses that it is added to."""
        codes, y = self._codes(data), filled(data).y
        if data.has_gaps:  # A cell that is copied from another batch would bring that one's shift.
            y = y.copy()
            for rows in (codes == code for code in np.unique(codes)):
                known = ~np.isnan(data.y[rows]).all(axis=0)
                y[rows] = np.where(known, filled(data.take(rows)).y, y[rows])
        return response_offsets(y, codes)

    def _filled(self, data: Data) -> Data:
        """``filled``, with the batches aligned while cells are copied between them."""
        if self.batches_in_force and data.has_gaps:
            return data.cached(self._filled_aligned)
        return filled(data)

    def _filled_aligned(self, data: Data) -> Data:
        shift = data.cached(self._offsets)[self._codes(data)]
        rough = filled(attrs.evolve(data, y=data.y - shift)).y + shift
        return attrs.evolve(data, y=np.where(np.isnan(data.y), rough, data.y))

    def _memory(self, data: Data) -> dict[str, Any]:
        """For ``data.cached``: a place to keep what depends on the variables too."""
        return {}

    def _remembered(self, data: Data, compute: Callable[[], Any], *at: Any) -> Any:
        """``compute()``, or its last result on these rows if the values ``at`` are the same."""
        memory = data.cached(self._memory)
        before, result = memory.get("last", ((), None))
        if len(before) != len(at) or not all(map(np.array_equal, before, at)):
            result = compute()
            memory["last"] = [np.array(each) for each in at], result  # One write, for threads.
        return result

    def _batch_variables(self) -> list[Variable]:
        return self.batches_in_force.variables() if self.batches_in_force else []

    def _batch_updates(self, shift: Update) -> list[Update]:
        """``shift`` is the likelihood's own update of δ."""
        return [shift, BatchShrinkage()] if self.batches_in_force else []

    def features_given(self, data: Data, z: Array) -> Array:
        points = data.cached(self.features)
        return recentred(points, self._codes(data), z) if self.batches_in_force else points

    def features(self, data: Data) -> Array:
        raise NotImplementedError

    def example_data(self, data: Data) -> Data:
        if self.batches_in_force is None:
            return data
        labels = np.array(["a", "b", "c"], dtype=object)[np.arange(len(data)) % 5 % 3]
        first, *others = (self.batches_in_force.column or "").split(",")
        columns = {first: labels} | {name: np.roll(labels, 2) for name in others}
        combined = np.array([*map(":".join, zip(*columns.values(), strict=True))], object)
        columns[self.batches_in_force.column or ""] = combined
        return attrs.evolve(data, columns={**data.columns, **columns})


_MOST_CENTRES = 24
_ROWS_PER_CENTRE = 2
# The most centres that the batches placed so far are reduced to.
_MOST_TARGETS = 72
_REFINEMENTS = 8
# How many of the best first guesses are refined.
_TRIED = 6
# A shift must cover this many times as well as the smallest one tried, or that one is taken.
_MARGIN = 1.3
# Beyond so many responses, batches are aligned in the leading coordinates of the largest few.
_FEW_RESPONSES, _CONSULTED = 12, 3


def offsets(points: Array, batch: Array) -> Array:
    """(B, r) the shift of each batch's ``points`` from the average batch's."""
    rng, sizes = np.random.default_rng(0), np.bincount(batch)
    found, targets = np.zeros((len(sizes), points.shape[1])), np.empty((0, points.shape[1]))
    for each in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        centres = _centres(rng, points[batch == each])
        if len(targets):
            found[each] = _shift(centres, targets[:_MOST_TARGETS])
        targets = np.vstack([targets, centres - found[each]])
    return found - found[sizes > 0].mean(axis=0)


def response_offsets(y: Array, batch: Array) -> Array:
    """``offsets`` of a table. The noise of many responses would drown the few that tell."""
    if y.shape[1] <= _FEW_RESPONSES:
        unit = y.std(axis=0) + 1e-300
        return offsets(y / unit, batch) * unit
    sizes = np.bincount(batch)
    means = np.array([y[batch == each].mean(axis=0) for each in range(len(sizes))])
    centred = y - means[batch]
    standard = centred / (centred.std(axis=0) + 1e-300)
    largest = (standard[batch == each] for each in np.argsort(-sizes)[:_CONSULTED])
    points = standard @ np.hstack(
        [np.linalg.lstsq(own, leading_coordinates(own))[0] for own in largest]
    )
    z = kmeans(np.random.default_rng(0), points - offsets(points, batch)[batch], _MOST_CENTRES)
    found = means + _within(centred, batch, z)
    return found - found.mean(axis=0)


def recentred(points: Array, batch: Array, z: Array) -> Array:
    """The points less what still sets their batches apart within the clusters ``z``."""
    return points - _within(points, batch, z)[batch]


def _within(points: Array, batch: Array, z: Array) -> Array:
    batches, clusters = np.eye(batch.max() + 1)[batch], np.eye(z.max() + 1)[z]
    shares = clusters.T @ batches / np.maximum(clusters.sum(axis=0), 1)[:, None]
    within = batches - shares[z]
    # The ridge leaves a batch that shares no cluster where it is.
    return np.linalg.solve(within.T @ within + np.eye(len(shares.T)), within.T @ points)


def _centres(rng: Generator, points: Array) -> Array:
    labels = kmeans(rng, points, int(np.clip(len(points) // _ROWS_PER_CENTRE, 1, _MOST_CENTRES)))
    return np.array([points[labels == k].mean(axis=0) for k in np.unique(labels)])


def _spacing(centres: Array) -> float:
    """The usual distance from a centre to the next."""
    distance = cdist(centres, centres) + np.diag(np.full(len(centres), np.inf))
    return float(np.median(distance.min(axis=1)))


def _shift(centres: Array, targets: Array) -> Array:
    reach = 2 * min(_spacing(centres), _spacing(targets[:_MOST_CENTRES])) + 1e-12

    def cover(shift: Array) -> float:
        near = np.exp(-cdist(centres - shift, targets, "sqeuclidean") / reach**2)
        return near.max(axis=0).mean() + near.max(axis=1).mean()

    def refined(shift: Array) -> Array:
        """Move so that the centres which are each other's nearest meet."""
        for _ in range(_REFINEMENTS):
            distance = cdist(centres - shift, targets)
            nearest = distance.argmin(axis=1)
            mutual = distance.argmin(axis=0)[nearest] == np.arange(len(centres))
            shift = np.median(centres[mutual] - targets[nearest[mutual]], axis=0)
        return shift

    guesses = (centres[:, None] - targets[:_MOST_CENTRES]).reshape(-1, centres.shape[1])
    tried = sorted([centres.mean(axis=0) - targets.mean(axis=0), *guesses], key=cover)[-_TRIED:]
    least, best = refined(np.zeros(centres.shape[1])), max(map(refined, tried), key=cover)
    return best if cover(best) > _MARGIN * cover(least) else least
