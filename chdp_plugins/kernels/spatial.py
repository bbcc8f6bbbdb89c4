"""The spatial kernel."""

from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Data, Params, Quantity, Update, Variable, hookimpl
from chdp_core.numerics import JointKernel, LogNormal, Normal
from chdp_plugins.kernels.hierarchy import PER_PAIR, Hierarchy, KernelHierarchy
from chdp_plugins.options import filled, positive

__all__ = ["SpatialKernel"]

_CENTRE = Hierarchy(0.5, 0.5, 2.0, 0.01)


def _or_default(centre: Hierarchy) -> Hierarchy:
    return filled(centre, _CENTRE)


@attrs.frozen(kw_only=True)
class SpatialKernel(JointKernel):
    """Each cluster favours an ellipse on a map of two columns: K = exp(−uᵀ R_j⁻¹ u / 2).

    u = (x − c_jd) / w_j along each axis, and R_j has the correlation tanh(tilt_j). A cluster's
    centre differs between the groups; its shape does not.

    Attributes:
        covariate: the two columns, as "lat,lon".
        range: for each, the values mapped to 0 and 1, the scale on which the priors are stated.
        centre: the two-level prior of c.
        typical_width: the prior median of w, whose log has a deviation of 1.
        tilt_sd: the prior deviation of the tilt.
    """

    name: ClassVar[str] = "spatial"
    dimensions: ClassVar[int] = 2
    centre: Hierarchy = attrs.field(default=_CENTRE, converter=_or_default)
    typical_width: float = attrs.field(default=0.3, validator=positive)
    tilt_sd: float = attrs.field(default=0.8, validator=positive)

    def variables(self, data: Data) -> list[Variable | Quantity]:
        along = ("component", "axis")
        return [
            *self.centre.under_design(data, "centre", {"axis": self.covariate_columns}),
            Variable("width", along, LogNormal(np.log(self.typical_width), 1.0)),
            Variable("tilt", ("component",), Normal(0.0, self.tilt_sd)),
            Quantity("peak", (*PER_PAIR, "axis"), lambda p: self.origin + self.span * p["centre"]),
            Quantity("reach", along, lambda p: self.span * p["width"]),
            Quantity("correlation", ("component",), lambda p: np.tanh(p["tilt"])),
        ]

    def log_kernel(self, x: Array, group: Array, params: Params) -> Array:
        centre, width, tilt = params["centre"], params["width"], params["tilt"]
        u, v = ((x[:, [k]] - centre[..., k][group]) / width[:, k] for k in range(2))
        return -0.5 * (np.square(u) + np.square(v * np.cosh(tilt) - u * np.sinh(tilt)))

    def global_params(self, params: Params) -> Params:
        return {"centre": params["centre_mean"][None]}

    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> dict[str, Any]:
        """Broad, upright ellipses around each cluster's mean place."""
        x = self.encode([data.columns[name] for name in self.covariate_columns])
        member = z == np.arange(len(params["tilt"]))[:, None]
        centre = (member @ x + x.mean(axis=0)) / (member.sum(axis=1, keepdims=True) + 1)
        return {
            "centre_mean": centre,
            "centre": np.tile(centre, (len(data.groups), 1, 1)),
            "width": np.full(centre.shape, self.typical_width),
            "tilt": np.zeros(len(centre)),
        }

    def updates(self, sweep: str) -> list[Update]:
        return [KernelHierarchy()]


@hookimpl
def chdp_kernels() -> list[type]:
    return [SpatialKernel]
