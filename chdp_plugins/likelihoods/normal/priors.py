"""What the normal likelihoods' default priors take from the data, and their log-uniform ranges."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, ChdpError, Data, warn
from chdp_core.numerics import Domain, compiled, interval, rounding_step
from chdp_plugins.options import numbers, positive, sized

# A residual this small, beside its response's spread, is rounding error.
_EXACT = 1e-6
# A value that this share of the rows have is a point mass, and is spread over this many sds.
_POINT_MASS, _POINT_WIDTH = 0.05, 0.1
# An unusual seed: one that also simulated the data would correlate the jitter with a covariate.
JITTER_SEED = 0x5EED_0F_C4D9_2B71


@compiled(error_model="numpy")
def draw_rates(
    rng: Generator, shape: float, rates: Array, values: Array, low: float, high: float
) -> Array:
    """Each x between two bounds, where its density is x^(shape − 1) exp(−rate · x).

    A Gamma draw is kept if it falls inside, which does not depend on the present value. Otherwise x
    takes a Metropolis step, of a length from 1 down to 1 / shape, the width of the mass at a bound.
    """
    result = np.empty(len(rates))
    for k, rate in enumerate(rates):
        new = rng.standard_gamma(shape) / rate
        if not low < new < high:
            step = rng.standard_normal() * shape ** -rng.random()
            new = values[k] * math.exp(step)
            ratio = shape * step - rate * (new - values[k])
            if not (low < new < high and ratio > math.log(rng.random())):
                new = values[k]
        result[k] = new
    return result


@attrs.frozen
class LogUniform:
    """Density ∝ 1 / x between two positive bounds."""

    low: float
    high: float

    @classmethod
    def between(cls, option: str, bounds: Any) -> "LogUniform":
        """From the value of a recipe's key."""
        if np.shape(bounds) != (2,) or not 0 < bounds[0] < bounds[1]:
            raise ChdpError(f"likelihood.{option} must be [low, high], both above zero.")
        return cls(*bounds)

    @property
    def domain(self) -> Domain:
        return interval(self.low, self.high)

    def draw(self, rng: Generator, shape: tuple[int, ...]) -> Array:
        return self.low * (self.high / self.low) ** rng.random(shape)

    def log_density(self, value: Array) -> Array:
        inside = (value >= self.low) & (value <= self.high)
        return np.where(inside, -np.log(value * np.log(self.high / self.low)), -np.inf)

    def inside(self, value: Any) -> Array:
        """The nearest value that is clear of the bounds, for a start."""
        margin = min(1.01, (self.high / self.low) ** 0.25)
        return np.clip(value, self.low * margin, self.high / margin)

    def draw_rate(self, rng: Generator, shape: float, rate: Any, current: Array) -> Array:
        """Each x given a likelihood x^shape exp(−rate · x)."""
        rates, values = (np.array(each, dtype=float).ravel() for each in (rate, current))
        drawn = draw_rates(rng, float(shape), rates, values, float(self.low), float(self.high))
        return drawn.reshape(np.shape(current))

    def draw_variance(self, rng: Generator, shape: float, scale: Any, current: Array) -> Array:
        """Each x given a likelihood x^−shape exp(−scale / x). 1 / x is log-uniform too."""
        inverse = LogUniform(1 / self.high, 1 / self.low)
        return np.clip(1 / inverse.draw_rate(rng, shape, scale, 1 / current), self.low, self.high)


# What the default priors take from the data.


def least_squares(design: Array, y: Array) -> Array:
    """(P, G) coefficients, for a design whose first column is the intercept."""
    x = design[:, 1:]
    sd = x.std(axis=0)
    sd[sd == 0] = 1.0
    slopes = np.linalg.lstsq((x - x.mean(axis=0)) / sd, y - y.mean(axis=0))[0] / sd[:, None]
    return np.vstack([y.mean(axis=0) - x.mean(axis=0) @ slopes, slopes])


def known_values(y: Array) -> list[Array]:
    """Each response's values, without the missing ones."""
    return [column[~np.isnan(column)] for column in y.T]


def require_variation(columns: Iterable[Array], names: Sequence[str]) -> None:
    for name, column in zip(names, columns, strict=True):
        if np.ptp(column) == 0:
            raise ChdpError(
                f"The response {name!r} is {column[0]:g} in every modelled row, so it cannot tell "
                "clusters apart. Leave it out."
            )


def within_variances(values: Array, z: Array) -> Array:
    """(G,) the variance within the clusters of ``z``, drawn a little toward that of all rows."""
    sizes = np.bincount(z)
    centres = (z == np.arange(len(sizes))[:, None]) @ values / np.maximum(sizes, 1)[:, None]
    squares = np.square(values - centres[z]).sum(axis=0) + values.var(axis=0)
    return squares / (len(z) - np.count_nonzero(sizes) + 1)


def residual_covariance(design: Array, y: Array, names: Sequence[str]) -> Array:
    """The covariance about the least-squares fit. Refuses responses that make it singular."""
    require_variation(y.T, names)
    (rows, predictors), sd = design.shape, y.std(axis=0)
    if rows - predictors < len(names):
        warn(
            f"{rows} rows are too few to estimate the covariance of {len(names)} responses, so "
            "the prior takes them as uncorrelated and will shape the result. Consider fewer "
            "responses, such as leading principal components."
        )
        return np.diag(sd**2)
    residual = y - design @ least_squares(design, y)
    triangle = np.linalg.qr(residual / sd, mode="r") / np.sqrt(rows)
    exact = np.abs(triangle.diagonal()) < _EXACT
    if exact.any():
        index = exact.argmax()
        share = np.linalg.lstsq(triangle[:index, :index], triangle[:index, index])[0]
        sources = ", ".join(repr(names[k]) for k in np.flatnonzero(np.abs(share) > 1e-3).tolist())
        raise ChdpError(
            f"The response {names[index]!r} is a duplicate or exact linear function of "
            f"{sources or 'the predictors'}, so the responses have no joint density. Leave it out."
        )
    return residual.T @ residual / (rows - predictors)


def tie_width(column: Array) -> float:
    """``rounding_step``, but never 0 for a response with a point mass.

    A cluster on that one value would otherwise drive a learned variance to zero. A yes or no is
    spread until its two values meet, or it would halve every cluster whatever else the rows show.
    """
    values, counts = np.unique(column, return_counts=True)
    if len(values) == 2 and len(column) > 2:
        return float(values[1] - values[0])
    heavy = counts.max() >= max(_POINT_MASS * len(column), 3)
    return rounding_step(column) or float(heavy * _POINT_WIDTH * column.std())


def unrounded(data: Data, resolution: Any, seed: int | None) -> Data:
    """The rows with each rounded response spread over its interval."""
    steps = sized("resolution", resolution or 0.0, (len(data.responses),))
    if not steps.any():
        return data
    rng = np.random.default_rng(JITTER_SEED if seed is None else seed)
    spread = rng.uniform(-0.5, 0.5, data.y.shape)
    return attrs.evolve(data, y=data.y + steps * spread)


@attrs.frozen(kw_only=True, slots=False)  # So that it can stand beside another base.
class Located:
    """Its keys have a value for each numeric response. Rounded ones are spread over their steps."""

    centre: Any = attrs.field(default=None, converter=numbers)
    variance: Any = attrs.field(default=None, converter=numbers, validator=positive)
    resolution: Any = attrs.field(default=None, converter=numbers)

    def resolve(self, data: Data, priors: str) -> Self:
        columns = known_values(data.y[:, data.numeric])
        if self.variance is None:
            require_variation(columns, [data.responses[g] for g in data.numeric])
        found: dict[str, Any] = {
            "centre": np.mean,
            "variance": np.var,
            "resolution": tie_width,
        }
        wanted = [key for key in found if getattr(self, key) is None]
        return attrs.evolve(self, **{key: list(map(found[key], columns)) for key in wanted})

    def units(self, data: Data) -> tuple[Array, Array]:
        shape = data.numeric.shape
        return sized("centre", self.centre, shape), sized("variance", self.variance, shape)

    def prepare(self, data: Data, fitting: bool) -> Data:
        steps = np.zeros(len(data.responses))
        steps[data.numeric] = sized("resolution", self.resolution or 0.0, data.numeric.shape)
        return unrounded(data, tuple(steps), None) if fitting else data
