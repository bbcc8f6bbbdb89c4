"""The mixture at given rows, draw by draw, for groups seen or unseen.

A rounded response is scored by the mean density over the interval that it stands for. A density
with a spike on every value of a grid is as high there as it likes, and predicts nothing better.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Data, Model, Params, Part
from chdp_core.data import dense
from chdp_core.draws import Draws, spread
from chdp_core.model import centred, log_sum_exp
from chdp_core.moves import over
from chdp_core.numerics import LogGamma, Normal, filled, rounding_step
from chdp_core.protocols import AllocationLaw
from chdp_core.traits import (
    HasGlobalLevel,
    HasMean,
    HasPredictiveDensity,
    HasPredictiveMean,
    Prepares,
)
from chdp_plugins.streams import Stream

# The most values in an (n, J, G) array of means.
_MEAN_VALUES = 4_000_000
ROW_SIMULATIONS = 100


def log_weights(model: Model, params: Mapping[str, Params]) -> Array:
    """(n, J) log p_jd(x) = log q_jd K(x | ψ_jd) − log Σ_k q_kd K(x | ψ_kd).

    ``params`` holds each part's variables under the name of its derived array.
    """
    group = model.weights.data.group
    log_q = model.weights.plugin.log_weights(params[model.weights.derived])
    logits = centred(log_q)[group]
    for part in model.kernels:
        logits += part.table(params[part.derived])
    if model.weights.by_row:
        logits += model.weights.row_table(params[model.weights.derived])
    return logits - log_sum_exp(logits)[:, None]


@attrs.frozen(eq=False, slots=False)
class Predictor:
    """A fitted model carried to prepared ``rows``, whose groups begin with the fitted ones.

    Attributes:
        own: if the rows are fitted ones, their places in ``fitted.data``. They then keep their
            "obs" variables, which new rows integrate out.
        repeats: the simulations of each row in each draw, if means need them row by row.
        central: a new group sits at the centre of its prior, and is not drawn from it.
    """

    fitted: Model
    rows: Data
    seed: int
    own: Array | slice | None = None
    repeats: int = ROW_SIMULATIONS
    central: bool = False

    @classmethod
    def for_new(cls, fitted: Model, rows: Data, seed: int) -> Self:
        """For those of the input ``rows`` that can be predicted."""
        rows = rows.take(rows.complete(responses=False))
        plugin = fitted.likelihood.traits.get(Prepares)
        if len(rows) and plugin:
            rows = plugin.prepare(rows, fitting=False)
        return cls(fitted, rows, seed)

    @classmethod
    def for_fitted(cls, fitted: Model, seed: int, places: Array | None = None) -> Self:
        if places is None:
            return cls(fitted, fitted.data, seed, slice(None))
        return cls(fitted, fitted.data.take(places), seed, places)

    @cached_property
    def model(self) -> Model:
        return self.fitted if self.rows is self.fitted.data else self.fitted.on(self.rows)

    @cached_property
    def observed(self) -> Array:
        """(n,) mask of the rows that have the responses for a density."""
        return self.rows.complete()

    @cached_property
    def observed_rows(self) -> Data:
        return self.rows if self.observed.all() else self.rows.take(self.observed)

    @cached_property
    def reads_responses(self) -> bool:
        return reads_responses(self.fitted)

    @cached_property
    def templates(self) -> Data:
        """The rows as ``simulate`` and ``mean`` get them."""
        if self.rows.has_gaps and self.reads_responses:
            return with_stand_ins(self.rows, self.fitted.data)
        return self.rows

    @cached_property
    def states_mean(self) -> bool:
        traits = self.fitted.likelihood.traits
        return traits.has(HasMean) or (self.own is None and traits.has(HasPredictiveMean))

    @cached_property
    def rows_differ(self) -> bool:
        return rows_differ(self.fitted.likelihood, self.templates, self.reads_responses)

    @cached_property
    def pieces(self) -> list[tuple[Array, Data]]:
        """The templates, in pieces small enough to hold their means or their simulations."""
        rows, depth = self.templates, self.fitted.components if self.states_mean else self.repeats
        size = max(1, _MEAN_VALUES // (depth * len(rows.responses)))
        places = np.split(np.arange(len(rows)), range(size, len(rows), size))
        return [(each, rows.take(each) if len(places) > 1 else rows) for each in places]

    @cached_property
    def row_variables(self) -> list[str]:
        return over(self.fitted.likelihood, "obs")

    def mixtures(self, draws: Draws, *, responses: bool = True) -> Iterator["Mixture"]:
        """One for each draw; none if there are no rows. Without ``responses``, weights only."""
        if not len(self.rows):
            return
        pairs = list(zip(self.fitted.owners, self.model.owners, strict=True))
        pairs = pairs if responses else pairs[: len(self.fitted.weighting)]
        per_row = {old.key(name) for old, _ in pairs for name in over(old, "obs")}
        keys = [key for old, _ in pairs for key in old.keys.values()]
        # New groups have a stream of their own, so every kind of prediction sees the same ones.
        for_groups = [
            np.random.default_rng([self.seed, Stream.NEW_GROUPS, k]) for k in range(len(pairs))
        ]
        rng = np.random.default_rng([self.seed, Stream.NEW_ROWS])
        for values in draws.each(k for k in keys if self.own is not None or k not in per_row):
            params = {}
            for (old, new), stream in zip(pairs, for_groups, strict=True):
                known = {
                    name: values[key][self.own] if key in per_row else values[key]
                    for name, key in old.keys.items()
                    if key in values
                }
                if old is self.fitted.likelihood and self.present is not None:
                    known = self._at_present(old, known)
                if len(new.data.groups) > len(old.data.groups):
                    known = self._add_groups(stream, old, new, known)
                if len(known) < len(old.keys) and old is not self.fitted.likelihood:
                    known = new.draw(rng, known)
                params[old.derived] = known
            yield Mixture(self, params, rng)

    @cached_property
    def present(self) -> Array | None:
        """The places of the rows' responses among the fitted ones, if the rows lack some."""
        fitted, own = self.fitted.data.responses, self.rows.responses
        return None if len(own) == len(fitted) else np.flatnonzero(np.isin(fitted, own))

    def _at_present(self, part: Part, known: Params) -> dict[str, Array]:
        """Genes are independent within a component, so leaving one out sums it out."""
        present: Any = self.present
        cut = {
            name: known[name].take(present, part.variables[name].dims.index("response"))
            for name in over(part, "response")
        }
        return {**known, **cut}

    def _add_groups(self, rng: Generator, old: Part, new: Part, known: Params) -> dict[str, Array]:
        """Draw the unseen groups' variables from their prior, given this draw's other ones."""
        params = dict(known)
        for name in over(old, "group"):
            held = self.fitted.fixed.get(old.key(name))
            if held is not None and np.ndim(held) == 0:
                params[name] = np.full(new.shape(name), held, dtype=float)
            else:
                del params[name]
        unneeded = {name: np.empty(0) for name in old.variables if name not in known}
        drawn = new.draw(rng, params | unneeded)
        for name in over(old, "group"):
            if self.central and name not in params:
                drawn[name] = _centre(new, name, drawn)
            params[name] = np.concatenate([known[name], drawn[name][len(known[name]) :]])
        return params


def _centre(part: Part, name: str, params: Params) -> Array:
    """The mean of a group's normal variable or Gamma weight; or else the plugin's global value."""
    prior, plugin = part.variables[name].given(params), part.traits.get(HasGlobalLevel)
    centre = plugin.global_params(params).get(name, params[name]) if plugin else params[name]
    if isinstance(prior, Normal | LogGamma):
        centre = prior.mean if isinstance(prior, Normal) else np.log(prior.shape)
    return np.broadcast_to(centre, part.shape(name))


class Mixture:
    """Σ_j p_jd(x) f(y | θ_j) at a predictor's n rows, for one draw.

    Under an allocation, a row's weights are those that its law predicts.
    """

    def __init__(self, at: Predictor, params: Mapping[str, Params], rng: Generator) -> None:
        self._at = at
        self._params = params
        self._rng = rng
        self._part = at.model.likelihood
        self.log_entry = log_weights(at.model, params)

    def law_with(self, log_odds: Array, log_likelihood: Array | None = None) -> AllocationLaw:
        """The allocation's law under these weights; by default, given the rows' responses."""
        part = self._at.model.allocation
        assert part
        table = self._log_known if log_likelihood is None else log_likelihood
        return part.plugin.law(self._at.rows, self._params[part.derived], log_odds, table)

    @cached_property
    def law(self) -> AllocationLaw | None:
        """None if the rows are independent, or if only the weights were asked for."""
        part = self._at.model.allocation
        return self.law_with(self.log_entry) if part and part.derived in self._params else None

    @cached_property
    def log_weights(self) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.law.predicted) if self.law else self.log_entry

    @cached_property
    def _log_known(self) -> Array:
        """(n, J) log f(y | θ_j); 0 for a row that lacks a response."""
        rows, observed = self._at.observed_rows, self._at.observed
        if observed.all():
            return self._log_densities(rows, observed)
        table = np.zeros(self.log_entry.shape)
        if len(rows):
            table[observed] = self._log_densities(rows, observed)
        return table

    @cached_property
    def _theta(self) -> Params:
        """The likelihood's variables, with new rows' "obs" variables drawn from their prior."""
        known = self._params[self._part.derived]
        if self._at.own is not None or not self._at.row_variables:
            return known
        held = {name: self._at.fitted.fixed.get(name) for name in self._at.row_variables}
        given = {
            name: np.full(self._part.shape(name), value, dtype=float)
            for name, value in held.items()
            if value is not None and np.ndim(value) == 0
        }
        return self._part.draw(self._rng, {**known, **given})

    def _theta_at(self, places: Array) -> Params:
        return {**self._theta, **{k: self._theta[k][places] for k in self._at.row_variables}}

    def _log_densities(self, rows: Data, places: Array) -> Array:
        if self._at.own is None and (plugin := self._part.traits.get(HasPredictiveDensity)):
            return plugin.log_predictive(rows, self._params[self._part.derived])
        return self._part.plugin.log_density(rows, self._theta_at(places))

    def _means(self, rows: Data, places: Array) -> Array:
        traits = self._part.traits
        if self._at.own is None and (integrating := traits.get(HasPredictiveMean)):
            return integrating.predictive_mean(rows, self._params[self._part.derived])
        return traits.require(HasMean).mean(rows, self._theta_at(places))

    def log_likelihood(self, y: Array | None = None) -> Array:
        """(n, J) log f(y | θ_j), for rows that have every response; at another ``y``, if given."""
        rows = self._at.rows if y is None else attrs.evolve(self._at.rows, y=y)
        return self._log_densities(rows, self._at.observed)

    def log_joint(self) -> Array:
        """(n, J) log p_jd(x) f(y | θ_j); for a row that lacks a response, log p_jd(x)."""
        return self.log_weights + self._log_known

    def log_density(self) -> Array:
        """(n,) with the allocation summed out; NaN for a row that lacks a response."""
        density = self.law.log_density if self.law else log_sum_exp(self.log_joint())
        return np.where(self._at.observed, density, np.nan)

    def mean(self) -> Array:
        """(n, G) E[y | x, group]."""
        weights, means = np.exp(self.log_weights), []
        if not self._at.states_mean:
            return self._simulated_mean(weights)
        for places, rows in self._at.pieces:
            each = self._means(rows, places)
            if each.ndim == 2:
                return weights @ each
            means.append((weights[places, None, :] @ each)[:, 0])
        return np.concatenate(means)

    def _simulated_mean(self, weights: Array) -> Array:
        at, rng, part = self._at, self._rng, self._part
        if not at.rows_differ:
            return mean_of_alike(rng, part, at.templates, self._theta, weights)
        means = [
            mean_of_each(rng, part, rows, self._theta_at(own), weights[own], at.repeats)
            for own, rows in at.pieces
        ]
        return np.concatenate(means)

    def _allocation(self, rng: Generator) -> Array:
        if self.law:
            return self.law_with(self.log_entry, np.zeros(self.log_entry.shape)).draw(rng)
        return np.argmax(self.log_weights + rng.gumbel(size=self.log_weights.shape), axis=1)

    def simulate(self, rng: Generator, z: Array | None = None) -> Array:
        """(n, G) new responses, by default with new allocations."""
        z = self._allocation(rng) if z is None else z
        return dense(self._part.plugin.simulate(rng, self._at.templates, z, self._theta))


# Where the rows are alike, each component gets as many simulations as give so many values,
_VALUES, _FEWEST, _MOST = 20_000, 50, 500
# unless its weight is below this in every row.
_NEGLIGIBLE = 1e-3
_PROBED_ROWS = 5


def reads_responses(model: Model) -> bool:
    """Whether ``simulate`` conditions on the present responses, as a multinomial on their sum."""
    part, places = model.likelihood, np.arange(min(len(model.data), _PROBED_ROWS))
    if part.traits.sparse:
        return False
    rows, z = filled(model.data.take(places)), np.zeros_like(places)

    def simulated(y: Array) -> Array | None:
        rng = np.random.default_rng(0)
        try:
            with np.errstate(all="ignore"):
                params = part.of_rows(part.draw(rng), places)
                return part.plugin.simulate(rng, attrs.evolve(rows, y=y), z, params)
        except (ValueError, ArithmeticError):
            return None

    given, blind = simulated(rows.y), simulated(np.full(rows.y.shape, np.nan))
    return given is not None and (blind is None or not np.array_equal(given, blind, equal_nan=True))


def with_stand_ins(rows: Data, fitted: Data) -> Data:
    """Rows that lack a response take those of the fitted row with the median sum."""
    y = filled(fitted).y
    typical = y[np.argsort(y.sum(axis=1))[len(y) // 2]]
    return attrs.evolve(rows, y=np.where(np.isnan(rows.y).any(axis=1)[:, None], typical, rows.y))


def rows_differ(part: Part, rows: Data, by_responses: bool) -> bool:
    """Whether anything that the likelihood sees sets the rows apart."""
    seen = [*rows.extras.values(), *(rows.columns[name] for name in part.traits.columns)]
    seen += [rows.y] * by_responses + [rows.group] * bool(over(part, "group"))
    return bool(over(part, "obs")) or any((each != each[:1]).any() for each in seen)


def _average(rng: Generator, part: Part, rows: Data, params: Params, row: Array, z: Array) -> Array:
    """(m, G) the mean over the last axis of (m, repeats) rows, simulated from their components."""
    places = np.broadcast_to(row, z.shape).ravel()
    y = part.plugin.simulate(rng, rows.take(places), z.ravel(), part.of_rows(params, places))
    return (y if isinstance(y, np.ndarray) else y.toarray()).reshape(*z.shape, -1).mean(axis=1)


def mean_of_alike(rng: Generator, part: Part, rows: Data, params: Params, weights: Array) -> Array:
    """(n, G) from (n, J) weights."""
    used = np.flatnonzero(weights.max(axis=0) >= min(_NEGLIGIBLE, 1 / len(weights.T)))
    repeats = np.clip(_VALUES // len(rows.responses), _FEWEST, _MOST)
    means = _average(rng, part, rows, params, np.zeros(1, int), used[:, None].repeat(repeats, 1))
    return weights[:, used] @ means / weights[:, used].sum(axis=1, keepdims=True)


def mean_of_each(
    rng: Generator, part: Part, rows: Data, params: Params, weights: Array, repeats: int
) -> Array:
    """The same from ``repeats`` simulations of each row, dealt out in proportion to its weights."""
    steps = (np.arange(repeats) + rng.random((len(rows), 1))) / repeats
    z = (steps[..., None] > weights.cumsum(axis=1)[:, None, :-1]).sum(axis=2)
    return _average(rng, part, rows, params, np.arange(len(rows))[:, None], z)


# A point mass off any grid stands for an interval of this many deviations.
_POINT_WIDTH = 0.1
_SIMULATED_ROWS = 200


def continuous(draws: Draws, y: Array) -> Array:
    """(G,) whether the likelihood has a density in each response, judged by what it simulates."""
    model = draws.model
    at = Predictor.for_fitted(model, 0, spread(len(model.data), _SIMULATED_ROWS))
    simulated = next(at.mixtures(draws.thinned(1))).simulate(np.random.default_rng(0))
    exact = [np.isin(new, old) | (new % 1 == 0) for new, old in zip(simulated.T, y.T, strict=True)]
    return np.mean(exact, axis=1) < 0.02


def interval_widths(y: Array) -> Array:
    """(n, G) of the interval that each response stands for; 0 where it is exact."""
    widths = np.zeros(y.shape)
    for cells, own in zip(y.T, widths.T, strict=True):
        column = cells[~np.isnan(cells)]
        values = np.unique(column)
        if len(values) == 2 and len(column) > 2:
            own[:] = values[1] - values[0]
        elif step := rounding_step(column):
            own[:] = step
        elif len(column):
            own[np.isin(cells, point_masses(column)[0])] = _POINT_WIDTH * column.std()
    return widths


def points_within(y: Array, widths: Array) -> Iterator[Array]:
    """Ever more versions of (n, G) ``y`` that cover its intervals evenly, by Roberts' sequence."""
    size, ratio = y.shape[1], 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (size + 1))
    place = np.random.default_rng(0x1D7E2A11).random(y.shape)
    step = ratio ** -np.arange(1, size + 1)
    while True:
        place = (place + step) % 1
        yield y + (place - 0.5) * widths


# A point mass has at least this share of the rows, and at least so many.
_SHARE, _INNER_SHARE, _ROWS = 0.03, 0.12, 5
# It has this many times the rows of the values beside it, or lies this many steps from them.
_PEAK, _APART = 3.0, 1.5
# On a grid of so few values, the middle one may well tower over the others.
_COARSE = 7


def point_masses(column: Array) -> tuple[Array, Array]:
    """The values that more rows have than rounding to an even grid explains, and their counts."""
    values, counts = np.unique(column, return_counts=True)
    if len(values) < 3:
        return values[:0], counts[:0]
    beside = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
    gaps, step = np.diff(values), rounding_step(column)
    nearest = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    peaked = counts > _PEAK * beside + 2 * np.sqrt(counts)
    heavy = counts >= max(_SHARE * len(column), _ROWS)
    # An inner value needs a larger share, since people favour round numbers.
    heavy[1:-1] &= counts[1:-1] >= _INNER_SHARE * len(column)
    peaked[1:-1] &= len(values) > _COARSE
    found = heavy & (peaked | ((step > 0) & (nearest > _APART * step)))
    return values[found], counts[found]
