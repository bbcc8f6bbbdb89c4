"""Simulating for a likelihood that states no mean, or that reads a total off the responses."""

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core.data import Array, Data
from chdp_core.model import Model, Part
from chdp_core.moves import over
from chdp_core.numerics import filled
from chdp_core.protocols import Params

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
