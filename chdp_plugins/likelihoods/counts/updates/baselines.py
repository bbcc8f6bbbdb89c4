"""The step on the genes' baselines and spreads. It is not in the paper.

Given z, the slope c and the shapes a, genes are independent, and each makes its own decisions. The
empty components are integrated out, and drawn from their prior at the end. For one gene, write θ_j
for an occupied component's (log μ, log φ), b for the baseline, τ for the spreads and π for priors.
The *offsets* u_j = A (θ_j − b), with A = [[1, 0], [−c, 1]], are independent normals of deviation
σ = √(τ² + ε²).

Two sets of moves take turns, as in Yu and Meng (2011), "To center or not to center", J. Comput.
Graph. Stat. 20, 531–570. The first suits genes that the counts pin down, and the second the others.

**With θ held.** c is drawn by Gibbs. The other moves are accepted with probability min(1, R):

    b′ = mean of θ_j + A⁻¹ Normal(0, σ² / K),  R = π(b′) / π(b);
    log τ′ = log τ + a normal step,            R = τ′ π(τ′) Π N(u_j | σ′) / τ π(τ) Π N(u_j | σ);
    log a′ = log a + a normal step,            R = a′ π(a′) Π_g π(τ | a′) / a π(a) Π_g π(τ | a).

**With u / σ held**, so that θ moves too. With L the likelihood of the gene's counts,

    b′ = b + a normal step,                    R = π(b′) L(θ′) / π(b) L(θ);
    τ′ ~ h,                                    R = π(τ′) L(θ′) h(τ) / π(τ) L(θ) h(τ′);
    c′ = c + a normal step,                    R = π(c′) Π_g L(θ′) / π(c) Π_g L(θ).

The proposal h is in equal parts the prior and the prior at a = ½. The second gives a gene that is
pinned near zero a way back. No step's length depends on what it moves, and nothing is tuned.
"""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from chdp_core import Array, Data, Model, State, Stats, Step
from chdp_core.moves import parts_in
from chdp_core.numerics import LogGamma, Normal, accept
from chdp_plugins.likelihoods.counts.model import density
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

_WRITES = (*BASELINES, *SPREADS, *SHAPES, SLOPE, *GENES)
# A random walk in one dimension does best with steps of this many posterior deviations.
_WALK = 2.4
# The lengths of the steps on log a. Thousands of genes pin it, but far from where it may be.
_SHAPE_STEPS = np.geomspace(0.5, 0.01, 8)
# Only the lengths of steps assume this dispersion.
_TYPICAL_DISPERSION = 2
# A bold step can reach logs at which the compiled likelihood overflows. No counts support those.
_LARGEST_LOG = 100.0
# In sweeps. The second set of moves costs about as much as the step on the components' genes.
_LARGE_DATA_INTERVAL = 3


def _information(data: Data) -> Array:
    """(2, G) roughly what all the cells say of a gene's log mean and of its log dispersion."""
    mean = np.bincount(data.y.indices, data.y.data, len(data.responses)) / len(data)
    share = mean / (mean + _TYPICAL_DISPERSION)
    return len(data) * np.array([_TYPICAL_DISPERSION * share, share**2 / 2])


def _sheared(pairs: Array, slope: float) -> Array:
    """(2, ...) with ``slope`` times the first of each pair added to the second."""
    return np.array([pairs[0], pairs[1] + slope * pairs[0]])


class _Genes:
    """The (2, G) baselines and log spreads, what they share, and the occupied (2, K, G) θ."""

    def __init__(self, rng: Generator, state: State) -> None:
        self._rng = rng
        self._state = state
        self._plugin = cast(Any, state.model.likelihood.plugin)
        self._params = state.params(state.model.likelihood)
        self._common = self._plugin.common_prior(self._params)
        self._occupied = np.unique(state["z"])
        self._baseline = np.array([state[name] for name in BASELINES])
        self._spread = np.array([state[name] for name in SPREADS])
        self._theta = np.array([state[name][self._occupied] for name in GENES])
        self._shapes = np.array([state[name] for name in SHAPES])
        self._slope = float(state[SLOPE])
        self.tallies: list[Stats] = []

    def _accept(self, log_ratio: Array) -> Array:
        taken, stats = accept(self._rng, log_ratio)
        self.tallies.append(stats)
        return taken

    def _log_spread_prior(self, spread: Array) -> Array:
        """(2, G) the density of log τ."""
        return LogGamma(self._shapes[:, None]).log_density(spread)

    def _log_spread_proposal(self, spread: Array) -> Array:
        """(2, G) that of h, but for a constant."""
        usual = LogGamma(USUAL_SHAPE).log_density(spread)
        return np.logaddexp(self._log_spread_prior(spread), usual)

    def _deviation(self, spread: Array) -> Array:
        return deviation(spread, self._plugin.gene_spread)

    def _offsets(self) -> Array:
        """(2, K, G) u."""
        return _sheared(self._theta - self._baseline[:, None], -self._slope)

    def move_with_components_held(self) -> None:
        rng, count = self._rng, len(self._occupied)
        noise = rng.normal(0, self._deviation(self._spread) / np.sqrt(count))
        baseline = self._theta.mean(axis=1) + _sheared(noise, self._slope)
        log_ratio = self._common.log_kernel(baseline) - self._common.log_kernel(self._baseline)
        self._baseline = np.where(self._accept(log_ratio), baseline, self._baseline)

        x, y = (self._theta - self._baseline[:, None]) / self._deviation(self._spread[1])
        precision = np.sum(x * x) + SLOPE_PRIOR.sd**-2
        self._slope = rng.normal(np.sum(x * y) / precision, precision**-0.5)

        offsets = self._offsets()

        def log_target(spread: Array) -> Array:
            normal = Normal(0.0, self._deviation(spread)[:, None])
            return normal.log_density(offsets).sum(axis=1) + self._log_spread_prior(spread)

        spread = self._spread + rng.normal(0, _WALK / np.sqrt(2 * count), noise.shape)
        taken = self._accept(log_target(spread) - log_target(self._spread))
        self._spread = np.where(taken, spread, self._spread)

    def move_shapes(self) -> None:
        total, genes = self._spread.sum(axis=1), self._spread.shape[1]

        def log_target(a: Array) -> Array:
            return a * total - genes * gammaln(a) + SHAPE_PRIOR.log_density(a) + np.log(a)

        for factor in self._rng.lognormal(0, _SHAPE_STEPS, (2, len(_SHAPE_STEPS))).T:
            shapes = self._shapes * factor
            taken, _ = accept(self._rng, log_target(shapes) - log_target(self._shapes))
            self._shapes = np.where(taken, shapes, self._shapes)

    def move_with_offsets_held(self) -> None:
        data, z, rng = self._state.data, self._state["z"], self._rng
        members = [np.flatnonzero(z == j) for j in self._occupied]
        posteriors = [self._plugin.component_posterior(data, self._params, own) for own in members]
        standard = self._offsets() / self._deviation(self._spread)[:, None]

        def placed(baseline: Array, spread: Array, slope: float) -> Array:
            return baseline[:, None] + _sheared(self._deviation(spread)[:, None] * standard, slope)

        def log_target(baseline: Array, spread: Array, slope: float) -> Array:
            theta, each = placed(baseline, spread, slope), range(len(posteriors))
            terms = density.run_each(data, lambda k: posteriors[k].log_counts(theta[:, k]), each)
            weights = self._log_spread_prior(spread) - self._log_spread_proposal(spread)
            priors = self._common.log_kernel(baseline) + weights.sum(axis=0)
            is_safe = np.abs(theta).max(axis=(0, 1)) < _LARGEST_LOG
            return np.where(is_safe, np.sum(terms, axis=0) + priors, -np.inf)

        information = data.cached(_information)
        precision = [[1 / self._common.variance], [1 / self._common.trend_variance]]
        lengths = _WALK / np.sqrt(information + precision)
        current = log_target(self._baseline, self._spread, self._slope)
        shapes = np.where(rng.random(self._spread.shape) < 0.5, self._shapes[:, None], USUAL_SHAPE)
        drawn = LogGamma(shapes).draw(rng, shapes.shape)
        for row in np.eye(2, dtype=bool)[:, :, None]:  # The mean, and then the dispersion.
            for step, redrawn in ((row * rng.normal(0, lengths), False), (0.0, row)):
                baseline, spread = self._baseline + step, np.where(redrawn, drawn, self._spread)
                proposed = log_target(baseline, spread, self._slope)
                taken = self._accept(proposed - current)
                self._baseline = np.where(taken, baseline, self._baseline)
                self._spread = np.where(taken, spread, self._spread)
                current = np.where(taken, proposed, current)

        shares = np.array([[len(own) / len(z)] for own in members])
        about_slope = np.sum(
            shares * information[1] * (self._deviation(self._spread[0]) * standard[0]) ** 2
        )
        slope = rng.normal(self._slope, _WALK / np.sqrt(about_slope + SLOPE_PRIOR.sd**-2))
        gain = np.sum(log_target(self._baseline, self._spread, slope) - current)
        before, after = SLOPE_PRIOR.log_density(np.array([self._slope, slope]))
        if self._accept(gain + after - before):
            self._slope = slope
        self._theta = placed(self._baseline, self._spread, self._slope)

    def write(self) -> None:
        state = self._state
        prior = GenePrior.about(self._baseline, self._deviation(self._spread), self._slope)
        theta = np.empty((2, *state["log_mean"].shape))
        empty = np.setdiff1d(np.arange(theta.shape[1]), self._occupied)
        theta[:, self._occupied] = self._theta
        theta[:, empty] = prior.draw(self._rng, (len(empty), theta.shape[2]))
        values = (*self._baseline, *self._spread, *self._shapes, self._slope, *theta)
        for name, value in zip(_WRITES, values, strict=True):
            state[name] = value


def _run(rng: Generator, state: State) -> Stats:
    genes = _Genes(rng, state)
    genes.move_with_components_held()
    if state.sweep % _LARGE_DATA_INTERVAL == 0 or not density.is_dear(state.data):
        genes.move_with_offsets_held()
    genes.move_shapes()
    genes.write()
    return Stats(*np.sum(genes.tallies, axis=0))


def baseline_steps(model: Model) -> Iterator[Step]:
    """One step, if the model is of counts and its genes have baselines."""
    part = model.likelihood
    if parts_in(model, "counts") and BASELINES[0] in part.keys:
        yield Step(
            "gene_baselines", _run, reads=("z", *part.keys), writes=_WRITES, in_passing=GENES
        )
