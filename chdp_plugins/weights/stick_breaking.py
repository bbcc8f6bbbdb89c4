"""Probit stick-breaking on the covariates."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, ndtri_exp

from chdp_core import (
    Array,
    Data,
    Derivation,
    Model,
    Params,
    State,
    Step,
    Update,
    Variable,
    hookimpl,
)
from chdp_core.moves import parts_in
from chdp_core.numerics import ContinuousKernel, InverseGamma, Normal
from chdp_plugins.options import positive
from chdp_plugins.splines import cubic_basis, curves, in_groups

__all__ = ["StickBreaking"]


@attrs.frozen(kw_only=True)
class StickBreaking:
    """p_jd(x) = Φ(η_jd(x)) Π_{k<j} (1 − Φ(η_kd(x))): Rodríguez and Dunson (2011), Bayesian Anal. 6.

    η is a constant, plus a cubic spline of each number and a term for each category. Each group's
    coefficients scatter about global ones. It takes the place of the covariates' kernels.

    That scatter's variance is InverseGamma(2, ¼). The global constants are standard normal, and the
    other global terms have a variance that is InverseGamma(2, 2).

    Attributes:
        components: J, the most clusters there can be.
        columns, text_columns: the covariates, and those of them that are categories.
        splines: for each covariate that is a number; at least 4.
        scales: for each covariate, its range or its categories. Default: those of the data.
    """

    name: ClassVar[str] = "stick_breaking"
    derivation: ClassVar[Derivation] = Derivation(
        "sticks", updates=("variables", "log_weights", "log_row_weights")
    )
    components: int = attrs.field(default=20, validator=positive)
    columns: tuple[str, ...] = ()
    text_columns: tuple[str, ...] = ()
    splines: int = attrs.field(default=8, validator=attrs.validators.ge(4))
    scales: Any = None

    @classmethod
    def example(cls) -> Self:
        return cls(components=3, columns=("x", "site"), text_columns=("site",), splines=4)

    def with_covariates(self, columns: Sequence[str], text_columns: Sequence[str]) -> Self:
        every = dict.fromkeys([*self.columns, *columns])
        text = dict.fromkeys([*self.text_columns, *text_columns])
        return attrs.evolve(self, columns=tuple(every), text_columns=tuple(text))

    def resolve(self, data: Data, priors: str) -> Self:
        def scale(name: str) -> list[Any]:
            if data.columns[name].dtype.kind == "O":
                return sorted(set(data.columns[name]))
            return list(ContinuousKernel(covariate=name).resolve(data, priors).range)

        def kinds(scales: Any) -> list[set[bool]]:
            return [{isinstance(each, str) for each in np.ravel(own).tolist()} for own in scales]

        if self.scales is None:
            return attrs.evolve(self, scales=[scale(name) for name in self.columns])
        if kinds(self.scales) != [{data.columns[name].dtype.kind == "O"} for name in self.columns]:
            raise ValueError(
                f"scales needs an entry for each of {list(self.columns)}: the categories of one "
                "that is text, and two numbers for any other."
            )
        return self

    def terms(self, data: Data) -> Array:
        """(n, B) what the coefficients multiply. A new category has no term."""
        blocks = [np.ones((len(data), 1))]
        for name, scale in zip(self.columns, self.scales, strict=True):
            if isinstance(scale[0], str):
                blocks.append(data.columns[name][:, None] == np.array(scale, dtype=object))
            else:
                x = ContinuousKernel(covariate=name, range=scale).encode(data.columns[name])
                blocks.append(cubic_basis(x, self.splines))
        return np.hstack(blocks)

    def variables(self, data: Data) -> list[Variable]:
        size = 1 + sum(len(s) if isinstance(s[0], str) else self.splines for s in self.scales)

        def centres(params: Params) -> Normal:
            return Normal(0.0, np.where(np.arange(size), np.sqrt(params["stick_variance"]), 1.0))

        def groups(params: Params) -> Normal:
            return Normal(params["stick_mean"], np.sqrt(params["stick_spread"]))

        dims = ("group", "component", "term")
        return [
            Variable("stick_variance", (), InverseGamma(2.0, 2.0), hyper=True),
            Variable("stick_spread", (), InverseGamma(2.0, 0.25), hyper=True),
            Variable("stick_mean", dims[1:], centres, hyper=True, coords={"term": range(size)}),
            Variable("stick", dims, groups),
        ]

    def log_weights(self, params: Params) -> Array:
        return np.zeros(params["stick"].shape[:2])

    def log_row_weights(self, data: Data, params: Params) -> Array:
        eta = curves(self.terms(data), data.group, params["stick"][:, :-1])
        taken, passed = log_ndtr(eta), log_ndtr(-eta).cumsum(axis=1)
        return np.pad(taken, ((0, 0), (0, 1))) + np.pad(passed, ((0, 0), (1, 0)))

    def global_params(self, params: Params) -> Params:
        return {"stick": params["stick_mean"][None]}

    def updates(self, sweep: str) -> list[Update]:
        return [ProbitSticks()]


def _run(rng: Generator, state: State) -> None:
    part, z = state.model.weights, state["z"]
    terms, group = part.data.cached(getattr(part.plugin, "terms")), part.data.group  # noqa: B009
    groups, size, width = state["stick"].shape
    # A row passes each stick before its own, and takes that one unless it is the last.
    asked = np.arange(size) <= np.minimum(z, size - 2)[:, None]
    sign = np.where(z[:, None] == np.arange(size), 1.0, -1.0)[asked]
    eta, latent = curves(terms, group, state["stick"])[asked], np.zeros(asked.shape)
    tail = log_ndtr(sign * eta) - rng.standard_exponential(len(eta))
    latent[asked] = eta - sign * ndtri_exp(tail)
    sums = (in_groups(terms, group, groups).T @ latent).reshape(groups, width, size).swapaxes(1, 2)
    own = in_groups(terms, group * size + np.minimum(z, size - 2).clip(0), groups * size).T @ terms
    squares = own.reshape(groups, size, width, width)[:, ::-1].cumsum(axis=1)[:, ::-1] * (size > 1)
    # The global coefficients are drawn with the groups' own integrated out.
    tie = np.eye(width) / state["stick_spread"]
    pull = np.linalg.solve(squares + tie, tie)
    top: Any = part.variables["stick_mean"].given(state.params(part))
    precision = (tie - tie @ pull).sum(axis=0) + np.diag(top.sd**-2.0)
    state["stick_mean"] = _normal(rng, precision, np.einsum("djab,dja->jb", pull, sums))
    state["stick"] = _normal(rng, squares + tie, sums + state["stick_mean"] @ tie)


def _normal(rng: Generator, precision: Array, pulled: Array) -> Array:
    noise = np.linalg.cholesky(precision) @ rng.standard_normal((*pulled.shape, 1))
    return np.linalg.solve(precision, pulled[..., None] + noise)[..., 0]


@attrs.frozen
class ProbitSticks:
    """Gibbs for each stick's probit regression: Albert and Chib (1993), J. Am. Stat. Assoc. 88."""

    name: ClassVar[str] = "probit_sticks"

    def steps(self, model: Model) -> Iterator[Step]:
        if parts_in(model, "sticks") and not model.kernels:
            reads = ["z", *model.weights.keys]
            yield Step(self.name, _run, reads=reads, writes=["stick_mean", "stick"])


@hookimpl
def chdp_weight_priors() -> list[type]:
    return [StickBreaking]


@hookimpl
def chdp_updates() -> list[type]:
    return [ProbitSticks]
