"""Priors on covariance matrices and on matrices of coefficients, batched over leading axes."""

from typing import ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import multigammaln

from chdp_core.data import Array
from chdp_core.numerics.distributions import REAL, Domain


def log_root_determinant(root: Array) -> Array:
    """log |root| of triangular factors, which is half of log |root rootᵀ|."""
    return np.log(np.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)


def _to_free(cov: Array) -> Array:
    root, index = np.linalg.cholesky(cov), np.arange(cov.shape[-1])
    root[..., index, index] = np.log(root[..., index, index])
    return root[..., *np.tril_indices(len(index))]


def _from_free(free: Array) -> Array:
    index = np.arange(int(np.sqrt(2 * free.shape[-1])))
    root = np.zeros((*free.shape[:-1], len(index), len(index)))
    root[..., *np.tril_indices(len(index))] = free
    root[..., index, index] = np.exp(root[..., index, index])
    return root @ root.mT


def _log_jacobian(cov: Array) -> Array:
    size = cov.shape[-1]
    logs = np.log(np.diagonal(np.linalg.cholesky(cov), axis1=-2, axis2=-1))
    return size * np.log(2) + logs @ (size + 1.0 - np.arange(size))


# Positive-definite matrices. The free coordinates are the Cholesky factor, its diagonal in logs.
COVARIANCE = Domain(_to_free, _from_free, _log_jacobian, event_axes=2)


def _bartlett(rng: Generator, dof: float, shape: tuple[int, ...]) -> Array:
    """Lower triangular T with T Tᵀ ~ Wishart(dof, I)."""
    index = np.arange(shape[-1])
    bartlett = np.tril(rng.standard_normal(shape))
    bartlett[..., index, index] = np.sqrt(rng.chisquare(dof - index, shape[:-1]))
    return bartlett


@attrs.frozen(eq=False)
class InverseWishart:
    """Density ∝ |Σ|^−(dof + G + 1)/2 exp(−tr(scale Σ⁻¹) / 2)."""

    dof: float
    scale: Array
    domain: ClassVar[Domain] = COVARIANCE

    def draw(self, rng: Generator, shape: tuple[int, ...]) -> Array:
        factor = np.linalg.solve(_bartlett(rng, self.dof, shape), np.linalg.cholesky(self.scale).T)
        return factor.mT @ factor

    def log_density(self, value: Array) -> Array:
        size, root, scale_root = len(self.scale), *map(np.linalg.cholesky, (value, self.scale))
        return (
            self.dof * (log_root_determinant(scale_root) - size / 2 * np.log(2))
            - multigammaln(self.dof / 2, size)
            - (self.dof + size + 1) * log_root_determinant(root)
            - 0.5 * np.square(np.linalg.solve(root, scale_root)).sum(axis=(-2, -1))
        )


@attrs.frozen(eq=False)
class Wishart:
    """Density ∝ |Σ|^(dof − G − 1)/2 exp(−tr(scale⁻¹ Σ) / 2), with mean dof × scale."""

    dof: float
    scale: Array
    domain: ClassVar[Domain] = COVARIANCE

    def draw(self, rng: Generator, shape: tuple[int, ...]) -> Array:
        factor = np.linalg.cholesky(self.scale) @ _bartlett(rng, self.dof, shape)
        return factor @ factor.mT

    def log_density(self, value: Array) -> Array:
        root, scale_root = np.linalg.cholesky(value), np.linalg.cholesky(self.scale)
        size = len(self.scale)
        return (
            (self.dof - size - 1) * log_root_determinant(root)
            - self.dof * (log_root_determinant(scale_root) + size / 2 * np.log(2))
            - multigammaln(self.dof / 2, size)
            - 0.5 * np.square(np.linalg.solve(scale_root, root)).sum(axis=(-2, -1))
        )


@attrs.frozen(eq=False)
class MatrixNormal:
    """A P × G matrix with covariance ``rows`` between its rows and ``columns`` between columns."""

    mean: Array
    rows: Array
    columns: Array
    domain: ClassVar[Domain] = REAL

    def draw(self, rng: Generator, shape: tuple[int, ...]) -> Array:
        left, right = np.linalg.cholesky(self.rows), np.linalg.cholesky(self.columns)
        return self.mean + left @ rng.standard_normal(shape) @ right.mT

    def log_density(self, value: Array) -> Array:
        left, right = np.linalg.cholesky(self.rows), np.linalg.cholesky(self.columns)
        standard = np.linalg.solve(right, np.linalg.solve(left, value - self.mean).mT)
        p, g = self.mean.shape
        constant = g * log_root_determinant(left) + p * log_root_determinant(right)
        return (
            -0.5 * (np.square(standard).sum(axis=(-2, -1)) + p * g * np.log(2 * np.pi)) - constant
        )
