"""The single-atoms dependent Dirichlet process, truncated at J components."""

from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Data, Derivation, Params, Update, Variable, hookimpl
from chdp_core.moves import SMALLEST_SHAPE
from chdp_core.numerics import Gamma, LogGamma
from chdp_plugins.weights.gamma import GAMMA, Concentrations, GammaWeights, PaperAlpha0

__all__ = ["Ddp"]


@attrs.frozen(kw_only=True)
class Ddp(GammaWeights):
    """All groups share one set of weights and kernels, with q_j ~ Gamma(α₀/J, 1).

    A categorical kernel on the group column makes it the "DDP with group".

    In the paper: Section 2.2, "Dependent Dirichlet Processes"; Section 5, "Simulation Study",
    compares it with C-HDP.

    Attributes:
        components: J, the most clusters there can be.
        alpha_0_prior: Gamma shape and rate of α₀; a large α₀ means many clusters.
    """

    name: ClassVar[str] = "ddp"
    derivation: ClassVar[Derivation] = GAMMA
    pooled: ClassVar[bool] = True

    def variables(self, data: Data) -> list[Variable]:
        return [
            Variable("alpha_0", (), Gamma(*self.alpha_0_prior), hyper=True),
            Variable("log_q", ("group", "component"), lambda p: LogGamma(self.gamma_shape(p))),
        ]

    def gamma_shape(self, params: Params) -> Array:
        shape = max(float(params["alpha_0"]) / self.components, SMALLEST_SHAPE)
        return np.full(self.components, shape)

    def global_params(self, params: Params) -> Params:
        return {"log_q": params["log_q"]}

    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> dict[str, Any]:
        return {
            "alpha_0": self.alpha_0_prior[0] / self.alpha_0_prior[1],
            "log_q": np.log(self._shares(data, z)),
        }

    def updates(self, sweep: str) -> list[Update]:
        return [PaperAlpha0()] if sweep == "paper" else [Concentrations()]


@hookimpl
def chdp_weight_priors() -> list[type]:
    return [Ddp]
