"""Numbers as people write them. Each function takes a whole Arrow array of trimmed text."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from chdp_core import Array

SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv")
MISSING_WORDS = ("na", "n/a", "n.a.", "<na>", "nan", "-nan", "nat", "null", "none", "missing")
MISSING = (*MISSING_WORDS, *SPREADSHEET_ERRORS, "nil", "\\n", ".", "..", "-", "--", "–", "—", "?")

_NUMBER = re.compile(r"\s*[-+−]?[.,]?\d[-+\d.,'’/:\seE]*")
_CURRENCY = "[$€£¥]"
_REWRITES = (
    ("[−–‐‑]", "-"),
    (rf"^([-+(]?){_CURRENCY} ?| ?{_CURRENCY}$| ?%$", r"\1"),
    (r"^\((.*)\)$|^([\d.,' ]+)-$", r"-\1\2"),
    (r"^\+", ""),
    ("∞", "inf"),
)
_UNIT = r"\d(?P<unit> ?[\pL°][\pL°/]*[23]?)$"


def is_number(cell: str) -> bool:
    """Whether one cell looks like a number or a date in digits, however it is to be read."""
    return _NUMBER.fullmatch(cell) is not None


def matches(text: Any, pattern: str) -> Array:
    """(n,) mask of the values that match; a null does not."""
    return pc.match_substring_regex(text, pattern).fill_null(False).to_numpy(zero_copy_only=False)


def _pattern(decimal: str) -> str:
    """A number with this decimal mark, its thousands grouped by the other, a space or a quote."""
    thousands = "[,'’ ]" if decimal == "." else "[.'’ ]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({thousands}\d{{3}})+)"
    return rf"(?i)^-?(({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[-+]?\d+)?|inf|infinity)$"


def plain(text: Any, kind: str = "float64") -> Array | None:
    """The values, if each is of this Arrow type as a programming language writes it."""
    try:
        text[:100].cast(kind)  # Failing is slow, so it is best done on a few.
        return text.cast(kind).to_numpy(zero_copy_only=False, writable=True)
    except pa.ArrowInvalid:
        return None


def tidy(text: Any, *, glued_units: bool) -> Any:
    """Signs as "-", and no currency, per cent sign, or unit that every value shares.

    A unit with no space before it ("24h") could as well be part of a label.
    """
    if not matches(text, r"[^-\d.,eE]|-$").any():
        return text
    text = pc.utf8_normalize(text, "NFKC")
    for pattern, replacement in _REWRITES:
        text = pc.replace_substring_regex(text, pattern, replacement)
    found = pc.extract_regex(text, _UNIT).drop_null()
    units = pc.utf8_ltrim(pc.struct_field(found, "unit"), " ").unique().to_pylist()
    if len(units) == 1 and len(found) == len(text) - text.null_count:
        gap = " ?" if glued_units else " "
        text = pc.replace_substring_regex(text, rf"{gap}{units[0]}$", "")
    return text


def readable(text: Any) -> dict[str, Array]:
    """For each decimal mark, the mask of the values that are numbers under it."""
    return {decimal: matches(text, _pattern(decimal)) for decimal in ".,"}


def evident_mark(masks: dict[str, Array]) -> str | None:
    """The decimal mark under which more values are numbers. "1,234" speaks for neither."""
    points, commas = masks["."].sum(), masks[","].sum()
    return None if points == commas else "." if points > commas else ","


def parse(text: Any, mask: Array, decimal: str) -> Array:
    """The values under ``mask`` as float64, and NaN elsewhere."""
    kept = pc.replace_substring_regex(
        text.filter(mask), "[,'’ ]" if decimal == "." else "[.'’ ]", ""
    )
    values = np.full(len(text), np.nan)
    values[mask] = plain(pc.replace_substring(kept, ",", "."))
    return values
