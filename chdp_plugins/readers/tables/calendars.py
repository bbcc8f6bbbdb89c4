"""Months, quarters, weeks and named time zones, respelt as the dates that ``dates`` reads."""

import datetime
import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from chdp_plugins.readers.tables.dates import MONTH_NAME, MONTHS
from chdp_plugins.readers.tables.numbers import matches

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
