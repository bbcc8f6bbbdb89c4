"""Dates as people write them: days and times, and also months, quarters, weeks and named zones.

Each function takes a whole Arrow array of trimmed text.
"""

import datetime
import re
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


# The share of a column's distinct values that one spelling must fit. "1/2000" may be a dilution.
_NEARLY_ALL = 0.9
_LONGEST_MONTH = 31  # Days. A higher number beside a month's name can only be a year.

# In German, Dutch, French, Spanish, Portuguese, Italian and the Scandinavian languages.
_FOREIGN = (
    "januar jänner jän januari janvier janv enero ene janeiro gennaio gen",
    "februar februari février févr fév fevrier febrero fevereiro fev febbraio",
    "märz mär mrz maerz maart mrt mars marzo março marts",
    "avril avr abril abr aprile",
    "mai mei mayo maio maggio mag maj",
    "juni juin junio junho giugno giu",
    "juli juillet juil julio julho luglio lug",
    "augustus augusti août aout agosto ago",
    "septembre septiembre setembro settembre set",
    "oktober okt octobre octubre outubro out ottobre ott",
    "novembre noviembre novembro",
    "dezember dez décembre déc decembre diciembre dic dezembro dicembre desember des",
)
_ENGLISH = {name: MONTHS[index] for index, names in enumerate(_FOREIGN) for name in names.split()}
_ALSO_WORDS = {"gen", "mag", "set", "out", "des"}  # By themselves no sign of months: "Set 2020".
_YEAR = r"(?P<year>(?:1[7-9]|2[01])\d\d)"
_NAMED = rf"(?P<name>{MONTH_NAME})\.?"
_GAP = "[-/:_ ]?"
_SHORT_YEAR = rf"{_NAMED}(?:-| ?'|)(?P<year>\d\d)"
# The Q is a capital, since "1q21" is a band of a chromosome.
_SHORT_QUARTERS = (
    r"(?P<quarter>[1-4])(?-i:Q)[-' ]?(?P<year>\d\d)",
    r"(?-i:Q)(?P<quarter>[1-4])(?:[-/ ]| ?')(?P<year>\d\d)",
    r"(?P<year>\d\d)[- ]?(?-i:Q)(?P<quarter>[1-4])",
)
_PERIODS = (
    rf"(?P<month>\d\d?)[-/]{_YEAR}",
    rf"{_YEAR}{_GAP}[m年](?P<month>\d\d?)月?",
    rf"{_YEAR}{_GAP}{_NAMED}",
    rf"{_NAMED}(?:[/_]|, |){_YEAR}",
    _SHORT_YEAR,
    rf"{_YEAR}{_GAP}q(?P<quarter>[1-4])",
    rf"q(?P<quarter>[1-4]){_GAP}{_YEAR}",
    rf"(?P<quarter>[1-4])q{_GAP}{_YEAR}",
    *_SHORT_QUARTERS,
    rf"{_YEAR}{_GAP}h(?P<half>[12])",
    rf"{_YEAR}(?-i:w)(?P<stata_week>[1-9]|[1-4]\d|5[0-2])",
    rf"{_YEAR}{_GAP}w(?P<week>\d\d?)(?:-?(?P<weekday>[1-7]))?",
)
_MONTHS_IN = {"month": 1, "quarter": 3, "half": 6}

# The offset from UTC of each zone's abbreviation.
_OFFSETS = {
    "-10:00": "HST",
    "-09:00": "AKST",
    "-08:00": "PST AKDT",
    "-07:00": "PDT MST",
    "-06:00": "MDT CST",
    "-05:00": "CDT EST",
    "-04:00": "EDT AST",
    "-03:00": "ADT BRT",
    "+00:00": "WET",
    "+01:00": "WEST BST CET MEZ WAT",
    "+02:00": "CEST MESZ EET SAST CAT",
    "+03:00": "EEST MSK EAT",
    "+05:30": "IST",
    "+08:00": "AWST HKT SGT",
    "+09:00": "JST KST",
    "+09:30": "ACST",
    "+10:00": "AEST",
    "+10:30": "ACDT",
    "+11:00": "AEDT",
    "+12:00": "NZST",
    "+13:00": "NZDT",
}
_ZONES = {name: offset for offset, names in _OFFSETS.items() for name in names.split()}
_SHARED_ZONES = ("AST", "BST", "CST", "IST", "PST")  # Each names several; the table has one.
_BEFORE_ZONE = r"((?:^|[^-+\d:])\d\d?:\d\d(?::[\d.]+)?(?: ?[AaPp][Mm])?|:\d\d:\d\d:\d\d) "


def _first_day(parts: dict[str, str]) -> datetime.date:
    year = datetime.datetime.strptime(parts["year"], "%Y" if parts["year"][2:] else "%y").year
    if "week" in parts:
        return datetime.date.fromisocalendar(year, int(parts["week"]), int(parts["weekday"] or 1))
    if "stata_week" in parts:  # Its weeks count from 1 January, whatever day that is.
        return datetime.date(year, 1, 1) + datetime.timedelta(weeks=int(parts["stata_week"]) - 1)
    if "name" in parts:
        return datetime.date(year, MONTHS.index(parts["name"][:3].lower()) + 1, 1)
    unit = next(unit for unit in _MONTHS_IN if unit in parts)
    return datetime.date(year, (int(parts[unit]) - 1) * _MONTHS_IN[unit] + 1, 1)


def _first_days(values: list[str], pattern: str) -> dict[str, datetime.date]:
    days = {}
    for value in values:
        if found := re.fullmatch(pattern, value, re.IGNORECASE):
            try:
                days[value] = _first_day(found.groupdict())
            except ValueError:  # Such as month 13, which is refused later, with its row.
                continue
    return days


def _spans_if_days(months: list[datetime.date]) -> float:
    """Were "Jan-20" the 20th of January, the days that the values span, over their months."""
    if not all(1 <= each.year % 100 <= _LONGEST_MONTH for each in months):
        return np.inf
    days = [each.timetuple().tm_yday + each.year % 100 for each in months]
    return (np.ptp(days) + 1) / (np.ptp([12 * each.year + each.month for each in months]) + 1)


def _with_first_days(text: Any) -> tuple[Any, str | None]:
    distinct = text.drop_null().unique()
    for pattern in _PERIODS:
        if matches(distinct, f"(?i)^{pattern}$").sum() < max(_NEARLY_ALL * len(distinct), 1):
            continue
        days = _first_days(distinct.to_pylist(), pattern)
        spread = _spans_if_days([*days.values()]) if pattern == _SHORT_YEAR else np.inf
        if spread < 1:  # They lie closer together as days of no stated year.
            break
        doubt = None
        if spread < np.inf or pattern in _SHORT_QUARTERS:
            value, day = next(iter(days.items()))
            doubt = f"{value!r} is taken as {day:%B %Y}, with {day:%y} as the year"
        return pa.array([str(days.get(each, each or "")) for each in text.to_pylist()]), doubt
    return text, None


def _with_offsets(text: Any) -> tuple[Any, str | None]:
    found = pc.extract_regex(text, r" (?P<zone>[A-Z]{3,4})(?: \d{4})?$").drop_null()
    names = {*pc.struct_field(found, "zone").unique().to_pylist()} & {*_ZONES}
    for name in names:
        text = pc.replace_substring_regex(text, rf"{_BEFORE_ZONE}{name}\b", rf"\1 {_ZONES[name]}")
    shared = [f"{name} is taken as UTC{_ZONES[name]}" for name in _SHARED_ZONES if name in names]
    return text, " and ".join(shared) or None


def in_english(text: Any) -> Any:
    """The text with other languages' names of months translated."""
    found = pc.extract_regex(text, rf"(?i)(?:^|\PL)(?P<name>{'|'.join(_ENGLISH)})(?:\PL|$)")
    names = {name.lower() for name in pc.struct_field(found.drop_null(), "name").unique().tolist()}
    for name in names & {*_ENGLISH} if names - _ALSO_WORDS else ():
        pattern = rf"(?i)(^|\PL)(?:de )?{name}(?: de)?(\PL|$)"
        text = pc.replace_substring_regex(text, pattern, rf"\1{_ENGLISH[name]}\2")
    return text


def respelt(text: Any) -> tuple[Any, str | None]:
    """The text with periods as their first days and zones as offsets, and any guess in words."""
    text, about_periods = _with_first_days(in_english(text))
    text, about_zones = _with_offsets(text)
    return text, about_periods or about_zones


_FEWEST = 3  # Fewer distinct values than this show no pattern.
_MOST = 0.8  # The share of the values that makes a pattern.
_ANY_YEAR = r"(19|20)\d\d"
_PERIOD = "(q|h|w|kw|cw|wk|week|month|quarter)"
_LABELS = (
    r"\d+:(\d|[6-9]\d|\d{3,})",  # Ratios that no clock shows.
    r"1:(10|16|20|25|32|40|50)|1/(\d{1,3}|\d+00)",  # Dilutions.
    r"50:50|60:40|70:30|75:25|80:20|90:10",  # Mixtures.
    r"(mar|apr|sep|oct|nov|dec)[a-z]*1?\d",  # Genes, such as SEPT10.
)
_DATES = (
    r"\b\d\d?:[0-5]\d\b",
    r"^\d\d?[./]\d\d?[./](\d\d+)?$|^[01]?\d/[0-3]\d$",
    rf"\d[-./ ]*({MONTH_NAME})\b|\b({MONTH_NAME})[-./' ]*\d|\d[年月년월]",
    rf"\b{_ANY_YEAR}[-/._]\d\d?[-/._]\d\d?\b|^\d\d?[-._ ]{_ANY_YEAR}$",
    rf"^{_ANY_YEAR}[-/._ ](0?[1-9]|1[0-2]|[0-3]\d\d)$",  # A month, or a day of the year.
    rf"\b{_PERIOD} ?\d\d?\D+({_ANY_YEAR}|fy ?\d\d)\b|({_ANY_YEAR}|\bfy ?\d\d)\W*{_PERIOD} ?\d",
)


def without_known_labels(text: Any) -> Any:
    """The values, less the ratios and the names of genes."""
    return text.filter(~matches(text, f"(?i)^({'|'.join(_LABELS)})$"))


def resemble_dates(distinct: Any) -> bool:
    """Whether most have a date's parts. Twelve words beside years are some language's months."""
    if len(distinct) < _FEWEST:
        return False
    named = pc.extract_regex(distinct, r"^[\d. ]*(?P<word>[\pL\pM]+)[-./ ]+(?:19|20)\d\d$")
    words = pc.struct_field(named.drop_null(), "word")
    years = pc.utf8_slice_codeunits(distinct, -4).unique()
    if len(words.unique()) == len(MONTHS) and len(words) >= _FEWEST * len(years):
        return True
    return bool(matches(in_english(distinct), f"(?i){'|'.join(_DATES)}").mean() >= _MOST)
