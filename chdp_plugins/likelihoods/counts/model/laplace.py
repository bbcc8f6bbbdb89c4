"""One component's genes given its cells: the exact posterior, and Laplace's approximation."""

from functools import cached_property

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Data, Params
from chdp_plugins.likelihoods.counts.loops import genes
from chdp_plugins.likelihoods.counts.loops.index import count_index
from chdp_plugins.likelihoods.counts.model.density import Factors, floats, log_density
from chdp_plugins.likelihoods.counts.model.prior import GenePrior

# The approximation is a bivariate Student t. Its tails outweigh the posterior's in every direction.
_DEGREES = 12.0
_LOG_TWO_PI = np.log(2 * np.pi)


def draw_noise(rng: Generator, shape: tuple[int, ...]) -> Array:
    """(2, *shape) standard bivariate t draws, for ``GenePosterior.place``."""
    return rng.standard_normal((2, *shape)) * np.sqrt(_DEGREES / rng.chisquare(_DEGREES, shape))


def as_params(theta: Array) -> Params:
    return {"log_mean": theta[0], "log_dispersion": theta[1]}


def as_theta(params: Params) -> Array:
    return floats([params["log_mean"], params["log_dispersion"]])


# With slots, attrs caches without functools' lock, which before Python 3.12 all instances share.
@attrs.frozen(eq=False)
class GenePosterior:
    """The ``ComponentPosterior`` of θ = (log μ, log φ) (2, G). Genes are independent in it.

    Attributes:
        capture: (n,) β for all the rows of ``data``.
        rows: the component's rows. With none, this is the prior itself.
    """

    data: Data
    prior: GenePrior
    capture: Array
    rows: Array
    factors: Factors = attrs.field()

    @factors.default
    def _no_factors(self) -> Factors:
        return Factors.none(len(self.data.responses))

    @cached_property
    def _tally(self) -> genes.Tally:
        return genes.tally(count_index(self.data), self.factors.cells(self.rows, self.capture))

    @cached_property
    def _ranked_prior(self) -> genes.RankedPrior:
        return self.prior.ranked(count_index(self.data).gene_order)

    @cached_property
    def _modes(self) -> Array:
        modes = genes.find_modes(self._tally, self._ranked_prior, len(self.data.responses))
        modes[5] += self.prior.log_constant
        return modes

    @cached_property
    def _log_area(self) -> float:
        """Σ_g log(2π σ_m σ_s|m), which normalises the t and the normal alike."""
        _, _, precision_m, _, precision_s, _ = self._modes
        return float(np.sum(_LOG_TWO_PI - 0.5 * np.log(precision_m * precision_s)))

    @cached_property
    def _constant(self) -> float:
        """Σ y log βγ − log y!, which ``log_target`` leaves out."""
        index, rows = count_index(self.data), self.rows
        gain = self.factors.log_gain(self.data, rows).sum()
        return (
            index.depth[rows] @ np.log(self.capture[rows]) - index.log_factorial[rows].sum() + gain
        )

    @property
    def mode(self) -> Array:
        """The approximation's centre."""
        return self._modes[:2]

    def log_target(self, theta: Array) -> Array:
        """(G,) each gene's exact log posterior, but for a constant."""
        values = genes.log_posterior(self._tally, self._ranked_prior, floats(theta))
        return values + self.prior.log_constant

    def log_counts(self, theta: Array) -> Array:
        """(G,) the same without the prior."""
        nothing = np.zeros(len(self._tally.gene_order))
        flat = genes.RankedPrior(nothing, nothing, nothing, nothing, 0.0, 0.0)
        return genes.log_posterior(self._tally, flat, floats(theta))

    def log_ratio(self, theta: Array) -> Array:
        """(G,) the same less the approximation's log density."""
        mode_m, mode_s, precision_m, slope, precision_s, _ = self._modes
        gap = theta[0] - mode_m
        distance = precision_m * gap**2 + precision_s * (theta[1] - mode_s - slope * gap) ** 2
        return self.log_target(theta) + (_DEGREES / 2 + 1) * np.log1p(distance / _DEGREES)

    def place(self, noise: Array) -> Array:
        """The draw of θ from the approximation that ``draw_noise`` (2, G) stands for."""
        mode_m, mode_s, precision_m, slope, precision_s, _ = self._modes
        gap = noise[0] / np.sqrt(precision_m)
        return np.array([mode_m + gap, mode_s + slope * gap + noise[1] / np.sqrt(precision_s)])

    @property
    def log_evidence(self) -> float:
        return self._modes[5].sum() + self._log_area + self._constant if len(self.rows) else 0.0

    def draw(self, rng: Generator) -> Params:
        shape = (len(self.data.responses),)
        if len(self.rows):
            return as_params(self.place(draw_noise(rng, shape)))
        return as_params(self.prior.draw(rng, shape))

    def log_weight(self, theta: Params) -> float:
        if len(self.rows):
            return self.log_ratio(as_theta(theta)).sum() + self._log_area + self._constant
        return 0.0

    def log_fit(self, rows: Array) -> Array:
        if len(self.rows):
            log_mean, log_dispersion = self.mode[:, None]
        else:
            log_mean = np.full((1, len(self.data.responses)), self.prior.centre)
            log_dispersion = self.prior.trend_at(log_mean)
        rows = np.array(rows, dtype=np.int64)
        table = log_density(self.data, log_mean, log_dispersion, self.capture, rows, self.factors)
        return table[:, 0]
