"""A shift for each batch and response, which all components share, and its shrinkage prior.

    δ_bg ~ Normal(0, u_g² v_g),    v_g ~ InverseGamma(ν / 2, ν s / 2),    √s ~ HalfNormal(scale).

So δ is Student's t: most responses shift by little, and a few may shift by much. Batch b is shifted
by δ_b − mean(δ), so that a component's own variables describe the average batch. A batch that the
fit has not seen is taken to be that one.
"""

from contextlib import suppress
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, Data, Model, Params, Variable
from chdp_core.numerics import Gamma, InverseGamma, Normal, warn
from chdp_plugins.levels import as_levels
from chdp_plugins.options import numbers, positive, sized

BATCH_VARIABLES = EFFECT, VARIANCE, SPREAD = "batch_effect", "batch_variance", "batch_spread"


@attrs.frozen(kw_only=True)
class BatchEffects:
    """The table ``[likelihood.batch_effects]``.

    Attributes:
        dof: ν.
        scale: of the typical shift, in units.
        unit: u. Default: each response's pooled deviation; for counts, one natural log.
        column, levels: filled in from ``data.batch`` and the rows.
    """

    dof: float = attrs.field(default=3.0, validator=positive)
    scale: float = attrs.field(default=1.0, validator=positive)
    unit: Any = attrs.field(default=None, converter=numbers, validator=positive)
    column: str | None = None
    levels: Any = attrs.field(default=None, converter=as_levels, eq=False)

    def resolve(self, data: Data) -> Self:
        if self.column is None or self.column not in data.columns:
            raise ChdpError(f"To use the column {self.column!r} as the batch, set data.batch.")
        levels = sorted(pd.unique(data.columns[self.column]))
        with suppress(ValueError):
            levels = sorted(levels, key=float)
        if len(levels) == 1:
            warn(f"Every row is in the batch {levels[0]!r}, so --batch changes nothing.")
        unit = self.unit or (np.nanstd(data.y, axis=0) if isinstance(data.y, np.ndarray) else 1.0)
        sized("batch_effects.unit", unit, (len(data.responses),))
        return attrs.evolve(self, levels=levels, unit=np.where(unit, unit, 1.0))

    def codes(self, data: Data) -> Array:
        """(n,) each row's place in ``levels``; B for a batch that is not among them."""
        places = pd.Index(self.levels).get_indexer(data.columns[self.column or ""])
        return np.where(places < 0, len(self.levels), places)

    def variance(self, params: Params) -> Array:
        """(G,) of δ_bg."""
        return np.square(self.unit) * params[VARIANCE]

    def variables(self) -> list[Variable]:
        def variance(params: Params) -> InverseGamma:
            return InverseGamma(self.dof / 2, self.dof * params[SPREAD] / 2)

        def effect(params: Params) -> Normal:
            return Normal(0.0, np.sqrt(self.variance(params)))

        return [
            Variable(SPREAD, (), Gamma(0.5, 0.5 / self.scale**2), hyper=True),
            Variable(VARIANCE, ("response",), variance, hyper=True, dtype="float32"),
            Variable(EFFECT, ("batch", "response"), effect, coords={"batch": self.levels}),
        ]

    def start(self, effect: Array) -> dict[str, Array]:
        """The variables, at an estimate of δ (B, G)."""
        squares = np.square(effect / self.unit).mean(axis=0)
        spread = np.median(squares) + (self.scale / 100) ** 2
        return {EFFECT: effect, VARIANCE: squares + spread, SPREAD: np.array(spread)}


def shifts(params: Params) -> Array:
    """(B + 1, G) δ − mean(δ), and last the zeros of a batch never seen."""
    effect = params[EFFECT]
    return np.vstack([effect - effect.mean(axis=0), np.zeros(effect.shape[1])])


def batches_of(model: Model) -> BatchEffects | None:
    """The likelihood's table, if it is in force."""
    table = getattr(model.likelihood.plugin, "batch_effects", None)
    return table if isinstance(table, BatchEffects) and table.column else None
