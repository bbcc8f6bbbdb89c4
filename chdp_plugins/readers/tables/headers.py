"""A table's cells as a grid of text, and finding its header among them."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from enum import IntEnum
from functools import cached_property
from typing import Any

import attrs
import numpy as np
import pyarrow.compute as pc

from chdp_core import Array, ChdpError, warn
from chdp_core.recipe.options import DataOptions
from chdp_plugins.readers.tables.column import Column, Origin, folded, trimmed, uncommented
from chdp_plugins.readers.tables.numbers import MISSING, is_number
from chdp_plugins.readers.tables.sheets import Sheet

HEAD = 200  # The lines searched for the header.

_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|average|mean):?")


def ends_in_totals(texts: Sequence[Any], lines: Array, filled: Array, source: str) -> bool:
    """Whether the last ``filled`` row, and no other, says "Total" or the like. Warns if so."""
    last = int(np.flatnonzero(filled)[-1])
    for text in texts:
        word = text[last].as_py() or ""
        if last > 1 and _TOTAL.fullmatch(word) and pc.index(text, word).as_py() == last:
            warn(f"Line {lines[last]} of {source} ({word!r}) is left out as a row of totals.")
            return True
    return False


def names_found(row: Sequence[str], wanted: Collection[str]) -> int:
    if not wanted:
        return 0
    spellings = map(folded, [*row, *map(uncommented, row[:1])])
    return len({folded(name) for name in wanted}.intersection(spellings))


def find_header(rows: Sequence[Sequence[str]], wanted: Collection[str]) -> int:
    """The first row with the most of the ``wanted`` names, or else the first that looks the part.

    That is one about as full as the fullest, which rules out a title, and without numbers.
    """
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    enough = max(min(2, max(filled)), max(filled) - 1 - max(filled) // 4)
    full = [index for index, count in enumerate(filled) if count >= enough]
    found = {
        index: names_found(rows[index], wanted) for index in range(min(len(rows), full[0] + 20))
    }
    best = max(found, key=lambda index: (found[index], index in full, -index))
    if found[best] > 1 or (found[best] and (best in full or best + 1 in full)):
        return best
    fullest = filled.index(max(filled))
    wordy = (index for index in full if index <= fullest and not any(map(is_number, rows[index])))
    return max(wordy, key=lambda index: (filled[index], -index), default=full[0])


def first_line(options: DataOptions) -> int:
    """Of the header that the recipe states; 0 if it states none."""
    return min(options.header) if isinstance(options.header, tuple) else int(options.header or 0)


def numbered_names(count: int) -> list[str]:
    """The names of columns that have no header, as R gives them."""
    return [f"V{number}" for number in range(1, count + 1)]


def _footnotes(texts: Sequence[Any], lines: Array, filled: Array) -> Array:
    """The last rows, if an empty one sets them off and each is words in the first column alone."""
    rows = np.flatnonzero(filled)[-20:]
    gaps = np.flatnonzero(np.diff(lines[rows]) > 1)
    for notes in (rows[gap + 1 :] for gap in gaps if len(texts) > 1):
        first, *others = (text.take(notes) for text in texts)
        if not any(len(text.drop_null()) for text in others) and all(
            " " in note and not is_number(note) for note in first.to_pylist()
        ):
            return notes
    return rows[:0]


def sheet_from_text(names: Sequence[str], texts: list[Any], lines: Array, origin: Origin) -> Sheet:
    """The sheet of these Arrow columns, less what is empty, a totals row and footnotes."""
    for index, text in enumerate(texts):  # In place, so that the file is held only once.
        texts[index] = trimmed(text)
    named = [
        (name.strip(" \t\n\xa0\ufeff"), text)
        for name, text in zip(names, texts, strict=True)
        if name.strip() or text.null_count < len(text)
    ]
    kept = np.zeros(len(lines), dtype=bool)
    for _, text in named:
        kept |= text.is_valid().to_numpy(zero_copy_only=False)
    kept &= ~np.isin(lines, origin.options.skip or ())
    if not kept.any():
        raise ChdpError(f"{origin.name} has no rows below its header.")
    texts = [text for _, text in named]
    notes = _footnotes(texts, lines, kept)
    if len(notes):
        warn(f"The text from line {lines[notes[0]]} of {origin.name} on is left out as a footnote.")
        kept[notes] = False
    if ends_in_totals(texts, lines, kept, origin.name):
        kept[np.flatnonzero(kept)[-1]] = False
    origin.lines = lines[kept]
    origin.texts = texts if kept.all() else [text.filter(kept) for text in texts]
    columns = [
        Column(name, text, origin) for (name, _), text in zip(named, origin.texts, strict=True)
    ]
    row_names = columns.pop(0) if columns[0].name in ("", "Unnamed: 0") else None
    return Sheet(origin.name, int(kept.sum()), columns, row_names)


DECLARED = re.compile(r'"?sep=(.)"?\s*')  # Excel's way to state the separator.
# What may part the names, whatever parts the values. The last keeps "time (s)" whole.
_BETWEEN_NAMES = (r"\s*[,;\t|]\s*", r"\s{2,}", r"\s+", r"\s+(?![(\[])")
# Words that join a sentence and name no column, each on a line of its own.
_PROSE = re.compile(r"\n(against|and|by|for|from(?!\nto)|is|of|the|versus|vs\.?|with)\n")

Header = tuple[int, list[str]]  # The number of rows above the values, and the columns' names.


class _Claim(IntEnum):
    """What speaks for a row as the header, from the least to the most."""

    PROSE = 0
    NUMBERS = 1  # No comment, but it may be the first row of values.
    MISFIT = 2  # A comment that looks the part, with too many or too few names.
    MARK_AS_NAME = 3  # A comment that fits only if its mark names a column.
    COMMENT = 4
    PLAIN = 5


def usual_width(rows: Iterable[Sequence[str]]) -> tuple[int, int]:
    """The commonest number of fields in a row that is not blank, and how many rows have it."""
    widths = Counter(len(row) for row in rows if "".join(row).strip())
    return max(widths.items(), key=lambda item: (item[1] * (item[0] > 1), item[0]), default=(0, 0))


def _lacks_corner(names: Sequence[str], rows: Sequence[Sequence[str]]) -> bool:
    """Whether, as R's ``write.table`` has it, each row starts with a name that has no heading."""
    rows = [row for row in rows if "".join(row).strip()]
    firsts = {row[0] for row in rows}
    return (
        all(len(row) == len(names) + 1 for row in rows)
        and any(row[-1].strip() for row in rows)
        and len(firsts) == len(rows)
        and not any(is_number(first) and not first.isdecimal() for first in firsts)
    )


def _is_word(cell: str) -> bool:
    return not is_number(cell) and cell.strip().lower() not in ("", *MISSING)


def _places(names: Sequence[str], wanted: Collection[str]) -> list[tuple[int, str]]:
    """Where the wanted names are; all of them, if none is wanted."""
    return [
        (place, folded(uncommented(name)))
        for place, name in enumerate(names)
        if not wanted or names_found([name], wanted)
    ]


@attrs.frozen(slots=False)
class Top:
    """The first rows of the file called ``name``, as ``lines`` of text and split into ``rows``."""

    name: str
    lines: Sequence[str]
    rows: Sequence[list[str]]
    separator: str

    @cached_property
    def _marked(self) -> set[int]:
        """The rows that start with a comment's mark, which the separator is not."""
        lines = (re.sub(r"^\s*;", "_", x) if self.separator == ";" else x for x in self.lines)
        return {index for index, line in enumerate(lines) if uncommented(line) != line}

    @cached_property
    def _usual(self) -> list[str]:
        """A typical row of values."""
        rows = [row for index, row in enumerate(self.rows) if index not in self._marked]
        width = usual_width(rows)[0]
        rows = [row for row in rows if len(row) == width and "".join(row).strip()]
        return rows[len(rows) // 2] if rows else self.rows[-1]

    @cached_property
    def _plain(self) -> list[int]:
        """The rows that are neither blank nor comments. "#N/A,2.5" is no comment."""

        def like_values(row: list[str]) -> bool:
            pairs = zip(row[1:], self._usual[1:], strict=False)
            strays = (_is_word(cell) and is_number(usual) for cell, usual in pairs)
            return len(row) == len(self._usual) and any(map(is_number, row)) and not any(strays)

        return [
            index
            for index, row in enumerate(self.rows)
            if self.lines[index].strip() and (index not in self._marked or like_values(row))
        ]

    def _below(self, index: int) -> list[int]:
        return [each for each in self._plain if each > index]

    def _quoted(self, index: int) -> str:
        number = 1 + "".join(self.lines[:index]).count("\n")
        return f"line {number} ({self.lines[index].strip()[:60]!r})"

    def no_header(self) -> Header:
        starts = (index for index in self._plain if not DECLARED.fullmatch(self.lines[index]))
        return next(starts, 0), numbered_names(len(self._usual))

    def header(self, wanted: Collection[str], *, first: bool) -> Header:
        """The header, which is searched for unless it is known to come ``first``."""
        index, claim, names = (0, *self._read(0, wanted)) if first else self._search(wanted)
        below = self._below(index)
        header = f"The header of {self.name}, {self.lines[index].strip()[:60]!r},"
        if claim == _Claim.MISFIT and self.separator == " ":
            raise ChdpError(
                f"{header} does not have one name for each of the {len(self._usual)} columns. "
                "Give it one, with each name's words joined by _, or set data.header=false and "
                "name the columns V1, V2 and so on."
            )
        is_mark = claim < _Claim.COMMENT and self.separator == " " and not uncommented(names[0])
        if is_mark and names[0] not in wanted and not self._counts(below):
            warn(
                f"{header} has a name for each column only if {names[0]!r} names the first, and "
                "is read so. If that mark starts a comment, a name is missing: add it."
            )
        start = below[0] if below and index not in self._plain else index + 1
        return start, ["", *names] if _lacks_corner(names, self.rows[start:]) else names

    def _counts(self, rows: list[int]) -> bool:
        """Whether the first column numbers these rows from 1."""
        return all(self.rows[row][0] == str(number) for number, row in enumerate(rows, 1))

    def _search(self, wanted: Collection[str]) -> tuple[int, _Claim, list[str]]:
        """The row with the most wanted names, and then the best claim. A tie is refused."""
        likely, plain = find_header(self.rows, wanted), set(self._plain)
        bare = [row if index in plain else [] for index, row in enumerate(self.rows)]
        top = find_header(bare, wanted)
        end = top if any(map(is_number, bare[top])) else min(self._below(top), default=top)
        comments = sorted(index for index in self._marked - plain if index < end)
        options = [(index, *self._read(index, wanted)) for index in (top, *comments)]
        options = [each for each in options if each[1] != _Claim.MISFIT or each[0] in (likely, top)]
        merits = {index: (names_found(names, wanted), claim) for index, claim, names in options}
        *rivals, best = (each for each in options if merits[each[0]] == max(merits.values()))
        for index, _, names in rivals:
            if _places(names, wanted) != _places(best[2], wanted):
                raise ChdpError(
                    f"The header of {self.name} could be {self._quoted(index)} or "
                    f"{self._quoted(best[0])}. Set data.header to the number of its line."
                )
        return best

    def _read(self, index: int, wanted: Collection[str]) -> tuple[_Claim, list[str]]:
        """A row's names, were it the header."""
        row, below = self.rows[index], self._below(index)
        widths = {len(self.rows[each]) for each in below}
        if index in self._plain or not row or not below:
            is_labelled = widths == {len(row) - 1} and re.fullmatch(r"\W+|\w+:", row[0])
            is_header = names_found(row, wanted) or not any(map(is_number, row))
            return _Claim.PLAIN if is_header else _Claim.NUMBERS, row[1:] if is_labelled else row
        if self.separator != " " and len(row) > 1 and not "".join(row[1:]).strip():
            return _Claim.MISFIT, row  # A spreadsheet has padded it.
        fits = len(row) == len(self._usual) and not row[0].endswith(":")
        if self.separator == " ":
            as_written = fits and bool(re.search(r"\w", row[0]))
        else:  # The mark may be a name or part of one, as in "# of eggs".
            as_written = fits or len(row) in widths or (row[0] == "#" and self._counts(below))
        names = row if as_written else self._split(self.lines[index], wanted)
        if not names and not fits:
            return _Claim.MISFIT, row
        if _PROSE.search("\n".join(names or row)):
            return _Claim.PROSE, names or row
        return (_Claim.COMMENT, names) if names else (_Claim.MARK_AS_NAME, row)

    def _split(self, line: str, wanted: Collection[str]) -> list[str]:
        """A comment's names, if it has one for each column. A wanted name keeps its mark."""
        text = uncommented(line).strip()
        like_values = [name.strip('" ') for name in text.split(self.separator) if name]
        for between in _BETWEEN_NAMES:
            names = [name.strip('"') for name in re.split(between, text)]
            if len(names) == len(self._usual) and text:
                marked = line[: line.rindex(text)].lstrip() + names[0]
                if names == like_values or names_found([marked, *names], wanted):
                    return [marked, *names[1:]] if marked in wanted else names
        return []
