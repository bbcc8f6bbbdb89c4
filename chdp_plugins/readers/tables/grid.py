"""Finding the table in a grid of cells: its header, its row names and where it ends."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow.compute as pc

from chdp_core.data import Array
from chdp_core.errors import ChdpError, warn
from chdp_plugins.readers.tables.column import Column, Origin, folded, trimmed, uncommented
from chdp_plugins.readers.tables.numbers import is_number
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
