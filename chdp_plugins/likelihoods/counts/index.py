"""The non-zero counts of a data set, arranged for the compiled loops."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from chdp_core import Array, Data
from chdp_plugins.likelihoods.counts.lanes import WIDTH

# Temporary arrays hold about this many entries.
_CHUNK = 1 << 19


class CountIndex(NamedTuple):
    """An *entry* is a non-zero count; a *pair* is a distinct (count, gene) among the entries.

    A cell's entries are sorted by count, and a *run* is those of them with one count.

    Attributes:
        gene, pair: each entry's gene and pair.
        run_starts: run k is the entries ``run_starts[k]:run_starts[k + 1]``.
        row_runs: cell i has the runs ``row_runs[i]:row_runs[i + 1]``.
        pair_count: each pair's count.
        gene_pairs, gene_starts: gene g has the pairs, by rising count,
            ``gene_pairs[gene_starts[g]:gene_starts[g + 1]]``.
        gene_order: the genes by their number of pairs, the last repeated to fill a slot.
        depth: (n,) Σ_g y.
        log_factorial: (n,) Σ_g log y!.
    """

    gene: Array
    pair: Array
    run_starts: Array
    row_runs: Array
    pair_count: Array
    gene_pairs: Array
    gene_starts: Array
    gene_order: Array
    depth: Array
    log_factorial: Array


def count_index(data: Data) -> CountIndex:
    return data.cached(_build)


def _chunks(y: Any) -> Iterator[tuple[slice, slice, Array]]:
    """Slices of rows and of their entries, and each entry's key: count × G + gene."""
    cells, genes = y.shape
    step = max(1, _CHUNK * cells // max(y.nnz, 1))
    for first in range(0, max(cells, 1), step):
        rows = slice(first, min(first + step, cells))
        entries = slice(y.indptr[rows.start], y.indptr[rows.stop])
        yield rows, entries, y.data[entries].astype(np.int64) * genes + y.indices[entries]


def _build(data: Data) -> CountIndex:
    y = data.y
    cells, genes = y.shape
    keys = np.unique(np.concatenate([np.unique(chunk) for _, _, chunk in _chunks(y)]))
    pair_count, pair_gene = np.divmod(keys, genes)
    pair_factorial = gammaln(pair_count + 1.0)
    gene, pair = np.empty(y.nnz, dtype=np.uint32), np.empty(y.nnz, dtype=np.uint32)
    depth, log_factorial = np.empty(cells), np.empty(cells)
    starts = []
    for rows, entries, chunk in _chunks(y):
        size = rows.stop - rows.start
        row = np.repeat(np.arange(size), np.diff(y.indptr[rows.start : rows.stop + 1]))
        ranked = np.sort(row << 32 | np.searchsorted(keys, chunk)) & 0xFFFFFFFF
        pair[entries], gene[entries], count = ranked, pair_gene[ranked], pair_count[ranked]
        depth[rows] = np.bincount(row, count, size)
        log_factorial[rows] = np.bincount(row, pair_factorial[ranked], size)
        starts.append(entries.start + np.flatnonzero(np.diff(row << 32 | count, prepend=-1)))
    run_starts = np.concatenate([*starts, [y.nnz]]).astype(np.int64)
    gene_pairs = np.argsort(pair_gene, kind="stable")
    gene_starts = np.searchsorted(pair_gene[gene_pairs], np.arange(genes + 1))
    order = np.argsort(np.diff(gene_starts), kind="stable")
    return CountIndex(
        gene=gene,
        pair=pair,
        run_starts=run_starts,
        row_runs=np.searchsorted(run_starts, y.indptr),
        pair_count=pair_count.astype(float),
        gene_pairs=gene_pairs,
        gene_starts=gene_starts,
        gene_order=order.take(np.arange(genes + -genes % WIDTH), mode="clip"),
        depth=depth,
        log_factorial=log_factorial,
    )
