"""The states' paths through some rows, at one value of the variables."""

from functools import cached_property

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array
from chdp_plugins.allocations.sticky import loops
from chdp_plugins.time_order import Links


@attrs.frozen(eq=False, slots=False)
class Paths:
    """All arrays, given and returned, are in the rows' own order.

    Attributes:
        stay: (J,) κ.
        log_entry: (n, J) the log weights, up to a constant for each row.
        log_likelihood: (n, J), with 0 for a row that has no responses.
    """

    links: Links
    stay: Array
    log_entry: Array
    log_likelihood: Array

    @cached_property
    def _entry(self) -> Array:
        return loops.normalised(np.ascontiguousarray(self.log_entry), self.links.order)

    @cached_property
    def _forward(self) -> tuple[Array, Array]:
        log_f = self.log_likelihood
        tables = np.ascontiguousarray(self.log_entry), np.ascontiguousarray(log_f, dtype=float)
        return loops.forward(*self.links, self.stay, self._entry, *tables)

    def _by_row(self, values: Array) -> Array:
        result = np.empty_like(values)
        result[self.links.order] = values
        return result

    @property
    def log_density(self) -> Array:
        """(n,) each row's, given the rows before it."""
        return self._by_row(self._forward[1])

    @property
    def predicted(self) -> Array:
        """(n, J) each row's probabilities, given the rows before it."""
        before = np.roll(self._forward[0], 1, axis=0) * self.links.linked[:, None]
        leaving = np.where(self.links.linked, before @ (1 - self.stay), 1.0)
        return self._by_row(self.stay * before + leaving[:, None] * self._entry)

    @property
    def smoothed(self) -> Array:
        """(n, J) each row's probabilities, given all the rows."""
        linked, filtered = self.links.linked, self._forward[0]
        return self._by_row(loops.smooth_backward(linked, self.stay, self._entry, filtered))

    def draw(self, rng: Generator) -> Array:
        """(n,) a path, given all the rows."""
        linked, uniform = self.links.linked, rng.random((2, len(self.log_entry)))
        z = loops.draw_backward(linked, self.stay, self._entry, self._forward[0], uniform)
        return self._by_row(z)
