"""Priors, and the domains that they are supported on."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import betaln, expit, gammaln, logit

from chdp_core.data import Array
from chdp_core.model import log_sum_exp


@attrs.frozen
class Domain:
    """A bijection between a support and real space.

    Attributes:
        log_jacobian: takes a value, not its free coordinates, and returns log |d value / d free|
            there, shaped like the prior's log density.
        event_axes: the number of trailing axes that the map mixes.
    """

    to_free: Callable[[Array], Array]
    from_free: Callable[[Array], Array]
    log_jacobian: Callable[[Array], Array]
    event_axes: int = 0


def interval(low: float, high: float) -> Domain:
    """The ``Domain`` of the values in an interval.

    Args:
        low: its lower end.
        high: its upper end.
    """
    width = high - low
    return Domain(
        lambda value: logit((value - low) / width),
        lambda free: low + width * expit(free),
        lambda value: np.log((value - low) * (high - value) / width),
    )


def _from_log_ratios(free: Array) -> Array:
    logits = np.concatenate([free, np.zeros((*free.shape[:-1], 1))], axis=-1)
    return logits - log_sum_exp(logits)[..., None]


REAL = Domain(np.asarray, np.asarray, np.zeros_like)
POSITIVE = Domain(np.log, np.exp, np.log)
# Log-probabilities along the last axis. Densities on it are those of the ratios log(p_l / p_L).
LOG_SIMPLEX = Domain(
    lambda value: value[..., :-1] - value[..., -1:],
    _from_log_ratios,
    lambda value: np.zeros(value.shape[:-1]),
    event_axes=1,
)


_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
Shape = tuple[int, ...]


@attrs.frozen
class Normal:
    mean: Any
    sd: Any
    domain: ClassVar[Domain] = REAL

    def draw(self, rng: Generator, shape: Shape) -> Array:
        return self.mean + self.sd * rng.standard_normal(shape)

    def log_density(self, value: Array) -> Array:
        return -0.5 * ((value - self.mean) / self.sd) ** 2 - (np.log(self.sd) + _LOG_ROOT_TWO_PI)


@attrs.frozen
class LogNormal:
    """A positive variable whose log is Normal(log_mean, log_sd²)."""

    log_mean: Any
    log_sd: Any
    domain: ClassVar[Domain] = POSITIVE

    def draw(self, rng: Generator, shape: Shape) -> Array:
        return np.exp(Normal(self.log_mean, self.log_sd).draw(rng, shape))

    def log_density(self, value: Array) -> Array:
        log_value = np.log(value)
        return Normal(self.log_mean, self.log_sd).log_density(log_value) - log_value


@attrs.frozen
class Gamma:
    """Density ∝ x^(shape − 1) exp(−rate · x). For shapes far below 1, use ``LogGamma``."""

    shape: Any
    rate: Any
    domain: ClassVar[Domain] = POSITIVE

    def draw(self, rng: Generator, shape: Shape) -> Array:
        return np.maximum(rng.standard_gamma(self.shape, shape) / self.rate, np.finfo(float).tiny)

    def log_density(self, value: Array) -> Array:
        constant = self.shape * np.log(self.rate) - gammaln(self.shape)
        return constant + (self.shape - 1) * np.log(value) - self.rate * value


@attrs.frozen
class InverseGamma:
    """Density ∝ x^(−shape − 1) exp(−scale / x)."""

    shape: Any
    scale: Any
    domain: ClassVar[Domain] = POSITIVE

    def draw(self, rng: Generator, shape: Shape) -> Array:
        return self.scale / rng.standard_gamma(self.shape, shape)

    def log_density(self, value: Array) -> Array:
        constant = self.shape * np.log(self.scale) - gammaln(self.shape)
        return constant - (self.shape + 1) * np.log(value) - self.scale / value


@attrs.frozen
class Beta:
    a: Any
    b: Any
    domain: ClassVar[Domain] = interval(0.0, 1.0)

    def draw(self, rng: Generator, shape: Shape) -> Array:
        return np.clip(rng.beta(self.a, self.b, shape), np.finfo(float).tiny, 1 - 2.0**-53)

    def log_density(self, value: Array) -> Array:
        kernel = (self.a - 1) * np.log(value) + (self.b - 1) * np.log1p(-value)
        return kernel - betaln(self.a, self.b)


@attrs.frozen
class Uniform:
    low: float
    high: float

    @property
    def domain(self) -> Domain:
        return interval(self.low, self.high)

    def draw(self, rng: Generator, shape: Shape) -> Array:
        return rng.uniform(self.low, self.high, shape)

    def log_density(self, value: Array) -> Array:
        inside = (value >= self.low) & (value <= self.high)
        return np.where(inside, -math.log(self.high - self.low), -np.inf)


@attrs.frozen
class LogGamma:
    """The log of a Gamma(shape, 1) variable, which stays finite where the variable underflows."""

    shape: Any
    domain: ClassVar[Domain] = REAL

    def draw(self, rng: Generator, shape: Shape) -> Array:
        boosted = np.log(rng.standard_gamma(self.shape + 1.0, shape))
        with np.errstate(over="ignore", divide="ignore"):  # −inf is the limit as the shape nears 0.
            return boosted - rng.standard_exponential(shape) / self.shape

    def log_density(self, value: Array) -> Array:
        return self.shape * value - np.exp(value) - gammaln(self.shape)


@attrs.frozen
class LogDirichlet:
    """The log of a Dirichlet vector along the last axis."""

    concentration: Any
    domain: ClassVar[Domain] = LOG_SIMPLEX

    def draw(self, rng: Generator, shape: Shape) -> Array:
        logs = LogGamma(self.concentration).draw(rng, shape)
        logs -= logs.max(axis=-1, keepdims=True)
        return logs - log_sum_exp(logs)[..., None]

    def log_density(self, value: Array) -> Array:
        each = self.concentration + np.zeros(value.shape[-1])
        return (each * value - gammaln(each)).sum(axis=-1) + gammaln(each.sum(axis=-1))


@attrs.frozen
class Categorical:
    """A whole number from 0 to K − 1, held as a float. The last axis has the K probabilities."""

    log_probabilities: Array
    domain: ClassVar[Domain] = REAL

    def draw(self, rng: Generator, shape: Shape) -> Array:
        noise = rng.gumbel(size=(*shape, self.log_probabilities.shape[-1]))
        return np.argmax(self.log_probabilities + noise, axis=-1).astype(float)

    def log_density(self, value: Array) -> Array:
        chosen = np.equal.outer(value, np.arange(self.log_probabilities.shape[-1]))
        return np.where(chosen, self.log_probabilities, -np.inf).max(axis=-1)
