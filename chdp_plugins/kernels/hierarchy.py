"""The two-level normal prior that kernel parameters share."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Model, Part, State, Step, Variable
from chdp_core.moves import Stage
from chdp_core.numerics import InverseGamma, Normal
from chdp_plugins.options import positive

PER_PAIR = ("group", "component")


@attrs.frozen
class Hierarchy:
    """v_jd ~ Normal(r_j, s²), r_j ~ Normal(mean, sd²), s² ~ InverseGamma(shape, scale)."""

    mean: float | None = None
    sd: float | None = attrs.field(default=None, validator=positive)
    spread_shape: float | None = attrs.field(default=None, validator=positive)
    spread_scale: float | None = attrs.field(default=None, validator=positive)

    def variables(self, name: str, **coords: Sequence[Any]) -> list[Variable]:
        """r as ``<name>_mean``, s² as ``<name>_spread``, and v; r and v over any ``coords`` too."""
        mean, spread = f"{name}_mean", f"{name}_spread"
        return [
            Variable(
                mean, ("component", *coords), Normal(self.mean, self.sd), hyper=True, coords=coords
            ),
            Variable(spread, (), InverseGamma(self.spread_shape, self.spread_scale), hyper=True),
            Variable(name, (*PER_PAIR, *coords), lambda p: Normal(p[mean], np.sqrt(p[spread]))),
        ]


@attrs.frozen
class KernelHierarchy:
    """Gibbs for r_j and then s² in each of the kernels' two-level normal priors.

    It serves each variable that has the name of one of its kernel's ``Hierarchy`` options.

    In the paper: Appendix A.11, "Hyperparameters r_j, s², h_j and m²"; for the period, B.4.1,
    "Prior Means r_j", and B.4.2, "Prior Variance s²".
    """

    name: ClassVar[str] = "kernel_hierarchy"
    stage: ClassVar[Stage] = Stage.HYPERPARAMETERS

    def steps(self, model: Model) -> Iterator[Step]:
        for part in model.kernels:
            if "variables" in part.traits.lost.get("updates", ()):
                continue
            for name in part.variables:
                if isinstance(getattr(part.plugin, name, None), Hierarchy):
                    yield self._step(part, name)

    def _step(self, part: Part, name: str) -> Step:
        prior = getattr(part.plugin, name)
        key = part.key(name)
        mean_key, spread_key = f"{key}_mean", f"{key}_spread"

        def run(rng: Generator, state: State) -> None:
            values = state[key]
            spread = float(state[spread_key])
            precision = prior.sd**-2 + len(values) / spread
            centre = (prior.mean / prior.sd**2 + values.sum(axis=0) / spread) / precision
            state[mean_key] = mean = centre + rng.standard_normal(centre.shape) * precision**-0.5
            scale = prior.spread_scale + 0.5 * np.square(values - mean).sum()
            state[spread_key] = scale / rng.standard_gamma(prior.spread_shape + values.size / 2)

        writes = [mean_key, spread_key]
        return Step(f"{self.name}:{key}", run, reads=[key, spread_key], writes=writes)
