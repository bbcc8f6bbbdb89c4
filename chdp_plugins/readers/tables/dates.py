"""Dates as people write them. Each function takes a whole Arrow array of trimmed text."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from chdp_core import Array
from chdp_plugins.readers.tables.numbers import matches, plain

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH_NAME = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    "|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_MONTH = f"(?:{MONTH_NAME})"
_REWRITES = (
    (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ", ""),
    (r"(\d)(?:st|nd|rd|th)\b", r"\1"),
    (r"^(\d{4})年(\d\d?)月(\d\d?)日", r"\1-\2-\3"),
    (r"^(\d\d?)([a-z]{3})(\d{4}|\d\d)\b", r"\1 \2 \3"),
    (r"^(\d{4})(\d\d)(\d\d)[t_ ](\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[t_ ](\d\d):?(\d\d)", r"\1-\2-\3 \4:\5"),
    (r"^(\d{4}):(\d\d):(\d\d) ", r"\1-\2-\3 "),  # A camera's.
    (r"^([a-z]{3}) +(\d\d?) (\d\d:.*) (\d{4})$", r"\1 \2 \4 \3"),  # The date command's.
    (r"(:\d\d),(\d+)", r"\1.\2"),
    (r"([ap])\. ?m\.", r"\1m"),
    (r"([-+]\d\d:?\d\d)(?: [a-z]{3,4}| ?[(\[].*)$", r"\1"),  # A zone's name after its offset.
    (r"^(\d{4}[-/](?:0[1-9]|1[0-2]))$", r"\1-01"),
    (rf"^({_MONTH})[-. ]+(\d{{4}})$", r"1 \1 \2"),
    (r"^(\d\d?:\d\d)", r"1970-01-01 \1"),
)
_DATE = (
    rf"^(?P<first>\d{{4}}|\d\d?|{_MONTH})(?P<mark>[-/. ]) ?(?P<second>\d\d?|{_MONTH})[-/., ]+"
    r"(?P<third>\d{4}|\d\d?)"
    r"(?:(?:[t,:_ ]+| at )(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:\.\d+)?))?"
    r" ?(?P<half>am|pm)? ?(?:z|utc|gmt)?"
    r"(?:(?P<sign>[-+])(?P<zone>\d\d):?(?P<zone_minute>\d\d)?)?)?$"
)
NAT = np.datetime64("NaT", "ns")
FIRST_YEAR, LAST_YEAR = 1678, 2261  # What datetime64[ns] can hold.


def from_parts(year: Array, month: Array, day: Array) -> Array:
    """datetime64[ns], with NaT where the three make no date."""
    valid = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype("datetime64[M]")
    days = months + np.where(valid, day - 1, 0).astype("timedelta64[D]")
    return np.where(valid & (days.astype("datetime64[M]") == months), days, NAT)


def from_compact(numbers: Array) -> Array | None:
    """The dates, if every number is one written as 20240131."""
    known = ~np.isnan(numbers)
    values = numbers[known]
    if not (len(values) and np.all((values > 1.9e7) & (values < 2.1e7)) and not np.any(values % 1)):
        return None
    digits = np.where(known, numbers, 0).astype(np.int64)
    dates = from_parts(digits // 10_000, digits // 100 % 100, digits % 100)
    return None if np.isnan(dates[known]).any() else dates


def from_format(labels: Array, spelling: str) -> Array:
    """datetime64[ns] in UTC, with NaT for what does not fit this ``strptime`` format."""
    stamps = pd.to_datetime(labels, format=spelling, errors="coerce", utc=True).tz_localize(None)
    held = (stamps.year >= FIRST_YEAR) & (stamps.year <= LAST_YEAR)
    return stamps.where(held).as_unit("ns").to_numpy()


def readings(text: Any, order: str | None) -> dict[str, Array]:
    """The values as datetime64[ns] in UTC under each order of day, month and year in question.

    A year of four digits or a month's name fixes a value's order, whatever ``order`` says.
    Dates with dots have the day first everywhere. A value that is no date is NaT.
    """
    # Older releases of Arrow wrap a year that is out of range round, without a word.
    ends = pc.min_max(text).as_py().values()
    in_range = all(end is None or str(FIRST_YEAR) <= end[:4] <= str(LAST_YEAR) for end in ends)
    iso = plain(text, "timestamp[ns]") if in_range else None
    if iso is not None:
        return {"ymd": iso}
    text = pc.utf8_lower(pc.utf8_normalize(text, "NFKC"))
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    found = pc.extract_regex(text, _DATE)

    def field(name: str) -> Any:
        return pc.struct_field(found, name).fill_null("")

    def equals(name: str, word: str) -> Array:
        return pc.equal(field(name), word).to_numpy(zero_copy_only=False)

    def number(name: str) -> Array:
        digits = pc.replace_substring_regex(field(name), "^[a-z]*$", "0")
        return pc.cast(digits, pa.float64()).to_numpy()

    def month_name(name: str) -> Array:
        index = pc.index_in(pc.utf8_slice_codeunits(field(name), 0, 3), pa.array(MONTHS))
        return index.fill_null(-1).to_numpy() + 1

    named_first, named_second = month_name("first"), month_name("second")
    first = (number("first") + named_first).astype(np.int64)
    second = (number("second") + named_second).astype(np.int64)
    third = number("third").astype(np.int64)
    ends_in_year = pc.utf8_length(field("third")).to_numpy() > 1
    hour = number("hour")
    hour = np.where(equals("half", ""), hour, hour % 12 + 12 * equals("half", "pm"))
    zone = np.where(equals("sign", "-"), -1, 1) * (60 * number("zone") + number("zone_minute"))
    seconds = 60 * (60 * hour + number("minute") - zone) + number("seconds")
    time = np.round(seconds * 1e9).astype("timedelta64[ns]")

    def read(order: str) -> Array:
        year_first = (first > 99) | ((order == "ymd") & (third <= 31) & (named_first == 0))
        month_first = (named_first > 0) | ((order == "mdy") & (named_second == 0) & ~year_first)
        year = np.where(year_first, first, third)
        year = np.where(year > 99, year, year + np.where(year < 69, 2000, 1900))
        day = np.where(year_first, third, np.where(month_first, second, first))
        dates = from_parts(year, np.where(month_first, first, second), day)
        return np.where((hour <= 24) & (year_first | ends_in_year), dates + time, NAT)

    if order:
        return {order: read(order)}
    orders = ["dmy"] if equals("mark", ".").any() else ["dmy", "mdy"]
    if np.any(equals("mark", "-") & (first <= 99) & (third <= 99) & (named_second == 0)):
        orders.append("ymd")
    return {each: read(each) for each in orders}


_DURATION = r"^-?(\d+ days?,? \+?)?\d+:[0-5]\d(:[0-5]\d(\.\d+)?)?$"
TWO_PARTS = r"^(-?\d+:\d\d)$"  # Hours and minutes, or minutes and seconds.


def readable(text: Any) -> Array:
    return matches(text, _DURATION)


def in_days(text: Any) -> Array:
    """float64, with NaN for what is no duration."""
    full = pc.replace_substring_regex(text, TWO_PARTS, r"\1:00")
    full = pc.replace_substring_regex(full, r", (\d)", r" +\1")  # Only the days bear the sign.
    values = np.where(readable(text), full.to_numpy(zero_copy_only=False), None)
    return np.array(pd.to_timedelta(values, errors="coerce") / pd.Timedelta(days=1))
