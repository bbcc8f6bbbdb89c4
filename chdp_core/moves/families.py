"""The conjugate families, each for a list of variables whose priors have certain types.

A family takes sums of the rows' statistics, each shaped like one component's slice or with an axis
of components before that, and gives the posterior as a prior of the same type. The part of a row's
log density that depends on the variables is the sum of its statistics times the family's basis.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from chdp_core.data import Array
from chdp_core.errors import ChdpError
from chdp_core.numerics import Beta, Gamma, InverseGamma, LogDirichlet, Normal, log_sum_exp
from chdp_core.protocols import Params, Variable


class Family:
    """For one variable. ``given`` is what its author's ``statistics`` must list."""

    given: tuple[str, ...]

    def __init__(self, variables: Sequence[Variable], params: Params) -> None:
        self.names = [variable.name for variable in variables]
        self.prior: Any = variables[0].given(params)

    def linear(self, *given: Array) -> Sequence[Array]:
        """The statistics that add up over rows."""
        return given

    def posterior(self, sums: Sequence[Array], earlier: Sequence[Array]) -> Any:
        """Of the next variable, given the values of the ``earlier`` ones."""
        raise NotImplementedError

    def basis(self, *values: Array) -> Sequence[Array]:
        """What each statistic multiplies in the log density."""
        raise NotImplementedError

    def centre(self, sums: Sequence[Array]) -> list[Array]:
        """A central value of each variable under the posterior."""
        raise NotImplementedError


class _Trials(Family):
    given = ("successes", "failures")

    def posterior(self, sums: Sequence[Array], earlier: Sequence[Array] = ()) -> Beta:
        return Beta(self.prior.a + sums[0], self.prior.b + sums[1])

    def basis(self, *values: Array) -> Sequence[Array]:
        return np.log(values[0]), np.log1p(-values[0])

    def centre(self, sums: Sequence[Array]) -> list[Array]:
        found = self.posterior(sums)
        return [found.a / (found.a + found.b)]


class _Shares(Family):
    given = ("counts",)

    def posterior(self, sums: Sequence[Array], earlier: Sequence[Array] = ()) -> LogDirichlet:
        return LogDirichlet(self.prior.concentration + sums[0])

    def basis(self, *values: Array) -> Sequence[Array]:
        return values

    def centre(self, sums: Sequence[Array]) -> list[Array]:
        logs = np.log(self.posterior(sums).concentration)
        return [logs - log_sum_exp(logs)[..., None]]


class _Rate(Family):
    given = ("count", "exposure")

    def posterior(self, sums: Sequence[Array], earlier: Sequence[Array] = ()) -> Gamma:
        return Gamma(self.prior.shape + sums[0], self.prior.rate + sums[1])

    def basis(self, *values: Array) -> Sequence[Array]:
        return np.log(values[0]), -values[0]

    def centre(self, sums: Sequence[Array]) -> list[Array]:
        found = self.posterior(sums)
        return [found.shape / found.rate]


class _Mean(Family):
    """Values are measured from the prior mean, so that a large offset loses no digits."""

    given = ("value", "precision")

    def linear(self, *given: Array) -> Sequence[Array]:
        value, precision = given
        return np.where(precision > 0, precision * (value - self.prior.mean), 0.0), precision

    def posterior(self, sums: Sequence[Array], earlier: Sequence[Array] = ()) -> Normal:
        precision = np.power(self.prior.sd, -2.0) + sums[1]
        return Normal(self.prior.mean + sums[0] / precision, precision**-0.5)

    def basis(self, *values: Array) -> Sequence[Array]:
        offset = values[0] - self.prior.mean
        return offset, -np.square(offset) / 2

    def centre(self, sums: Sequence[Array]) -> list[Array]:
        return [self.posterior(sums).mean]


class _VarianceAndMean(Family):
    """A row has the variance σ² / weight, and the mean's prior a deviation in proportion to σ."""

    given = ("value", "weight")

    def __init__(self, variables: Sequence[Variable], params: Params) -> None:
        super().__init__(variables, params)
        self._mean = _Mean(variables[1:], {**params, self.names[0]: np.array(1.0)})
        unit = self._mean.prior
        wider: Any = variables[1].given({**params, self.names[0]: np.array(4.0)})
        if not (np.allclose(wider.sd, 2 * unit.sd) and np.allclose(wider.mean, unit.mean)):
            raise ChdpError(
                f"The prior of {self.names[1]!r} is not conjugate: it needs a fixed mean, and a "
                f"deviation in proportion to the root of {self.names[0]!r}. Change it, or leave "
                "out the base class Conjugate."
            )

    def linear(self, *given: Array) -> Sequence[Array]:
        first, weight = self._mean.linear(*given)
        counted = weight > 0
        return first, weight, np.square(first) / np.where(counted, weight, 1.0), counted

    def posterior(self, sums: Sequence[Array], earlier: Sequence[Array] = ()) -> Any:
        mean = self._mean.posterior(sums)
        if earlier:
            return Normal(mean.mean, mean.sd * np.sqrt(earlier[0]))
        squares = np.maximum(sums[2] - np.square(sums[0] * mean.sd), 0.0)
        return InverseGamma(self.prior.shape + sums[3] / 2, self.prior.scale + squares / 2)

    def basis(self, *values: Array) -> Sequence[Array]:
        variance, mean = values
        of_mean = [each / variance for each in self._mean.basis(mean)]
        return *of_mean, -0.5 / variance, -np.log(variance) / 2

    def centre(self, sums: Sequence[Array]) -> list[Array]:
        found = self.posterior(sums)
        return [found.scale / found.shape, *self._mean.centre(sums)]


FAMILIES: dict[tuple[type, ...], type[Family]] = {
    (Beta,): _Trials,
    (LogDirichlet,): _Shares,
    (Gamma,): _Rate,
    (Normal,): _Mean,
    (InverseGamma, Normal): _VarianceAndMean,
}
