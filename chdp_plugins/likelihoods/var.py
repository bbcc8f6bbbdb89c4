"""The vector autoregression of lag one. Its analyses and plots load when they are named."""

from collections.abc import Mapping
from typing import ClassVar, Self

import attrs
import numpy as np

from chdp_core import Array, ChdpError, Data, hookimpl, warn
from chdp_core.registry import forwarding
from chdp_plugins.likelihoods.normal.linear import CentredNormal
from chdp_plugins.time_order import GAP, in_order, previous_rows, warn_of_disorder


@attrs.frozen(kw_only=True)
class Var(CentredNormal):
    """Each cluster has its own dynamics: y_t ~ Normal(a_j + B_j (y_(t−1) − centre), Σ_j).

    A group's first row, and the row after a gap or a change of batch, is only conditioned on.

    Attributes:
        time: the column that orders each group's rows; a step above 1.5 times the group's usual
            one is a gap. Default: the order of the input, where an incomplete row is a gap.
        predictor_centre: taken off y_(t−1). Default: its mean, or 0 if L₀ or V₀ is given.
        coef_mean: L₀, the prior mean of (a, B)ᵀ. Default: the pooled least-squares fit.
        coef_variance: V₀, or its diagonal. Default: 100 over each predictor's variance.
        covariance: "shared" learns how far the Σ_j are alike; "free" is InverseWishart(ω₀, Φ₀).
            Default: "free" if any of the next three is given.
        cov_dof: ω₀, if free. Default: G + 2.
        cov_scale: Φ₀; if shared, only its diagonal counts. Default: the pooled covariance.
        cov_factor_range: the bounds of a learned factor on Φ₀; if shared, one for each response.
        cov_strength_range: if shared, the bounds of how tied and how diagonal the Σ_j are.
        coef_factor_range: if shared, the bounds of a learned factor on V₀.
        resolution: the step that each response was rounded to, or 0. Default: found from ties.
        jitter_seed: of the noise that spreads them over that step. Runs of release 1.0 have 0.
        batch_effects: with ``data.batch``, the prior of the shift in each batch's responses.
    """

    name: ClassVar[str] = "var"
    defaults: ClassVar[Mapping[str, int]] = {"sampler.warmup": 500, "sampler.draws": 500}
    time: str | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.time,) if self.time else ()

    def time_column(self) -> str | None:
        return self.time

    def resolve(self, data: Data, priors: str) -> Self:
        previous = previous_rows(data, self.time)
        if (previous < 0).all():
            raise ChdpError(
                "No row follows another complete row of its group, so the var likelihood has "
                "nothing to model. Check the group column."
            )
        if not len(self.raw_regressors(data)[0]):
            raise ChdpError("No row follows another of its batch. Check the batch column.")
        if self.time is None:
            warn_of_disorder(data, "The var likelihood", "likelihood.time")
        warn_of_gaps(data, previous, self.time)
        return super().resolve(data, priors)

    def raw_regressors(self, data: Data) -> tuple[Data, Array]:
        previous = previous_rows(data, self.time)
        usable = (previous >= 0) & ~np.isnan(data.y[previous]).any(axis=1)
        if self.batches_in_force:
            batch = data.columns[self.batches_in_force.column or ""]
            usable &= batch == batch[previous]
        return data.take(usable), data.y[previous[usable]]

    def lag_columns(self, data: Data) -> Array:
        return np.eye(len(data.responses) + 1)[:, 1:]

    def regressor_names(self, data: Data) -> list[str]:
        return [f"previous {name}" for name in data.responses]


@hookimpl
def chdp_likelihoods() -> list[type]:
    return [Var]


__getattr__ = forwarding(__name__)


def warn_of_gaps(data: Data, previous: Array, time: str | None) -> None:
    """Count the rows that are lost because they follow a gap. A series' first is always lost."""
    order, together = in_order(data, time)
    later = order[1:][together]
    lost = later[previous[later] < 0]
    if not len(lost):
        return
    gap, remedy = "an incomplete row", "Fill in the missing values to keep them."
    if time is not None:
        gap = f"a step in {time!r} of more than {GAP} times the group's median one"
        remedy = "To count every step as one, sort the rows and leave likelihood.time unset."
    warn(
        f"{len(lost):,} of {len(data):,} complete rows follow a gap ({gap}), so they have no "
        f"previous value and get no cluster; the first is row {data.row[lost].min() + 1}. {remedy}"
    )
