"""The normal family's covariances, from recipe keys."""

from typing import Any

import numpy as np

from chdp_core import Array, ChdpError
from chdp_plugins.options import sized


def covariance(name: str, value: Any, size: int) -> Array:
    """A positive-definite matrix from itself, its diagonal, or a multiple of the identity."""
    full = np.ndim(value) == 2
    matrix = sized(name, value, (size, size)) if full else np.diag(sized(name, value, (size,)))
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ChdpError(f"likelihood.{name} must be positive definite.") from None
    if not np.allclose(matrix, matrix.T, atol=0):
        raise ChdpError(f"likelihood.{name} must be symmetric.")
    return matrix
