"""The update of the batch factors.

Adding t to δ_bg raises log γ_bg by t (1 − 1/B) and lowers every other batch's by t / B. So with
t / B added to the occupied components' log μ_jg too, the mean is multiplied by eᵗ in batch b and
is unchanged elsewhere. A step along this line needs the cells of one batch only, and a gene that
is high in one batch and absent from another does not tie μ and γ together.

t is proposed from a Student t at the mode of its conditional. The search for that mode starts from
δ_bg's place as the counts alone suggest it, so the proposal is the same from anywhere on the line.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Model, State, Stats, Step
from chdp_core.numerics import accept
from chdp_plugins.likelihoods.batches.prior import EFFECT, batches_of
from chdp_plugins.likelihoods.counts.loops.batches import factor_terms
from chdp_plugins.likelihoods.counts.loops.index import count_index
from chdp_plugins.likelihoods.counts.loops.tally import node_sums
from chdp_plugins.likelihoods.counts.model.density import floats
from chdp_plugins.likelihoods.counts.model.laplace import trend_at
from chdp_plugins.likelihoods.counts.model.threads import is_large
from chdp_plugins.likelihoods.counts.updates.genes import CountUpdate, count_part, factors_of

# In sweeps. A step is nearly an independent draw, and costs a quarter of a sweep.
_LARGE_DATA_INTERVAL = 2
_NEWTON_STEPS = 3
_LONGEST_STEP = 2.0
_DEGREES = 8.0
# Added to a gene's total in the first guess, so that one with no counts has a log.
_HALF_COUNT = 0.5


class _Line:
    """The conditional of t (G,) for one batch."""

    def __init__(self, state: State, batch: int, occupied: Array) -> None:
        part, factors, z = count_part(state), factors_of(state), state["z"]
        batches: Any = batches_of(state.model)
        params, index = state.params(part), count_index(state.data)
        self._prior, self._share = part.plugin.gene_prior(params), 1 / len(params[EFFECT])
        self._effect, self._variance = params[EFFECT][batch], batches.variance(params)
        self._theta = np.array([params["log_mean"][occupied], params["log_dispersion"][occupied]])
        self._order = index.gene_order
        self._place = np.argsort(self._order[: len(self._effect)])
        capture, inside = part.plugin.capture(state.data, params), factors.batch == batch
        self._components = []
        expected = np.full(len(self._effect), 1e-300)
        for k, j in enumerate(occupied):
            if len(rows := np.flatnonzero(inside & (z == j))):
                nodes, _ = node_sums(index, factors.cells(rows, capture))
                self._components.append((nodes, floats(self._theta[:, k, self._order])))
                expected += capture[rows].sum() * np.exp(self._theta[0, k] + factors.logs[batch])
        self._log_expected = np.log(expected)

    def terms(self, t: Array) -> Array:
        """(3, G) the log density, its slope and its information."""
        prior, ranked = self._prior, t[self._order]
        cells = sum(factor_terms(*each, ranked) for each in self._components)
        effect, log_mean = self._effect + t, self._theta[0] + self._share * t
        gap, residual = log_mean - prior.centre, self._theta[1] - trend_at(prior, log_mean)
        slope = prior.b1 + 2 * prior.b2 * log_mean
        genes = [
            -(gap**2 / prior.variance + residual**2 / prior.trend_variance) / 2,
            self._share * (slope * residual / prior.trend_variance - gap / prior.variance),
            self._share**2 * (1 / prior.variance + slope**2 / prior.trend_variance),
        ]
        own = np.array([-(effect**2) / 2, -effect, np.ones(len(t))]) / self._variance
        return np.take(cells, self._place, axis=1) + np.sum(genes, axis=1) + own

    def peak(self, totals: Array) -> tuple[Array, Array]:
        """The mode and the standard deviation, given each gene's total count in the batch."""
        seen = totals + _HALF_COUNT
        t = seen * (np.log(seen) - self._log_expected) - self._effect / self._variance
        t /= seen + 1 / self._variance
        for _ in range(_NEWTON_STEPS):
            _, slope, information = self.terms(t)
            information = np.maximum(information, 1 / self._variance)
            t = t + np.clip(slope / information, -_LONGEST_STEP, _LONGEST_STEP)
        return t, information**-0.5


@attrs.frozen
class BatchFactors(CountUpdate):
    """Each batch's factor for each gene, with the other batches' means held. Nothing is tuned."""

    name: ClassVar[str] = "batch_factors"
    writes: ClassVar[tuple[str, ...]] = (EFFECT, "log_mean")
    in_passing: ClassVar[tuple[str, ...]] = ("log_mean",)

    def steps(self, model: Model) -> Iterator[Step]:
        return super().steps(model) if batches_of(model) else iter(())

    def run(self, rng: Generator, state: State) -> Stats | None:
        if state.sweep % _LARGE_DATA_INTERVAL and is_large(state.data):
            return None
        occupied, tallies = np.unique(state["z"]), []
        for batch, totals in enumerate(state.data.cached(count_part(state).plugin._batch_totals)):
            line = _Line(state, batch, occupied)
            mode, sd = line.peak(totals)
            ends = np.array([mode + sd * rng.standard_t(_DEGREES, len(sd)), np.zeros(len(sd))])
            weights = (_DEGREES + 1) / 2 * np.log1p(((ends - mode) / sd) ** 2 / _DEGREES)
            weights += [line.terms(t)[0] for t in ends]
            taken, stats = accept(rng, weights[0] - weights[1])
            effect, log_mean = state[EFFECT].copy(), state["log_mean"].copy()
            step = np.where(taken, ends[0], 0.0)
            effect[batch] += step
            log_mean[occupied] += step / len(effect)
            state[EFFECT], state["log_mean"] = effect, log_mean
            tallies.append(stats)
        return Stats(*np.sum(tallies, axis=0))
