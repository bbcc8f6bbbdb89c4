"""Leaving the empty components out of most allocations. It is not in the paper.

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

from chdp_core import Array, Model, State, Step
from chdp_core.moves import Stage, parts_in
from chdp_plugins.likelihoods.counts.loops.lanes import WIDTH
from chdp_plugins.likelihoods.counts.model.density import is_large
from chdp_plugins.likelihoods.counts.updates.conditionals import GENES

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
