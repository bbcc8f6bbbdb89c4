"""What the two count likelihoods share: everything but the capture efficiencies."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.random import Generator

from chdp_core import Array, ChdpError, Data, Derivation, Params, Variable
from chdp_core.numerics import InverseGamma, LogGamma, Normal
from chdp_plugins.likelihoods.batches.prior import Batched
from chdp_plugins.likelihoods.components import draw_components
from chdp_plugins.likelihoods.counts.model import density
from chdp_plugins.likelihoods.counts.model.density import Factors, estimate_factors, totals_by
from chdp_plugins.likelihoods.counts.model.empirical import gene_priors
from chdp_plugins.likelihoods.counts.model.features import corrected_counts, reduced_counts
from chdp_plugins.likelihoods.counts.model.laplace import GenePosterior
from chdp_plugins.likelihoods.counts.model.marker_options import marker_options
from chdp_plugins.likelihoods.counts.model.prior import (
    BASELINES,
    GENES,
    SHAPE_PRIOR,
    SHAPES,
    SLOPE,
    SLOPE_PRIOR,
    SPREADS,
    USUAL_SHAPE,
    GenePrior,
    deviation,
)
from chdp_plugins.options import positive

_MODEL = ("log_density", "variables", "capture")
_GENE_SPREAD = 1.0
# The spreads' shapes start low, because they rise much faster than they fall.
_FIRST_SHAPE = 0.05


def _number(value: Any) -> float | None:
    return None if value is None else float(value)


def _numbers(values: Any) -> tuple[float, ...] | None:
    return None if values is None else tuple(float(value) for value in np.atleast_1d(values))


def _finite(_: Any, field: Any, value: Any) -> None:
    if value is not None and not np.isfinite(value).all():
        raise ChdpError(f"{field.name} must be finite; got {value!r}.")


@attrs.frozen(kw_only=True)
class CountLikelihood(Batched):
    """y_cg | z_c = j ~ NB(mean μ_jg β_c, dispersion φ_jg), of variance μβ + (μβ)²/φ, with

        log μ_jg ~ Normal(log_mean_centre, α_μ²),
        log φ_jg ~ Normal(b₀ + b₁ log μ_jg [+ b₂ (log μ_jg)²], α_φ²),
        b ~ Normal(m_b, α_φ² I),  α_φ² ~ InverseGamma(ν₁, ν₂).

    By default that is the prior of each gene's baseline, and the components scatter about the
    baseline by a spread that is learned for the gene. Keys left out are estimated from the counts.

    Attributes:
        gene_spread: the prior scale of those spreads, in natural logs; 1 by default. With 0 there
            are no baselines, as under ``priors = "paper"`` or if ``log_mean_variance`` is given.
        log_mean_variance: α_μ².
        log_mean_centre: 0, as in the paper, if only ``log_mean_variance`` is given.
        trend_mean: m_b, the constant first.
        trend_shape, trend_scale: ν₁ and ν₂.
        trend_degree: 1 or 2; by default as ``trend_mean`` implies, or else 1.
        batch_effects: with ``data.batch``, the prior of log γ_bg, a further factor on the mean.
    """

    name: ClassVar[str]
    counts: ClassVar[bool] = True
    sparse: ClassVar[bool] = True
    compact_trace: ClassVar[bool] = True
    nouns: ClassVar[tuple[str, str]] = ("cell", "gene")
    least_contrast: ClassVar[float] = 0.0
    derivation: ClassVar[Derivation] = Derivation(
        "counts",
        updates=_MODEL,
        component_posterior=_MODEL,
        start=_MODEL,
        log_predictive=_MODEL,
        with_batch=(*_MODEL, "simulate"),
        features_given=("features",),
        mean=("simulate",),
        predictive_mean=("simulate", "variables", "capture"),
    )
    defaults: ClassVar[dict[str, Any]] = {
        "weights.components": 30,
        "sampler.chains": 4,
        "sampler.warmup": 100,
        "sampler.draws": 200,
        "sampler.refit_draws": 100,
    }

    log_mean_variance: float | None = attrs.field(
        default=None, converter=_number, validator=positive
    )
    log_mean_centre: float | None = attrs.field(default=None, converter=_number, validator=_finite)
    trend_mean: Any = attrs.field(default=None, converter=_numbers, validator=_finite)
    trend_shape: float | None = attrs.field(default=None, converter=_number, validator=positive)
    trend_scale: float | None = attrs.field(default=None, converter=_number, validator=positive)
    trend_degree: int | None = None
    gene_spread: float | None = attrs.field(default=None, converter=_number, validator=_finite)

    def __attrs_post_init__(self) -> None:
        if (self.gene_spread or 0) < 0:
            raise ChdpError(f"gene_spread must be 0 or more; got {self.gene_spread!r}.")
        if self.trend_degree not in (None, 1, 2):
            raise ChdpError(f"trend_degree must be 1 or 2; got {self.trend_degree!r}.")
        lengths = [self.trend_degree + 1] if self.trend_degree else [2, 3]
        if self.trend_mean is not None and len(self.trend_mean) not in lengths:
            raise ChdpError(
                f"trend_mean needs {' or '.join(map(str, lengths))} numbers, one more than "
                f"trend_degree; got {list(self.trend_mean)}."
            )

    def capture(self, data: Data, params: Params) -> Array:
        """(n,) β."""
        return np.ones(len(data))

    def capture_estimates(self, data: Data) -> Array:
        """(n,) β̂, from the cells' total counts."""
        return np.ones(len(data))

    def batch_factors(self, data: Data, params: Params) -> Factors:
        if self.batches_in_force is None:
            return Factors.none(len(data.responses))
        return Factors(self._codes(data), self.batches_in_force.shifts(params))

    def batch_totals(self, data: Data) -> Array:
        """(B, G) each gene's total count in each batch."""
        return totals_by(data.y, self._codes(data), self._codes(data).max() + 1)

    def _means(self, data: Data, params: Params) -> Array:
        """(J, G) μ; with batches, (n, J, G) μγ."""
        means, factors = np.exp(params["log_mean"]), self.batch_factors(data, params)
        return means if factors.batch is None else means * np.exp(factors.of(slice(None)))[:, None]

    @property
    def under_trend(self) -> tuple[str, str]:
        """The log mean and log dispersion that have ``common_prior``."""
        return BASELINES if self.gene_spread else GENES

    def gene_prior(self, params: Params) -> GenePrior:
        """That of a component's genes."""
        if not self.gene_spread:
            return self.common_prior(params)
        baseline, spread = (
            np.array([params[key] for key in each]) for each in (BASELINES, SPREADS)
        )
        return GenePrior.about(baseline, deviation(spread, self.gene_spread), float(params[SLOPE]))

    def common_prior(self, params: Params) -> GenePrior:
        """The one that all genes share."""
        moments: Any = (self.log_mean_centre, self.log_mean_variance, params["trend_variance"])
        return GenePrior(*map(float, (*moments, *params["trend"])))

    def resolve(self, data: Data, priors: str) -> Self:
        degree = self.trend_degree or (len(self.trend_mean) - 1 if self.trend_mean else 1)
        known = attrs.evolve(self.knowing_batches(data), trend_degree=degree)
        if self.gene_spread is None:
            # The recipes that releases 1.0 and 1.1 saved all have log_mean_variance.
            is_common = priors == "paper" or self.log_mean_variance is not None
            known = attrs.evolve(known, gene_spread=0.0 if is_common else _GENE_SPREAD)
        if self.log_mean_variance is not None and self.log_mean_centre is None:
            known = attrs.evolve(known, log_mean_centre=0.0)
        fields = [name for name in attrs.fields_dict(CountLikelihood) if not hasattr(Batched, name)]
        missing = [name for name in fields if getattr(known, name) is None]
        if not missing:
            return known
        estimates = gene_priors(data, self.capture_estimates(data), degree, priors)
        return attrs.evolve(known, **{name: rounded(estimates[name]) for name in missing})

    def check_analysis(self, analysis: Mapping[str, Any]) -> None:
        marker_options(analysis)

    def add_to_anndata(self, fit: Any, adata: Any, key: str) -> None:
        fit.analysis("markers_for_scanpy")(adata, key)

    def variables(self, data: Data) -> Sequence[Variable]:
        def trend(params: Params) -> Normal:
            return Normal(np.array(self.trend_mean), np.sqrt(params["trend_variance"]))

        def log_dispersion(params: Params) -> Normal:
            expected = polyval(params[self.under_trend[0]], params["trend"])
            return Normal(expected, np.sqrt(params["trend_variance"]))

        variance: Any = self.log_mean_variance
        log_mean = Normal(self.log_mean_centre, np.sqrt(variance))
        genes, powers = ("component", "response"), {"power": range(len(self.trend_mean))}
        declared = [
            Variable(
                "trend_variance", (), InverseGamma(self.trend_shape, self.trend_scale), hyper=True
            ),
            Variable("trend", ("power",), trend, hyper=True, coords=powers),
        ]
        priors: Sequence[Any] = log_mean, log_dispersion
        if self.gene_spread:
            declared += [Variable(name, (), SHAPE_PRIOR, hyper=True) for name in SHAPES]
            spreads = (partial(_spread_prior, name) for name in SHAPES)
            for name, prior in zip(BASELINES + SPREADS, (*priors, *spreads), strict=True):
                declared.append(Variable(name, "response", prior, hyper=True, dtype="float32"))
            declared.append(Variable(SLOPE, (), SLOPE_PRIOR, hyper=True))
            about = _mean_about_baseline, _dispersion_about_baseline
            priors = [partial(prior, self.gene_spread) for prior in about]
        for name, prior in zip(GENES, priors, strict=True):
            declared.append(Variable(name, genes, prior, dtype="float32"))
        return [*declared, *self._batch_variables()]

    def log_density(self, data: Data, params: Params) -> Array:
        capture, factors = self.capture(data, params), self.batch_factors(data, params)
        genes = params["log_mean"], params["log_dispersion"]
        return density.log_density(data, *genes, capture, factors=factors)

    def simulate(self, rng: Generator, data: Data, z: Array, params: Params) -> Any:
        capture, factors = self.capture(data, params), self.batch_factors(data, params)
        genes = params["log_mean"], params["log_dispersion"]
        return density.draw_counts(rng, *genes, capture, z, factors)

    def mean(self, data: Data, params: Params) -> Array:
        return self._means(data, params)

    def features(self, data: Data) -> Array:
        return reduced_counts(data, self._codes(data))

    def features_given(self, data: Data, z: Array) -> Array:
        return corrected_counts(data, self._codes(data), z)

    def component_posterior(self, data: Data, params: Params, rows: Array) -> GenePosterior:
        def common() -> tuple[GenePrior, Factors]:
            return self.gene_prior(params), self.batch_factors(data, params)

        above = [params[name] for name in params if name not in GENES]
        prior, factors = self._remembered(data, common, *above)
        rows = np.array(rows, dtype=np.int64)
        return GenePosterior(data, prior, self.capture(data, params), rows, factors)

    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> Params:
        """The trend at its prior's centre, and each component drawn given its own cells."""
        variance = np.divide(self.trend_scale or 1.0, self.trend_shape or 1.0)
        start = {**params, "trend": np.array(self.trend_mean), "trend_variance": variance}
        if self.batches_in_force:
            batch, capture = self._codes(data), self.capture(data, params)
            start |= self.batches_in_force.start(estimate_factors(data, batch, z, capture))
        if self.gene_spread:
            start |= self._first_baselines(data, start)
        return start | draw_components(rng, self, data, start, z, len(params["log_mean"]))

    def _first_baselines(self, data: Data, params: Params) -> dict[str, Array]:
        """Each gene as fitted to all the cells, and every spread wide enough for a marker."""
        capture, factors = self.capture(data, params), self.batch_factors(data, params)
        rows = np.arange(len(data))
        pooled = GenePosterior(data, self.common_prior(params), capture, rows, factors).mode
        shapes = np.full(2, _FIRST_SHAPE)
        values = (*pooled, *np.full(pooled.shape, np.log(USUAL_SHAPE)), *shapes, np.zeros(()))
        return dict(zip((*BASELINES, *SPREADS, *SHAPES, SLOPE), values, strict=True))


def _spread_prior(shape: str, params: Params) -> LogGamma:
    return LogGamma(params[shape])


def _mean_about_baseline(gene_spread: float, params: Params) -> Normal:
    return Normal(params[BASELINES[0]], deviation(params[SPREADS[0]], gene_spread))


def _dispersion_about_baseline(gene_spread: float, params: Params) -> Normal:
    change = params[SLOPE] * (params["log_mean"] - params[BASELINES[0]])
    return Normal(params[BASELINES[1]] + change, deviation(params[SPREADS[1]], gene_spread))


def rounded(values: Any) -> Any:
    """Estimates to six significant digits, so that a saved recipe is easy to read."""
    return np.vectorize(lambda value: float(f"{value:.6g}"))(values).tolist()
