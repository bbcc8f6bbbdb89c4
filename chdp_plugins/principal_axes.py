"""Principal component analysis, for points that are already centred."""

import numpy as np

from chdp_core import Array


def principal_axes(points: Array, count: int) -> Array:
    """(r, count) the directions in which (n, r) points vary most, the first of them most of all."""
    return np.linalg.eigh(points.T @ points)[1][:, ::-1][:, :count]
