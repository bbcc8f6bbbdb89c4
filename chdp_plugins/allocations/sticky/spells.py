"""A sticky model, given which rows stayed, is an ordinary one whose rows are spells.

A spell begins at a row that did not stay, and its state is an ordinary draw from that row's
weights. If m rows stay in it, and the next row follows without a gap, its likelihood is

    Π f(y_t | θ_j) · κ_j^m · (1 − κ_j).

So every update of the weights and kernels, and every split, merge or search that needs no more
than a likelihood's protocol, serves unchanged on the model of the spells. Updates of the
likelihood's variables given z serve on the rows themselves.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import betaln, xlog1py, xlogy

import chdp_core as chdp
from chdp_core import Array, Data, Model, Params, State, Stats, Step
from chdp_core.moves import on_complete_rows, over
from chdp_core.moves.plates import on_rows
from chdp_core.numerics import Beta, features
from chdp_core.traits import FitsComponents, Generic, Traits

_TEMPLATE_ROWS = 6


class Spells:
    """The spells that a state's ``stayed`` makes.

    Attributes:
        first, stays, leaves: (S,) each one's first row, its later rows, and 1 if one follows it.
    """

    def __init__(self, state: State) -> None:
        assert state.model.sticky
        self._order, linked = state.model.data.cached(state.model.sticky.plugin.links)
        self._starts = np.flatnonzero(state["stayed"][self._order] == 0)
        self.first = self._order[self._starts]
        self.stays = np.diff(self._starts, append=len(linked)) - 1
        self.leaves = np.append(linked[self._starts[1:]], False) * 1

    def rows(self, which: Array) -> Array:
        """Those of these spells, spell by spell."""
        lengths = self.stays[which] + 1
        offsets = self._starts[which] - (lengths.cumsum() - lengths)
        return self._order[offsets.repeat(lengths) + np.arange(lengths.sum())]

    def summed(self, which: Array, values: Array) -> Array:
        """From values for ``rows(which)``."""
        lengths = self.stays[which] + 1
        return np.add.reduceat(values, lengths.cumsum() - lengths) if len(which) else values

    def log_lasting(self, which: Array, stay: Array) -> Array:
        """(·, J) the factors in κ."""
        return xlogy(self.stays[which, None], stay) + xlog1py(self.leaves[which, None], -stay)

    def by_row(self, values: Array) -> Array:
        result = np.empty(len(self._order), values.dtype)
        result[self._order] = values.repeat(self.stays + 1)
        return result


@attrs.frozen(eq=False)
class _Likelihood:
    """Of spells. ``state`` is that of the rows; ``data.extras["spell"]`` numbers the spells."""

    name: ClassVar[str] = "spells"
    state: State
    spells: Spells

    @property
    def _learns_stay(self) -> bool:
        """One fixed κ is the same factor under every component, and is left out."""
        model = self.state.model
        return "stay" not in model.fixed or np.ndim(model.fixed["stay"]) > 0

    def variables(self, data: Data) -> list[chdp.Variable]:
        model = self.state.model
        own = [each for each in model.likelihood.variables.values() if "obs" not in each.dims]
        lasting = model.sticky.variables.values() if model.sticky and self._learns_stay else ()
        return [*own, *lasting]

    def _with_rows(self, params: Params) -> dict[str, Array]:
        present = self.state.params(self.state.model.likelihood)
        return {name: params.get(name, value) for name, value in present.items()}

    def log_density(self, data: Data, params: Params) -> Array:
        state, which, part = self.state, data.extras["spell"], self.state.model.likelihood
        full, rows = self._with_rows(params), self.spells.rows(which)
        direct = {name: full[name] for name in part.direct}
        if all(value is state[name] for name, value in direct.items()):
            table = state["log_likelihood"][rows]
        elif len(rows) == len(state.data):
            table = part.plugin.log_density(state.data, direct)[rows]
        else:
            table = part.plugin.log_density(state.data.take(rows), part.of_rows(direct, rows))
        lasting = self.spells.log_lasting(which, params["stay"]) if self._learns_stay else 0.0
        return self.spells.summed(which, table) + lasting

    def features(self, data: Data) -> Array:
        which, points = data.extras["spell"], features(self.state.model, self.state.data)
        sums = self.spells.summed(which, points[self.spells.rows(which)])
        return sums / (1 + self.spells.stays[which, None])


@attrs.frozen(eq=False)
class _FittingLikelihood(_Likelihood):
    def component_posterior(self, data: Data, params: Params, rows: Array) -> "_Posterior":
        state, spells, which = self.state, self.spells, data.extras["spell"][rows]
        plugin = state.model.likelihood.traits.require(FitsComponents)
        own = np.sort(spells.rows(which))
        of_rows = plugin.component_posterior(state.data, self._with_rows(params), own)
        if not (state.model.sticky and self._learns_stay):
            return _Posterior(of_rows, spells, data.extras["spell"], None, 0.0)
        a, b = state.model.sticky.plugin.stay_prior
        stay = Beta(a + spells.stays[which].sum(), b + spells.leaves[which].sum())
        log_beta = betaln(stay.a, stay.b) - betaln(a, b)
        return _Posterior(of_rows, spells, data.extras["spell"], stay, log_beta)


@attrs.frozen(eq=False)
class _Posterior:
    """The likelihood's own, times the exact one of κ."""

    of_rows: chdp.ComponentPosterior
    spells: Spells
    numbers: Array
    stay: Beta | None
    log_beta: float

    @property
    def log_evidence(self) -> float:
        return self.of_rows.log_evidence + self.log_beta

    def draw(self, rng: Generator) -> Params:
        theta = self.of_rows.draw(rng)
        return {**theta, "stay": self.stay.draw(rng, ())} if self.stay else theta

    def log_weight(self, theta: Params) -> float:
        own = {name: value for name, value in theta.items() if name != "stay"}
        return self.of_rows.log_weight(own) + self.log_beta

    def log_fit(self, rows: Array) -> Array:
        spells, which = self.spells, self.numbers[rows]
        fit = spells.summed(which, self.of_rows.log_fit(spells.rows(which)))
        if self.stay is None:
            return fit
        return fit + spells.log_lasting(which, self.stay.a / (self.stay.a + self.stay.b))[:, 0]


class _View:
    """The model of a state's spells, with a state of its own."""

    def __init__(self, outer: State) -> None:
        model, self.spells = outer.model, Spells(outer)
        first = self.spells.first
        # A spell has no responses of its own. A step that asked for them would be wrong.
        data = attrs.evolve(model.data, y=np.empty((len(model.data), 0)), extras={}).take(first)
        data = attrs.evolve(data, extras={"spell": np.arange(len(first))})
        fits = model.likelihood.traits.has(FitsComponents)
        kind: Any = _FittingLikelihood if fits else _Likelihood
        likelihood = attrs.evolve(model.likelihood, plugin=kind(outer, self.spells), data=data)
        seen = data if model.weights.data is model.data else model.weights.data.take(first)
        weights, *kernels = parts = [part.on_some(seen) for part in model.weighting]
        keys = {key for part in (likelihood, *parts) for key in part.keys.values()}
        fixed = {key: value for key, value in model.fixed.items() if key in keys}
        if "z" in model.fixed:
            fixed["z"] = np.asarray(model.fixed["z"])[first]
        self.model = Model(likelihood, weights, tuple(kernels), fixed, stands_for=len(model.data))
        self.state = State(self.model, {}, outer.warmup)
        self._rows = outer.data
        self._given: dict[str, Array] = {}
        self._steps: dict[int, list[Step]] = {}

    def steps(self, update: chdp.Update) -> list[Step]:
        if id(update) not in self._steps:
            self._steps[id(update)] = list(update.steps(self.model))
        return self._steps[id(update)]

    def run(self, rng: Generator, outer: State, step: Step) -> Stats | None:
        inner = self.state
        inner.tuning, inner.sweep = outer.tuning, outer.sweep
        if outer.data is not self._rows:  # Missing cells were drawn, so what is cached is stale.
            inner.replace_responses(inner.data.y)
            self._rows = outer.data
        auxiliaries = [name for name in step.reads if name not in self.model.derived]
        for key in dict.fromkeys([*self.model.variables, *auxiliaries]):
            if self._given.get(key) is not (value := outer[key]):
                inner[key] = value[self.spells.first] if key == "z" else value
                self._given[key] = value
        before = {key: inner[key] for key in step.writes if key in self._given}
        stats = step.run(rng, inner)
        for key in (key for key in step.writes if inner[key] is not before.get(key)):
            outer[key] = self.spells.by_row(inner[key]) if key == "z" else inner[key]
            self._given[key] = outer[key]
        return stats


def _template(model: Model) -> _View:
    """A view that costs little, to learn which steps an update has."""
    rows = np.arange(min(len(model.data), _TEMPLATE_ROWS))
    with np.errstate(all="ignore"):
        state = State.from_prior(on_rows(model, rows), np.random.default_rng(0))
    state["stayed"] = np.zeros(len(rows))
    return _View(state)


def _sees_responses(model: Model, step: Step) -> bool:
    sources = {source for name in step.reads for source in model.sources(name)}
    return not sources.isdisjoint({"log_likelihood", *model.likelihood.keys})


def steps_on_spells(update: chdp.Update, model: Model) -> Iterator[Step]:
    """An update's steps on a sticky model: those that serve on its rows, then those on its spells.

    A move of z that is made for one likelihood is neither, and is left out.
    """
    plain, traits = model.independent(), Traits.of(update)
    steps = list(update.steps(plain))
    yield from (step for step in steps if plain.is_of_components(step))
    general = traits.any_likelihood or traits.has(Generic)
    others = [step for step in steps if not plain.is_of_components(step)]
    if not any(general or not _sees_responses(plain, step) for step in others):
        return
    by_row, template = over(model.likelihood, "obs"), _template(model).model
    for place, step in enumerate(update.steps(template)):
        sees = _sees_responses(template, step)
        is_of_rows = template.is_of_components(step) and "stay" not in step.writes
        if is_of_rows or (sees and not general):
            continue

        def run(rng: Generator, state: State, place: int = place) -> Stats | None:
            view = state.derive(_View, "stayed", *by_row)
            return view.run(rng, state, view.steps(update)[place])

        refits = any(key in model.likelihood.keys for key in step.writes)
        yield attrs.evolve(
            step,
            run=on_complete_rows(run) if refits else run,
            reads=[*step.reads, "stayed", *([*by_row, "stay"] if sees else [])],
        )
