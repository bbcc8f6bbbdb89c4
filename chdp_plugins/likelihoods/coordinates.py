"""The few coordinates of a wide table in which its rows differ by more than noise."""

import numpy as np
from scipy.sparse.linalg import svds

from chdp_core import Array

_FEWEST_COMPONENTS, _MOST_COMPONENTS = 2, 20
# Cutting a normal column at its best place leaves 1 − 2/π of its variance, with a standard error
# of about 0.45 / √n. A column counts as split if it leaves this many standard errors less.
_NORMAL_SHARE, _SHARE_ERROR, _ERRORS = 1 - 2 / np.pi, 0.45, 4.0


def _share_left(standard: Array) -> Array:
    """(G,) the share of each standardised column's variance that its best cut in two leaves."""
    rows = len(standard)
    below = np.arange(1, rows)[:, None]
    sums = np.sort(standard, axis=0).cumsum(axis=0)[:-1]
    return 1 - (sums**2 / (below * (rows - below))).max(axis=0, initial=0.0)


def leading_coordinates(y: Array) -> Array:
    """(n, r) the principal components that stand out of the noise, and the columns that are split.

    Independent columns give no eigenvalue much above (1 + √(G / n))², the Marchenko–Pastur edge.
    A few split columns among hundreds lift none above it, so those are found one by one.
    """
    rows, size = y.shape
    sd = y.std(axis=0)
    standard = (y - y.mean(axis=0)) / np.where(sd > 0, sd, 1.0)
    count = min(_MOST_COMPONENTS, rows - 1, size - 1)
    if count < _FEWEST_COMPONENTS:
        return standard
    scores, singular, _ = svds(standard, count, v0=np.cos(np.arange(min(rows, size))))
    order = np.argsort(-singular)
    clear = singular**2 / rows > 1.05 * (1 + np.sqrt(size / rows)) ** 2
    share = _share_left(standard)
    split = np.flatnonzero(share < _NORMAL_SHARE - _ERRORS * _SHARE_ERROR / np.sqrt(rows))
    split = split[np.argsort(share[split])[:_MOST_COMPONENTS]]
    kept = order[: max(clear.sum(), _FEWEST_COMPONENTS - len(split))]
    # A split column is scaled to its spread on either side of the cut, but no further than this.
    columns = standard[:, split] / np.sqrt(np.maximum(share[split], 0.05))
    return np.hstack([scores[:, kept] * singular[kept], columns])
