"""Matrices of rows by responses, which stay sparse."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from chdp_core import Array, ChdpError, suggestion, warn

LARGEST_COUNT = np.iinfo(np.int32).max


def stack_lines(lines: Iterable[tuple[Any, Any]], width: int) -> sparse.csr_array:
    """The matrix whose rows have these ascending indices and these values."""
    indices, values, sizes = [np.empty(0, np.int32)], [np.empty(0)], [0]
    for where, what in lines:
        indices.append(np.asarray(where, dtype=np.int32))
        values.append(np.asarray(what, dtype=float))
        sizes.append(len(where))
    parts = np.concatenate(values), np.concatenate(indices), np.cumsum(sizes)
    return sparse.csr_array(parts, shape=(len(sizes) - 1, width))


def stack_columns(columns: Iterable[Array], length: int) -> sparse.csr_array:
    lines = ((np.flatnonzero(column), column[column != 0]) for column in columns)
    return stack_lines(lines, length).T.tocsr()


@attrs.frozen(eq=False)
class Matrix:
    """(rows, responses) values, which need not be counts; NaN is a missing one.

    Attributes:
        name: what messages call it; by default, the source's name.
        advice: gives a sentence on where else the source may hold counts.
        check: is shown the joined matrix of all the files, and the rows' names if they have any,
            before a count likelihood is fitted to all its responses. It may warn or refuse.
    """

    values: Any
    responses: Sequence[str]
    name: str = attrs.field(default="", kw_only=True)
    advice: Callable[[], str] = attrs.field(default=str, kw_only=True)
    check: "Callable[[Matrix, Array | None], None] | None" = attrs.field(default=None, kw_only=True)

    def require_counts(self) -> None:
        """Refuse a value that is negative, fractional or too large. A missing one passes."""
        values = sparse.csr_array(self.values)
        data = values.data
        wrong = np.flatnonzero((data < 0) | (data > LARGEST_COUNT) | (np.floor(data) < data))
        if not len(wrong):
            return
        negative = wrong[data[wrong] < 0]
        entry = negative[0] if len(negative) else wrong[0]
        value, name = data[entry], self.responses[values.indices[entry]]
        row = np.searchsorted(values.indptr, entry, side="right")
        kind = "fractional, as after normalising or taking logs"
        if value < 0 or value > LARGEST_COUNT:
            kind = "negative, as after scaling" if value < 0 else "too large to be a count"
        elif data[wrong].min() > 1 and np.all(data[wrong].round(3) == data[wrong]):
            kind += '. If its point groups thousands, set data.decimal=","'
        raise ChdpError(
            f"The likelihood needs raw counts, but {len(wrong):,} value(s) in {self.name} are not: "
            f"{value:.7g} for {name!r} in row {row} is {kind}. {self.advice()}".strip()
        )


def select(matrix: Matrix, names: Sequence[str], noun: str) -> Matrix:
    """These responses in this order. Another letter case will do, if only one fits."""
    known = matrix.responses
    if tuple(names) == known:
        return matrix
    folded = Counter(name.casefold() for name in known)
    index = {name.casefold(): i for i, name in enumerate(known) if folded[name.casefold()] == 1}
    index |= {name: number for number, name in enumerate(known)}
    picked = [index.get(name, index.get(name.casefold())) for name in names]
    absent = [name for name, number in zip(names, picked, strict=True) if number is None]
    if absent:
        raise ChdpError(
            f"{matrix.name} lacks {len(absent)} of the {len(names)} {noun}s that are needed, such "
            f"as {absent[0]!r}. {suggestion(absent[0], known)}"
        )
    return attrs.evolve(matrix, values=matrix.values[:, picked], responses=tuple(names))


def as_counts(matrix: Matrix) -> tuple[sparse.csr_array, Array]:
    """Canonical int32 counts, and the rows that had a missing one, which is stored as zero."""
    values = matrix.values
    if values.nnz > LARGEST_COUNT:
        raise ChdpError(f"{matrix.name} has over 2³¹ non-zero counts. Set data.top_genes.")
    gaps = np.isnan(values.data)
    rows = np.unique(np.searchsorted(values.indptr, np.flatnonzero(gaps), side="right") - 1)
    parts = np.where(gaps, 0, values.data), values.indices, values.indptr
    counts = sparse.csr_array(tuple(part.astype(np.int32) for part in parts), values.shape)
    counts.sum_duplicates()
    counts.eliminate_zeros()
    return counts, rows


def join_matrices(matrices: Sequence[Matrix], noun: str) -> Matrix:
    """The rows of each in turn, on the responses that all have, in the order of the first."""
    first, *others = matrices
    if not others:
        return first
    names = [set(matrix.responses) for matrix in matrices]
    common = set.intersection(*names)
    if not common:
        examples = "; ".join(f"{each.name} starts with {each.responses[0]!r}" for each in matrices)
        raise ChdpError(f"The files have no {noun} name in common: {examples}.")
    dropped = sorted(set.union(*names) - common)
    if dropped:
        warn(
            f"{len(dropped):,} {noun}(s), such as {dropped[0]!r}, are not in every file and are "
            f"left out. {len(common):,} remain."
        )
    shared = tuple(name for name in first.responses if name in common)
    values = sparse.vstack([select(each, shared, noun).values for each in matrices], format="csr")
    return Matrix(sparse.csr_array(values), shared, name="the files", check=first.check)


def most_variable(matrix: Matrix, count: int) -> Matrix:
    """The ``count`` responses that vary most for their mean, in their own order.

    With x = y / s, for s a row's total over the mean total, a response of mean m is expected to
    have variance v = m·mean(1/s) + b·m², where b is the median over responses. Its score is the
    mean of min((x − m)² / v, n), the cap keeping one odd row from deciding.
    """
    if count >= len(matrix.responses):
        return matrix
    values, size = matrix.values, len(matrix.responses)
    y, column = np.nan_to_num(values.data.astype(float)), values.indices
    row = np.repeat(np.arange(values.shape[0], dtype=np.int32), np.diff(values.indptr))
    totals = np.bincount(row, y)
    n = np.count_nonzero(totals)
    if not n:
        raise ChdpError(f"Every count in {matrix.name} is zero.")
    inverse = np.divide(totals.sum() / n, totals, out=np.zeros(len(totals)), where=totals > 0)
    x = y * inverse[row]
    mean = np.bincount(column, x, size) / n
    seen, poisson = mean > 0, mean * inverse.sum() / n
    excess = (np.bincount(column, x**2, size) / n - mean**2 - poisson)[seen] / mean[seen] ** 2
    informative = mean[seen] >= np.median(mean[seen])
    expected = np.where(seen, poisson + max(np.median(excess[informative]), 0) * mean**2, 1)
    zeros = n - np.bincount(column, minlength=size)
    squares = np.minimum((x - mean[column]) ** 2 / expected[column], n)
    score = np.bincount(column, squares, size) + zeros * mean**2 / expected
    picked = np.sort(np.argsort(-score, kind="stable")[:count])
    return select(matrix, [matrix.responses[index] for index in picked], "response")
