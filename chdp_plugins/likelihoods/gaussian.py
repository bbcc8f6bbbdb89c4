"""The Gaussian likelihood."""

from typing import Any, ClassVar

import attrs

from chdp_core import ChdpError, Data, Derivation, Quantity, Variable, hookimpl
from chdp_plugins.likelihoods.factor import Factor
from chdp_plugins.likelihoods.normal.linear import LinearNormal
from chdp_plugins.likelihoods.normal.updates import NormalGibbs, NormalReallocate, NormalShifts
from chdp_plugins.options import positive

__all__ = ["Gaussian"]

# Beyond this, a full covariance for each cluster costs more time and disk than it tends to repay.
_MOST_RESPONSES = 30
_TIED = {"cov_factor_range": (1.0, 1.01), "cov_strength_range": (1e7, 1e8)}


@attrs.frozen(kw_only=True)
class Gaussian(LinearNormal):
    """Each cluster has a mean and a full covariance: y ~ Normal(μ_j, Σ_j).

    Above 30 responses, with none of the keys of the prior given, "factor" takes its place.

    Attributes:
        coef_mean: L₀, the prior mean of μ. Default: the pooled mean.
        coef_variance: V₀, so that μ_j ~ Normal(L₀, V₀ Σ_j). Default: 100.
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
        noise: hold every Σ_j at this variance in each response, with no correlation. A kind of row
            is then a union of such balls, and no cluster can be narrower than the noise.
        takes_missing: model the rows that lack some of their responses too.
    """

    name: ClassVar[str] = "gaussian"
    default_for: ClassVar[tuple[str, ...]] = ("numbers",)
    derivation: ClassVar[Derivation] = LinearNormal.derivation  # Its variables are the same.
    _paper_pools: ClassVar[bool] = True
    takes_missing: bool | None = None
    noise: float | None = attrs.field(default=None, validator=positive)

    @property
    def held_variables(self) -> tuple[str, ...]:
        """Those that ``noise`` keeps within 1% of a value, so that their mixing does not matter."""
        names = ("cov", "cov_shared", "cov_factor", "cov_sharing", "cov_diagonality")
        return () if self.noise is None else names

    def resolve(self, data: Data, priors: str) -> Any:
        """A wide table whose prior is left open gets the factor likelihood."""
        kept: dict[str, Any] = {"resolution": self.resolution, "batch_effects": self.batch_effects}
        plain = self == Gaussian(**kept)
        if plain and priors != "paper" and len(data.responses) > _MOST_RESPONSES:
            return Factor(**kept).resolve(data, priors)
        if self.noise is None:
            return super().resolve(data, priors)
        tied: dict[str, Any] = {"covariance": "shared", "cov_scale": self.noise, **_TIED}
        if stated := [key for key in tied if getattr(self, key) not in (None, tied[key])]:
            raise ChdpError(f"noise sets {stated[0]} itself. Give only one of the two.")
        return LinearNormal.resolve(attrs.evolve(self, **tied), data, priors)

    def variables(self, data: Data) -> list[Variable | Quantity]:
        mean = Quantity("mean", ("component", "response"), lambda p: p["coef"][:, 0])
        return [*super().variables(data), mean]


@hookimpl
def chdp_likelihoods() -> list[type]:
    return [Gaussian]


@hookimpl
def chdp_updates() -> list[type]:
    return [NormalGibbs, NormalReallocate, NormalShifts]
