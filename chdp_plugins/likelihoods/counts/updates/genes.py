"""Updates of the genes' means and dispersions, and of the trend that links them."""

from collections.abc import Iterator
from typing import Any, ClassVar, cast

import attrs
import numpy as np
from numpy.polynomial.polynomial import polyvander
from numpy.random import Generator

from chdp_core import Array, Model, Part, State, Stats, Step
from chdp_core.moves import parts_in
from chdp_core.numerics import InverseGamma, accept, haario_learn, haario_step
from chdp_plugins.likelihoods.counts.model.factors import Factors
from chdp_plugins.likelihoods.counts.model.laplace import (
    GenePosterior,
    as_theta,
    draw_noise,
    draw_prior,
)
from chdp_plugins.likelihoods.counts.model.likelihood import CountLikelihood
from chdp_plugins.likelihoods.counts.model.threads import run_each

GENES = ("log_mean", "log_dispersion")
TREND = ("trend", "trend_variance")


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


def factors_of(state: State) -> Factors:
    part = count_part(state)
    return part.plugin._factors(state.data, state.params(part))


def occupancy(state: State) -> Array:
    """(J,) the number of cells in each component."""
    return np.bincount(state["z"], minlength=state.model.components)


def _posterior(state: State, component: int) -> GenePosterior:
    part = count_part(state)
    rows = np.flatnonzero(state["z"] == component)
    return part.plugin.component_posterior(state.data, state.params(part), rows)


def _write_genes(rng: Generator, state: State, theta: Array, empty: Array) -> None:
    """Write θ (2, J, G), with the components in the mask ``empty`` drawn afresh from the prior."""
    part = count_part(state)
    prior = part.plugin.gene_prior(state.params(part))
    theta[:, empty] = draw_prior(rng, prior, (int(empty.sum()), theta.shape[2]))
    state["log_mean"], state["log_dispersion"] = theta


@attrs.frozen
class ExpressionLaplace(CountUpdate):
    """Each gene's (log μ, log φ), proposed from its Laplace approximation. Nothing is tuned."""

    name: ClassVar[str] = "expression_laplace"
    writes: ClassVar[tuple[str, ...]] = GENES

    def run(self, rng: Generator, state: State) -> Stats:
        theta = as_theta(state.params(count_part(state)))
        sizes = occupancy(state)
        occupied = np.flatnonzero(sizes)
        current = theta[:, occupied]
        noise = draw_noise(rng, current.shape[1:])
        proposal, log_ratio = np.empty(current.shape), np.empty(current.shape[1:])

        def propose(k: int) -> None:
            posterior = _posterior(state, occupied[k])
            proposal[:, k] = posterior.place(noise[:, k])
            log_ratio[k] = posterior.log_ratio(proposal[:, k]) - posterior.log_ratio(current[:, k])

        run_each(state.data, propose, range(len(occupied)))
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
        theta = as_theta(state.params(count_part(state)))
        sizes = occupancy(state)
        occupied = np.flatnonzero(sizes)
        pairs = haario_step(rng, state, self.name, np.stack(list(theta), axis=-1), scale=1)
        proposal = np.moveaxis(pairs, -1, 0)

        def log_ratio(j: int) -> Array:
            posterior = _posterior(state, j)
            return posterior.log_target(proposal[:, j]) - posterior.log_target(theta[:, j])

        taken, stats = accept(rng, run_each(state.data, log_ratio, occupied.tolist()))
        theta[:, occupied] = np.where(taken, proposal[:, occupied], theta[:, occupied])
        _write_genes(rng, state, theta, sizes == 0)
        haario_learn(state, self.name, np.stack([state[name] for name in GENES], axis=-1))
        return stats


def _draw_trend(rng: Generator, state: State, components: Array | slice) -> None:
    """(b, α_φ²) from their normal–inverse-gamma posterior given those components' genes."""
    plugin: Any = count_part(state).plugin  # Resolved, so no option is None.
    prior_mean = np.array(plugin.trend_mean)
    log_dispersion = state["log_dispersion"][components].ravel()
    design = polyvander(state["log_mean"][components].ravel(), len(prior_mean) - 1).T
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
class TrendGibbs(CountUpdate):
    """The paper's draw of the trend and its variance, given every component.

    In the paper: Appendix A.8, "Mean-dispersion Parameters".
    """

    name: ClassVar[str] = "trend_gibbs"
    writes: ClassVar[tuple[str, ...]] = TREND

    def run(self, rng: Generator, state: State) -> None:
        _draw_trend(rng, state, slice(None))


@attrs.frozen
class TrendCollapsed(CountUpdate):
    """The trend with the empty components integrated out, and then those from the prior."""

    name: ClassVar[str] = "trend_collapsed"
    writes: ClassVar[tuple[str, ...]] = (*TREND, *GENES)
    in_passing: ClassVar[tuple[str, ...]] = GENES

    def run(self, rng: Generator, state: State) -> None:
        empty = occupancy(state) == 0
        _draw_trend(rng, state, ~empty)
        _write_genes(rng, state, as_theta(state.params(count_part(state))), empty)
