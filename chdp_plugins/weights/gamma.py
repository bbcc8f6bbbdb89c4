"""What C-HDP, HDP and DDP share: q_jd ~ Gamma(a_j, 1), held as logs."""

from collections.abc import Sequence

import attrs
import numpy as np

from chdp_core import Array, Params
from chdp_plugins.options import positive

# Shapes are raised to this, so that log q, which is about −1 / shape, stays finite.
SMALLEST_SHAPE = 1e-100


def gamma_prior(pair: Sequence[float]) -> tuple[float, float]:
    if np.shape(pair) != (2,):
        raise ValueError(f"a Gamma prior is [shape, rate]; got {pair!r}")
    return float(pair[0]), float(pair[1])


@attrs.frozen(kw_only=True)
class GammaWeights:
    components: int = attrs.field(default=20, validator=positive)
    alpha_0_prior: tuple[float, float] = attrs.field(
        default=(1.0, 1.0), converter=gamma_prior, validator=positive
    )

    def log_weights(self, params: Params) -> Array:
        return params["log_q"]

    def _shares(self, group: Array, z: Array) -> Array:
        """(D, J) smoothed shares of each group's rows, for starting values."""
        counts = np.full((group.max() + 1, self.components), 0.01)
        np.add.at(counts, (group, z), 1)
        return counts / counts.sum(axis=1, keepdims=True)
