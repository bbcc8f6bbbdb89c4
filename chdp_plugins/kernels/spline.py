"""The spline kernel."""

from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Data, Params, Update, Variable, hookimpl
from chdp_core.numerics import ContinuousKernel
from chdp_plugins.kernels.hierarchy import Hierarchy, KernelHierarchy
from chdp_plugins.options import filled
from chdp_plugins.splines import cubic_basis, curves

__all__ = ["SplineKernel"]

_COEF = Hierarchy(0.0, 3.0, 2.0, 0.5)


def _or_default(coef: Hierarchy) -> Hierarchy:
    return filled(coef, _COEF)


@attrs.frozen(kw_only=True)
class SplineKernel(ContinuousKernel):
    """Each cluster follows a smooth curve of any shape, which may peak more than once.

    log K = Σ_b c_jdb B_b(x) − max_b c_jdb, with cubic B-splines B. Beyond the range it is flat.

    Attributes:
        splines: their number, at least 4. A peak is about 2 / (splines − 3) of the range wide.
        coef: the two-level prior of c.
    """

    name: ClassVar[str] = "spline"
    splines: int = attrs.field(default=8, validator=attrs.validators.ge(4))
    coef: Hierarchy = attrs.field(default=_COEF, converter=_or_default)

    def encode(self, column: Array) -> Array:
        return cubic_basis(ContinuousKernel.encode(self, column), self.splines)

    def variables(self, data: Data) -> list[Variable]:
        return self.coef.under_design(data, "coef", {"spline": range(self.splines)})

    def log_kernel(self, x: Array, group: Array, params: Params) -> Array:
        return curves(x, group, params["coef"] - params["coef"].max(axis=2, keepdims=True))

    def global_params(self, params: Params) -> Params:
        return {"coef": params["coef_mean"][None]}

    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> dict[str, Any]:
        """Flat curves."""
        return {name: np.zeros_like(params[name]) for name in ("coef", "coef_mean")}

    def updates(self, sweep: str) -> list[Update]:
        return [KernelHierarchy()]


@hookimpl
def chdp_kernels() -> list[type]:
    return [SplineKernel]
