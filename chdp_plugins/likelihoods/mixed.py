"""The likelihood for numbers, yes/no and text together."""

from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, ChdpError, Data, Derivation, Params, Variable, hookimpl
from chdp_core.numerics import InverseGamma, LogDirichlet, Normal
from chdp_plugins.conjugate import Conjugate
from chdp_plugins.likelihoods.normal.priors import Located
from chdp_plugins.options import as_names, positive

__all__ = ["Mixed"]


def _keys(data: Data) -> dict[str, str]:
    """The variable of each text response. No name in a trace may hold a slash."""
    return {name: f"{name.replace('/', '%2F')}_log_share" for name in data.categories}


@attrs.frozen(kw_only=True)
class Mixed(Located, Conjugate):
    """Within a cluster the responses are independent: numbers are normal, the rest categorical.

    σ²_jg ~ InverseGamma(2, variance_g / 5) and μ_jg ~ Normal(centre_g, 25 σ²_jg).
    Any cell may be missing.

    Attributes:
        categories: numeric responses to take as categories. One with two values always is.
        concentration: of the Dirichlet prior on each cluster's shares of a response's categories.
        centre, variance: of each numeric response. Default: its pooled mean and variance.
        resolution: the step that each was rounded to, or 0. Default: found from ties.
    """

    name: ClassVar[str] = "mixed"
    default_for: ClassVar[tuple[str, ...]] = ("text",)
    takes_text: ClassVar[bool] = True
    takes_missing: ClassVar[bool] = True
    derivation: ClassVar[Derivation] = Derivation(
        "mixed", updates=(), component_posterior=("log_density", "variables")
    )
    categories: Any = attrs.field(default=None, converter=as_names)
    concentration: float = attrs.field(default=0.5, validator=positive)

    @property
    def text_columns(self) -> tuple[str, ...]:
        return self.categories or ()

    def resolve(self, data: Data, priors: str) -> Self:
        if unknown := [name for name in self.text_columns if name not in data.blocks]:
            raise ChdpError(f"categories lists {unknown[0]!r}, which is not among the responses.")
        return super().resolve(data, priors)

    def variables(self, data: Data) -> list[Variable]:
        centre, variance = self.units(data)
        dims, names = ("component", "number"), [data.responses[g] for g in data.numeric]
        numbers = [
            Variable("variance", dims, InverseGamma(2.0, variance / 5), coords={"number": names}),
            Variable("mean", dims, lambda p: Normal(centre, 5 * np.sqrt(p["variance"]))),
        ]
        found, prior = numbers if names else [], LogDirichlet(self.concentration)
        for name, key in _keys(data).items():
            coords = {key.removesuffix("log_share") + "level": data.categories[name]}
            found.append(Variable(key, ("component", *coords), prior, coords=coords))
        return found

    def statistics(self, data: Data, params: Params) -> dict[Any, Any]:
        y, known = np.nan_to_num(data.y), ~np.isnan(data.y)
        found: dict[Any, Any] = {key: y[:, data.blocks[n]] for n, key in _keys(data).items()}
        if len(data.numeric):
            found["variance", "mean"] = y[:, data.numeric], known[:, data.numeric]
        return found

    def log_density(self, data: Data, params: Params) -> Array:
        y = np.nan_to_num(data.y)
        terms = [y[:, data.blocks[n]] @ params[key].T for n, key in _keys(data).items()]
        for k, g in enumerate(data.numeric):
            normal = Normal(params["mean"][:, k], np.sqrt(params["variance"][:, k]))
            terms.append(np.where(np.isnan(data.y[:, [g]]), 0.0, normal.log_density(y[:, [g]])))
        return sum(terms[1:], terms[0])

    def mean(self, data: Data, params: Params) -> Array:
        numbers = iter(params["mean"].T if len(data.numeric) else ())
        shares = {name: np.exp(params[key]) for name, key in _keys(data).items()}
        return np.column_stack([shares[n] if n in shares else next(numbers) for n in data.blocks])

    def simulate(self, rng: Generator, data: Data, z: Array, params: Params) -> Array:
        y = self.mean(data, params)[z]
        if len(data.numeric):
            y[:, data.numeric] += rng.normal(0.0, np.sqrt(params["variance"][z]))
        for own in (data.blocks[name] for name in data.categories):
            y[:, own] = rng.multinomial(1, y[:, own] / y[:, own].sum(axis=1, keepdims=True))
        return y


@hookimpl
def chdp_likelihoods() -> list[type]:
    return [Mixed]
