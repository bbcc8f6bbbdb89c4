"""Count matrices saved as tables, either way round."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from chdp_core import Array, ChdpError, warn
from chdp_plugins.readers.cells import count_names
from chdp_plugins.readers.cells.features import Counts, Split, cell_frame, to_csr, totals_among
from chdp_plugins.readers.matrix import Matrix
from chdp_plugins.readers.requests import Request
from chdp_plugins.readers.tables.column import Column
from chdp_plugins.readers.tables.sheets import Sheet

_NUMBER = re.compile(r"[-+]?\d+([,. ]\d+)*([eE][-+]?\d+)?")
_HINT = "With no response named, a table is read as a count matrix; else name it with --response."
_FEWEST_RISING = 6  # Counts that differ are in rising order by chance once in 720 times.
_SAMPLE = 200  # Lines that show whether counts tend to tie.
_RARELY = 0.05


def _are_names(numbers: Array, values: Any) -> bool:
    """Whether the numbers of the first line are unlike the counts on the lines below."""
    steps = np.diff(numbers)
    if len(numbers) > 2 and np.all(steps == 1):
        return True
    if len(set(numbers)) < len(numbers):
        return False
    if numbers.min() > values.max():
        return True
    if len(numbers) < _FEWEST_RISING:
        return False
    lines = values[np.argsort(-values.sum(axis=1))[:_SAMPLE]].toarray()
    untied = np.diff(np.sort(lines, axis=1), axis=1).all(axis=1)
    return bool(np.all(steps > 0) or (len(lines) >= _FEWEST_RISING and untied.mean() < _RARELY))


def _require_header(
    notes: Sheet, values: Any, across: Sequence[str], clues: count_names.Clues
) -> None:
    """Refuse a file whose first line is like those below it. Numbers may also name cells."""
    if notes.row_names or not all(map(_NUMBER.fullmatch, across)):
        return
    corners = [column.name for column in notes.columns]
    if any(map(count_names.is_heading, corners)):
        return
    numbers = np.asarray(pd.to_numeric(list(across), errors="coerce"))
    named = any(
        count_names.GENE.search(corner) or count_names.CELL.search(corner) for corner in corners
    )
    listed = len(across) > 2 and clues.listed(across) == len(across)
    if named or not (listed or _are_names(numbers, values)):
        raise ChdpError(
            f"The first line of {notes.name} looks like counts, not names: "
            f"{', '.join([*corners[:1], *across[:3]])}. If the file has no header, set "
            "data.header=false. If that is its header, set data.header to the number of its line."
        )


def _orient(
    notes: Sheet, values: Any, across: Sequence[str], request: Request, clues: count_names.Clues
) -> Split:
    """The cells and their matrix, from a table's ``values`` and the ``notes`` beside them."""
    options = request.options
    totals = [across[i] for i in totals_among(values, across) if across[i] not in clues.genes]
    if totals:
        kept = [index for index, name in enumerate(across) if name not in totals]
        values, across = values[:, kept], [across[index] for index in kept]
    if long := from_long(*with_numbered_keys(notes, values, across, request), clues):
        return long
    titles = count_names.row_titles(notes, clues)
    down = [] if titles is None else [name or "" for name in titles.labels()]
    strangers = clues.genes and set(clues.genes).isdisjoint([*down, *across])
    if strangers and not options.response and (clues.columns or not across):
        return notes, None  # New rows without their counts.
    if not across:
        raise ChdpError(f"{notes.name} has no column of counts. {_HINT}")
    matrix = Counts(notes.name, values, tuple(across), lambda: "" if options.response else _HINT)
    if options.genes_in:
        in_rows: bool | None = options.genes_in == "rows"
    else:
        in_rows = count_names.genes_in_rows(notes, down, across, clues)
    if len(across) == 1 and not (in_rows or options.response or options.genes_in or clues.genes):
        Matrix(values, across, name=matrix.name, advice=matrix.advice).require_counts()
        raise ChdpError(
            f"{notes.name} has one column of counts, {across[0]!r}. If the table is long, head its "
            "columns 'gene' and 'cell', or for counts of kinds by sample, use chdp effects with "
            f"--labels. {_HINT}"
        )
    if in_rows is None:
        Matrix(values, across, name=matrix.name, advice=matrix.advice).require_counts()
        raise ChdpError(
            f"Nothing shows whether the genes of {notes.name} are its rows or its columns. Set "
            f"data.genes_in to 'rows' or 'columns'. {_HINT}"
        )
    if in_rows or not clues.genes:  # Columns that are picked by name need no comment.
        count_names.report_columns(notes, titles, across, totals, clues)
    if not in_rows:
        if len(set(down)) == notes.length:
            notes = attrs.evolve(notes, row_names=titles)
        return notes, matrix
    numbered = enumerate(down or [""] * notes.length, 1)
    genes = tuple(name or f"gene_{number}" for number, name in numbered)
    cells = Sheet(notes.name, len(across), [])
    if options.header is not False:
        cells = Sheet.from_frame(cell_frame(across), notes.name, options)
    return cells, attrs.evolve(matrix, values=values.T.tocsr(), genes=genes)


def _is_series(headings: Sequence[str]) -> bool:
    """Whether they are numbered, as "leiden_0" and so on are where they head pooled counts."""
    return len(headings) > 2 and all(re.search(r"\d", name) for name in headings)


def read_count_table(request: Request) -> Split:
    clues = count_names.Clues(request.columns, request.responses, request.metadata)

    def is_narrow(headings: Sequence[str]) -> bool:
        return may_be_long([name for name in headings if not clues.is_annotation(name)])

    notes, numbers = request.split(clues.is_annotation, by_column=is_narrow, advice=_HINT)
    aside = (column.name for column in notes.columns if count_names.is_set_aside(column, clues))
    if not numbers.responses and _is_series(list(aside)):
        clues = attrs.evolve(clues, guesses=False)
        notes, numbers = request.split(clues.is_annotation, advice=_HINT)
    values, across = numbers.values, numbers.responses
    if request.options.header is None and across and request.format in ("text", "excel"):
        _require_header(notes, values, across, clues)
    return _orient(notes, values, across, request, clues)


# What tools, and the melting of a matrix in R or pandas, call the column of counts.
_COUNT = re.compile(
    r"(?i)((umi|read|raw)[_. ]?)?counts?|umis?|reads|molecules|value|expr(ession)?"
    r"|abundance|freq|n|x"
)
_WIDEST = 20  # Columns. A table with more has one for each gene or cell.
_MOST_NAMES = 0.8  # Distinct names for each row. With more, a column names the rows themselves.
_NAMES_SEEN = 200  # Distinct names that suffice to show what a column holds.
# Two columns of numbers name genes and cells if no pair repeats where chance would repeat so many.
_SURE_REPEATS = 10
_LIKELY_REPEATS = 3  # Enough where the headings agree.
_FEATURE = re.compile(
    f"{count_names.GENE.pattern}|{count_names.TAXON.pattern.removeprefix('(?i)')}"
)


def may_be_long(headings: Sequence[str]) -> bool:
    return len(headings) <= _WIDEST and any(map(_COUNT.fullmatch, headings))


@attrs.frozen(eq=False)
class _Key:
    """A column as the number of each row's name, -1 for none, and the names in order of coming."""

    column: Column
    codes: Array
    names: list[str]

    def score(self, pattern: re.Pattern[str], known: int) -> tuple[bool, int]:
        """Truthy if its heading or its names match ``pattern``, or some are ``known``."""
        matches = pattern.search(self.column.name) or count_names.mostly(
            pattern, self.names[:_NAMES_SEEN]
        )
        return known > 0, len(self.names) if matches else 0


def _key(column: Column) -> _Key:
    codes, names = pd.factorize(column.labels())
    return _Key(column, codes, list(names))


def _repeats(first: _Key, second: _Key) -> Array:
    """The rows whose pair of names an earlier row has."""
    pairs = first.codes.astype(np.int64) * (len(second.names) + 1) + second.codes
    return np.flatnonzero(pd.Index(pairs).duplicated())


def _chance_repeats(first: _Key, second: _Key) -> float:
    """How many pairs of rows would agree in both columns, if those were independent."""
    rows = len(first.codes)
    pairs = rows * (rows - 1) / 2
    sizes = [np.bincount(key.codes + 1).astype(float) for key in (first, second)]
    agreeing = [np.sum(each * (each - 1)) / 2 for each in sizes]
    return float(agreeing[0] * agreeing[1] / pairs)


def _keys(columns: Sequence[Column], rows: int) -> list[_Key]:
    return [key for key in map(_key, columns) if 0 < len(key.names) <= _MOST_NAMES * rows]


def with_numbered_keys(
    notes: Sheet, values: sparse.csr_array, across: Sequence[str], request: Request
) -> tuple[Sheet, sparse.csr_array, Sequence[str]]:
    """The table, with any numbers that name a long table's genes or cells among its notes."""
    has_count = may_be_long(across)
    if request.options.response or not (2 <= len(across) <= (_WIDEST if has_count else 3)):
        return notes, values, across
    frame = pd.DataFrame(values.toarray(), columns=across)
    frame = frame[[name for name in dict.fromkeys(across) if not _COUNT.fullmatch(name)]]
    numbered = Sheet.from_frame(frame, notes.name, request.options).columns
    for pair in itertools.combinations(_keys([*notes.columns, *numbered], notes.length), 2):
        moved = [key.column for key in pair if key.column in numbered]
        kept = [i for i, name in enumerate(across) if name not in [each.name for each in moved]]
        is_headed = has_count and any(any(key.score(_FEATURE, 0)) for key in pair)
        if not moved or not kept or (len(kept) > 1 and not is_headed):
            continue
        enough = _LIKELY_REPEATS if is_headed else _SURE_REPEATS
        if _chance_repeats(*pair) >= enough and not len(_repeats(*pair)):
            notes = attrs.evolve(notes, columns=[*notes.columns, *moved])
            return notes, values[:, kept], [across[index] for index in kept]
    return notes, values, across


def _best(keys: Sequence[_Key], scores: Sequence[tuple[bool, int]]) -> _Key | None:
    return keys[scores.index(max(scores))] if any(map(any, scores)) else None


def _find_keys(
    notes: Sheet, count: str, alone: bool, clues: count_names.Clues
) -> tuple[_Key, _Key] | None:
    """A long table's gene and cell columns. ``alone``: ``count`` is its only numeric column."""
    keys = _keys(notes.columns, notes.length)
    wanted = set(clues.genes)
    if wanted and all(wanted.isdisjoint(key.names) for key in keys):
        return None
    genes = _best(keys, [key.score(_FEATURE, len(wanted.intersection(key.names))) for key in keys])
    keys = [key for key in keys if key is not genes]
    cells = _best(keys, [key.score(count_names.CELL, clues.listed(key.names)) for key in keys])
    keys = [key for key in keys if key is not cells]
    if genes and cells:
        is_long = _COUNT.fullmatch(count) or not len(_repeats(genes, cells))
        return (genes, cells) if is_long else None
    is_headed = bool(_COUNT.fullmatch(count))

    def is_grid(first: _Key, second: _Key) -> bool:
        shown = is_headed or _chance_repeats(first, second) >= _SURE_REPEATS
        return shown and not len(_repeats(first, second))

    if not (alone or (genes and is_headed)):
        return None
    known = genes or cells
    if known:
        others = [key for key in keys if is_grid(known, key)]
        if len(others) == 1:
            return (known, others[0]) if genes else (others[0], known)
    free = [key for key in keys if not clues.is_expected(key.column.name)]
    for first, second in itertools.combinations([known, *free] if known else free, 2):
        if is_grid(first, second):
            raise ChdpError(
                f"{notes.name} looks like a long table, with a count for each pair of "
                f"{first.column.name!r} and {second.column.name!r}, but nothing shows which are "
                "the genes. Head those columns 'gene' and 'cell'."
            )
    return None


def _cell_sheet(notes: Sheet, cells: _Key, clues: count_names.Clues) -> Sheet:
    """A row for each cell, with the columns that say one thing for each."""
    firsts = np.unique(cells.codes, return_index=True)[1]
    needed = [column for name in clues.columns for column in notes.find(name)]
    columns = []
    for key in map(_key, notes.columns):
        differs = np.flatnonzero(key.codes != key.codes[firsts][cells.codes])
        if not len(differs):
            columns.append(key.column.take(firsts))
        elif key.column in needed:
            row = int(differs[0])
            raise ChdpError(
                f"The cell {cells.names[cells.codes[row]]!r} has a second {key.column.name!r} in "
                f"{key.column.place(row)}. Give each cell a name of its own."
            )
    return Sheet(notes.name, len(firsts), columns, cells.column.take(firsts))


def from_long(
    notes: Sheet, values: sparse.csr_array, across: Sequence[str], clues: count_names.Clues
) -> tuple[Sheet, Counts] | None:
    """The cells and their matrix; None if the table is not long. A pair with no row is zero."""
    counts = [name for name in across if len(across) == 1 or _COUNT.fullmatch(name)]
    if not counts or len(across) > _WIDEST:
        return None
    keys = _find_keys(notes, counts[0], len(across) == 1, clues)
    if keys is None:
        return None
    genes, cells = keys
    long = f"{notes.name} is a long table, with a row for each gene and cell"
    if len(counts) > 1:
        raise ChdpError(f"{long}, but {counts[0]!r} or {counts[1]!r} may be the counts. Drop one.")
    for key in (key for key in keys if key.codes.min() < 0):
        place = key.column.place(int(key.codes.argmin()))
        raise ChdpError(f"{long}, but {place} has no {key.column.name!r}. Fill it in or drop it.")
    for row in _repeats(genes, cells)[:1]:
        raise ChdpError(
            f"{long}, but {cells.column.place(row)} repeats {genes.names[genes.codes[row]]!r} for "
            f"{cells.names[cells.codes[row]]!r}. Add such rows up, or name the cells apart."
        )
    others = [name for name in across if name != counts[0]]
    if others:
        warn(f"{long}. Its counts are {counts[0]!r}; left out: {', '.join(map(repr, others))}.")
    column = values[:, [list(across).index(counts[0])]].toarray()[:, 0]
    wide = to_csr(sparse.coo_array((column, (cells.codes, genes.codes))))
    return _cell_sheet(notes, cells, clues), Counts(notes.name, wide, tuple(genes.names))
