"""Signs in the values themselves that a table was misread, whatever program wrote it."""

import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, Data, hookimpl, warn
from chdp_core.recipe.checks import Place, missing_by_column, named_columns
from chdp_core.recipe.limits import check_levels
from chdp_core.recipe.rows import distinct
from chdp_plugins.options import group_names
from chdp_plugins.readers.duplicates import duplicates_warning

_FEWEST = 5  # Fewer distinct values than this show no pattern.
_MOST = 0.8  # The share of the values that makes a pattern.
# Dates that are all digits, by their length. 20240131 is read as a date without being asked.
_DIGIT_FORMATS = {6: "%Y%m", 7: "%Y%j", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_USUAL_YEARS = (1900, 2100)
_MISSING_CODES = (-999, -9999, -99999)
# Values are wild if this share of a column's multiply its standard deviation by so much.
_WILD_SHARE, _WILD_FACTOR = 0.01, 10
_FEW = 15  # Distinct values, in a column of answers.
_MOST_SAMPLES, _LARGE_COUNT = 200, 15
COUNTS_BY_SAMPLE = "If each row is a sample, with its counts of kinds, use chdp effects."


def _warn_of_lone_rows(column: str, what: str, labels: Array) -> None:
    """Point out a column that gives nearly every row a group or a category of its own."""
    sizes = pd.Series(labels).value_counts()
    alone = np.sum(sizes == 1)
    if alone >= _FEWEST and alone >= _MOST * sizes.sum():
        warn(
            f"{column} gives {alone:,} of {sizes.sum():,} rows a {what} of their own, such as "
            f"{sizes.index[-1]!r}, which says nothing of other rows. If it holds names, leave it "
            "out; if numbers or dates, write them plainly and make it a covariate."
        )


def _warn_of_dates_as_numbers(name: str, column: Array) -> None:
    """202001 and 03.2020 may well be numbers, and so stay numbers."""
    values = pd.unique(column[~np.isnan(column)])
    if len(values) < _FEWEST:
        return
    shortest, longest = (len(f"{value:.0f}") for value in (values.min(), values.max()))
    if not np.any(values % 1) and shortest == longest and longest in _DIGIT_FORMATS:
        spelling, texts = _DIGIT_FORMATS[longest], values.astype(np.int64).astype(str)
    elif 1 < values.min() < values.max() - 1 < 12 and np.all(values.round(4) == values):
        spelling, texts = "%m.%Y", np.char.mod("%.4f", values)
    else:
        return
    dates = pd.to_datetime(texts, format=spelling, errors="coerce")
    if pd.Series(dates.year).between(*_USUAL_YEARS).all():
        warn(
            f"The column {name!r} looks like dates ({texts[0]}), but is taken as plain "
            "numbers, which jump where a new year or day starts. If it holds dates, set "
            f'data.date_formats.{name}="{spelling}"; if categories, name it as {name}:categorical.'
        )


def _check_most_rows_kept(data: Data, gaps: dict[str, Array]) -> None:
    """Name the likely cause if most rows are incomplete. ``gaps`` has each column's mask."""
    kept = int(data.complete().sum())
    if not kept or kept >= len(data) / 2:
        return
    worst = max(gaps, key=lambda name: gaps[name].sum())
    start = f"Most rows are lost: only {kept:,} of {len(data):,} are complete."
    fill_down = (
        "If a value is written once for the rows below it, as merged cells and pivot tables are "
        "exported, fill it down."
    )
    grouped = data.group >= 0
    if grouped[0] and 1 < grouped.sum() == len(data.groups) < len(data) / 2:
        raise ChdpError(f"{start} Each group is named in one row alone. {fill_down}")
    others = np.any([gaps[name] for name in gaps if name != worst], axis=0)
    without = len(data) - np.sum(others)
    warn(
        f"{start} The chief cause is {worst}, missing in {gaps[worst].sum():,}; without it, "
        f"{without:,} would be. {'' if gaps[worst][0] else fill_down + ' '}"
        "If an empty cell stands for 0 or for a category, write that in."
    )


def _warn_of_far_values(name: str, column: Array, place: Place) -> None:
    coded = np.isin(column, _MISSING_CODES)
    if coded.any() and not np.any(column[~coded] < -500):
        row, harm = int(coded.argmax()), ""
    elif (code := _code_among_few(column)) is not None:
        row, harm = int(np.argmax(column == code)), ""
    elif (row := _wild_row(column)) >= 0:
        harm = (
            " Priors take their scale from the column, so it can make several kinds look like one."
        )
    else:
        return
    value = f"{column[row]:.12g}"
    warn(
        f"The column {name!r} has {value} in {place(row, name)}, far from its other values.{harm} "
        f"If it means none, set data.missing=[{value}]."
    )


def _code_among_few(column: Array) -> float | None:
    """A value far from the few small whole numbers that fill most of a column, as 9 or −99 is."""
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if not 2 < len(values) <= _FEW or np.any(values != values.round()):
        return None
    runs = np.split(np.arange(len(values)), np.flatnonzero(np.diff(values) > 1) + 1)
    usual = max(runs, key=lambda run: counts[run].sum())
    low, high = values[usual[[0, -1]]]
    if low == high or abs(low) > 3 or len(runs) > 4 or counts[usual].sum() < 0.6 * counts.sum():
        return None
    # Counts thin out into a tail, where a gap means less.
    is_thin = counts[usual[-1]] < 0.05 * counts.sum() or counts[usual[-1]] < 4
    is_far = np.maximum(low - values, values - high) >= max(high - low, 3) * (4 if is_thin else 1)
    is_far |= (values < 0) & (low >= 0)
    return next(iter(values[is_far]), None)


def _wild_row(column: Array) -> int:
    """The farthest of a few values that make up nearly all of the column's variance; or else −1."""
    known = np.flatnonzero(~np.isnan(column))
    if len(known) < 2 * _FEWEST:
        return -1
    ranked = known[np.argsort(np.abs(column[known] - np.median(column[known])))]
    usual = column[ranked[: -max(1, int(_WILD_SHARE * len(known)))]].std()
    return int(ranked[-1]) if column[known].std() > _WILD_FACTOR * usual > 0 else -1


def _warn_of_counts_by_sample(data: Data) -> None:
    """Cells are many, and most of their counts are small."""
    is_small = not isinstance(data.y, np.ndarray) and max(data.y.shape) <= _MOST_SAMPLES
    if is_small and np.median(data.y.toarray()) >= _LARGE_COUNT:
        warn(f"These {len(data)} rows of large counts are taken as cells. {COUNTS_BY_SAMPLE}")


@hookimpl
def chdp_check_rows(data: Data, place: Place) -> None:
    _warn_of_counts_by_sample(data)
    _warn_of_lone_rows("The group column", "group", group_names(data))
    for name, column in named_columns(data):
        if column.dtype.kind == "O":
            remedy = "Drop it, merge its values, or write them as plain numbers or dates."
            check_levels(name, len(distinct(column)), len(data), "categories", remedy)
            _warn_of_lone_rows(f"The column {name!r}", "category", column)
        elif column.dtype.kind == "f":
            if name in data.columns:
                _warn_of_dates_as_numbers(name, column)
            _warn_of_far_values(name, column, place)
    _check_most_rows_kept(data, missing_by_column(data))
    complete = data.complete()
    if complete.any() and (
        duplicates := duplicates_warning(data if complete.all() else data.take(complete))
    ):
        warn(duplicates)
