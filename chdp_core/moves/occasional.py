"""Updates that run in only some sweeps."""

from typing import ClassVar

import attrs
from numpy.random import Generator

from chdp_core.model import Model


@attrs.frozen
class Occasional:
    """A base for bold moves, which pay less the more rows there are to pin the posterior down.

    The default probability is ``rows_per_run`` / n, kept within ``bounds``.
    """

    name: ClassVar[str]
    supplementary: ClassVar[bool] = True
    rows_per_run: ClassVar[int] = 100
    bounds: ClassVar[tuple[float, float]] = (0.05, 1.0)
    probability: float | None = attrs.field(
        default=None,
        validator=attrs.validators.optional([attrs.validators.ge(0), attrs.validators.le(1)]),
    )

    def due(self, rng: Generator, model: Model) -> bool:
        rows = model.stands_for or len(model.data)
        default = min(max(self.bounds[0], self.rows_per_run / rows), self.bounds[1])
        return rng.random() < (default if self.probability is None else self.probability)
