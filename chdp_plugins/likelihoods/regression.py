"""The linear regression likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from chdp_core import Array, ChdpError, Data, hookimpl
from chdp_core.numerics import as_numbers
from chdp_plugins.likelihoods.normal.linear import CentredNormal
from chdp_plugins.options import as_levels, as_names, distinct, level_codes

__all__ = ["Regression"]


def _as_level_table(table: Any) -> Mapping[str, Any] | None:
    return {name: as_levels(levels) for name, levels in dict(table).items()} if table else None


@attrs.frozen(kw_only=True)
class Regression(CentredNormal):
    """Each cluster has its own linear regression: y ~ Normal(L_jᵀ(1, x − centre), Σ_j).

    Attributes:
        predictors: the columns x. Default: the kernels' covariates. An intercept is added.
        levels: for each text predictor, its categories; all but the first get an indicator.
        predictor_centre: taken off x. Default: its mean, or 0 if L₀ or V₀ is given.
        coef_mean: L₀ in L_j ~ MatrixNormal(L₀, V₀, Σ_j). Default: the pooled least-squares fit.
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
        takes_missing: model the rows that lack some of their responses too.
    """

    name: ClassVar[str] = "regression"
    predictors: Any = attrs.field(default=None, converter=as_names)
    levels: Any = attrs.field(default=None, converter=_as_level_table)
    takes_missing: bool | None = None

    @property
    def columns(self) -> tuple[str, ...]:
        return self.predictors or ()

    @property
    def text_columns(self) -> tuple[str, ...]:
        return tuple(self.levels or ())

    def with_covariates(self, columns: Sequence[str], text_columns: Sequence[str]) -> Self:
        return attrs.evolve(self, predictors=self.predictors or columns)

    def resolve(self, data: Data, priors: str) -> Self:
        batch = self.batches_in_force and self.batches_in_force.column
        predictors = self.predictors
        if predictors is None:  # The model is built without a recipe.
            predictors = tuple(name for name in data.columns if name != batch)
        if not predictors:
            raise ChdpError(
                "The regression likelihood needs predictors. Give likelihood.predictors, or a "
                "covariate, which then serves as one."
            )
        found = {
            name: distinct(data.columns[name])
            for name in predictors
            if data.columns[name].dtype.kind == "O"
        }
        for name, levels in found.items():
            if len(levels) > max(20, len(data) / 2):
                raise ChdpError(
                    f"The predictor {name!r} is text with {len(levels)} values in {len(data)} "
                    "rows, too many to give each a coefficient. Leave it out."
                )
        named = attrs.evolve(self, predictors=predictors, levels=found | (self.levels or {}))
        return CentredNormal.resolve(named, data, priors)

    def raw_regressors(self, data: Data) -> tuple[Data, Array]:
        blocks = []
        for name in self.predictors:
            if levels := (self.levels or {}).get(name):
                codes = level_codes(data.columns[name], levels, name)
                blocks.append(np.eye(len(levels))[codes, 1:])
            else:
                blocks.append(as_numbers(data.columns[name], name)[:, None])
        return data, np.hstack(blocks)

    def regressor_names(self, data: Data) -> list[str]:
        names = []
        for name in self.predictors:
            if name in self.text_columns:
                names += [f"{name}={level}" for level in self.levels[name][1:]]
            else:
                names.append(name)
        return names


@hookimpl
def chdp_likelihoods() -> list[type]:
    return [Regression]
