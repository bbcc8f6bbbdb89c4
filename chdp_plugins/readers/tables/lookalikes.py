"""Labels that would pass for dates, and dates that can only be taken as labels."""

from typing import Any

import pyarrow.compute as pc

from chdp_plugins.readers.tables.calendars import in_english
from chdp_plugins.readers.tables.dates import MONTH_NAME, MONTHS
from chdp_plugins.readers.tables.numbers import matches

_FEWEST = 3  # Fewer distinct values than this show no pattern.
_MOST = 0.8  # The share of the values that makes a pattern.
_YEAR = r"(19|20)\d\d"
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
    rf"\b{_YEAR}[-/._]\d\d?[-/._]\d\d?\b|^\d\d?[-._ ]{_YEAR}$",
    rf"^{_YEAR}[-/._ ](0?[1-9]|1[0-2]|[0-3]\d\d)$",  # A month, or a day of the year.
    rf"\b{_PERIOD} ?\d\d?\D+({_YEAR}|fy ?\d\d)\b|({_YEAR}|\bfy ?\d\d)\W*{_PERIOD} ?\d",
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
