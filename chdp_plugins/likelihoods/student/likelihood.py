"""Clusters with heavy tails."""

from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from chdp_core import Array, Data, Derivation, Params, Quantity, Update, Variable
from chdp_core.numerics import Gamma, InverseWishart, Normal
from chdp_plugins.likelihoods.normal.located import Located
from chdp_plugins.likelihoods.student.updates import StudentGibbs
from chdp_plugins.options import positive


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
    derivation: ClassVar[Derivation] = Derivation(
        "student", updates=("log_density", "variables"), mean=("simulate",)
    )
    dof_prior: tuple[float, float] = attrs.field(default=(2.0, 0.1), validator=positive)

    def variables(self, data: Data) -> list[Variable | Quantity]:
        centre, variance = self.units(data)
        strength = 2.0 * len(centre) + 2

        def scale(params: Params) -> InverseWishart:
            return InverseWishart(strength, np.diag(strength * params["typical"]))

        square = ("component", "response", "response_2")
        return [
            Variable("typical", ("response",), Gamma(1.0, 2 / variance), hyper=True),
            Variable("excess_dof", ("component",), Gamma(*self.dof_prior)),
            Variable("scale", square, scale, coords={"response_2": data.responses}),
            Variable("mean", ("component", "response"), Normal(centre, 2 * np.sqrt(variance))),
            Quantity("dof", ("component",), lambda p: 1 + p["excess_dof"]),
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

    def updates(self, sweep: str) -> list[Update]:
        return [StudentGibbs()]
