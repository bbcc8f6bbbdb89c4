"""Rows whose kind is known, from the recipe's ``data.labels``. It is not in the paper.

Each component has one of the L kinds, all equally likely a priori, and a label shows the kind of
its row's component. With the components' kinds summed out, the labels multiply the posterior by

    L^−(the number of components that hold labelled rows),    or 0 if one holds two kinds.

So a kind may span several clusters, and a cluster need hold no labelled row.

An update that moves labelled rows must allow for that factor, and says so by ``keeps_kinds``.
"""

import numpy as np

from chdp_core import Array, Data


def kind_names(data: Data) -> list[str]:
    """The L kinds, in the order of their numbers."""
    return [] if data.kinds is None else sorted(set(data.kinds) - {None})


def _codes(data: Data) -> Array:
    if data.kinds is None:
        return np.full(len(data), -1)
    numbers = {name: number for number, name in enumerate(kind_names(data))}
    return np.array([numbers.get(name, -1) for name in data.kinds], dtype=np.int64)


def kinds_of_rows(data: Data) -> Array:
    """(n,) each row's kind by its number; −1 if it is not known."""
    return data.cached(_codes)


def label_counts(data: Data, z: Array, clusters: int) -> Array:
    """(clusters, L) the labelled rows of each kind in each cluster."""
    kinds = kinds_of_rows(data)
    counts = np.zeros((clusters, kinds.max() + 1), dtype=np.int64)
    np.add.at(counts, (z[kinds >= 0], kinds[kinds >= 0]), 1)
    return counts


def kinds_of_clusters(data: Data, z: Array) -> Array:
    """(K,) the commonest kind among each cluster's labelled rows; −1 if it has none."""
    counts = label_counts(data, z, z.max() + 1)
    return np.column_stack([np.zeros(len(counts)), counts]).argmax(axis=1) - 1


def log_factor(data: Data, rows: Array) -> float:
    """The log of the factor above for one component, which holds these rows."""
    if data.kinds is None:
        return 0.0
    kinds = kinds_of_rows(data)
    held = np.setdiff1d(kinds[rows], -1)
    if len(held) > 1:
        return -np.inf
    return -np.log(kinds.max() + 1) if len(held) else 0.0
