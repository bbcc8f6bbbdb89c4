"""A cell's capture efficiency given its component: its exact posterior, on the logit scale."""

from functools import cached_property

import attrs
import numpy as np

from chdp_core import Array, Data
from chdp_core.numerics import log_sum_exp
from chdp_plugins.likelihoods.counts.cell_loops import count_terms, from_logit, zero_terms
from chdp_plugins.likelihoods.counts.density import bounded, floats
from chdp_plugins.likelihoods.counts.index import count_index
from chdp_plugins.likelihoods.counts.lanes import WIDTH

# Where the search for a peak looks, in standard deviations, and the parabola fitted there.
_STENCIL = np.linspace(-1.4, 1.4, WIDTH)
_PARABOLA = np.linalg.pinv(np.vander(_STENCIL, 3))[:2].T
_MOST_SEARCH_STEPS = 40
# The trapezoid rule after t = 2 sinh u, which is fine at the peak and reaches 33 deviations.
_STEPS, _SPACING = np.linspace(-3.5, 3.5, 4 * WIDTH, retstep=True)
_NODES, _LOG_WEIGHTS = 2 * np.sinh(_STEPS), np.log(2 * np.cosh(_STEPS) * _SPACING)


@attrs.frozen(eq=False, slots=False)
class CapturePosterior:
    """t = logit β for some cells, supposing them all to be in one component.

    Attributes:
        log_mean, log_dispersion: (G,) the component's parameters.
        a, b: (rows,) each cell's Beta prior.
    """

    data: Data
    rows: Array
    log_mean: Array
    log_dispersion: Array
    a: Array
    b: Array

    @cached_property
    def _genes(self) -> tuple[Array, Array]:
        return bounded(self.log_mean, self.log_dispersion)

    @cached_property
    def _ratio(self) -> Array:
        return np.exp(np.subtract(*self._genes))

    def log_target(self, logit: Array) -> Array:
        """The log density of t (rows, 8m), but for terms without β:

        (a + Σy) log β + b log(1 − β) − Σ_g (y + φ) log(1 + βr).
        """
        index = count_index(self.data)
        capture, log_capture, log_rest = from_logit(floats(logit))
        zeros = zero_terms(log_capture.ravel(), *self._genes)
        return (
            (self.a + index.depth[self.rows])[:, None] * log_capture
            + self.b[:, None] * log_rest
            - count_terms(index, self.rows, capture, self._ratio)
            - zeros.reshape(logit.shape)
        )

    def rough_peak(self) -> tuple[Array, Array]:
        """(rows,) a centre and a standard deviation for t. Neither depends on the cell's β."""
        depth, mean = count_index(self.data).depth[self.rows], np.exp(self._genes[0])
        total = mean.sum()
        capture = np.minimum((depth + self.a) / (total + self.a + self.b), 0.9)
        # Over-dispersion lets the counts say less about β than Poisson counts would.
        efficiency = np.sum(mean / (1 + capture.mean() * self._ratio)) / total
        rest = 1 - capture
        precision = efficiency * depth * rest**2 + (self.a + self.b) * capture * rest
        return np.log(capture / rest), 1 / np.sqrt(np.maximum(precision, 0.2))

    def log_integral(self) -> Array:
        """(rows,) log ∫ exp(``log_target``) dt, by quadrature about each cell's own peak."""
        centre, sd = self.rough_peak()
        reach = np.ones(len(centre))
        previous = np.zeros(len(centre))
        for _ in range(_MOST_SEARCH_STEPS):
            values = self.log_target(centre[:, None] + sd[:, None] * _STENCIL)
            bend, slope = ((values - values[:, :1]) @ _PARABOLA).T
            factor = np.clip(-2 * bend, 0.1, None) ** -0.5
            step = sd * slope * factor**2
            reach = np.where(step * previous < 0, reach / 2, reach)
            previous = np.clip(step, -reach, reach)
            centre, sd = centre + previous, np.minimum(sd * factor, 3.0)
            if np.all((np.abs(step) < sd) & (factor > 0.5)):
                break
        values = self.log_target(centre[:, None] + sd[:, None] * _NODES)
        return log_sum_exp(values + _LOG_WEIGHTS) + np.log(sd)
