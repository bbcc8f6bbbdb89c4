"""The two-level normal prior that kernel parameters share."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Data, Model, Params, Part, State, Step, Variable
from chdp_core.moves import Stage
from chdp_core.numerics import InverseGamma, Normal
from chdp_plugins.options import positive

PER_PAIR = ("group", "component")
# The prior deviation of a design's effect on a variable, over that of the variable's mean.
_EFFECT = 0.5


@attrs.frozen
class Hierarchy:
    """v_jd ~ Normal(r_j, s²), r_j ~ Normal(mean, sd²), s² ~ InverseGamma(shape, scale)."""

    mean: float | None = None
    sd: float | None = attrs.field(default=None, validator=positive)
    spread_shape: float | None = attrs.field(default=None, validator=positive)
    spread_scale: float | None = attrs.field(default=None, validator=positive)

    def variables(self, name: str, **coords: Sequence[Any]) -> list[Variable]:
        """r as ``<name>_mean``, s² as ``<name>_spread``, and v; r and v over any ``coords`` too."""
        return self.under_design(None, name, coords)

    def under_design(
        self, data: Data | None, name: str, coords: Mapping[str, Sequence[Any]]
    ) -> list[Variable]:
        """The same, but any design centres v on r_j + x_d γ_j, with γ as ``<name>_effect``."""
        mean, spread, x = f"{name}_mean", f"{name}_spread", _design(data)

        def prior(params: Params) -> Normal:
            return Normal(params[mean] + _shifts(x, params, name), np.sqrt(params[spread]))

        above = [
            Variable(
                mean, ("component", *coords), Normal(self.mean, self.sd), hyper=True, coords=coords
            ),
            Variable(spread, (), InverseGamma(self.spread_shape, self.spread_scale), hyper=True),
        ]
        if data and data.design:
            dims, terms = ("component", *coords, "term"), {"term": list(data.design)}
            effect = Normal(0.0, _EFFECT * (self.sd or 0))
            above.append(Variable(f"{name}_effect", dims, effect, hyper=True, coords=terms))
        return [*above, Variable(name, (*PER_PAIR, *coords), prior)]


def _design(data: Data | None) -> Array | None:
    """(D, P)."""
    return np.column_stack(list(data.design.values())) if data and data.design else None


def _shifts(x: Array | None, params: Params, name: str) -> Any:
    return 0.0 if x is None else np.tensordot(x, params[f"{name}_effect"], (1, -1))


def shifts(part: Part, params: Params, name: str) -> Array:
    """x_d γ_j, in the shape of the variable; zeros where there is no design."""
    x = _design(part.data) if f"{name}_effect" in part.variables else None
    return _shifts(x, params, name) + np.zeros_like(params[name])


@attrs.frozen
class KernelHierarchy:
    """Gibbs for any γ_j, then r_j and then s², in each of the kernels' two-level normal priors.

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
        mean_key, spread_key, effect_key = f"{key}_mean", f"{key}_spread", f"{key}_effect"
        x = _design(part.data) if f"{name}_effect" in part.variables else None

        def run(rng: Generator, state: State) -> None:
            spread = float(state[spread_key])
            values = state[key]
            if x is not None:
                inverse = x.T @ x / spread + np.eye(len(x.T)) * (_EFFECT * prior.sd) ** -2
                root = np.linalg.inv(np.linalg.cholesky(inverse))
                pull = np.tensordot(values - state[mean_key], x, (0, 0)) / spread
                state[effect_key] = (pull @ root.T + rng.standard_normal(pull.shape)) @ root
                values = values - _shifts(x, state.params(part), name)
            precision = prior.sd**-2 + len(values) / spread
            centre = (prior.mean / prior.sd**2 + values.sum(axis=0) / spread) / precision
            state[mean_key] = mean = centre + rng.standard_normal(centre.shape) * precision**-0.5
            scale = prior.spread_scale + 0.5 * np.square(values - mean).sum()
            state[spread_key] = scale / rng.standard_gamma(prior.spread_shape + values.size / 2)

        reads, writes = [key, spread_key], [mean_key, spread_key]
        if x is not None:
            reads, writes = [*reads, mean_key], [*writes, effect_key]
        return Step(f"{self.name}:{key}", run, reads=reads, writes=writes)
