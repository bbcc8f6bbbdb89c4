"""Updates given z: the genes' means, dispersions and trend, batch factors and capture efficiencies.

**Batch factors.** Adding t to δ_bg raises log γ_bg by t (1 − 1/B) and lowers every other batch's by
t / B. So with t / B added to the occupied components' log μ_jg too, the mean is multiplied by eᵗ in
batch b and is unchanged elsewhere. A step along this line needs the cells of one batch only, and a
gene that is high in one batch and absent from another does not tie μ and γ together. Where genes
have baselines, the baseline and every component take the t / B, so the offsets between them stay.

t is proposed from a Student t at the mode of its conditional. The search for that mode starts from
δ_bg's place as the counts alone suggest it, so the proposal is the same from anywhere on the line.
"""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, cast

import attrs
import numpy as np
from numpy.polynomial.polynomial import polyvander
from numpy.random import Generator
from scipy.special import expit, logit

from chdp_core import Array, Model, Part, State, Stats, Step
from chdp_core.moves import parts_in
from chdp_core.numerics import InverseGamma, accept, haario_learn, haario_step
from chdp_plugins.likelihoods.batches.prior import EFFECT, Batch, batches_of, shift_steps
from chdp_plugins.likelihoods.counts.loops.genes import factor_terms, node_sums
from chdp_plugins.likelihoods.counts.loops.index import count_index
from chdp_plugins.likelihoods.counts.loops.lanes import WIDTH
from chdp_plugins.likelihoods.counts.model import density, laplace
from chdp_plugins.likelihoods.counts.model.likelihood import CountLikelihood
from chdp_plugins.likelihoods.counts.model.prior import BASELINES, GENES, GenePrior
from chdp_plugins.likelihoods.counts.updates.baselines import baseline_steps

TREND = ("trend", "trend_variance")

# In sweeps. A step is nearly an independent draw, and costs a quarter of a sweep.
_BATCH_INTERVAL = 2
_NEWTON_STEPS = 3
_LONGEST_STEP = 2.0
_SHIFT_DEGREES = 8.0
# Added to a gene's total in the first guess, so that one with no counts has a log.
_HALF_COUNT = 0.5


@attrs.frozen
class CountUpdate:
    """An update of one step, which conditions on z and on the count likelihood's variables."""

    name: ClassVar[str]
    writes: ClassVar[tuple[str, ...]]
    also_reads: ClassVar[tuple[str, ...]] = ()
    in_passing: ClassVar[tuple[str, ...]] = ()

    def steps(self, model: Model) -> Iterator[Step]:
        part = model.likelihood
        if parts_in(model, "counts") and set(self.writes) <= {"z", *part.keys}:
            reads = ("z", *part.keys, *self.also_reads)
            yield Step(
                self.name, self.run, reads=reads, writes=self.writes, in_passing=self.in_passing
            )

    def run(self, rng: Generator, state: State) -> Stats | None:
        raise NotImplementedError


def count_part(state: State) -> Part[CountLikelihood]:
    return cast(Part[CountLikelihood], state.model.likelihood)


def factors_of(state: State) -> density.Factors:
    part = count_part(state)
    return part.plugin.batch_factors(state.data, state.params(part))


def occupancy(state: State) -> Array:
    """(J,) the number of cells in each component."""
    return np.bincount(state["z"], minlength=state.model.components)


def _posterior(state: State, component: int) -> laplace.GenePosterior:
    part = count_part(state)
    rows = np.flatnonzero(state["z"] == component)
    return part.plugin.component_posterior(state.data, state.params(part), rows)


def _write_genes(rng: Generator, state: State, theta: Array, empty: Array) -> None:
    """Write θ (2, J, G), with the components in the mask ``empty`` drawn afresh from the prior."""
    part = count_part(state)
    prior = part.plugin.gene_prior(state.params(part))
    theta[:, empty] = prior.draw(rng, (int(empty.sum()), theta.shape[2]))
    state["log_mean"], state["log_dispersion"] = theta


@attrs.frozen
class ExpressionLaplace(CountUpdate):
    """Each gene's (log μ, log φ), proposed from its Laplace approximation. Nothing is tuned."""

    name: ClassVar[str] = "expression_laplace"
    writes: ClassVar[tuple[str, ...]] = GENES

    def run(self, rng: Generator, state: State) -> Stats:
        theta = laplace.as_theta(state.params(count_part(state)))
        sizes = occupancy(state)
        occupied = np.flatnonzero(sizes)
        current = theta[:, occupied]
        noise = laplace.draw_noise(rng, current.shape[1:])
        proposal, log_ratio = np.empty(current.shape), np.empty(current.shape[1:])

        def propose(k: int) -> None:
            posterior = _posterior(state, occupied[k])
            proposal[:, k] = posterior.place(noise[:, k])
            log_ratio[k] = posterior.log_ratio(proposal[:, k]) - posterior.log_ratio(current[:, k])

        density.run_each(state.data, propose, range(len(occupied)))
        taken, stats = accept(rng, log_ratio)
        theta[:, occupied] = np.where(taken, proposal, current)
        _write_genes(rng, state, theta, sizes == 0)
        return stats


@attrs.frozen
class ExpressionWalk(CountUpdate):
    """The paper's adaptive Metropolis step on each gene's (log μ, log φ), with scale s_d = 1.

    Empty components are drawn from the prior, and those draws feed the covariance too.

    In the paper: Appendix A.9, "Component-specific Parameters μ and φ".
    """

    name: ClassVar[str] = "expression_walk"
    writes: ClassVar[tuple[str, ...]] = GENES

    def run(self, rng: Generator, state: State) -> Stats:
        theta = laplace.as_theta(state.params(count_part(state)))
        sizes = occupancy(state)
        occupied = np.flatnonzero(sizes)
        pairs = haario_step(rng, state, self.name, np.stack(list(theta), axis=-1), scale=1)
        proposal = np.moveaxis(pairs, -1, 0)

        def log_ratio(j: int) -> Array:
            posterior = _posterior(state, j)
            return posterior.log_target(proposal[:, j]) - posterior.log_target(theta[:, j])

        taken, stats = accept(rng, density.run_each(state.data, log_ratio, occupied.tolist()))
        theta[:, occupied] = np.where(taken, proposal[:, occupied], theta[:, occupied])
        _write_genes(rng, state, theta, sizes == 0)
        haario_learn(state, self.name, np.stack([state[name] for name in GENES], axis=-1))
        return stats


def _under_trend(state: State, components: Array | slice) -> Array:
    """(2, ·, G) what has the common prior: those components' genes, or else the baselines."""
    names = count_part(state).plugin.under_trend
    theta = np.array([state[name] for name in names])
    return theta[:, components] if names == GENES else theta[:, None]


def _draw_trend(rng: Generator, state: State, components: Array | slice) -> None:
    """(b, α_φ²) from their normal–inverse-gamma posterior given ``_under_trend``."""
    plugin: Any = count_part(state).plugin  # Resolved, so no option is None.
    prior_mean = np.array(plugin.trend_mean)
    log_mean, log_dispersion = _under_trend(state, components).reshape(2, -1)
    design = polyvander(log_mean, len(prior_mean) - 1).T
    # einsum, unlike BLAS, sums in one order however many threads there are.
    covariance = np.linalg.inv(np.einsum("in,jn->ij", design, design) + np.eye(len(design)))
    mean = covariance @ (np.einsum("in,n->i", design, log_dispersion) + prior_mean)
    residuals = log_dispersion - np.einsum("i,in->n", mean, design)
    squares = np.sum(residuals**2) + np.sum((mean - prior_mean) ** 2)
    shape, scale = plugin.trend_shape + residuals.size / 2, plugin.trend_scale + squares / 2
    state["trend_variance"] = variance = InverseGamma(shape, scale).draw(rng, ())
    root = np.linalg.cholesky(covariance)
    state["trend"] = mean + np.sqrt(variance) * root @ rng.standard_normal(len(mean))


@attrs.frozen
class _TrendUpdate(CountUpdate):
    """It serves all that the genes' prior learns: any baselines too, in a step of their own."""

    def steps(self, model: Model) -> Iterator[Step]:
        yield from super().steps(model)
        yield from baseline_steps(model)


@attrs.frozen
class TrendGibbs(_TrendUpdate):
    """The paper's draw of the trend and its variance, given every component.

    In the paper: Appendix A.8, "Mean-dispersion Parameters".
    """

    name: ClassVar[str] = "trend_gibbs"
    writes: ClassVar[tuple[str, ...]] = TREND

    def run(self, rng: Generator, state: State) -> None:
        _draw_trend(rng, state, slice(None))


@attrs.frozen
class TrendCollapsed(_TrendUpdate):
    """The trend with the empty components integrated out, and then those from the prior."""

    name: ClassVar[str] = "trend_collapsed"
    writes: ClassVar[tuple[str, ...]] = (*TREND, *GENES)
    in_passing: ClassVar[tuple[str, ...]] = GENES

    def run(self, rng: Generator, state: State) -> None:
        empty = occupancy(state) == 0
        _draw_trend(rng, state, ~empty)
        _write_genes(rng, state, laplace.as_theta(state.params(count_part(state))), empty)


def _raise_means(state: State, occupied: Array, step: Array) -> None:
    """Add to the log means that are ``_under_trend``. Components move with their baselines."""
    log_mean = state["log_mean"].copy()
    if count_part(state).plugin.gene_spread:
        state[BASELINES[0]] = state[BASELINES[0]] + step
        log_mean += step
    else:
        log_mean[occupied] += step
    state["log_mean"] = log_mean


# The batch factors.


class _ShiftConditional:
    """The conditional of t (G,) for one batch."""

    def __init__(self, state: State, place: int, batch: Batch, occupied: Array) -> None:
        part, factors, z = count_part(state), factors_of(state), state["z"]
        batches: Any = batches_of(state.model)
        level = np.asarray(factors.batch)
        params, index = state.params(part), count_index(state.data)
        self._prior, self._share = part.plugin.common_prior(params), batch.share
        self._effect, self._variance = params[EFFECT][place], batches.variance(params)
        self._theta = _under_trend(state, occupied)
        theta = laplace.as_theta(params)
        self._order = index.gene_order
        self._place = np.argsort(self._order[: len(self._effect)])
        capture, inside = part.plugin.capture(state.data, params), batch.members[level]
        levels = np.flatnonzero(batch.members)
        self._components = []
        expected = np.full(len(self._effect), 1e-300)
        for j in occupied:
            if len(rows := np.flatnonzero(inside & (z == j))):
                nodes, _ = node_sums(index, factors.cells(rows, capture))
                self._components.append((nodes, density.floats(theta[:, j, self._order])))
                caught = np.bincount(level[rows], capture[rows], len(batch.members))
                expected += caught[levels] @ np.exp(theta[0, j] + factors.logs[levels])
        self._log_expected = np.log(expected)

    def terms(self, t: Array) -> Array:
        """(3, G) the log density, its slope and its information."""
        prior, ranked = self._prior, t[self._order]
        cells = sum(factor_terms(*each, ranked) for each in self._components)
        effect, log_mean = self._effect + t, self._theta[0] + self._share * t
        gap, residual = log_mean - prior.centre, self._theta[1] - prior.trend_at(log_mean)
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
class BatchFactors:
    """Each batch's factor for each gene, with the other batches' means held. Nothing is tuned."""

    name: ClassVar[str] = "batch_factors"

    def steps(self, model: Model) -> Iterator[Step]:
        moved = [name for name in ("log_mean", BASELINES[0]) if name in model.variables]
        return shift_steps(model, self.name, self.run, family="counts", location=moved)

    def run(self, rng: Generator, state: State) -> Stats | None:
        if state.sweep % _BATCH_INTERVAL and density.is_dear(state.data):
            return None
        occupied, tallies = np.unique(state["z"]), []
        plugin: Any = count_part(state).plugin
        for place, batch in enumerate(plugin.batches_in_force.each()):
            line = _ShiftConditional(state, place, batch, occupied)
            mode, sd = line.peak(state.data.cached(plugin.batch_totals)[batch.members].sum(axis=0))
            ends = np.array(
                [mode + sd * rng.standard_t(_SHIFT_DEGREES, len(sd)), np.zeros(len(sd))]
            )
            weights = (
                (_SHIFT_DEGREES + 1) / 2 * np.log1p(((ends - mode) / sd) ** 2 / _SHIFT_DEGREES)
            )
            weights += [line.terms(t)[0] for t in ends]
            taken, stats = accept(rng, weights[0] - weights[1])
            effect = state[EFFECT].copy()
            step = np.where(taken, ends[0], 0.0)
            effect[place] += step
            state[EFFECT] = effect
            _raise_means(state, occupied, step * batch.share)
            tallies.append(stats)
        return Stats(*np.sum(tallies, axis=0))


CAPTURE = "capture_efficiency"
# In prior deviations. The shorter steps serve components in which some β is near 1.
_RIDGE_STEPS = (2.4, 0.8, 0.25)
# The grid's spacing is uniform between these, in posterior deviations, as those are only rough.
_SPACINGS = (0.6, 1.6)


def cell_priors(state: State) -> Array:
    """(2, n) each cell's Beta a and b."""
    plugin: Any = count_part(state).plugin  # bayNorm, which imports this module.
    return state.data.cached(plugin.cell_priors)


def _for_each_component(state: State, task: Callable[[density.CapturePosterior], None]) -> None:
    def run(j: int) -> None:
        rows = np.flatnonzero(state["z"] == j)
        for own, logs in factors.split(rows):
            genes = state["log_mean"][j] + logs, state["log_dispersion"][j]
            task(density.CapturePosterior(state.data, rows[own], genes, priors[:, rows[own]]))

    priors, factors = cell_priors(state), factors_of(state)
    density.run_each(state.data, run, np.flatnonzero(occupancy(state)).tolist())


def _from_logit(value: Array) -> Array:
    return np.clip(expit(value), np.finfo(float).tiny, 1 - 2.0**-53)


def log_capture_prior(log_capture: Array, a: Array, b: Array) -> Array:
    """The density of log β but for its normaliser; −inf where β ≥ 1."""
    rest = -np.expm1(log_capture)
    return np.where(rest > 0, a * log_capture + (b - 1) * np.log(rest), -np.inf)


def choose(rng: Generator, log_weights: Array) -> Array:
    """One column for each row. A NaN weight counts as zero.

    ``weigh_rows`` makes the same draw, but from weights in three factors, and it counts its
    uniform from the other end, so that using it here would change seeded runs.
    """
    log_weights = np.fmax(log_weights, -np.inf)
    sums = np.exp(log_weights - log_weights.max(axis=1, keepdims=True)).cumsum(axis=1)
    return np.count_nonzero(sums < (1 - rng.random((len(sums), 1))) * sums[:, -1:], axis=1)


@attrs.frozen
class CaptureGrid(CountUpdate):
    """Each logit β, drawn from its exact posterior on a random grid of eight points through it.

    The spacing is near one posterior deviation and ignores the current value, whose place on the
    grid is uniform. Every point would then have made this grid equally often, so the draw is a
    Gibbs step. The eight points cost one pass over the cell's non-zeros. Nothing is tuned.
    """

    name: ClassVar[str] = "capture_grid"
    writes: ClassVar[tuple[str, ...]] = (CAPTURE,)

    def run(self, rng: Generator, state: State) -> Stats:
        current = logit(state[CAPTURE])
        size = len(current)
        place = rng.integers(WIDTH, size=size)
        offsets = (np.arange(WIDTH) - place[:, None]) * rng.uniform(*_SPACINGS, (size, 1))
        sd, values = np.empty(size), np.empty(offsets.shape)

        def evaluate(posterior: density.CapturePosterior) -> None:
            rows = posterior.rows
            sd[rows] = own = posterior.rough_peak()[1]
            values[rows] = posterior.log_target(current[rows, None] + own[:, None] * offsets[rows])

        _for_each_component(state, evaluate)
        chosen = choose(rng, values)
        state[CAPTURE] = _from_logit(current + sd * offsets[np.arange(size), chosen])
        non_finite = np.count_nonzero(np.isnan(values).any(axis=1))
        return Stats(int(np.count_nonzero(chosen != place)), size, int(non_finite))


@attrs.frozen
class CaptureWalk(CountUpdate):
    """The paper's adaptive Metropolis step on each logit β.

    In the paper: Appendix A.10, "Capture Efficiencies".
    """

    name: ClassVar[str] = "capture_walk"
    writes: ClassVar[tuple[str, ...]] = (CAPTURE,)

    def run(self, rng: Generator, state: State) -> Stats:
        current = logit(state[CAPTURE])[:, None]
        proposal = haario_step(rng, state, self.name, current)
        points = np.where(np.arange(WIDTH) == 0, current, proposal)
        log_ratio = np.empty(len(current))

        def evaluate(posterior: density.CapturePosterior) -> None:
            values = posterior.log_target(points[posterior.rows])
            log_ratio[posterior.rows] = values[:, 1] - values[:, 0]

        _for_each_component(state, evaluate)
        taken, stats = accept(rng, log_ratio)
        state[CAPTURE] = np.where(taken, _from_logit(proposal[:, 0]), state[CAPTURE])
        haario_learn(state, self.name, logit(state[CAPTURE])[:, None])
        return stats


def _walk_ridge(
    rng: Generator, state: State, prior: GenePrior, theta: Array, owner: Array
) -> tuple[Array, list[Stats]]:
    """(J,) the log factor for each of θ (2, J, G). ``owner`` (n,) gives each cell one of the J."""
    a, b = cell_priors(state)
    _, count, genes = theta.shape
    occupied = np.unique(owner)
    log_mean, log_dispersion = theta[:, occupied]
    log_capture = np.log(state[CAPTURE])

    def log_target(shift: Array) -> Array:
        moved = np.array([log_mean + shift[occupied, None], log_dispersion])
        cells = np.bincount(owner, log_capture_prior(log_capture - shift[owner], a, b), count)
        return cells[occupied] + prior.log_kernel(moved).sum(axis=1)

    slope = prior.b1 + 2 * prior.b2 * prior.centre
    precision = genes * np.mean(1 / prior.variance + slope**2 / prior.trend_variance)
    precision += np.bincount(owner, a * (a + b) / b, count)
    shift = np.zeros(count)
    current = log_target(shift)
    tallies = []
    for length in _RIDGE_STEPS:
        proposal = shift + length * rng.standard_normal(count) / np.sqrt(precision)
        proposed = log_target(proposal)
        taken, stats = accept(rng, proposed - current)
        shift[occupied[taken]], current[taken] = proposal[occupied[taken]], proposed[taken]
        tallies.append(stats)
    return shift, tallies


@attrs.frozen
class CaptureScale(CountUpdate):
    """For each component, multiply its means and divide its cells' β by one factor.

    The likelihood does not change along this ridge, which the other updates would cross in tiny
    steps. It is a random walk on the log factor, scaled by the priors' precision along the ridge.
    Baselines tie the components together, so they and all the components then take one more factor.
    """

    name: ClassVar[str] = "capture_scale"
    writes: ClassVar[tuple[str, ...]] = ("log_mean", CAPTURE)
    supplementary: ClassVar[bool] = True

    def steps(self, model: Model) -> Iterator[Step]:
        also = BASELINES[:1] if BASELINES[0] in model.variables else ()
        for step in super().steps(model):
            yield attrs.evolve(step, writes=step.writes + also)

    def run(self, rng: Generator, state: State) -> Stats:
        part, z = count_part(state), state["z"]
        params = state.params(part)
        prior = part.plugin.gene_prior(params)
        shift, tallies = _walk_ridge(rng, state, prior, laplace.as_theta(params), z)
        state["log_mean"] = state["log_mean"] + shift[:, None]
        state[CAPTURE] = state[CAPTURE] * np.exp(-shift)[z]
        if part.plugin.gene_spread:
            prior, baseline = part.plugin.common_prior(params), _under_trend(state, z)
            shift, more = _walk_ridge(rng, state, prior, baseline, np.zeros_like(z))
            _raise_means(state, z, shift)
            state[CAPTURE] = state[CAPTURE] * np.exp(-shift)
            tallies += more
        return Stats(*np.sum(tallies, axis=0))
