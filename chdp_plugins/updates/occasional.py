"""Updates that run in only some sweeps."""

from typing import ClassVar

import attrs
from numpy.random import Generator

from chdp_core import Model


@attrs.frozen
class Occasional:
    """A base for bold moves, which pay less the more rows there are to pin the posterior down."""

    name: ClassVar[str]
    always_below: ClassVar[int] = 100
    least_probability: ClassVar[float] = 0.05
    probability: float | None = attrs.field(
        default=None,
        validator=attrs.validators.optional([attrs.validators.ge(0), attrs.validators.le(1)]),
    )

    def due(self, rng: Generator, model: Model) -> bool:
        default = max(self.least_probability, self.always_below / len(model.data))
        return rng.random() < (default if self.probability is None else self.probability)
