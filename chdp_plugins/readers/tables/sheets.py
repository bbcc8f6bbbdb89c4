"""Tables: named columns from one file or several."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa

from chdp_core import Array, ChdpError, suggestion, warn
from chdp_core.data import is_missing
from chdp_core.errors import diverted
from chdp_core.recipe.options import DataOptions
from chdp_core.recipe.rows import Table, distinct
from chdp_plugins.readers.tables.column import Column, Origin, cell_text, folded, uncommented
from chdp_plugins.readers.tables.numbers import MISSING_WORDS, is_number

# In a DataFrame's ``attrs``, a reader leaves here the "aliases" and "facts" of ``Origin``.
NOTES = "chdp"


@attrs.frozen(eq=False, slots=False)
class Sheet:
    """The columns of one file or frame. ``row_names`` is R's unnamed column, or a frame's index.

    In metadata that several files share, ``of_files`` has the headings that could list those files.
    """

    name: str
    length: int
    columns: Sequence[Column]
    row_names: Column | None = None
    of_files: frozenset[str] = frozenset()

    @property
    def all_columns(self) -> list[Column]:
        return [column for column in (self.row_names, *self.columns) if column]

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, name: str, options: DataOptions) -> Self:
        origin = Origin(name, options)
        notes = frame.attrs.get(NOTES, {})
        origin.aliases, origin.facts = notes.get("aliases", {}), [*notes.get("facts", ())]

        def column(label: Any, values: Any) -> Column:
            parts = label if isinstance(label, tuple) else (label,)
            return Column("_".join(map(cell_text, parts)).strip(), pd.Series(values), origin)

        columns = [column(label, values) for label, values in frame.items()]
        index, row_names = frame.index, None
        if columns and columns[0].name in ("", "Unnamed: 0"):
            row_names = columns.pop(0)
        elif index.nlevels == 1 and (index.name or not index.equals(pd.RangeIndex(len(index)))):
            row_names = column("", index)
        columns += [
            column(level, index.get_level_values(number))
            for number, level in enumerate(index.names)
            if level is not None and level not in frame.columns
        ]
        for each in columns[:200]:
            if pd.api.types.infer_dtype(each.stored.iloc[:2000]) == "string":
                origin.texts.append(pa.array(map(cell_text, each.stored.iloc[:2000]), pa.string()))
        return cls(name, len(frame), columns, row_names)

    @cached_property
    def _by_name(self) -> tuple[dict[str, list[Column]], ...]:
        exact, loose, other = (dict[str, list[Column]]() for _ in range(3))
        for column in self.columns:
            exact.setdefault(column.name, []).append(column)
            loose.setdefault(folded(column.name), []).append(column)
            for alias in {*map(folded, column.origin.aliases.get(column.name, ()))}:
                other.setdefault(alias, []).append(column)
        return exact, loose, other

    def find(self, name: str) -> list[Column]:
        """The columns with exactly this name, or else those that spell it another way."""
        exact, loose, other = self._by_name
        key = folded(name)
        return exact.get(name) or loose.get(key) or other.get(key) or self._behind_mark(name)

    def _behind_mark(self, name: str) -> list[Column]:
        """Match a first column headed "# name", along with any others that have that name."""

        def is_alike(column: Column) -> bool:
            return bool(name) and folded(uncommented(column.name)) == folded(name)

        return [*filter(is_alike, self.columns)] if any(map(is_alike, self.columns[:1])) else []

    def column(self, name: str) -> Column:
        found = self.find(name)
        if not found:
            raise ChdpError(f"There is no column {name!r} in {self.name}. {self.suggest(name)}")
        if len(found) > 1:
            names = " and ".join(repr(column.name) for column in found)
            remedy = "Name the one that is meant."
            if found[0].name == found[1].name:
                remedy = "Rename one, or if the header has several lines, list them in data.header."
            raise ChdpError(f"{name!r} could be either of {names} in {self.name}. {remedy}")
        found[0].refuse_unsaved()
        return found[0]

    def suggest(self, name: str) -> str:
        """What to say when ``name`` is no column."""
        hint = suggestion(name, [each for c in self.columns for each in (c.name, *_aliases(c)[:1])])
        if name.endswith("_1") and self.find(name[:-2]):
            hint += " For a kernel on several columns, name them all, with commas between them."
        for fact in {fact for column in self.columns for fact in column.origin.facts}:
            hint += f" Note that {fact}." * fact.startswith("obsm")
        for column in self.columns:
            if column.origin.lines is not None and is_number(column.name):
                return (
                    f"{hint} The line taken as the header looks like data ({column.name!r}). If "
                    "there is no header, set data.header=false and name the columns V1, V2 and "
                    "so on."
                )
        return hint

    def beside(self, columns: Iterable[Column]) -> Self:
        """With those further columns whose names it lacks."""
        return attrs.evolve(
            self, columns=[*self.columns, *(each for each in columns if not self.find(each.name))]
        )


def _aliases(column: Column) -> list[str]:
    return [each for each in column.origin.aliases.get(column.name, ()) if each != column.name]


class Sheets(Table):
    """The rows of one file, or of several in order.

    A name finds its column whatever the letter case and spacing. Each method returns (n,) values.
    """

    def __init__(self, sheets: Sequence[Sheet]) -> None:
        self._sheets = sheets

    def __len__(self) -> int:
        return sum(sheet.length for sheet in self._sheets)

    def __contains__(self, name: str) -> bool:
        return all(sheet.find(name) for sheet in self._sheets)

    @property
    def names(self) -> list[str]:
        return [column.name for column in self._sheets[0].columns if column.name in self]

    def suggest(self, name: str) -> str:
        """What to say when ``name`` is no column."""
        return self._sheets[0].suggest(name)

    @property
    def own_names(self) -> list[str]:
        """Without those that a join has brought."""
        return [each.name for each in self._sheets[0].columns if each.rows is None]

    def true_name(self, name: str) -> str:
        return self._sheets[0].find(name)[0].name

    def aliases(self, name: str) -> list[str]:
        return _aliases(self._sheets[0].find(name)[0])

    def facts(self) -> list[str]:
        """How each file was read, a line for each."""
        origins = {column.origin: None for sheet in self._sheets for column in sheet.columns}
        return [
            f"{each.name}: {'; '.join(dict.fromkeys(each.facts))}" for each in origins if each.facts
        ]

    def readable(self, names: Iterable[str]) -> Iterator[tuple[str, Array]]:
        """The ``values`` of those of the columns that have any."""
        for name in names:
            with suppress(ChdpError):
                yield name, self.values(name)

    def first(self, count: int) -> "Sheets":
        """So many rows of the first file, at most."""
        sheet, rows = self._sheets[0], np.arange(min(count, self._sheets[0].length))
        return Sheets([Sheet(sheet.name, len(rows), [each.take(rows) for each in sheet.columns])])

    def parts(self, name: str) -> list[str]:
        """The columns that a name lists with commas between them. Their own names may have some.

        A piece that is no column is among them too, to be refused when it is read.
        """
        pieces, found = name.split(","), []
        while pieces and name not in self:
            starts = (k for k in range(len(pieces), 0, -1) if ",".join(pieces[:k]).strip() in self)
            count = next(starts, 1)
            found.append(",".join(pieces[:count]).strip())
            del pieces[:count]
        return [*filter(None, found)] or [name]

    def has_all(self, name: str) -> bool:
        """Whether it has every one of a name's ``parts``."""
        return all(part in self for part in self.parts(name))

    def _combined(self, names: Sequence[str]) -> Array:
        """Several columns' labels with colons between them; None if any is empty."""
        frame = pd.DataFrame(dict(enumerate(map(self.labels, names))))
        codes = frame.groupby(list(frame), sort=False).ngroup().fillna(-1).to_numpy(int)
        joined = [*map(":".join, frame.dropna().drop_duplicates().to_numpy())]
        for label, _ in (each for each in Counter(joined).items() if each[1] > 1):
            raise ChdpError(
                f"Two combinations of {' and '.join(names)} read {label!r}. Rename one."
            )
        return np.array([*joined, None], object)[codes]

    def _read(self, name: str, read: Callable[[Column], Array]) -> Array:
        parts = [read(sheet.column(name)) for sheet in self._sheets]
        kinds = {part.dtype for part in parts if not is_missing(part).all()}
        if len(kinds) > 1:
            raise ChdpError(f"The column {name!r} holds dates in some files, numbers in others.")
        kind = kinds.pop() if kinds else parts[0].dtype
        return np.concatenate([part.astype(kind, copy=False) for part in parts])

    def labels(self, name: str) -> Array:
        """Objects: the text of each cell, so that ``007`` and ``NA`` stay; None if it is empty.

        For a name that has several ``parts``, their combinations.
        """
        first, *others = self.parts(name)
        return self._combined([first, *others]) if others else self._read(first, Column.labels)

    def categories(self, name: str, *, is_group: bool, settled: bool) -> Array:
        """The labels to fit. A group called "NA" keeps its name.

        So does a category, unless the file writes the same word for its missing numbers. The choice
        is announced, unless ``data.missing`` has ``settled`` it.
        """
        labels = self.labels(name)
        names = distinct(labels)
        gaps: dict[str, str | None] = {}
        for word in (each for each in names if not settled and each.lower() in MISSING_WORDS):
            if not is_group and self.marks_missing_with(name, word):
                gaps[word] = None
                warn(
                    f"{word!r} in the column {name!r} is taken as missing, as it is among the "
                    "numbers. If it names a category, set data.missing=[]."
                )
            elif word.lower() != "none":
                warn(
                    f"{word!r} in the column {name!r} is kept as a name. If it means that the "
                    f'value is missing, set data.missing=["{word}"].'
                )
        _warn_of_near_twins(name, names[:20_000])
        return _renamed(labels, gaps)

    def numbers(self, name: str) -> Array:
        """float64, with NaN where missing. Anything else is refused by row."""
        return self._read(name, Column.numbers)

    def measures(self, name: str) -> Array:
        """``numbers``, or datetime64[ns] if the column holds dates."""
        return self._read(name, Column.measures)

    def values(self, name: str) -> Array:
        """``labels`` if the column is mostly text, and otherwise ``measures``."""
        return self.labels(name) if self.holds_labels(name) else self.measures(name)

    def holds_labels(self, name: str) -> bool:
        return any(sheet.column(name).holds_categories() for sheet in self._sheets)

    def marks_missing_with(self, name: str, word: str) -> bool:
        """Whether the file that holds this column writes ``word`` for a missing number."""
        return any(sheet.column(name).origin.marks_missing_with(word) for sheet in self._sheets)

    def ids(self, name: str | None = None) -> Array | None:
        """Each row's name: the column ``name``, or else the row names, or else a column ``id``."""

        def has_ids(sheet: Sheet) -> bool:
            found = sheet.find("id")
            return len(found) == 1 and found[0].name not in found[0].origin.unsaved

        if name is None and all(sheet.row_names for sheet in self._sheets):
            ids = np.concatenate(
                [each.row_names.labels() for each in self._sheets if each.row_names]
            )
        elif name is not None or all(map(has_ids, self._sheets)):
            ids = self.labels(name or "id")
        else:
            return None
        return np.where(is_missing(ids), "", ids)

    def place(self, row: int, name: str) -> str:
        """Where a cell is, in words."""
        for sheet in self._sheets:
            if row < sheet.length:
                break
            row -= sheet.length
        found = sheet.find(name)
        return (
            found[0].origin.place(row)
            if found and found[0].rows is None
            else f"row {row + 1} of {sheet.name}"
        )


def _renamed(labels: Array, changes: Mapping[str, str | None]) -> Array:
    if not changes:
        return labels
    codes, names = pd.factorize(labels)
    return np.array([*(changes.get(name, name) for name in names), None], dtype=object)[codes]


def _warn_of_near_twins(column: str, names: Sequence[str]) -> None:
    first: dict[str, str] = {}
    for name in names:
        twin = first.setdefault(folded(name), name)
        if twin != name and len(name) > 1:
            warn(f"The column {column!r} has both {twin!r} and {name!r}, which are kept apart.")
            return


def match_labels(labels: Array, known: Collection[str], *, is_group: bool) -> Array:
    """New rows' labels in the fit's spelling, where a frame has made 7 or 7.0 of "007"."""

    def number(name: str) -> str:
        return re.sub(r"^0*(\d+)(\.0)?$", r"\1", name)

    counts = Counter(map(number, known))
    spelling = {number(name): name for name in known if counts[number(name)] == 1}
    changes: dict[str, str | None] = {}
    for name in set(distinct(labels)) - set(known):
        if not is_group and name.lower() in MISSING_WORDS:
            changes[name] = None
        elif number(name) in spelling and not re.match(r"0\d", name):
            changes[name] = spelling[number(name)]
    return _renamed(labels, changes)


# In order of preference.
_METHODS = {"UMAP": r"umap", "t-SNE": r"t[-_.]?sne"}


def find_embedding(table: Sheets) -> dict[str, Array]:
    """Two columns such as UMAP_1 and UMAP_2. Nothing rests on them, so faulty ones are skipped."""
    for method, pattern in _METHODS.items():
        for name in table.names:
            if re.fullmatch(rf"(?i)(x_)?{pattern}[-_. ]?1", name) and f"{name[:-1]}2" in table:
                with suppress(ChdpError), diverted():
                    axes = {f"{method} {k}": table.numbers(f"{name[:-1]}{k}") for k in (1, 2)}
                    if all(np.isfinite(axis).any() for axis in axes.values()):
                        return axes
    return {}
