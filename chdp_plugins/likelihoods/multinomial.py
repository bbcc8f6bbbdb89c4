"""The multinomial likelihood."""

from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from chdp_core import Array, ChdpError, Data, Derivation, Params, Quantity, Variable, hookimpl
from chdp_core.numerics import LogDirichlet, as_numbers
from chdp_plugins.conjugate import Conjugate
from chdp_plugins.options import numbers, positive, sized

__all__ = ["Multinomial"]


def _log_coefficient(data: Data) -> Array:
    return (gammaln(data.y.sum(axis=1) + 1) - gammaln(data.y + 1).sum(axis=1))[:, None]


@attrs.frozen(kw_only=True)
class Multinomial(Conjugate):
    """Counts given their total: y ~ Multinomial(N, p_j), with p_j ~ Dirichlet(concentration).

    Attributes:
        concentration: one number, or one for each response.
        total: a column that holds N, so that new rows can state theirs. Default: the row's sum.
    """

    name: ClassVar[str] = "multinomial"
    counts: ClassVar[bool] = True
    derivation: ClassVar[Derivation] = Derivation(
        "multinomial", updates=(), component_posterior=("log_density", "variables")
    )
    concentration: Any = attrs.field(default=0.5, converter=numbers, validator=positive)
    total: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.total,) if self.total else ()

    def _totals(self, data: Data) -> Array:
        if self.total:
            return as_numbers(data.columns[self.total], self.total)
        return data.y.sum(axis=1)

    def resolve(self, data: Data, priors: str) -> Self:
        if len(data.responses) < 2:
            raise ChdpError("A multinomial needs two responses or more: one is always its total.")
        differs = self._totals(data) != data.y.sum(axis=1)
        if differs.any():
            i = differs.argmax()
            raise ChdpError(
                f"In row {data.row[i] + 1}, {self.total!r} is {self._totals(data)[i]:g} but the "
                f"responses add up to {data.y[i].sum():g}. Add a response for the rest."
            )
        return self

    def variables(self, data: Data) -> list[Variable | Quantity]:
        prior = LogDirichlet(sized("concentration", self.concentration, (len(data.responses),)))
        dims = ("component", "response")
        share = Quantity("share", dims, lambda p: np.exp(p["log_share"]))
        return [Variable("log_share", dims, prior), share]

    def log_density(self, data: Data, params: Params) -> Array:
        return data.y @ params["log_share"].T + data.cached(_log_coefficient)

    def statistics(self, data: Data, params: Params) -> dict[str, Any]:
        return {"log_share": data.y}

    def simulate(self, rng: Generator, data: Data, z: Array, params: Params) -> Array:
        shares = np.exp(params["log_share"])
        shares /= shares.sum(axis=1, keepdims=True)
        return rng.multinomial(self._totals(data).astype(np.int64), shares[z]).astype(float)

    def mean(self, data: Data, params: Params) -> Array:
        return self._totals(data)[:, None, None] * np.exp(params["log_share"])

    def features(self, data: Data) -> Array:
        """The roots of the shares, which vary about equally whatever their size."""
        return np.sqrt(data.y / np.maximum(data.y.sum(axis=1, keepdims=True), 1))


@hookimpl
def chdp_likelihoods() -> list[type]:
    return [Multinomial]
