"""Headers of several lines.

A line under the header that does not fit its columns' types is a header line too. It is left out,
unless the names repeat without it. Then the lines are joined, as ``nose`` over ``x`` is ``nose_x``.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import accumulate, takewhile
from typing import NamedTuple

from chdp_core import ChdpError, warn
from chdp_core.recipe.options import DataOptions
from chdp_plugins.readers.tables.numbers import MISSING, is_number

_MOST_LINES, _FEWEST_BELOW = 5, 3
# A column holds categories if it has so many rows for each of its values.
_ROWS_PER_CATEGORY = 5
# A true row may well have a few rare labels.
_MANY_LABELS = 5

Row = Sequence[str]


class Heading(NamedTuple):
    """The columns' ``names``, their other names, the rows that it spans, and that in words."""

    names: list[str]
    aliases: dict[str, list[str]]
    rows: range
    fact: str


def _lines_below(rows: Sequence[Row], options: DataOptions) -> int:
    """How many of the first rows have words above numbers, or many labels that never come again."""
    gaps = {"", *MISSING, *(str(each).lower() for each in options.missing or ())}
    most = max(min(_MOST_LINES, len(rows) - _FEWEST_BELOW), 0)
    fits, misfits, words = Counter[int](), Counter[int](), Counter[int]()
    for column in list(zip(*(row for row in rows if len(row) == len(rows[0])), strict=True))[:200]:
        cells = [cell.strip() for cell in column]
        seen, below = Counter(cells), [each for each in cells[most:] if each.lower() not in gaps]
        is_numeric = bool(below) and all(map(is_number, below))
        if not (is_numeric or 0 < _ROWS_PER_CATEGORY * len({*below}) <= len(below)):
            continue
        for number, cell in enumerate(cells[:most]):
            if cell.lower() not in gaps:
                is_value = is_number(cell.lstrip("<>≤≥=~ "))
                is_usual = is_value if is_numeric else cell in below or seen[cell] > 2
                (fits if is_usual else misfits)[number] += 1
                words[number] += is_numeric and not is_value

    def is_header(line: int) -> bool:
        return misfits[line] >= max(2 if words[line] else _MANY_LABELS, 4 * fits[line])

    return len([*takewhile(is_header, range(most))])


def _cell_or_left(left: str, cell: str) -> str:
    return cell or left


def _joined(lines: Sequence[Row]) -> tuple[list[str], dict[str, list[str]]]:
    """A blank cell continues the one to its left, and a line that is all one word is left out."""
    lines = [[cell.strip() for cell in line] for line in lines]
    lines = [*([*accumulate(line, _cell_or_left)] for line in lines[:-1]), lines[-1]]
    telling = [k for k, line in enumerate(lines) if len({*line[1:]}) > 1 or k == len(lines) - 1]
    names, aliases = [], {}
    for parts in zip(*lines, strict=True):
        names.append("_".join(dict.fromkeys(filter(None, (parts[k] for k in telling)))))
        tails = ("_".join(filter(None, parts[k:])) for k in range(len(parts)))
        aliases[names[-1]] = [*filter(None, tails)]
    return names, aliases


def heading(
    rows: Sequence[Row],
    lines: Sequence[int],
    at: int,
    names: list[str],
    options: DataOptions,
    file: str,
) -> Heading:
    """From a table's first ``rows``, on these ``lines``, of which ``at`` has the ``names``."""
    first, end = at, at + 1
    if isinstance(options.header, tuple):
        chosen = [k for k, line in enumerate(lines) if line in options.header]
        for line in {*options.header} - {*lines}:
            raise ChdpError(f"data.header lists line {line}, which is not at the top of {file}.")
        padded = [[*rows[k], *[""] * len(names)][: len(names)] for k in chosen]
        listed = ", ".join(map(str, options.header))
        return Heading(*_joined(padded), range(at, chosen[-1] + 1), f"header on lines {listed}")
    is_stated = options.skip is not None or not isinstance(options.header, bool | None)
    if not is_stated and len(rows[end:]) and len(rows[end]) == len(names):
        end += _lines_below(rows[end:], options)
    aliases, own = dict[str, list[str]](), range(at, at + 1)
    named = [name.strip() for name in names[1:] or names]
    if len({*named}) < len(named):
        while first and len(rows[first - 1]) == len(names) and _is_upper(rows[first - 1]):
            first -= 1
        spans = [range(first, stop) for stop in range(at + 1, end + 1)]
        for span in (each for each in spans if len(each) > 1):
            joined = _joined([names if k == at else rows[k] for k in span])
            if len({*joined[0]}) == len(names):
                (names, aliases), own = joined, span
                break
    if end > own.stop:
        example = next(cell.strip() for cell in reversed(rows[own.stop]) if cell.strip())
        warn(
            f"{_span(lines, range(own.stop, end)).capitalize()} of {file} ({example[:40]!r}): left "
            "out as part of the header, since the rows below are of other types. To choose the "
            "lines yourself, set data.skip or data.header to a list of them."
        )
    return Heading(names, aliases, range(own.start, end), f"header on {_span(lines, own)}")


def _is_upper(row: Row) -> bool:
    """Whether it heads several columns, as a title does not."""
    filled = [cell for cell in row if cell.strip()]
    return len(filled) > 1 and not any(map(is_number, filled)) and not row[0].startswith("#")


def _span(lines: Sequence[int], rows: range) -> str:
    first, last = lines[rows[0]], lines[rows[-1]]
    return f"line {first}" if first == last else f"lines {first} to {last}"
