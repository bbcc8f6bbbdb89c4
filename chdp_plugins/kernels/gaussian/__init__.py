"""The Gaussian kernel."""

from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Data, Derivation, Params, Quantity, Update, Variable, hookimpl
from chdp_core.numerics import ContinuousKernel, compiled
from chdp_plugins.kernels.gaussian.marginal import GaussianMarginal
from chdp_plugins.kernels.hierarchy import PER_PAIR, Hierarchy, KernelHierarchy
from chdp_plugins.kernels.paper import PaperBandwidth, PaperCentre, PaperSlice
from chdp_plugins.options import filled

__all__ = ["GaussianKernel", "Hierarchy"]

# For each value of ``priors``: those of the centre and of the log bandwidth.
_PRIORS = {
    "default": (Hierarchy(0.5, 0.5, 2.0, 0.05), Hierarchy(-2.5, 2.0, 2.0, 0.25)),
    "paper": (Hierarchy(0.5, 0.5, 5.0, 1.0), Hierarchy(-5.0, 0.5, 5.0, 1.0)),
}


@compiled()
def gaussian_log_kernel(x: Array, group: Array, centre: Array, precision: Array) -> Array:
    """(n, J) −(x − centre)² · precision / 2."""
    result = np.empty((len(x), centre.shape[1]))
    for i in range(len(x)):
        d, value = group[i], x[i]
        for j in range(centre.shape[1]):
            result[i, j] = -0.5 * (value - centre[d, j]) ** 2 * precision[d, j]
    return result


@attrs.frozen(kw_only=True)
class GaussianKernel(ContinuousKernel):
    """Each cluster favours one stretch of the covariate: K = exp(−(x − x*_jd)² / 2σ²_jd).

    In the paper: Section 3.2, "Examples of Kernels for Dependent Weights"; the priors are in
    Appendix A.1, "Prior Specification".

    Attributes:
        covariate: the column's name.
        range: the values mapped to 0 and 1, the scale on which the priors are stated.
        centre: the two-level prior of x*.
        log_bandwidth: the two-level prior of log σ².
    """

    name: ClassVar[str] = "gaussian"
    default_for: ClassVar[tuple[str, ...]] = ("numbers",)
    derivation: ClassVar[Derivation] = Derivation(
        "gaussian kernel", updates=("log_kernel", "variables")
    )
    centre: Hierarchy = attrs.Factory(Hierarchy)
    log_bandwidth: Hierarchy = attrs.Factory(Hierarchy)

    def resolve(self, data: Data, priors: str) -> Self:
        centre, log_bandwidth = _PRIORS[priors]
        return attrs.evolve(
            super().resolve(data, priors),
            centre=filled(self.centre, centre),
            log_bandwidth=filled(self.log_bandwidth, log_bandwidth),
        )

    def variables(self, data: Data) -> list[Variable | Quantity]:
        return [
            *self.centre.under_design(data, "centre", {}),
            *self.log_bandwidth.under_design(data, "log_bandwidth", {}),
            Quantity("peak", PER_PAIR, lambda p: self.range[0] + self.span * p["centre"]),
            Quantity("width", PER_PAIR, lambda p: self.span * np.exp(p["log_bandwidth"] / 2)),
        ]

    def log_kernel(self, x: Array, group: Array, params: Params) -> Array:
        return gaussian_log_kernel(x, group, params["centre"], np.exp(-params["log_bandwidth"]))

    def global_params(self, params: Params) -> Params:
        return {name: params[f"{name}_mean"][None] for name in ("centre", "log_bandwidth")}

    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> dict[str, Any]:
        """Broad kernels around each cluster's mean covariate."""
        x, size = self.encode(data.columns[self.covariate]), len(params["centre_mean"])
        centre = (np.bincount(z, x, size) + x.mean()) / (np.bincount(z, minlength=size) + 1)
        log_bandwidth = np.full(size, np.log(x.var() + 0.01))
        return {
            "centre_mean": centre,
            "centre": np.tile(centre, (len(data.groups), 1)),
            "log_bandwidth_mean": log_bandwidth,
            "log_bandwidth": np.tile(log_bandwidth, (len(data.groups), 1)),
        }

    def updates(self, sweep: str) -> list[Update]:
        if sweep == "paper":
            return [PaperSlice(), PaperCentre(), PaperBandwidth(), KernelHierarchy()]
        return [KernelHierarchy(), GaussianMarginal()]


@hookimpl
def chdp_kernels() -> list[type]:
    return [GaussianKernel]


@hookimpl
def chdp_updates() -> list[type]:
    return [GaussianMarginal, KernelHierarchy, PaperBandwidth, PaperCentre, PaperSlice]
