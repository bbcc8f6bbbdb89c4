"""One column of one file, read on request as numbers, dates or labels."""

import datetime
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from chdp_core import Array, ChdpError, warn
from chdp_core.recipe.options import DataOptions
from chdp_plugins.readers.tables import dates, numbers

_SAMPLE = 2000  # Rows that suffice to learn a column's or a file's habits.
_BLANKS = " \t\r\n\x00\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"
# A comment's mark, and any label before the names: "# Columns:", or SPEC's, Zeek's or PLUMED's.
_MARK = re.compile(r"^\s*(#(L|fields|! FIELDS)\s|([#%!;]+|//+)(\s*\w[\w ]*:\s)?)[\s,;|]*")
UNSAVED_REMEDY = "Open the workbook in Excel or LibreOffice, let it calculate, and save it."


def folded(name: str) -> str:
    """A name without its letter case, and with any spelling of the gaps between its words."""
    name = unicodedata.normalize("NFKC", name)
    return re.sub(r"[\s_.()\[\]\ufeff\u200b]+", " ", name).strip().casefold()


def uncommented(text: str) -> str:
    """The text without the mark that starts a comment."""
    return _MARK.sub("", text)


def cell_text(value: Any) -> str:
    """A cell of any type as the text that a CSV file would hold."""
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if value is None or pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating) and value.is_integer() and -1e16 < value < 1e16:
        return str(int(value))
    if isinstance(value, datetime.datetime | np.datetime64):
        return pd.Timestamp(value).isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


def _without(text: Any, mask: Any) -> Any:
    return pc.if_else(mask, None, text) if pc.any(mask).as_py() else text


def trimmed(text: Any) -> Any:
    """Arrow text without the blanks around each value, and null where nothing is left."""
    text = pc.utf8_trim(text, _BLANKS)
    text = _without(text, pc.equal(text, ""))
    return text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text


def _among(text: Any, words: Sequence[str]) -> Any:
    return pc.is_in(pc.utf8_lower(text), pa.array([word.lower() for word in words], pa.string()))


def _share_of_dates(text: Any) -> float:
    """The share of the values that are dates, in the order of day and month that suits most."""
    if not len(text):
        return 0.0
    found = dates.readings(dates.respelt(text)[0], None).values()
    return max(float(np.mean(~np.isnan(each))) for each in found)


@attrs.define(eq=False, slots=False)
class Origin:
    """What the columns of one file share.

    Attributes:
        lines: (n,) each row's line in the file, if it has lines.
        texts: its columns of text, whose habits settle what one column leaves open.
        stored_numbers: the columns whose text was made from numbers, and so has decimal points.
        unsaved: by column, the lines on which a formula has no saved value.
        aliases: by column, its other names, such as a channel's marker.
        facts: what ``chdp inspect`` says of how the file was read.
    """

    name: str
    options: DataOptions
    lines: Array | None = None
    separator: str | None = None
    texts: list[Any] = attrs.field(factory=list)
    stored_numbers: Collection[str] = ()
    unsaved: Mapping[str, list[int]] = attrs.field(factory=dict)
    aliases: Mapping[str, Sequence[str]] = attrs.field(factory=dict)
    facts: list[str] = attrs.field(factory=list)

    def place(self, row: int) -> str:
        if self.lines is None:
            return f"row {row + 1} of {self.name}"
        return f"row {row + 1} (line {self.lines[row]} of {self.name})"

    @cached_property
    def _number_columns(self) -> list[tuple[Any, dict[str, Array]]]:
        found = []
        for text in self.texts[:200]:
            sample = text[: 10 * _SAMPLE].drop_null()
            masks = numbers.readable(sample)
            if (masks["."] | masks[","]).sum() > len(sample) / 2:
                found.append((sample, masks))
        return found

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark, if the recipe gives it or the columns that show one agree."""
        if self.options.decimal:
            return self.options.decimal
        marks = {numbers.evident_mark(masks) for _, masks in self._number_columns} - {None}
        return marks.pop() if len(marks) == 1 else None

    def marks_missing_with(self, word: str) -> bool:
        """Whether ``word`` stands for a missing value in a column of numbers."""
        return any(word in sample.unique().to_pylist() for sample, _ in self._number_columns)


@attrs.frozen(eq=False, slots=False)
class Column:
    """A column as it was stored: trimmed Arrow text or a pandas Series.

    Attributes:
        rows: the stored row for each row of the table, -1 for none; None if they are the same.
    """

    name: str
    stored: Any
    origin: Origin
    rows: Array | None = None

    def take(self, rows: Array) -> Self:
        own = rows if self.rows is None else np.where(rows < 0, -1, self.rows[rows])
        return attrs.evolve(self, rows=own)

    def place(self, row: int) -> str:
        return self.origin.place(row if self.rows is None else int(self.rows[row]))

    def refuse_unsaved(self) -> None:
        """A formula that was never calculated is no missing value."""
        if self.name in self.origin.unsaved and self.origin.lines is not None:
            rows = np.flatnonzero(np.isin(self.origin.lines, self.origin.unsaved[self.name]))
            if len(rows):
                raise ChdpError(
                    f"The column {self.name!r} has {len(rows):,} formula(s) with no saved value, "
                    f"the first in {self.origin.place(rows[0])}. {UNSAVED_REMEDY}"
                )

    @cached_property
    def _cells(self) -> Any:
        """float64, datetime64[ns] or Arrow text."""
        cells = self.stored
        if isinstance(cells, pd.Series):
            cells = self._from_series(cells)
        if self.rows is None:
            return cells
        if isinstance(cells, np.ndarray):
            return pd.api.extensions.take(cells, self.rows, allow_fill=True)
        return cells.take(pa.array(self.rows, mask=self.rows < 0))

    def _from_series(self, series: pd.Series) -> Any:
        if isinstance(series.dtype, pd.PeriodDtype):
            series = series.dt.to_timestamp()
        if series.dtype.kind == "m":
            series = series / pd.Timedelta(days=1)
        if series.dtype.kind == "f":
            return series.to_numpy(dtype=float, na_value=np.nan)
        if series.dtype.kind == "M":
            stamps = pd.DatetimeIndex(pd.to_datetime(series, utc=True)).tz_localize(None)
            if not np.any((stamps.year < dates.FIRST_YEAR) | (stamps.year > dates.LAST_YEAR)):
                return stamps.as_unit("ns").to_numpy()
        if series.dtype.kind in "iu":
            whole = pa.array(np.asarray(series.fillna(0)), mask=np.asarray(series.isna()))
            return whole.cast("str")
        codes, distinct = pd.factorize(series)
        text = trimmed(pa.array([cell_text(value) for value in distinct], pa.string()))
        return text.take(pa.array(codes, mask=codes < 0))

    @property
    def _declared_missing(self) -> list[str]:
        return [cell_text(word) for word in self.origin.options.missing or ()]

    @cached_property
    def _present(self) -> Any:
        """The text, with null for each spelling of a missing number."""
        gaps = _among(self._cells, [*numbers.MISSING, *self._declared_missing])
        return _without(self._cells, gaps)

    def labels(self) -> Array:
        """Objects that are ``str``, or None for an empty cell or one in ``data.missing``."""
        cells = self._cells
        if isinstance(cells, np.ndarray):
            codes, distinct = pd.factorize(cells)
            names = [cell_text(value) for value in distinct]
        else:
            encoded = cells.dictionary_encode()
            codes = encoded.indices.fill_null(-1).to_numpy()
            names = [
                name if name.isascii() else unicodedata.normalize("NFC", name).replace("\xa0", " ")
                for name in encoded.dictionary.to_pylist()
            ]
        gaps = {*self._declared_missing, *map(str.upper, numbers.SPREADSHEET_ERRORS)}
        return np.array([*(None if name in gaps else name for name in names), None], object)[codes]

    @cached_property
    def _sample(self) -> Any:
        return self._present.drop_null()[:_SAMPLE]

    def _stated(self, by_column: Mapping[str, Any] | None) -> Any:
        """Its entry in one of the recipe's tables, under any of its names."""
        names = (self.name, *self.origin.aliases.get(self.name, ()))
        own = (each for key, each in (by_column or {}).items() if folded(key) in map(folded, names))
        return next(own, None)

    @property
    def _date_format(self) -> str | None:
        return self._stated(self.origin.options.date_formats)

    @property
    def _type(self) -> str | None:
        return self._stated(self.origin.options.types)

    def holds_labels(self) -> bool:
        """Whether its type is categorical, or it is text that is mostly not numbers."""
        if self._type:
            return self._type != "number"
        if isinstance(getattr(self.stored, "dtype", None), pd.CategoricalDtype):
            return True
        if isinstance(self._cells, np.ndarray):
            return False
        if not len(self._sample):
            return self._cells.null_count < len(self._cells) and len(self._cells.unique()) > 2
        if not numbers.matches(self._sample, r"\d").any():  # "Inf" may stand for "infected".
            return len(self._sample.unique()) > 1 or numbers.plain(self._sample) is None
        masks = numbers.readable(numbers.tidy(self._sample, glued_units=False))
        return float(np.mean(masks["."] | masks[","])) < 0.5

    @property
    def _way_out(self) -> str:
        return f"If it holds categories, give it the categorical kernel: {self.name}:categorical."

    def holds_categories(self) -> bool:
        """Whether it holds labels that are neither dates nor durations. Warns if they seem so."""
        if self._type:
            return self._type == "text"
        if self._date_format or not self.holds_labels():
            return False
        if isinstance(getattr(self.stored, "dtype", None), pd.CategoricalDtype):
            return True
        distinct = self._sample.unique()
        others = dates.without_known_labels(distinct)
        has_times = dates.readable(others).any() or _share_of_dates(others) > 0
        if has_times and (self._holds_durations() or self._holds_dates()):
            return False
        if dates.resemble_dates(others):
            warn(
                f"The column {self.name!r} looks like dates ({others[0].as_py()!r}), but is taken "
                "as categories with no order. If it holds dates, give their format as "
                f'data.date_formats.{self.name} (such as "%b-%d"), or write them as 2024-01-31. '
                + self._way_out
            )
        return True

    def _holds_durations(self) -> bool:
        return len(self._sample) > 0 and dates.readable(self._sample).mean() >= 0.5

    def _holds_dates(self) -> bool:
        """Times of day are dates, unless some are too long to be any but durations."""
        if self._holds_durations():
            return _share_of_dates(self._present.filter(dates.readable(self._present))) == 1
        return _share_of_dates(self._sample) >= 0.5

    def measures(self) -> Array:
        """Dates as datetime64[ns] if it holds dates, and otherwise ``numbers()``."""
        typed = isinstance(self._cells, np.ndarray)
        if typed and self._cells.dtype.kind == "M":
            return self._cells
        if self._date_format:
            return self._formatted_dates(self._date_format)
        if self._type == "number":
            return self.numbers()
        if not typed and (self._type == "date" or self._holds_dates()):
            return self._dates()
        advice = f" {self._way_out} If dates, give their format in data.date_formats."
        values = self.numbers(advice)
        compact = dates.from_compact(values)
        return values if compact is None else compact

    def numbers(self, advice: str = "") -> Array:
        """float64, with NaN where missing. Durations count days."""
        self.refuse_unsaved()
        if self._type == "text":
            raise ChdpError(
                f"The column {self.name!r} is text by data.types, where numbers belong."
            )
        if not isinstance(self._cells, np.ndarray):
            values = self._numbers(advice)
        elif self._cells.dtype.kind == "M":
            raise ChdpError(f"The column {self.name!r} holds dates, where numbers belong.")
        else:
            values = self._cells
        codes = pd.to_numeric(self._declared_missing, errors="coerce")
        return np.where(np.isin(values, codes), np.nan, values) if len(codes) else values

    def _numbers(self, advice: str) -> Array:
        text = self._present
        values = numbers.plain(text)
        if values is not None and (
            np.all(np.isnan(values) | (np.abs(values) < 1))
            or not pc.any(pc.match_substring(text, ".")).as_py()
            or numbers.evident_mark(numbers.readable(text[:_SAMPLE])) == "."
        ):
            return values
        if self._holds_durations():
            return self._durations(advice)
        if pc.all(_among(text.drop_null(), ["true", "false"])).as_py():
            return pc.equal(pc.utf8_lower(text), "true").cast("f8").to_numpy(zero_copy_only=False)
        text = numbers.tidy(text, glued_units=True)
        masks = numbers.readable(text)
        decimal = numbers.evident_mark(masks) or self._settle_mark(text, masks["."])
        self._refuse(
            ~masks[decimal], "a number", advice or f" If it holds categories, {self._as_text}."
        )
        if decimal == "," and not (self._type or self.origin.options.decimal):
            self._warn_of_lists(text)
        return numbers.parse(text, masks[decimal], decimal)

    @property
    def _as_text(self) -> str:
        return f"set data.types.{self.name}=text, or list it in likelihood.categories"

    def _warn_of_lists(self, text: Any) -> None:
        """Answers to "pick all that apply" are a few small numbers, alone or in lists."""
        values = text.drop_null().unique().to_pylist()
        alone, lists = {each for each in values if "," not in each}, [v for v in values if "," in v]
        items = {item for each in lists for item in each.split(",")}
        if lists and len(items | alone) <= 12 and len(items & alone) >= max(len(items) - 1, 2):
            warn(
                f"In the column {self.name!r}, {lists[0]!r} is taken as one decimal number. "
                f"If it lists several answers, {self._as_text}."
            )

    def _settle_mark(self, text: Any, readable: Array) -> str:
        """The decimal mark of a column in which every point or comma could group thousands."""
        marked = readable & numbers.matches(text, "[.,]")
        if not marked.any() or self.name in self.origin.stored_numbers:
            return "."
        if self.origin.decimal:
            return self.origin.decimal
        row = int(marked.argmax())
        example, semicolons = text[row].as_py(), self.origin.separator == ";"
        if "." in example and (not semicolons or marked.sum() == readable.sum()):
            return "."
        if "," in example and semicolons:
            return ","
        raise ChdpError(
            f"The column {self.name!r} has {example!r} in {self.place(row)}, and nothing in the "
            "file shows whether that mark is a decimal one or groups thousands. "
            "Set data.decimal to ',' or '.'."
        )

    def _durations(self, advice: str) -> Array:
        days = dates.in_days(self._present)
        self._refuse(np.isnan(days), "a duration such as 36:15:00", advice)
        for row in np.flatnonzero(numbers.matches(self._present, dates.TWO_PARTS))[:1]:
            warn(
                f"In the column {self.name!r}, {self._cells[row].as_py()!r} in {self.place(row)} "
                "is taken as hours and minutes. If it is minutes and seconds, write 0: before it."
                + advice
            )
        return days

    def _formatted_dates(self, spelling: str) -> Array:
        text = self
        if isinstance(self._cells, np.ndarray):
            text = Column(self.name, pa.array(self.labels(), pa.string()), self.origin)
        try:
            found = dates.from_format(text._present.to_numpy(zero_copy_only=False), spelling)
        except (ValueError, re.error) as error:
            raise ChdpError(f"data.date_formats.{self.name} is no format: {error}") from None
        if np.isnan(found).all() and numbers.plain(text._present, "timestamp[ns]") is not None:
            return text._dates()  # New rows may have plain dates.
        text._refuse(np.isnan(found), f"a date written as {spelling}")
        return found

    def _dates(self) -> Array:
        encoded = self._present.dictionary_encode()
        codes = encoded.indices.fill_null(-1).to_numpy()
        text, guess = dates.respelt(encoded.dictionary)
        distinct = dates.readings(text, self.origin.options.date_order)
        found = {order: np.append(each, dates.NAT)[codes] for order, each in distinct.items()}
        order, *others = sorted(found, key=lambda order: np.isnan(found[order]).sum())
        best = found[order]
        span = f"between {dates.FIRST_YEAR} and {dates.LAST_YEAR}"
        self._refuse(np.isnan(best), f"a date {span}", f" {self._way_out}")
        for other in others:
            differs = (found[other] != best) & (codes >= 0)
            if differs.any() and not np.isnan(found[other][differs]).any():
                row = int(differs.argmax())
                days = [each[row].astype("datetime64[D]") for each in (best, found[other])]
                raise ChdpError(
                    f"The dates in {self.name!r} are ambiguous, as the day or the month may come "
                    f"first: {self._cells[row].as_py()!r} in {self.place(row)} is {days[0]} or "
                    f"{days[1]}. Set data.date_order to {order!r} or {other!r}. {self._way_out}"
                )
        if guess:
            warn(
                f"In the column {self.name!r}, {guess}. To settle it, give the format in "
                f"data.date_formats, or write the dates as 2024-01-31 13:05+01:00. {self._way_out}"
            )
        return best

    def _refuse(self, unread: Array, what: str, advice: str = "") -> None:
        rows = np.flatnonzero(unread & self._present.is_valid().to_numpy(zero_copy_only=False))
        if len(rows):
            row, more = int(rows[0]), f", like {len(rows) - 1:,} more" if len(rows) > 1 else ""
            if row < 5 and self.origin.lines is not None and self.rows is None:
                line = self.origin.lines[row]
                advice += f" If the line belongs to the header, set data.skip=[{line}]."
            raise ChdpError(
                f"The column {self.name!r} has {self._cells[row].as_py()[:60]!r} in "
                f"{self.place(row)}, which is not {what}{more}. Correct it, or list it in "
                f"data.missing if it stands for no value.{advice}"
            )
