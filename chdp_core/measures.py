"""What a study measures on each fit: the types of the hook ``chdp_measures``."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import attrs

from chdp_core.data import Array

if TYPE_CHECKING:
    from chdp_core.posterior import Fit


@attrs.frozen(eq=False, kw_only=True)
class Evidence:
    """One variant's fit to every row, and what the study knows of the truth.

    Attributes:
        fit: it has no refit. Its ``summary["seconds"]`` is the CPU time of sampling.
        labels: the true label of each row of ``fit.model.data``; None if the data have none.
        true_log_density: of the rows that have one and that the model scores; None if no row does.
        log_density: the log of the posterior mean density at those rows, taken as new ones.
    """

    fit: "Fit"
    labels: Array | None = None
    true_log_density: Array | None = None
    log_density: Array | None = None


@attrs.frozen
class Measure:
    """A column of a study's results.

    Attributes:
        title: its name in the report.
        better: 1 if more is better, −1 if less is, and 0 if it ranks nothing.
        score: its value for one fit; None where it does not apply.
    """

    title: str = attrs.field(validator=attrs.validators.min_len(1))
    better: int = attrs.field(validator=attrs.validators.in_((-1, 0, 1)))
    score: Callable[[Evidence], float | None]
