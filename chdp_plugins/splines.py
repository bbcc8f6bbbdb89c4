"""Smooth functions of a covariate, with coefficients for each group and component."""

import numpy as np
from scipy.sparse import csr_array

from chdp_core import Array


def cubic_basis(x: Array, size: int) -> Array:
    """(n, size) cubic B-splines with even knots on [0, 1]. They sum to 1, and are flat beyond."""
    distance = np.abs(np.clip(x, 0, 1)[:, None] * (size - 3) + 1 - np.arange(size))
    return (np.maximum(2 - distance, 0) ** 3 - 4 * np.maximum(1 - distance, 0) ** 3) / 6


def in_groups(terms: Array, group: Array, groups: int) -> csr_array:
    """(n, D · B) each row's (n, B) terms, in its own group's columns."""
    rows, size = terms.shape
    columns = (group[:, None] * size + np.arange(size)).ravel()
    return csr_array((terms.ravel(), columns, np.arange(rows + 1) * size), (rows, groups * size))


def curves(terms: Array, group: Array, coef: Array) -> Array:
    """(n, J) Σ_b terms_ib coef_djb, where d is row i's group."""
    return in_groups(terms, group, len(coef)) @ np.concatenate(coef.swapaxes(1, 2))
