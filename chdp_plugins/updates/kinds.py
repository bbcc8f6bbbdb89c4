"""The step that keeps labelled rows in components of their kind. ``known_kinds`` has the model."""

from collections.abc import Iterator
from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Model, State, Step
from chdp_core.moves import Stage
from chdp_plugins.known_kinds import kinds_of_rows, label_counts


@attrs.frozen
class KnownKinds:
    """Gibbs for each component's kind, and then a log-likelihood that is given those kinds.

    A component with labelled rows has their kind, and any other draws one uniformly. Until z is
    next written, ``log_likelihood`` is −∞ for a labelled row in a component of another kind.
    """

    name: ClassVar[str] = "known_kinds"
    stage: ClassVar[Stage] = Stage.HYPERPARAMETERS

    def steps(self, model: Model) -> Iterator[Step]:
        if model.data.kinds is not None and "z" not in model.fixed:
            reads, writes = ["z", "log_likelihood"], ["log_likelihood"]
            yield Step(self.name, self.run, reads=reads, writes=writes, takes_masked=True)

    def run(self, rng: Generator, state: State) -> None:
        data, part = state.model.data, state.model.likelihood
        counts = label_counts(data, state["z"], part.components)
        drawn = rng.integers(counts.shape[1], size=len(counts))
        owned = np.where(counts.any(axis=1), counts.argmax(axis=1), drawn)
        table = state["log_likelihood"]
        if (np.count_nonzero(counts, axis=1) > 1).any():
            owned = _with_every_kind(owned, counts)
            table = part.table(state.params(part), state.data)  # It may be masked to keep z.
        kinds = kinds_of_rows(data)[:, None]
        allowed = (kinds < 0) | (kinds == owned)
        state.offer("log_likelihood", np.where(allowed, table, -np.inf), given="z")


def _with_every_kind(owned: Array, counts: Array) -> Array:
    """A start may mix the kinds. Then each is given a component, and its rows have a way out."""
    from scipy.optimize import linear_sum_assignment  # Slow to import.

    components, kinds = linear_sum_assignment(counts, maximize=True)
    owned[components] = kinds
    return owned
