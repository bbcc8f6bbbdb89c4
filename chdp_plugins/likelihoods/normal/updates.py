"""The conjugate updates of the normal family."""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Model, State, Step
from chdp_plugins.likelihoods.normal._compiled import posterior_roots
from chdp_plugins.likelihoods.normal._reallocate import reallocate
from chdp_plugins.options import positive
from chdp_plugins.stages import Stage
from chdp_plugins.updates.augmentation import (
    XI_READS,
    gamma_shape,
    has_gamma_weights,
    log_exposure,
    shape_keys,
)
from chdp_plugins.updates.occasional import Occasional


@attrs.frozen
class NormalGibbs:
    """Gibbs: Σ_j ~ InverseWishart(ω_n, Φ_n), then L_j ~ MatrixNormal(L_n, V_n, Σ_j)."""

    name: ClassVar[str] = "normal_gibbs"

    def steps(self, model: Model) -> Iterator[Step]:
        part = model.likelihood

        def run(rng: Generator, state: State) -> None:
            whitened = state.data.cached(part.plugin.whiten)
            _, *found = posterior_roots(whitened.table, state["z"], part.components, whitened.prior)
            state.write(part, whitened.draw(rng, *found))

        if hasattr(part.plugin, "whiten"):
            yield Step(self.name, run, reads=["z"], writes=["coef", "cov"])


@attrs.frozen
class NormalReallocate(Occasional):
    """Gibbs for a few z_i with both θ and q integrated out, and then ``normal_gibbs``.

    P(z_i = j) ∝ (N_jd + a_j) / (1 + S_jd) · K_ij · the Student predictive density. A row can thus
    found a cluster without waiting for a prior draw of θ that happens to fit it.

    Attributes:
        probability: of running in any one sweep. Default: 100 / n, and at least 0.05.
        rows: how many rows it then picks, at random.
    """

    name: ClassVar[str] = "normal_reallocate"
    stage: ClassVar[Stage] = Stage.SPLIT
    rows: int = attrs.field(default=16, validator=positive)

    def steps(self, model: Model) -> Iterator[Step]:
        part, group = model.likelihood, model.weights.data.group

        def run(rng: Generator, state: State) -> None:
            if not self.due(rng, model):
                return
            whitened, z = state.data.cached(part.plugin.whiten), state["z"].copy()
            posterior = posterior_roots(whitened.table, z, part.components, whitened.prior)
            rows = rng.integers(len(z), size=self.rows)
            scores = state["log_kernel"][rows] - np.logaddexp(0.0, log_exposure(state))[group[rows]]
            scores += rng.gumbel(size=scores.shape)
            weights, responses = (state["counts"].copy(), gamma_shape(state)), state.data.y.shape[1]
            reallocate(
                z, rows, group, scores, weights, whitened.table, posterior, whitened.dof, responses
            )
            state["z"] = z
            state.write(part, whitened.draw(rng, *posterior[1:]))

        if hasattr(part.plugin, "whiten") and has_gamma_weights(model):
            yield Step(
                self.name,
                run,
                reads=[*XI_READS, *shape_keys(model), "coef", "cov"],
                writes=["z", "coef", "cov"],
                integrates_out=["log_q"],
            )
