"""The covariate-dependent hierarchical Dirichlet process, truncated at J components."""

from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Data, Derivation, Params, Update, Variable, hookimpl
from chdp_core.moves import SMALLEST_SHAPE
from chdp_core.numerics import Gamma, LogDirichlet, LogGamma
from chdp_plugins.options import positive
from chdp_plugins.weights import gamma

__all__ = ["Chdp"]


@attrs.frozen(kw_only=True)
class Chdp(gamma.GammaWeights):
    """Each group has its own weights and kernels, around global ones.

    p ~ Dirichlet(α₀/J, …, α₀/J) and q_jd ~ Gamma(α p_j, 1).

    In the paper: Sections 3.1, "Covariate-dependent Hierarchical Dirichlet Processes", and 3.1.1,
    "Finite-dimensional Truncation".

    Attributes:
        components: J, the most clusters there can be.
        alpha_0_prior: Gamma shape and rate of α₀; a large α₀ means many clusters.
        alpha_prior: the same for α; a large α means that groups are alike.
    """

    name: ClassVar[str] = "chdp"
    default_for: ClassVar[tuple[str, ...]] = ("covariates",)
    derivation: ClassVar[Derivation] = gamma.GAMMA
    alpha_prior: tuple[float, float] = attrs.field(
        default=(1.0, 1.0), converter=gamma.gamma_prior, validator=positive
    )

    def variables(self, data: Data) -> list[Variable]:
        size = self.components
        return [
            Variable("alpha_0", (), Gamma(*self.alpha_0_prior), hyper=True),
            Variable("alpha", (), Gamma(*self.alpha_prior), hyper=True),
            Variable(
                "log_p", ("component",), lambda p: LogDirichlet(p["alpha_0"] / size), hyper=True
            ),
            Variable("log_q", ("group", "component"), lambda p: LogGamma(self.gamma_shape(p))),
        ]

    def gamma_shape(self, params: Params) -> Array:
        return np.maximum(params["alpha"] * np.exp(params["log_p"]), SMALLEST_SHAPE)

    def global_params(self, params: Params) -> Params:
        return {"log_q": params["log_p"][None]}

    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> dict[str, Any]:
        shares = self._shares(data, z)
        return {
            "alpha_0": self.alpha_0_prior[0] / self.alpha_0_prior[1],
            "alpha": self.alpha_prior[0] / self.alpha_prior[1],
            "log_p": np.log(shares.mean(axis=0)),
            "log_q": np.log(shares),
        }

    def reshare(
        self, rng: Generator, params: Params, pair: list[int], before: Array, after: Array
    ) -> tuple[Params, float]:
        """Divide the global weight of two components anew, as their (D, 2) counts change.

        The proposal is Beta(α₀/J + the number of groups that use each). Returns the new variables
        and the log of prior ratio × reverse proposal / proposal.
        """
        prior = params["alpha_0"] / self.components
        total = np.logaddexp(*params["log_p"][pair])
        old = params["log_p"][pair] - total
        forward = LogDirichlet(prior + np.count_nonzero(after, axis=0))
        reverse = LogDirichlet(prior + np.count_nonzero(before, axis=0))
        new = forward.draw(rng, (2,))
        log_p = params["log_p"].copy()
        log_p[pair] = total + new
        ratio = prior * (new - old).sum() + reverse.log_density(old) - forward.log_density(new)
        return {"log_p": log_p}, float(ratio)

    def updates(self, sweep: str) -> list[Update]:
        return (
            [gamma.PaperAlpha(), gamma.PaperAlpha0(), gamma.PaperP()]
            if sweep == "paper"
            else [gamma.Concentrations()]
        )


@hookimpl
def chdp_weight_priors() -> list[type]:
    return [Chdp]


@hookimpl
def chdp_updates() -> list[type]:
    return [gamma.Concentrations, gamma.PaperAlpha, gamma.PaperAlpha0, gamma.PaperP]
