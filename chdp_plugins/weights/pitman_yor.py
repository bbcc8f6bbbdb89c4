"""Global weights from a Pitman–Yor process, truncated at J components."""

from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Data, Params, Quantity, Variable, hookimpl
from chdp_core.moves import SMALLEST_SHAPE
from chdp_core.numerics import Beta, Gamma, LogGamma
from chdp_plugins.options import positive
from chdp_plugins.weights.gamma import GammaWeights, gamma_prior

__all__ = ["PitmanYor"]


def log_shares(params: Params) -> Array:
    """(J,) log p. The last component takes what is left, whatever its stick."""
    sticks = params["stick"][:-1]
    return np.append(np.log(sticks), 0.0) + np.append(0.0, np.log1p(-sticks).cumsum())


@attrs.frozen(kw_only=True)
class PitmanYor(GammaWeights):
    """C-HDP with a heavier tail of small clusters: Pitman and Yor (1997), Ann. Probab. 25.

    v_j ~ Beta(1 − σ, α₀ + jσ), p_j = v_j Π_{k<j} (1 − v_k) and q_jd ~ Gamma(α p_j, 1). It has no
    update of its own.

    Attributes:
        components: J, the most clusters there can be.
        discount: σ, from 0, which is the Dirichlet process, to below 1.
        alpha_0_prior: Gamma shape and rate of α₀; a large α₀ means many clusters.
        alpha_prior: the same for α; a large α means that groups are alike.
    """

    name: ClassVar[str] = "pitman_yor"
    discount: float = attrs.field(
        default=0.25, validator=[attrs.validators.ge(0), attrs.validators.lt(1)]
    )
    alpha_prior: tuple[float, float] = attrs.field(
        default=(1.0, 1.0), converter=gamma_prior, validator=positive
    )

    def variables(self, data: Data) -> list[Variable | Quantity]:
        added = self.discount * np.arange(1, self.components + 1)

        def sticks(params: Params) -> Beta:
            return Beta(1 - self.discount, params["alpha_0"] + added)

        return [
            Variable("alpha_0", (), Gamma(*self.alpha_0_prior), hyper=True),
            Variable("alpha", (), Gamma(*self.alpha_prior), hyper=True),
            Variable("stick", ("component",), sticks, hyper=True),
            Variable("log_q", ("group", "component"), lambda p: LogGamma(self.gamma_shape(p))),
            Quantity("log_p", ("component",), log_shares),
        ]

    def gamma_shape(self, params: Params) -> Array:
        return np.maximum(params["alpha"] * np.exp(log_shares(params)), SMALLEST_SHAPE)

    def global_params(self, params: Params) -> Params:
        return {"log_q": log_shares(params)[None]}

    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> dict[str, Any]:
        """Even global weights."""
        return {
            "stick": 1 / np.arange(self.components + 1, 1, -1),
            "log_q": np.log(self._shares(data, z)),
        }


@hookimpl
def chdp_weight_priors() -> list[type]:
    return [PitmanYor]
