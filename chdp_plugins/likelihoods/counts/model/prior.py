"""The prior of a component's genes: the paper's, or one about each gene's own baseline.

The paper has one broad prior for all genes, so each cluster pays anew for every gene, even one that
is the same everywhere. By default that prior is put on each gene's *baseline* instead, and the
components scatter about the baseline by a *spread* that is learned for each gene:

    (m_g, s_g) ~ the paper's prior,
    log μ_jg ~ Normal(m_g, τ_g² + ε²),
    log φ_jg ~ Normal(s_g + c (log μ_jg − m_g), ω_g² + ε²),
    τ_g / ``gene_spread`` ~ Gamma(a, 1),    log a ~ Normal(log ½, ½²),    and likewise ω_g,
    c ~ Normal(0, 1).

The shape a is learned, and falls toward zero if most genes do not differ. Those then cost next to
nothing, while the exponential tail leaves room for markers. Under a fixed shape, each such gene
would count a little in favour of more clusters, which make its spread harder to pin to zero.
The slope c is how a gene's dispersion follows its mean from one component to the next.
"""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array
from chdp_core.numerics import LogNormal, Normal
from chdp_plugins.likelihoods.counts.loops.genes import RankedPrior

GENES = ("log_mean", "log_dispersion")
BASELINES = ("baseline_log_mean", "baseline_log_dispersion")
# These hold log(τ / gene_spread) and log(ω / gene_spread), since τ itself may underflow.
SPREADS = ("log_spread_of_mean", "log_spread_of_dispersion")
SHAPES = ("spread_shape_of_mean", "spread_shape_of_dispersion")
USUAL_SHAPE = 0.5
SHAPE_PRIOR = LogNormal(np.log(USUAL_SHAPE), 0.5)
SLOPE, SLOPE_PRIOR = "dispersion_slope", Normal(0.0, 1.0)

# ε. A change of 1% is no difference, and it keeps a component's offset clear of rounding.
_LEAST_DEVIATION = 0.01


def deviation(log_spread: Array, gene_spread: float) -> Array:
    """The standard deviation of the components about the baseline."""
    return np.sqrt(np.square(gene_spread * np.exp(log_spread)) + _LEAST_DEVIATION**2)


@attrs.frozen(eq=False)
class GenePrior:
    """m = log μ ~ Normal(centre, variance), and log φ ~ Normal(b₀ + b₁m + b₂m², trend_variance).

    Each of the first four is one number, or (G,) a number for each gene.
    """

    centre: Any
    variance: Any
    trend_variance: Any
    b0: Any
    b1: float = 0.0
    b2: float = 0.0
    _ranked: dict[bytes, RankedPrior] = attrs.field(factory=dict, init=False)

    @classmethod
    def about(cls, baseline: Array, deviations: Array, slope: float) -> "GenePrior":
        """From (2, G) baselines and deviations, each of the mean and then of the dispersion."""
        variance = np.square(deviations)
        return cls(baseline[0], variance[0], variance[1], baseline[1] - slope * baseline[0], slope)

    def trend_at(self, log_mean: Array) -> Array:
        """E[log φ | log μ]."""
        return self.b0 + log_mean * (self.b1 + log_mean * self.b2)

    def draw(self, rng: Generator, shape: tuple[int, ...]) -> Array:
        """(2, *shape) draws of log μ and log φ."""
        theta = rng.standard_normal((2, *shape))
        theta[0] = self.centre + np.sqrt(self.variance) * theta[0]
        theta[1] = self.trend_at(theta[0]) + np.sqrt(self.trend_variance) * theta[1]
        return theta

    def log_kernel(self, theta: Array) -> Array:
        """(..., G) the log density of θ (2, ..., G), without ``log_constant``."""
        gap = theta[0] - self.centre
        residual = theta[1] - self.trend_at(theta[0])
        return -(gap**2 / self.variance + residual**2 / self.trend_variance) / 2

    @cached_property
    def log_constant(self) -> Any:
        return -np.log(2 * np.pi * np.sqrt(self.variance * self.trend_variance))

    def at(self, genes: Array) -> "GenePrior":
        """For some of the genes."""
        own = {name: getattr(self, name) for name in ("centre", "variance", "trend_variance", "b0")}
        return attrs.evolve(self, **{k: v[genes] if np.ndim(v) else v for k, v in own.items()})

    def ranked(self, order: Array) -> RankedPrior:
        """As the compiled loops take it, for the genes in this order. Each component asks."""
        if (key := order.tobytes()) not in self._ranked:
            own, ones = self.at(order), np.ones(len(order))
            precisions = ones / own.variance, ones / own.trend_variance
            centre, b0 = ones * own.centre, ones * own.b0
            self._ranked[key] = RankedPrior(centre, *precisions, b0, self.b1, self.b2)
        return self._ranked[key]
