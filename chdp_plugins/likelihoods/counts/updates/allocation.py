"""Allocating the cells.

**With its expected depth held**, a cell moves more freely than with its capture efficiency β held.
Let component j have the size T_j = Σ_g w_g μ_jg, for fixed gene weights w, and cell c the expected
depth t_c = β_c T_{z_c}. From (z, log β) to (z, log t) is a shift, with Jacobian 1. So given t_c,

    P(z_c = j) ∝ p_jd(x_c) · π(log β_cj) · Π_g NB(y_cg | μ_jg β_cj, φ_jg),    β_cj = t_c / T_j,

where π, the prior density of log β, is zero unless β < 1.

**The hold-out search** lets the boundaries between clusters move in warm-up. It is not in the
paper, has no acceptance ratio and leaves no distribution invariant. In each sweep:

1. Hold out each cell with probability 1/5.
2. For each cluster j, find the posterior mode θ̂_j from its cells that are not held out.
3. Draw each held-out cell's cluster in proportion to the score p_jd(x_c) · f(y_c | θ̂_j). With
   capture efficiencies, the score is the one above, at θ̂.

A cluster whose cells are all held out keeps them, and takes no others. θ̂ is then forgotten.

**The empty components** are left out of most allocations, which is not in the paper.
Put the cells in some order, and call the first cell of each cluster its anchor. Given the anchors,
the other cells are independent: each may be in any cluster whose anchor comes before it. So a step
that sums z out, or draws it, is exact given the anchors if it sees a log-likelihood of −∞ in every
other place. The empty components have no anchor, and need not be evaluated.

The order changes from sweep to sweep, and some sweeps evaluate all, so that any z can be reached.
"""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Data, Model, State, Stats, Step
from chdp_core.moves import Stage, parts_in
from chdp_core.numerics import log_sum_exp
from chdp_plugins.known_kinds import kinds_of_rows
from chdp_plugins.likelihoods.counts.loops.lanes import WIDTH
from chdp_plugins.likelihoods.counts.model.density import is_large, log_density, run_each
from chdp_plugins.likelihoods.counts.model.prior import GENES
from chdp_plugins.likelihoods.counts.updates import conditionals

# Any gene weights give an exact step. These are φ / (φ + the gene's mean count) at a typical φ.
_TYPICAL_DISPERSION = 2
# In sweeps. On large data the step then adds a tenth to the cost of allocation.
_LARGE_DATA_INTERVAL = 10

# The share of the cells held out in one sweep. The rest still fit their clusters well.
_HELD_OUT = 0.2
# The share of warm-up in which that is done. The remainder is left to the exact updates.
_DURATION = 0.75


def gene_weights(data: Data) -> Array:
    """(G,) roughly what one count of each gene says about β: less, where counts are high."""
    totals = np.bincount(data.y.indices, data.y.data, len(data.responses))
    return 1 / (1 + totals / (_TYPICAL_DISPERSION * len(data)))


def reallocate(rng: Generator, state: State, rows: Array, components: Array, theta: Array) -> Stats:
    """Draw z for ``rows`` among the sorted ``components``, which have the parameters θ (2, ·, G).

    A cell's β, if there is one, changes so that its expected depth does not.
    """
    z, factors = state["z"].copy(), conditionals.factors_of(state)
    log_mean, log_dispersion = theta
    weight = state["log_probability"][rows][:, components]
    if conditionals.CAPTURE not in conditionals.count_part(state).keys:
        likelihood = log_density(
            state.data, log_mean, log_dispersion, np.ones(len(z)), rows, factors
        )
        chosen = conditionals.choose(rng, weight + likelihood)
    else:
        log_size = log_sum_exp(log_mean + np.log(state.data.cached(gene_weights)))
        own_log_size = log_size[np.searchsorted(components, z[rows])]
        depth = state[conditionals.CAPTURE].copy()
        depth[rows] *= np.exp(own_log_size)
        a, b = conditionals.cell_priors(state)[:, rows, None]
        prior = conditionals.log_capture_prior(np.log(depth[rows, None]) - log_size, a, b)
        per_depth = log_mean - log_size[:, None]
        likelihood = log_density(state.data, per_depth, log_dispersion, depth, rows, factors)
        chosen = conditionals.choose(rng, weight + prior + likelihood)
        capture = state[conditionals.CAPTURE].copy()
        capture[rows] *= np.exp(own_log_size - log_size[chosen])
        state[conditionals.CAPTURE] = capture
    moved = np.count_nonzero(z[rows] != components[chosen])
    z[rows] = components[chosen]
    state["z"] = z
    return Stats(int(moved), len(rows))


@attrs.frozen
class CaptureAllocation(conditionals.CountUpdate):
    """Gibbs for z with each cell's expected depth held fixed, rather than its β.

    With β itself held, a cell cannot move to a component whose total expression differs by more
    than a few percent. This step rescales β as the cell moves. It costs as much as the ordinary
    allocation, so on large data it runs in every tenth sweep only.
    """

    name: ClassVar[str] = "capture_allocation"
    writes: ClassVar[tuple[str, ...]] = ("z", conditionals.CAPTURE)
    also_reads: ClassVar[tuple[str, ...]] = ("log_probability",)
    supplementary: ClassVar[bool] = True
    keeps_kinds: ClassVar[bool] = True

    def run(self, rng: Generator, state: State) -> Stats | None:
        if state.sweep % _LARGE_DATA_INTERVAL and is_large(state.data):
            return None
        theta = np.array([state["log_mean"], state["log_dispersion"]])
        rows = np.flatnonzero(kinds_of_rows(state.model.data) < 0)  # Labelled cells stay.
        components = np.arange(state.model.components)
        return reallocate(rng, state, rows, components, theta)


@attrs.frozen
class HoldoutSearch(conditionals.CountUpdate):
    """In warm-up, reallocate a random fifth of the cells to clusters fitted without them.

    A cluster of m cells, with 2G parameters, fits each of its own cells about 2G/m nats better
    than it would a stranger. That keeps the boundaries between clusters wherever they started.
    """

    name: ClassVar[str] = "holdout_search"
    writes: ClassVar[tuple[str, ...]] = ("z",)
    also_reads: ClassVar[tuple[str, ...]] = ("log_probability",)
    supplementary: ClassVar[bool] = True
    keeps_kinds: ClassVar[bool] = True

    def steps(self, model: Model) -> Iterator[Step]:
        writes = [key for key in ("z", conditionals.CAPTURE) if key in model.variables]
        for step in super().steps(model):
            yield attrs.evolve(step, writes=writes, warmup_only=True)

    def run(self, rng: Generator, state: State) -> Stats | None:
        if state.sweep >= _DURATION * state.warmup:
            return None
        z = state["z"]
        held = (rng.random(len(z)) < _HELD_OUT) & (kinds_of_rows(state.model.data) < 0)
        components = np.unique(z[~held])
        if len(components) < 2:
            return None
        part = conditionals.count_part(state)
        params = state.params(part)

        def mode(j: int) -> Array:
            rows = np.flatnonzero((z == j) & ~held)
            return part.plugin.component_posterior(state.data, params, rows).mode

        theta = np.stack(run_each(state.data, mode, components), axis=1)
        rows = np.flatnonzero(held & np.isin(z, components))
        return reallocate(rng, state, rows, components, theta)


# One sweep in so many evaluates every component.
_INTERVAL = 20


def _pays(state: State, occupied: int) -> bool:
    """After warm-up this must not depend on z, or the chain would favour the z that it holds."""
    # Components are evaluated eight at a time, and warm-up needs clusters to empty freely.
    if state.adapting and -(-occupied // WIDTH) == -(-state.model.components // WIDTH):
        return False
    return is_large(state.data) and state.sweep % _INTERVAL != 1


def _allowed(z: Array, order: Array, occupied: Array) -> Array:
    """(n, K) whether each cell may be in each cluster, given the anchors."""
    anchors = np.unique(z[order], return_index=True)[1]
    allowed = np.empty((len(z), len(occupied)), dtype=bool)
    allowed[order] = np.arange(len(z))[:, None] > anchors
    allowed[order[anchors]] = np.eye(len(occupied), dtype=bool)
    return allowed


@attrs.frozen
class OccupiedOnly:
    """Hand the allocation, and the moves that sum it out, a log-likelihood given the anchors.

    It writes ``log_likelihood``: until z or a variable of the likelihood is next written, that
    table is −∞ wherever the anchors forbid a cell to be.
    """

    name: ClassVar[str] = "occupied_only"
    stage: ClassVar[Stage] = Stage.HYPERPARAMETERS

    def steps(self, model: Model) -> Iterator[Step]:
        if parts_in(model, "counts") and "z" not in model.fixed:
            reads = ["z", *model.likelihood.keys]
            yield Step(self.name, self.run, reads=reads, writes=["log_likelihood"])

    def run(self, rng: Generator, state: State) -> None:
        z, part = state["z"], state.model.likelihood
        if not _pays(state, len(occupied := np.unique(z))):
            return
        params = state.params(part) | {name: state[name][occupied] for name in GENES}
        allowed = _allowed(z, rng.permutation(len(z)), occupied)
        table = np.full((len(z), part.components), -np.inf)
        table[:, occupied] = np.where(allowed, part.plugin.log_density(state.data, params), -np.inf)
        state.offer("log_likelihood", table, given="z")
