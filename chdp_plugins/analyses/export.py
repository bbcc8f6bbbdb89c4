"""Results as CSV that a spreadsheet can safely open, and as strict JSON."""

import io
import json
import math
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any, TextIO

import numpy as np
import pandas as pd

from chdp_core.files import replacing

# What a spreadsheet would run. Signs alone, as in the genotype "+/-", compute nothing.
_FORMULA = re.compile(r"\s*(?:[=@].|[+-].*\w)", re.DOTALL)
_QUOTED = ";\t\r\n\v\f\x1c\x1d\x1e\x85\u2028\u2029"
_NUMBER = re.compile(r"\s*[+-](?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?\s*")


def _plain(value: Any) -> Any:
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


class _Lines(io.StringIO):
    """The csv module quotes the cells that hold a character of its line end, and has no other way
    to name such characters. So it is given ``_QUOTED`` as the line end, which this takes off."""

    def __init__(self, file: TextIO) -> None:
        super().__init__()
        self._file = file

    def write(self, line: str) -> int:
        return self._file.write(line.removesuffix(_QUOTED) + "\n")


def write_csv(frame: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write a table as UTF-8, without its index, and with missing values empty.

    Text that a spreadsheet would run as a formula (``=A1``, ``@x``, ``+x``, ``-x``) gets an
    apostrophe in front, in cells and column names. Numbers and all other text are unchanged.
    A cell is quoted if it holds anything that some spreadsheet would end a cell or a row at.
    """
    write_parts([frame], path)


def write_parts(frames: Iterable[pd.DataFrame], path: str | PathLike[str]) -> None:
    """``write_csv`` for a table that comes some rows at a time."""
    with replacing(path) as file:
        for number, frame in enumerate(frames):
            _write_part(frame, file, header=not number)


def _write_part(frame: pd.DataFrame, file: TextIO, *, header: bool) -> None:
    safe = frame.copy(deep=False)
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(place, frame.iloc[:, place].astype(object).map(_plain))
    names = header and [_plain(str(name)) for name in frame.columns]
    safe.to_csv(_Lines(file), index=False, header=names, lineterminator=_QUOTED)


def as_json(value: Any) -> Any:
    """The value in JSON's own types, with None for every number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return as_json(value.tolist())
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(value: Any, path: str | PathLike[str]) -> None:
    with replacing(path) as file:
        json.dump(as_json(value), file, indent=2, ensure_ascii=False, allow_nan=False)
        file.write("\n")
