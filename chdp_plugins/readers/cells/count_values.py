"""What the values of a count matrix give away, whatever its rows and columns are called."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import chdtr

from chdp_core import Array, ChdpError, warn
from chdp_plugins.readers.cells.features import TOTAL
from chdp_plugins.readers.matrix import Matrix

# Real totals thin out gradually, so a leap by this factor from one to the next sets some apart.
_LEAP = 10
# Among a few chosen genes a leap comes more easily, so it must be wider.
_PANEL_GENES, _PANEL_LEAP = 1000, 20
_MOST_STRAYS = 10  # More than tools add as annotations or tallies; so many are a population.
_FEWEST = 8  # With fewer cells or genes there is no "rest" to be unlike, and order may be chance.
_NEARLY_ALL = 0.95  # A tally or an id is non-zero in this share of cells; a marker gene is not.
_FEWEST_IN_ORDER = 16  # With fewer values, a sorted or repeating run may be chance.
_MOSTLY = 0.8  # A sorted run may also be chance if over this share of values are equal.
# Counts vary at least as a Poisson does. This share of that variance, if so unlikely, is no count.
_STEADY, _UNLIKELY = 0.2, 1e-6
_SHOWN = 5  # Names in one warning.
# Genes that may truly dwarf the rest: nuclear, mitochondrial and ribosomal RNA, haemoglobins,
# immunoglobulins, secreted products and the like. A genome's name may come first.
_ABUNDANT = re.compile(
    r"(?i)(.+_)?(MALAT1|NEAT1|mt[-:.].+|Rn(a)?\d+s.*|.*rRNA.*|Gm42418|Gm26917"
    r"|HB[ABDEGZ]([-\d].*|a\d|e\d)?|IG[HKL][ACDEGJMV].*|INS\d?|GCG|SST|PPY|ALB|TTR|PRL|GH1?"
    r"|PRM[12]|SCGB\d.+|SFTPC|LYZ\d?|PPBP|FTH1|FTL1?|B2M|TMSB4X|ACTB)"
)


def _above_a_leap(totals: Array, leap: float) -> Array:
    """The indices of the few totals that are ``leap`` times all the others, if there are such."""
    most = min(_MOST_STRAYS, int(np.count_nonzero(totals)) // 4)
    order = np.argsort(-totals, kind="stable")[: most + 1]
    leaps = np.flatnonzero(totals[order[:-1]] >= leap * totals[order[1:]])
    return order[: leaps[-1] + 1 if len(leaps) else 0]


def _is_pattern(column: Array) -> bool:
    """Whether the values come in sorted blocks or in a cycle, as the numbers of plots do."""
    if len(column) < _FEWEST_IN_ORDER or np.mean(column > 0) < 0.5:
        return False
    if np.mean(column == np.median(column)) > _MOSTLY:
        return False
    steps = np.diff(column)
    returns = np.flatnonzero(column[: len(column) // 2 + 1] == column[0])[1:_MOST_STRAYS]
    is_cycle = any(np.array_equal(column[period:], column[:-period]) for period in returns)
    return is_cycle or bool(np.all(steps >= 0) or np.all(steps <= 0))


def _is_steady(column: Array) -> bool:
    if column.min() <= 0 or column.max() == 1:  # A table may record presence alone.
        return False
    dispersion = column.var() / column.mean()
    return dispersion < _STEADY and chdtr(len(column) - 1, len(column) * dispersion) < _UNLIKELY


def _summaries(values: Any, near: dict[int, Array], present: bool) -> Iterator[int]:
    """Those of the columns ``near`` that give each row's sum, or how many it has ``present``.

    Further notes may lie beside such a column at either edge, and are not in its sum.
    """
    width = values.shape[1]
    parts = {index: column > 0 if present else column for index, column in near.items()}
    whole = (values > 0 if present else values) @ np.ones(width)
    sizes = {index: part.sum() for index, part in parts.items()}
    size, edge = whole.sum(), range(min(_MOST_STRAYS, width // 3) + 1)
    for index, column in near.items():
        total = column.sum()
        for left, right in itertools.product(edge, edge):
            notes = {index, *range(left), *range(width - right, width)}
            if total and total == size - sum(sizes[each] for each in notes):
                rest = whole - np.sum([parts[each] for each in notes], axis=0)
                if np.array_equal(column, rest):
                    yield index
                    break


def _strays(values: Any, exempt: Array, leap: float) -> Iterator[tuple[int, str]]:
    """The columns that are unlike the rest, and how. Those ``exempt`` may be of any size."""
    if min(values.shape) < _FEWEST:
        return
    width = values.shape[1]
    totals = np.ones(values.shape[0]) @ values
    high = _above_a_leap(np.where(exempt, 0, totals), leap)
    order = np.arange(width)
    largest = np.argsort(-totals)[: 2 * _MOST_STRAYS]
    picked = np.unique([*order[:_MOST_STRAYS], *order[-_MOST_STRAYS:], *largest, *high])
    near = dict(zip(picked.tolist(), values[:, picked].toarray().astype(float).T, strict=True))
    for index in _summaries(values, near, present=False):
        yield index, "the sum of all the others"
    for index in _summaries(values, near, present=True):
        yield index, "the number of the others that are not zero"
    for index in high:
        if np.mean(near[index] > 0) >= _NEARLY_ALL:
            yield index, f"over {leap:g} times the counts of the rest"
    for how, test in {
        "values that count up one by one": lambda column: np.all(np.diff(np.sort(column)) == 1),
        "values in sorted blocks or a cycle": _is_pattern,
        "values that vary too little to be counts": _is_steady,
    }.items():
        found = [index for index, column in near.items() if test(column)]
        if len(found) <= len(near) / 3:  # If more match, it is normal for this table.
            yield from ((index, how) for index in found)


def _warn_of_empty_cells(matrix: Matrix) -> None:
    sizes = np.diff(matrix.values.indptr)
    empty = np.count_nonzero(sizes == 0)
    if empty > max(len(sizes) / 2, 1000):
        warn(
            f"{empty:,} of the {len(sizes):,} rows have no counts at all. If this is Cell "
            "Ranger's raw matrix, use the filtered one."
        )


def _report(
    source: str, kind: str, names: Any, strays: Iterator[tuple[int, str]], instead: str
) -> None:
    """A warning for each way to be unlike the rest. A stray is named for the first of its ways."""
    named = ((i, "the name of a total") for i, name in enumerate(names) if TOTAL.fullmatch(name))
    ways: dict[int, str] = {}
    for index, how in itertools.chain(strays, named):
        ways.setdefault(index, how)
    for how in dict.fromkeys(ways.values()):
        odd = [repr(str(names[index])) for index in ways if ways[index] == how]
        warn(
            f"{len(odd)} {kind}(s) of {source} are unlike the rest, with {how}: "
            f"{', '.join(odd[:_SHOWN])}. They are modelled as {kind}s. If they are {instead}, "
            "remove them from the file."
        )


def check_counts(matrix: Matrix, cells: Array | None) -> None:
    """Refuse a matrix of one cell, and name any cell or gene that is wildly unlike the rest."""
    values, genes = matrix.values, matrix.responses
    if values.shape[0] == 1:
        called = "" if cells is None else f", {cells[0]!r},"
        raise ChdpError(
            f"{matrix.name} was read as one cell{called} with {len(genes):,} genes, and one cell "
            "cannot be clustered. Give a row or a column for each cell, a file for each cell, or "
            "a long table with the columns gene, cell and count."
        )
    _warn_of_empty_cells(matrix)
    if np.isnan(values.data).any():
        values = values.copy()
        np.nan_to_num(values.data, copy=False)
    cell_names = [f"number {row + 1}" for row in range(values.shape[0])] if cells is None else cells
    exempt = np.array([bool(_ABUNDANT.fullmatch(gene)) for gene in genes])
    leap = _PANEL_LEAP if len(genes) < _PANEL_GENES else _LEAP
    odd_cells = _strays(values.T, np.zeros(len(cell_names), bool), _LEAP)
    _report(matrix.name, "cell", cell_names, odd_cells, "ids, lengths or statistics of the genes")
    odd_genes = _strays(values, exempt, leap)
    _report(matrix.name, "gene", genes, odd_genes, "ids, covariates, tallies or antibodies")
