"""The files of SPSS, Stata and SAS, through pyreadstat."""

from pathlib import Path
from typing import Any

import pandas as pd

from chdp_core import ChdpError
from chdp_core.errors import first_few
from chdp_core.recipe.options import DataOptions
from chdp_plugins.readers.tables.column import folded
from chdp_plugins.readers.tables.sheets import NOTES


def read_statistical(
    library: Any, path: Path, file: str, kind: str, options: DataOptions
) -> pd.DataFrame:
    """Declared missing codes are missing, and a variable's label is a second name for it.

    A column whose values all have labels holds those, unless ``data.types`` calls it a number.
    """
    encoding = {"encoding": options.encoding} if options.encoding and kind != "por" else {}
    # Older versions of the library do not export the second.
    errors = library.ReadstatError, getattr(library, "PyreadstatError", library.ReadstatError)
    try:
        frame, about = getattr(library, f"read_{kind}")(str(path), **encoding)
    except (*errors, UnicodeError) as error:
        raise ChdpError(
            f"Cannot read {file} as .{kind}: {error}. It may be cut short, or need data.encoding."
        ) from None
    types = {folded(name): each for name, each in (options.types or {}).items()}
    titles = {name: title for name, title in about.column_names_to_labels.items() if title}
    codes = pd.to_numeric(pd.Series(options.missing or [], dtype=object), errors="coerce")
    labelled = []
    for name, labels in about.variable_value_labels.items():
        frame[name] = frame[name].mask(
            frame[name].isin([*codes.dropna(), *(options.missing or [])])
        )
        is_whole = frame[name].dropna().isin(list(labels)).all()
        stated = types.get(folded(name)) or types.get(folded(titles.get(name, name)))
        if stated == "text" if stated else is_whole:
            named = frame[name].map(lambda value, own=labels: own.get(value, value))
            frame[name] = named.astype("category")
            labelled.append(name)
    frame.attrs[NOTES] = {
        "aliases": {name: [title] for name, title in titles.items()},
        "facts": [f"values are read as their labels in {first_few(labelled)}"] * bool(labelled),
    }
    return frame
