"""What the normal family's default priors take from the data."""

from collections.abc import Sequence

import numpy as np

from chdp_core import Array, ChdpError
from chdp_core.numerics import warn

# A residual this small, beside its response's spread, is rounding error.
_EXACT = 1e-6


def least_squares(design: Array, y: Array) -> Array:
    """(P, G) coefficients, for a design whose first column is the intercept."""
    x = design[:, 1:]
    sd = x.std(axis=0)
    sd[sd == 0] = 1.0
    slopes = np.linalg.lstsq((x - x.mean(axis=0)) / sd, y - y.mean(axis=0))[0] / sd[:, None]
    return np.vstack([y.mean(axis=0) - x.mean(axis=0) @ slopes, slopes])


def residual_covariance(design: Array, y: Array, names: Sequence[str]) -> Array:
    """The covariance about the least-squares fit. Refuses responses that make it singular."""
    for name, column in zip(names, y.T, strict=True):
        if np.ptp(column) == 0:
            raise ChdpError(
                f"The response {name!r} is {column[0]:g} in every modelled row, so it cannot tell "
                "clusters apart. Leave it out."
            )
    (rows, predictors), sd = design.shape, y.std(axis=0)
    if rows - predictors < len(names):
        warn(
            f"{rows} rows are too few to estimate the covariance of {len(names)} responses, so "
            "the prior takes them as uncorrelated and will shape the result. Consider fewer "
            "responses, such as leading principal components."
        )
        return np.diag(sd**2)
    residual = y - design @ least_squares(design, y)
    triangle = np.linalg.qr(residual / sd, mode="r") / np.sqrt(rows)
    for index in np.flatnonzero(np.abs(triangle.diagonal()) < _EXACT).tolist():
        share = np.linalg.lstsq(triangle[:index, :index], triangle[:index, index])[0]
        sources = ", ".join(repr(names[k]) for k in np.flatnonzero(np.abs(share) > 1e-3).tolist())
        raise ChdpError(
            f"The response {names[index]!r} is a duplicate or exact linear function of "
            f"{sources or 'the predictors'}, so the responses have no joint density. Leave it out."
        )
    return residual.T @ residual / (rows - predictors)


def rounding_step(column: Array) -> float:
    """The grid that a response seems rounded to; 0 unless most of its values are tied."""
    values = np.unique(column)
    if len(column) < 20 or not 3 <= len(values) <= len(column) / 2:
        return 0.0
    return float(np.quantile(np.diff(values), 0.5, method="lower"))
