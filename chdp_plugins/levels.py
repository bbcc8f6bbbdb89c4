"""Categories: their names in a recipe, and their codes in a column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError


def _text(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return str(int(value) if whole else value)


def as_levels(values: Any) -> tuple[str, ...] | None:
    """An attrs converter: the distinct names, in their order."""
    if isinstance(values, str):
        raise ValueError(f"levels is a list of names; got {values!r}")
    return None if values is None else tuple(dict.fromkeys(map(_text, values)))


def as_names(names: Any) -> tuple[str, ...] | None:
    """An attrs converter: columns' names, as a list or with commas between them."""
    return as_levels(
        [each.strip() for each in names.split(",")] if isinstance(names, str) else names
    )


def level_codes(column: Array, levels: Sequence[str], name: str) -> Array:
    """Each value's place in ``levels``."""
    codes, values = pd.factorize(column)
    places = pd.Index(levels).get_indexer([_text(value) for value in values])
    for value in values[places < 0]:
        raise ChdpError(
            f"The column {name!r} has the category {_text(value)!r}, which the model does not "
            f"know; it has {', '.join(map(repr, levels[:12]))}{', …' * (len(levels) > 12)}. To "
            "allow for it, fit again with it listed in the recipe's levels."
        )
    return places[codes].astype(np.int64)
