"""The Student-t likelihood, for clusters with heavy tails, and its Gibbs step."""

from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

import chdp_core as chdp
from chdp_core import Array, Data, Model, Params, Part, State, Step
from chdp_core.moves import parts_in
from chdp_core.numerics import Gamma, InverseWishart, Normal
from chdp_plugins.likelihoods.normal.priors import Located
from chdp_plugins.options import positive

__all__ = ["StudentT"]


@attrs.frozen(kw_only=True)
class StudentT(Located):
    """Each cluster is a multivariate t, so that it keeps its outliers: y ~ t(ν_j, μ_j, Σ_j).

    μ_jg ~ Normal(centre_g, 4 variance_g), and Σ_j ~ InverseWishart(ω, ω diag(s)) with ω = 2G + 2.
    The clusters share s_g ~ Exponential(mean variance_g / 2), which is ``typical``.

    Attributes:
        dof_prior: the Gamma shape and rate of ν_j − 1. Above 1, a cluster has a mean.
        centre, variance: of each response. Default: its pooled mean and variance.
        resolution: the step that each response was rounded to, or 0. Default: found from ties.
    """

    name: ClassVar[str] = "student_t"
    derivation: ClassVar[chdp.Derivation] = chdp.Derivation(
        "student", updates=("log_density", "variables"), mean=("simulate",)
    )
    dof_prior: tuple[float, float] = attrs.field(default=(2.0, 0.1), validator=positive)

    def variables(self, data: Data) -> list[chdp.Variable | chdp.Quantity]:
        centre, variance = self.units(data)
        strength = 2.0 * len(centre) + 2

        def scale(params: Params) -> InverseWishart:
            return InverseWishart(strength, np.diag(strength * params["typical"]))

        square = ("component", "response", "response_2")
        return [
            chdp.Variable("typical", ("response",), Gamma(1.0, 2 / variance), hyper=True),
            chdp.Variable("excess_dof", ("component",), Gamma(*self.dof_prior)),
            chdp.Variable("scale", square, scale, coords={"response_2": data.responses}),
            chdp.Variable("mean", ("component", "response"), Normal(centre, 2 * np.sqrt(variance))),
            chdp.Quantity("dof", ("component",), lambda p: 1 + p["excess_dof"]),
        ]

    def log_density(self, data: Data, params: Params) -> Array:
        dof, size = 1 + params["excess_dof"], len(data.responses)
        whitening, origin = np.linalg.inv(np.linalg.cholesky(params["scale"])), self.units(data)[0]
        white = (data.y - origin) @ whitening.reshape(-1, size).T
        white -= (whitening @ (params["mean"] - origin)[..., None]).ravel()
        white = white.reshape(len(data), len(dof), size)
        constant = gammaln((dof + size) / 2) - gammaln(dof / 2) - size / 2 * np.log(dof * np.pi)
        constant += np.log(np.einsum("jgg->jg", whitening)).sum(axis=1)
        return constant - (dof + size) / 2 * np.log1p(np.einsum("njg,njg->nj", white, white) / dof)

    def simulate(self, rng: Generator, data: Data, z: Array, params: Params) -> Array:
        dof, root = 1 + params["excess_dof"][z, None], np.linalg.cholesky(params["scale"])[z]
        normal = (root @ rng.standard_normal((*root.shape[:2], 1)))[..., 0]
        return params["mean"][z] + normal * np.sqrt(dof / rng.chisquare(dof))

    def mean(self, data: Data, params: Params) -> Array:
        return params["mean"]

    def updates(self, sweep: str) -> list[chdp.Update]:
        return [StudentGibbs()]


@attrs.frozen
class StudentGibbs:
    """Gibbs for μ_j and Σ_j, then s, and then the empty components, which s leaves out.

    Given a weight τ_i ~ Gamma(ν / 2, ν / 2), drawn here and forgotten, a row is Normal(μ, Σ / τ_i).
    """

    name: ClassVar[str] = "student_gibbs"

    def steps(self, model: Model) -> Iterator[Step]:
        for part in parts_in(model, "student"):
            writes = ["mean", "scale", *{"typical"}.difference(model.fixed)]
            yield Step(self.name, _run, reads=["z", *part.keys], writes=writes)


def _cluster(rng: Generator, part: Any, params: Params, j: int, y: Array) -> Params:
    dof, precision = 1 + params["excess_dof"][j], np.linalg.inv(params["scale"][j])
    residuals = y - params["mean"][j]
    distance = (residuals @ precision * residuals).sum(axis=1)
    weights = rng.chisquare(dof + y.shape[1], len(y)) / (dof + distance)

    prior = part.variables["mean"].prior
    root = np.linalg.cholesky(weights.sum() * precision + np.diag(prior.sd**-2))
    pull = np.linalg.solve(root, precision @ (weights @ (y - prior.mean)))
    mean = prior.mean + np.linalg.solve(root.T, pull + rng.standard_normal(len(root)))

    prior, residuals = part.variables["scale"].given(params), y - mean
    posterior = InverseWishart(prior.dof + len(y), prior.scale + weights * residuals.T @ residuals)
    return {"mean": mean, "scale": posterior.draw(rng, root.shape)}


def _run(rng: Generator, state: State) -> None:
    part: Part = state.model.likelihood
    params, z, used = state.params(part), state["z"], np.unique(state["z"])
    drawn = [_cluster(rng, part, params, j, state.data.y[z == j]) for j in used]
    if "typical" not in state.model.fixed:
        prior: Any = part.variables["typical"].prior
        wishart: Any = part.variables["scale"].given(params)
        precisions = np.linalg.inv([each["scale"] for each in drawn]).sum(axis=0).diagonal()
        half = wishart.dof / 2
        posterior = Gamma(prior.shape + half * len(used), prior.rate + half * precisions)
        state["typical"] = params["typical"] = posterior.draw(rng, precisions.shape)
    fresh = part.draw(rng, {name: params[name] for name in ("typical", "excess_dof")})
    for name in ("mean", "scale"):
        fresh[name][used] = [each[name] for each in drawn]
        state[name] = fresh[name]


@chdp.hookimpl
def chdp_likelihoods() -> list[type]:
    return [StudentT]


@chdp.hookimpl
def chdp_updates() -> list[type]:
    return [StudentGibbs]
