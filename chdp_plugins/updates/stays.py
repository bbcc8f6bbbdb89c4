"""The updates of sticky states."""

from collections.abc import Iterator
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Model, State, Step
from chdp_core.moves import Stage
from chdp_core.numerics import Beta


@attrs.frozen
class Stays:
    """Gibbs for ``stayed``, which rows kept their state without a draw from the weights; then κ.

    A row in the state k of the row before stayed with the probability κ_k / (κ_k + (1 − κ_k) p_k).
    """

    name: ClassVar[str] = "stays"
    stage: ClassVar[Stage] = Stage.SEARCH
    knows_sticky: ClassVar[bool] = True

    def steps(self, model: Model) -> Iterator[Step]:
        if model.sticky is None:
            return
        sticky: Any = model.sticky.plugin
        order, linked = model.data.cached(sticky.links)
        before, after = np.roll(order, 1)[linked], order[linked]

        def run(rng: Generator, state: State) -> None:
            z, last = state["z"], state["z"][before]
            stay, entry = state["stay"][last], np.exp(state["log_probability"][after, last])
            stayed = (z[after] == last) & (rng.random(len(last)) * (stay + (1 - stay) * entry) < stay)
            state["stayed"] = np.bincount(after, stayed, len(z))
            if "stay" not in model.fixed:
                counts = [np.bincount(last, each, model.components) for each in (stayed, ~stayed)]
                state["stay"] = Beta(*(np.array(counts).T + sticky.stay_prior).T).draw(rng, counts[0].shape)

        writes = ["stayed", *{"stay"}.difference(model.fixed)]
        yield Step(self.name, run, reads=["z", "stay", "log_probability"], writes=writes)
