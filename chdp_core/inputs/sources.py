"""Opening whatever holds the rows."""

from typing import Any

import pandas as pd

from chdp_core.inputs.table import Table


def read_table(source: Any) -> Table:
    return Table(source if isinstance(source, pd.DataFrame) else pd.read_csv(source))
