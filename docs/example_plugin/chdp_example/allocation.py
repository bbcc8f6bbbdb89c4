"""An allocation that keeps rows together."""

from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import log_softmax, logsumexp, softmax

from chdp_core import Array, Data, Params, Variable


@attrs.frozen(kw_only=True)
class Together:
    """Rows with one label share a cluster, drawn by the geometric mean of their weights.

    Attributes:
        label: the column of labels, such as the animal that each recording is of.
    """

    name: ClassVar[str] = "together"
    label: str = "label"

    @property
    def columns(self) -> tuple[str]:
        return (self.label,)

    text_columns = columns

    def variables(self, data: Data) -> list[Variable]:
        return []

    def law(self, data: Data, params: Params, log_odds: Array, log_likelihood: Array) -> "Law":
        _, unit, size = np.unique(data.columns[self.label], return_inverse=True, return_counts=True)
        log_prior = log_softmax(summed(log_odds, unit) / size[:, None], axis=1)
        log_joint = log_prior + summed(log_likelihood, unit)
        log_density = logsumexp(log_joint, axis=1) / size
        return Law(unit, log_density[unit], np.exp(log_prior)[unit], softmax(log_joint, 1)[unit])

    def example_data(self, data: Data) -> Data:
        pairs = (np.arange(len(data)) // 2).astype(str)
        return attrs.evolve(data, columns={**data.columns, self.label: pairs})


@attrs.frozen
class Law:
    """For each row: its label's number, its part of the log density, and its probabilities."""

    unit: Array
    log_density: Array
    predicted: Array
    smoothed: Array

    def draw(self, rng: Generator) -> Array:
        uniform = rng.random(self.unit.max() + 1)[self.unit]  # One for each label.
        return (self.smoothed.cumsum(axis=1)[:, :-1] < uniform[:, None]).sum(axis=1)


def summed(values: Array, unit: Array) -> Array:
    return np.column_stack([np.bincount(unit, column) for column in values.T])
