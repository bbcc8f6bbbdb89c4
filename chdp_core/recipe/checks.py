"""What is wrong with the rows, whatever the model, said before sampling starts."""

from collections.abc import Callable, Iterator
from typing import Any

import attrs
import numpy as np

from chdp_core.data import Array, Data, is_missing
from chdp_core.errors import ChdpError, warn

_LARGEST = 1e100  # Beyond this, sums of squares overflow.

Place = Callable[[int, str], str]  # Words for where a row's cell in a named column is.


def by_row(row: int, name: str) -> str:
    return f"row {row + 1}"


def named_columns(data: Data) -> Iterator[tuple[str, Array]]:
    if isinstance(data.y, np.ndarray):
        yield from zip(data.responses, data.y.T, strict=True)
    yield from data.columns.items()


def check_finite(data: Data, place: Place) -> None:
    for name, column in named_columns(data):
        rows = np.flatnonzero(column.dtype.kind == "f" and np.abs(column) > _LARGEST)
        if len(rows):
            value = column[rows[0]]
            kind = "infinite" if np.isinf(value) else "too large to compute with"
            raise ChdpError(
                f"The column {name!r} has {value:g} in {place(rows[0], name)}, which is {kind} "
                f"({len(rows):,} such value(s) in all). Correct it, or set "
                f'data.missing=["{value:g}"] to leave such rows out.'
            )


def _way_to_keep(data: Data, likelihood: Any) -> str:
    """The likelihood's option for rows that lack only some responses, if it would keep any."""
    kind = type(likelihood)
    has_option = attrs.has(kind) and "takes_missing" in attrs.fields_dict(kind)
    kept = attrs.evolve(data, partial=True).complete().sum() - data.complete().sum()
    if not (has_option and kept):
        return ""
    return (
        f" To keep the {kept:,} with some of their responses, add "
        "--set likelihood.takes_missing=true"
    )


def missing_by_column(data: Data) -> dict[str, Array]:
    """A mask of rows for each cause of incompleteness, keyed by its name in messages."""
    masks: dict[str, Any] = {}
    if data.partial and isinstance(data.y, np.ndarray):
        masks["every response"] = np.isnan(data.y).all(axis=1)
    elif isinstance(data.y, np.ndarray):
        masks = {repr(name): np.isnan(data.y[:, own.start]) for name, own in data.blocks.items()}
    masks |= {repr(name): is_missing(column) for name, column in data.columns.items()}
    ungrouped = "the group" if isinstance(data.y, np.ndarray) else "the group or a count"
    return masks | {ungrouped: data.group < 0}


def report_incomplete(data: Data, place: Place, likelihood: Any) -> None:
    """Count the incomplete rows, and refuse data that has no other kind."""
    complete = data.complete()
    if data.partial and data.has_gaps and complete.any():
        for g in np.flatnonzero(np.isnan(data.y[complete]).all(axis=0)):
            raise ChdpError(f"The response {data.responses[g]!r} has no value. Leave it out.")
    rows = np.flatnonzero(~complete)
    if len(data) and not len(rows):
        return
    gaps = {name: mask.sum() for name, mask in missing_by_column(data).items()}
    worst = sorted((name for name in gaps if gaps[name]), key=lambda name: -gaps[name])
    causes = ", ".join(f"{name} in {gaps[name]:,}" for name in worst[:5])
    if len(rows) == len(data):
        raise ChdpError(
            f"There are no complete rows among the {len(data):,}. Values are missing for {causes}. "
            f"Leave out the columns that are mostly empty.{_way_to_keep(data, likelihood)}"
        )
    first = place(rows[0], next(iter(data.blocks)))
    warn(
        f"{len(rows):,} incomplete row{'s' * (len(rows) > 1)} of {len(data):,} will be left out of "
        f"the model and kept, with no cluster, in clusters.csv. Values are missing for {causes}; "
        f"the first is {first}.{_way_to_keep(data, likelihood)}"
    )
