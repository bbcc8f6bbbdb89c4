"""A table whose columns are read, on request, as numbers, dates or labels."""

from typing import Any

import numpy as np
import pandas as pd

from chdp_core.data import Array
from chdp_core.errors import ChdpError, suggestion


class Table:
    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame, self.names = frame, list(frame.columns)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def _column(self, name: str) -> Any:
        if name not in self:
            raise ChdpError(f"There is no column {name!r}. {suggestion(name, self.names)}")
        return self.frame[name]

    def numbers(self, name: str) -> Array:
        return pd.to_numeric(self._column(name)).to_numpy(dtype=float)

    def labels(self, name: str) -> Array:
        column = self._column(name)
        return np.where(column.isna(), None, column.astype(str))

    def values(self, name: str) -> Array:
        return self.labels(name) if self._column(name).dtype == object else self.numbers(name)
