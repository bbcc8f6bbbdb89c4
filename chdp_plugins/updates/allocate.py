"""The allocation of rows to components."""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, ChdpError, Model, State, Step
from chdp_core.moves import Stage, log_normaliser, weigh_rows


@attrs.frozen
class Allocate:
    """Gibbs: P(z_i = j) ∝ q_jd K(x_i | ψ_jd) f(y_i | θ_j).

    Under an allocation, all the rows at once from its law: for sticky states, by forward filtering
    and backward sampling.

    In the paper: Appendix A.6, "Allocation Variables".
    """

    name: ClassVar[str] = "allocate"
    stage: ClassVar[Stage] = Stage.ALLOCATE
    any_allocation: ClassVar[bool] = True

    def steps(self, model: Model) -> Iterator[Step]:
        reads = ["log_weights", "log_kernel", "log_likelihood"]
        reads += model.allocation.direct if model.allocation else ()
        run = _draw_jointly if model.allocation else _draw_rows
        # Another package's law need not allow for a table that holds −∞.
        takes_masked = model.allocation is None or model.sticky is not None
        yield Step(self.name, run, reads=reads, writes=["z"], takes_masked=takes_masked)


def _offer_density(state: State, log_mixture: Array) -> None:
    model = state.model
    if not np.isfinite(log_mixture.sum()):
        row = model.data.row[np.argmin(np.isfinite(log_mixture))]
        raise ChdpError(
            f"No component gives input row {row} (counting from 0) a finite, positive density "
            f"under the {model.likelihood.plugin.name!r} likelihood and the kernels. Check that "
            "row's values."
        )
    state.offer("log_mixture", log_mixture)


def _draw_rows(rng: Generator, state: State) -> None:
    group = state.model.weights.data.group
    tables = state["log_kernel"], state["log_likelihood"]
    log_total, state["z"] = weigh_rows(state["log_weights"], group, *tables, rng.random(len(group)))
    _offer_density(state, log_total - log_normaliser(state))


def _draw_jointly(rng: Generator, state: State) -> None:
    law = state.model.law(state, state["log_likelihood"])
    state["z"] = law.draw(rng)
    _offer_density(state, law.log_density)
