"""The update of the batches' shifts in the linear normal models.

A shift δ of a batch's responses moves component j's mean by A_j δ, where A_j is the identity less
any coefficients on earlier responses. Add t to δ_b, and A_j t / B to the intercept of each occupied
component: the means move by A_j t in batch b and not at all elsewhere. The conditional of t is
normal, and a draw of it is a Gibbs step.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Model, State, Step
from chdp_core.moves import on_complete_rows, parts_in
from chdp_plugins.likelihoods.batches.prior import EFFECT, batches_of


@attrs.frozen
class NormalShifts:
    """Gibbs for each batch's shift, with the other batches' means held."""

    name: ClassVar[str] = "normal_shifts"

    def steps(self, model: Model) -> Iterator[Step]:
        for part in parts_in(model, "normal") if batches_of(model) else ():
            reads, writes = ["z", *part.keys], [EFFECT, "coef"]
            yield Step(self.name, _run, reads=reads, writes=writes, in_passing=["coef"])


def _residual_sums(state: State, occupied: Array, batch: Array) -> tuple[Array, Array]:
    """By batch and occupied component: (B, K) the number of rows, and (B, K, G) Σ residuals."""
    part: Any = state.model.likelihood
    rows = part.plugin._unshifted(state.data, state.params(part))
    shape = len(state[EFFECT]), len(occupied)
    cell = batch * len(occupied) + np.searchsorted(occupied, state["z"])

    def summed(values: Array) -> Array:
        columns = [np.bincount(cell, column, np.prod(shape)) for column in values.T]
        return np.stack(columns, axis=-1).reshape(*shape, -1)

    design = summed(rows.extras["design"])
    fitted = np.einsum("bkp,kpg->bkg", design, state["coef"][occupied])
    return design[..., 0], summed(rows.y) - fitted


@on_complete_rows
def _run(rng: Generator, state: State) -> None:
    part: Any = state.model.likelihood
    params, occupied, batches = state.params(part), np.unique(state["z"]), part.plugin._batches
    effect, coef = params[EFFECT].copy(), params["coef"].copy()
    (count, size), variance = effect.shape, batches.variance(params)
    sizes, residuals = _residual_sums(state, occupied, state.data.cached(batches.codes))
    prior = part.variables["coef"].given(params)
    on_intercept = np.linalg.inv(prior.rows)[0]
    carried = np.eye(size) - coef[occupied].mT @ part.plugin._lagged(state.data)
    pull = carried.mT @ np.linalg.inv(params["cov"][occupied])
    curvature = pull @ carried
    for b in range(count):
        gaps = residuals[b] - on_intercept @ (coef[occupied] - prior.mean) / count
        slope = np.einsum("kgh,kh->g", pull, gaps) - effect[b] / variance
        weights = sizes[b] + on_intercept[0] / count**2
        root = np.linalg.cholesky(np.tensordot(weights, curvature, 1) + np.diag(1 / variance))
        step = np.linalg.solve(root.T, np.linalg.solve(root, slope) + rng.standard_normal(size))
        effect[b] += step
        coef[occupied, 0] += carried @ step / count
    state[EFFECT], state["coef"] = effect, coef
