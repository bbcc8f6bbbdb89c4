"""Counts that are a random share of each cell's transcripts, as in bayNorm (Tang et al. 2020)."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import betaln, expit

from chdp_core import Array, ChdpError, Data, Derivation, Params, Update, Variable, hookimpl
from chdp_core.numerics import Beta, log_sum_exp
from chdp_plugins.likelihoods.counts.loops.lanes import WIDTH
from chdp_plugins.likelihoods.counts.model import density, empirical
from chdp_plugins.likelihoods.counts.model.density import CapturePosterior, is_large, run_each
from chdp_plugins.likelihoods.counts.model.likelihood import CountLikelihood, rounded
from chdp_plugins.likelihoods.counts.updates.allocation import CaptureAllocation, gene_weights
from chdp_plugins.likelihoods.counts.updates.conditionals import (
    CaptureGrid,
    CaptureScale,
    CaptureWalk,
)
from chdp_plugins.likelihoods.negative_binomial import NegativeBinomial

__all__ = ["BayNorm"]

# In nats. The prior of β, which the rough values leave out, never makes up so much.
_OUT_OF_REACH = 100.0


def _as_shapes(value: Any) -> tuple[Any, ...] | None:
    if value is None:
        return None
    try:
        shapes = np.array(value, dtype=float)
    except (TypeError, ValueError):
        shapes = np.empty(0)
    laid_out = shapes.ndim in (1, 2) and shapes.shape[-1] == 2
    if not (laid_out and np.all((shapes > 0) & (shapes < np.inf))):
        raise ChdpError(
            "capture_prior must be a Beta distribution's two positive shapes [a, b], or one such "
            f"pair for each group; got {value!r}."
        )
    return tuple(shapes.tolist() if shapes.ndim == 1 else map(tuple, shapes.tolist()))


@attrs.frozen(kw_only=True)
class BayNorm(CountLikelihood):
    """Single-cell counts, y_cg ~ NB(μ_jg β_c, φ_jg), with a capture efficiency β_c for each cell.

    This is a Binomial(y⁰, β_c) share of a latent count y⁰ ~ NB(μ_jg, φ_jg), and β_c ~ Beta(a, b).
    log μ is normal, and log φ is normal about a trend in log μ.

    In the paper: Section 6.1.1, "Bayesian Model for Pax6 data", and Appendix A.1, "Prior
    Specification".

    Attributes:
        capture_mean: λ, every group's mean capture efficiency, which the counts cannot reveal.
            Default: 0.06 over all cells, and in each group in proportion to its depth.
        capture_prior: [a, b], or a pair for each group. Default: matched to ``capture_mean`` and
            to the spread of the cells' total counts.
    """

    name: ClassVar[str] = "baynorm"
    default_for: ClassVar[tuple[str, ...]] = ("counts",)
    derivation: ClassVar[Derivation] = CountLikelihood.derivation  # Its updates allow for β.

    capture_mean: float | None = attrs.field(default=None)
    capture_prior: Any = attrs.field(default=None, converter=_as_shapes)

    @capture_mean.validator
    def _check_mean(self, _: Any, value: float | None) -> None:
        if value is not None and not 0 < value < 1:
            raise ChdpError(f"capture_mean must lie between 0 and 1; got {value!r}.")
        if value is not None and self.capture_prior is not None:
            raise ChdpError(
                "Give capture_mean or capture_prior, not both: the prior [a, b] already has the "
                "mean a / (a + b)."
            )

    def resolve(self, data: Data, priors: str) -> Self:
        shapes = self.capture_prior
        if shapes is None:
            shapes = rounded(empirical.capture_priors(data, self.capture_mean, priors))
        elif np.ndim(shapes) == 2 and len(shapes) != len(data.groups):
            raise ChdpError(
                f"capture_prior has {len(shapes)} pairs, but there are {len(data.groups)} groups. "
                "Give one pair [a, b], or one for each group."
            )
        known = attrs.evolve(self, capture_mean=None, capture_prior=shapes)
        return CountLikelihood.resolve(known, data, priors)

    def _group_priors(self, data: Data) -> Array:
        """(2, D) a and b. A group never seen gets the mean and variance of the others' mixture."""
        a, b = known = np.atleast_2d(self.capture_prior).T
        mean = np.mean(a / (a + b))
        variance = np.var(a / (a + b)) + np.mean(a * b / (a + b) ** 2 / (a + b + 1))
        unseen = np.array([[mean], [1 - mean]]) * (mean * (1 - mean) / variance - 1)
        shapes = np.hstack([known, known if len(a) == 1 else unseen])
        return shapes[:, np.minimum(np.arange(len(data.groups)), len(a))]

    def cell_priors(self, data: Data) -> Array:
        """(2, n) each cell's a and b."""
        return self._group_priors(data)[:, data.group]

    def capture(self, data: Data, params: Params) -> Array:
        return np.asarray(params["capture_efficiency"], dtype=float)

    def capture_estimates(self, data: Data) -> Array:
        a, b = self._group_priors(data)
        return empirical.capture_estimates(data, a / (a + b))

    def variables(self, data: Data) -> Sequence[Variable]:
        prior = Beta(*self.cell_priors(data))
        capture = Variable("capture_efficiency", ("obs",), prior, dtype="float32")
        return [*super().variables(data), capture]

    def updates(self, sweep: str) -> Sequence[Update]:
        genes = NegativeBinomial(batch_effects=self.batch_effects).updates(sweep)
        if sweep == "paper":
            return [*genes, CaptureWalk()]
        return [*genes, CaptureGrid(), CaptureScale(), CaptureAllocation()]

    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> Params:
        estimates = {"capture_efficiency": self.capture_estimates(data)}
        return super().start(rng, data, z, {**params, **estimates})

    def mean(self, data: Data, params: Params) -> Array:
        return self.capture(data, params)[:, None, None] * self._means(data, params)

    def predictive_mean(self, data: Data, params: Params) -> Array:
        """(n, J, G) μ E[β], or (J, G) if every row has the same prior."""
        a, b = data.cached(self.cell_priors)
        capture = a / (a + b)
        alike = len(capture) > 0 and np.all(capture == capture[0])
        return (capture[0] if alike else capture[:, None, None]) * self._means(data, params)

    def log_predictive(self, data: Data, params: Params) -> Array:
        """(n, J) log ∫ f(y | θ_j, β) Beta(β | a, b) dβ, by quadrature.

        On large data, a component that is far worse than a cell's best gets a rough value.
        """
        log_mean, log_dispersion = params["log_mean"], params["log_dispersion"]
        if not len(data):
            return np.empty((0, len(log_mean)))
        a, b = data.cached(self.cell_priors)
        # The density at any one β, here the prior mean, supplies the terms that have no β.
        logit = np.log(a / b)
        factors, rows = self.batch_factors(data, params), np.arange(len(data))
        joint = density.log_density(data, log_mean, log_dispersion, expit(logit), rows, factors)
        joint += (a * np.log(a / (a + b)) + b * np.log(b / (a + b)) - betaln(a, b))[:, None]

        def integrate(j: int) -> None:
            near = np.flatnonzero(contends[:, j])
            if not len(near):
                return
            for places, logs in factors.split(near):
                own, genes = near[places], (log_mean[j] + logs, log_dispersion[j])
                posterior = CapturePosterior(data, own, genes, (a[own], b[own]))
                known = posterior.log_target(np.repeat(logit[own, None], WIDTH, axis=1))
                result[own, j] = joint[own, j] + posterior.log_integral() - known[:, 0]

        result = self._at_own_depth(data, params) if is_large(data) else np.zeros(joint.shape)
        contends = result > result.max(axis=1, keepdims=True) - _OUT_OF_REACH
        run_each(data, integrate, range(len(log_mean)))
        return result

    def _at_own_depth(self, data: Data, params: Params) -> Array:
        """(n, J) the log density with each β set so that the cell has the depth that it has."""
        weights = data.cached(gene_weights)
        per_depth = params["log_mean"] - log_sum_exp(params["log_mean"] + np.log(weights))[:, None]
        depth, factors = np.maximum(data.y @ weights, 1.0), self.batch_factors(data, params)
        return density.log_density(data, per_depth, params["log_dispersion"], depth, None, factors)

    def layers(self, fit: Any) -> dict[str, Array]:
        """What ``fit.annotate`` adds to an AnnData's layers."""
        return {"latent_counts": fit.analysis("latent_counts").values}


@hookimpl
def chdp_likelihoods() -> Iterable[type]:
    return [BayNorm]


@hookimpl
def chdp_updates() -> Iterable[type]:
    return [CaptureAllocation, CaptureGrid, CaptureScale, CaptureWalk]
