"""Writing results so that a reader never sees half a file."""

import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from chdp_core.errors import ChdpError

# What a spreadsheet would run. Signs alone, as in the genotype "+/-", compute nothing.
_FORMULA = re.compile(r"\s*(?:[=@].|[+-].*\w)", re.DOTALL)
_NUMBER = re.compile(r"\s*[+-](?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?\s*")


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[TextIO]:
    """A UTF-8 file that takes the place of ``path`` once it is complete."""
    target = Path(path)
    temporary = target.parent / f".{target.name}.{os.getpid()}.tmp"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with temporary.open("w", encoding="utf-8", newline="") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise ChdpError(f"Cannot write {target}: {error.strerror or error}.") from error


def _plain(value: Any) -> Any:
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


def write_csv(frame: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write a table as UTF-8, without its index, and with missing values empty.

    Text that a spreadsheet would run as a formula (``=A1``, ``@x``, ``+x``, ``-x``) gets an
    apostrophe in front, in cells and column names. Numbers and all other text are unchanged.
    """
    safe = frame.copy(deep=False)
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(place, frame.iloc[:, place].astype(object).map(_plain))
    with replacing(path) as file:
        header = [_plain(str(name)) for name in frame.columns]
        safe.to_csv(file, index=False, header=header, lineterminator="\n")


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
