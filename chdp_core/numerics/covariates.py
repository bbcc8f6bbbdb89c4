"""Covariates: as numbers, as a kernel takes them, and the periods that they may recur with."""

import datetime
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from chdp_core.data import Array, Data
from chdp_core.errors import ChdpError, warn


def as_numbers(column: Array, name: str) -> Array:
    """A column of numbers or dates as float64. Dates count days from 1970-01-01.

    Args:
        column: (n,) values.
        name: the column's, for messages.
    """
    if column.dtype.kind == "M":
        return (column - np.datetime64(0, "ns")) / np.timedelta64(1, "D")
    if column.dtype.kind in "OUS":
        example = f", such as {column[0]!r}" if len(column) else ""
        raise ChdpError(f"The column {name!r} holds text{example}, where numbers or dates belong.")
    return np.asarray(column, dtype=float)


def _as_range(ends: Any) -> tuple[float, ...] | None:
    def number(end: Any) -> float:
        if isinstance(end, str | datetime.date | np.datetime64):
            return float(as_numbers(np.array(end, dtype="datetime64[ns]"), "range"))
        return float(end)

    numbers = None if ends is None else tuple(number(end) for end in ends)
    if numbers is not None and not (
        len(numbers) == 2 and -np.inf < numbers[0] < numbers[1] < np.inf
    ):
        raise ChdpError(f"range must be two numbers or dates, the lower first; got {ends!r}.")
    return numbers


@attrs.frozen(kw_only=True)
class ContinuousKernel:
    """A base for kernels on numbers or dates, which puts the covariate on the unit scale.

    Attributes:
        covariate: the column's name.
        range: the values mapped to 0 and 1. Default: the pooled minimum and maximum.
    """

    covariate: str
    range: Any = attrs.field(default=None, converter=_as_range)

    def resolve(self, data: Data, priors: str) -> Self:
        x = as_numbers(data.columns[self.covariate], self.covariate)
        if self.range is not None:
            return self
        low, lower, upper, high = np.quantile(x, [0, 0.05, 0.95, 1])
        if low == high:
            raise ChdpError(
                f"The covariate {self.covariate!r} is the same in every row, so no weight can "
                "depend on it. Drop it, or give its kernel a range."
            )
        if upper - lower < 0.1 * (high - low):
            warn(
                f"The covariate {self.covariate!r} is heavily skewed: nine rows in ten lie within "
                "a tenth of its range, where the kernel can hardly tell them apart. Use its log "
                "or rank, or give its kernel a narrower range."
            )
        return attrs.evolve(self, range=(low, high))

    def encode(self, column: Array) -> Array:
        return (as_numbers(column, self.covariate) - self.range[0]) / self.span

    @property
    def span(self) -> float:
        """The length of the unit scale in the user's units (days, for dates)."""
        return self.range[1] - self.range[0]


def _as_ranges(ranges: Any) -> tuple[Any, ...] | None:
    if ranges is not None and not all(np.ndim(each) == 1 for each in ranges):
        raise ChdpError(f"range must have a pair of ends for each column; got {ranges!r}.")
    return None if ranges is None else tuple(map(_as_range, ranges))


@attrs.frozen(kw_only=True)
class JointKernel:
    """A base for kernels on several columns of numbers or dates. ``encode`` gives (n, columns).

    Attributes:
        covariate: the columns' names, with commas between them. One NAME is NAME_1, NAME_2, ….
        range: for each, the values mapped to 0 and 1. Default: the pooled minimum and maximum.
    """

    # The number of columns that it takes; None for any.
    dimensions: ClassVar[int | None] = None
    covariate: str
    range: Any = attrs.field(default=None, converter=_as_ranges)

    def __attrs_post_init__(self) -> None:
        names = self.covariate_columns
        if len(set(names) - {""}) != len(names) or self.dimensions not in (None, len(names)):
            raise ChdpError(
                f"covariate must name {self.dimensions or 'some'} different columns, with commas "
                f"between them; got {self.covariate!r}."
            )
        if self.range is not None and len(self.range) != len(names):
            raise ChdpError(f"range must have a pair of ends for each of {self.covariate}.")

    @classmethod
    def example(cls) -> Self:
        return cls(covariate=",".join(f"x{k + 1}" for k in range(cls.dimensions or 2)))

    @property
    def covariate_columns(self) -> tuple[str, ...]:
        if "," not in self.covariate and (self.dimensions or 1) > 1:
            return tuple(f"{self.covariate}_{k + 1}" for k in range(self.dimensions or 0))
        return tuple(name.strip() for name in self.covariate.split(","))

    def _axes(self) -> list[ContinuousKernel]:
        ranges = self.range or [None] * len(self.covariate_columns)
        pairs = zip(self.covariate_columns, ranges, strict=True)
        return [ContinuousKernel(covariate=name, range=ends) for name, ends in pairs]

    def resolve(self, data: Data, priors: str) -> Self:
        return attrs.evolve(self, range=[axis.resolve(data, priors).range for axis in self._axes()])

    def encode(self, columns: Sequence[Array]) -> Array:
        pairs = zip(self._axes(), columns, strict=True)
        return np.column_stack([axis.encode(column) for axis, column in pairs])

    @property
    def origin(self) -> Array:
        """Where each column's unit scale begins, in the user's units (days, for dates)."""
        return np.array(self.range)[:, 0]

    @property
    def span(self) -> Array:
        """The length of each."""
        return np.ptp(self.range, axis=1)


# Rows are binned on this grid; padding makes the frequency step an eighth of a peak's width.
_BINS, _PADDING = 8192, 8


def periodogram(x: Array, values: Array, extent: tuple[float, float]) -> tuple[Array, Array]:
    """Frequencies, and |Σ v exp(−2πi f x)|² / Σ v² summed over the centred columns v.

    Args:
        x: (n,) the times.
        values: (n, ·) what was seen then.
        extent: the first and the last time.
    """
    span = extent[1] - extent[0]
    bins = np.rint((x - extent[0]) / span * _BINS).astype(np.int64)
    power = np.zeros(_BINS * _PADDING // 2 + 1)
    for column in (values - values.mean(axis=0)).T:
        # A column of tiny probabilities has squares that underflow; it counts as constant.
        if (squares := column @ column) > np.finfo(float).tiny:
            spectrum = np.fft.rfft(np.bincount(bins, column), _BINS * _PADDING)
            power += np.abs(spectrum) ** 2 / squares
    return np.arange(len(power)) / (_PADDING * span), power


def searchable(x: Array, frequency: Array) -> Array:
    """The frequencies with at least one whole cycle in the data and two values of x a cycle."""
    highest = min(0.5 / np.median(np.diff(np.unique(x))), _BINS / 4 / np.ptp(x))
    return (frequency >= 1 / np.ptp(x)) & (frequency <= max(highest, 2 / np.ptp(x)))
