"""The groups as a study's samples: what the input says of each, and whether it suits the design."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, Data, warn
from chdp_core.data import is_missing
from chdp_core.errors import diverted
from chdp_core.recipe.options import DataOptions
from chdp_core.recipe.schema import Recipe
from chdp_core.traits import TakesDesign, Traits
from chdp_plugins.designs import categories_in, columns_in, is_crossed, plain_values
from chdp_plugins.readers.sources import Opened
from chdp_plugins.readers.suspects import COUNTS_BY_SAMPLE
from chdp_plugins.readers.tables.sheets import Sheets

# So many of the other columns are looked at, and first on so many rows.
_COLUMNS, _FIRST_ROWS = 200, 2000
# A column of samples has at least so many, of so many rows on average.
_FEWEST_SAMPLES, _SAMPLE_ROWS = 4, 10


def needed_columns(options: DataOptions) -> list[str]:
    """Those of the design and the series, and the parts of a group or batch that is several."""
    names = ",".join(filter(None, (options.group, options.batch, options.series)))
    parts = [part.strip() for part in names.split(",") if part.strip()]
    return [*parts, *(columns_in(options.design) if options.design else ())]


def _clash(values: Array, within: Array) -> tuple[int, int] | None:
    """Two rows with the same code in ``within``, but different values. Missing is a value too."""
    codes, rows = pd.factorize(values)[0], np.flatnonzero(within >= 0)
    _, first, place = np.unique(within[rows], return_index=True, return_inverse=True)
    firsts = rows[first][place]
    return next(((firsts[i], rows[i]) for i in np.flatnonzero(codes[rows] != codes[firsts])), None)


def _by_sample(values: Array, sample: Array, names: Collection[str]) -> dict[str, Any]:
    codes, first = np.unique(sample, return_index=True)
    named = np.array([*names], object)[codes[codes >= 0]]
    return dict(zip(named, plain_values(values[first[codes >= 0]]), strict=True))


def design_columns(
    table: Sheets, sample: Array, names: Collection[str], formula: str, covariates: Any = None
) -> tuple[dict[str, dict[str, Any]], dict[str, Array]]:
    """A formula's columns: those of the samples as in ``Data.sheet``, and those of the rows.

    Args:
        sample: (n,) each row's place in ``names``; −1 for none.
        covariates: the columns that may vary within a sample; by default, any that is crossed.
    """
    sheet, along = {}, {}
    for name in columns_in(formula):
        is_text = name in categories_in(formula) or table.holds_labels(name)
        values = table.categories(name, is_group=False, settled=False) if is_text else None
        values = table.measures(name) if values is None else values
        if (clash := _clash(values, sample)) is None:
            sheet[name] = _by_sample(values, sample, names)
        elif not _clash(values, np.where(is_missing(values), -1, sample)):
            row = next(each for each in clash if is_missing(values)[each])
            raise ChdpError(
                f"The design's column {name!r} is empty in {table.place(row, name)}, but not in "
                f"other rows of the sample {[*names][sample[row]]!r}. Fill it in."
            )
        elif is_crossed(formula, name) and (covariates is None or name in covariates):
            along[name] = values
        else:
            first, second = ("none" if v is None else v for v in plain_values(values[[*clash]]))
            raise ChdpError(
                f"The design's column {name!r} varies within the sample "
                f"{[*names][sample[clash[1]]]!r}: it is {first} in {table.place(clash[0], name)} "
                f"and {second} in {table.place(clash[1], name)}. If it parts samples, add it to "
                f"--group. If it is a covariate, cross it with a term, as in TERM * {name}"
                + ("." if covariates is None else f", and give --covariate {name}.")
            )
    if not sheet:
        raise ChdpError(
            f"Every column of the design {formula!r} varies within the samples. If one of them "
            "parts samples, add it to --group."
        )
    return sheet, along


def require_samples(opened: Opened, options: DataOptions) -> None:
    """A design needs groups, and a fit needs several rows in them."""
    if not options.group and opened.files is None:
        raise ChdpError(
            f"A design needs samples: name their columns with --group. {COUNTS_BY_SAMPLE}"
        )
    if options.group and pd.Index(opened.table.labels(options.group)).is_unique:
        raise ChdpError(f"Each sample has one row, so there is none to cluster. {COUNTS_BY_SAMPLE}")


def _others(table: Sheets, data: Data) -> Iterator[tuple[str, Array]]:
    """The columns that are no responses, each with the values of its first rows."""
    names = [each for each in table.names if each not in data.blocks]
    return table.first(_FIRST_ROWS).readable(names[:_COLUMNS])


def _sample_column(table: Sheets, data: Data, covariate: Array) -> str | None:
    """A column of labels within which a covariate is constant, and that is not just its name."""
    for name, first in _others(table, data):
        is_label = first.dtype.kind == "O" or (
            first.dtype.kind == "f" and all(first == first.round())
        )
        if not is_label or _clash(covariate[: len(first)], pd.factorize(first)[0]):
            continue
        codes, levels = pd.factorize(table.labels(name))
        is_finer = len(levels) > len(pd.unique(covariate))
        if (
            _FEWEST_SAMPLES <= len(levels) <= len(codes) / _SAMPLE_ROWS
            and (is_finer or (first.dtype.kind, covariate.dtype.kind) == ("O", "f"))
            and not _clash(covariate, codes)
        ):
            return name
    return None


def sheet_of(table: Sheets, recipe: Recipe, data: Data) -> dict[str, dict[str, Any]]:
    """``Data.sheet``. It also warns of a covariate that belongs to samples which are no groups."""
    sheet, holders, covariates = {}, {}, recipe.covariates
    if Traits.of(recipe.weights).has(TakesDesign):  # Its own columns are the formula's.
        covariates = covariates[len(Traits.of(recipe.weights).columns) :]
    with diverted():  # These columns were not asked for.
        for name, first in _others(table, data) if len(data.groups) > 1 else ():
            with suppress(ChdpError):
                if not _clash(first, data.group[: len(first)]):
                    values = table.values(name)
                    if not _clash(values, data.group):
                        sheet[name] = _by_sample(values, data.group, data.groups)
        for name in covariates:
            if _clash(column := data.columns[name], data.group):
                holders[name] = _sample_column(table, data, column)
    for name, holder in holders.items():
        if holder:
            warn(
                f"The covariate {name!r} is constant within each {holder!r}. If those are samples, "
                "their rows are no independent evidence on it, and a finding on it may be false. "
                f"To test it with the sample as the unit, use --group {holder} --design {name}."
            )
    if formula := recipe.data.design:
        sheet |= design_columns(table, data.group, data.groups, formula, covariates)[0]
    return sheet
