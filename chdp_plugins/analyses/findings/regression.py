"""Regression on series whose errors may be serially dependent.

Each series goes into its cosine transform, where the errors are nearly independent with a variance
S(ω) that depends on the frequency. S is that of noise plus a state that lasts,

    S(ω) ∝ 1 − w + w (1 − ρ²) / (1 + ρ² − 2ρ cos ω),

which is exact for a noisy view of a two-state Markov chain. Two nested regressions are compared by
their likelihood ratio, each at its own best w and ρ. A series holds few spells, so the ratio is
larger than χ² would have it, and is scaled by its mean in simulations from the smaller regression.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.fft import dct

from chdp_core import Array

# S is taken as constant within each of these bands of ω / π.
_EDGES = np.concatenate([np.geomspace(1e-4, 0.2, 24), np.linspace(0.3, 0.9, 4)])
_LASTING_SHARES = (0.1, 0.3, 0.55, 0.8, 0.95, 1.0)
# 1 / (1 − ρ) is at most this share of a series. Anything slower is an effect, not dependence.
_SLOWEST = 1 / 10
# In a short series it may reach so many rows, if the state that lasts has at least this share.
_ALWAYS_ALLOWED, _OF_SPELLS = 20, 0.5
_SIMULATIONS, _PERMUTATIONS = 150, 300


class Ratio(NamedTuple):
    """For K columns: twice the log ratio, (K,), which is χ² with ``dof`` if there is no effect."""

    value: Array
    dof: int


class Regression:
    """Of any columns on ``base``, and on ``base`` with ``added``; all are (n, ·).

    Args:
        series: each one's rows, in order.
        ordered: false if that order means nothing, so that the errors are independent.
        own_means: whether each series has an intercept of its own.
    """

    def __init__(
        self, series: Sequence[Array], base: Array, added: Array, *, ordered: bool, own_means: bool
    ) -> None:
        self._series, self._skip = series, int(own_means)
        frequency = np.concatenate(
            [np.arange(self._skip, len(rows)) / len(rows) for rows in series]
        )
        _, self._band = np.unique(np.digitize(frequency, _EDGES), return_inverse=True)
        self._sizes = np.bincount(self._band)
        middle = np.bincount(self._band, frequency) / np.maximum(self._sizes, 1)
        length = np.average(list(map(len, series)), weights=list(map(len, series)))
        self._spectra, self._factors = _spectra(np.pi * middle, length if ordered else 0)
        kept = orthonormal(self._transformed(base))
        further = self._transformed(added)
        further = orthonormal(further - kept @ (kept.T @ further), float(np.linalg.norm(added)))
        self._design, self._kept, self.dof = np.hstack([kept, further]), len(kept.T), len(further.T)
        self._members = [np.flatnonzero(self._band == band) for band in range(len(self._sizes))]
        grams = [self._design[own].T @ self._design[own] for own in self._members]
        self._grams = (
            np.tensordot(1 / self._spectra, np.array(grams), 1) if self.usable else np.empty(0)
        )

    @property
    def usable(self) -> bool:
        return len(self._design) >= 2 * self._design.shape[1] + 10

    def _transformed(self, values: Array) -> Array:
        parts = [
            dct(values[rows], norm="ortho", axis=0) if values.size else values[rows]
            for rows in self._series
        ]
        return np.concatenate([part[self._skip :] for part in parts])

    def _deviances(self, values: Array) -> tuple[Array, Array]:
        """(spectra, K) −2 log-likelihood of transformed values, without and with ``added``."""
        weights, size = 1 / self._spectra, len(values)
        cross = np.array([self._design[own].T @ values[own] for own in self._members])
        cross = np.tensordot(weights, cross, 1)
        total = weights @ np.array([np.square(values[own]).sum(axis=0) for own in self._members])
        explained = np.square(np.linalg.solve(np.linalg.cholesky(self._grams), cross))
        left = [total - explained[:, :end].sum(axis=1) for end in (self._kept, None)]
        penalty = (np.log(self._spectra) @ self._sizes)[:, None]
        smaller, larger = (
            size * np.log(np.maximum(each, 1e-9 * total + 1e-300)) + penalty for each in left
        )
        return smaller, larger

    def ratio(self, rng: Generator, values: Array) -> Ratio:
        smaller, larger = self._deviances(self._transformed(values))
        found, best = smaller.min(axis=0) - larger.min(axis=0), smaller.argmin(axis=0)
        # A regressor that jumps where the errors do gains from their dependence, as in a table
        # sorted by both. An effect must show among independent rows too.
        independent = smaller[0] - larger[0]
        for spectrum in np.unique(best[found > self.dof]):
            noise = rng.standard_normal((len(self._band), _SIMULATIONS))
            smaller, larger = self._deviances(
                noise * np.sqrt(self._spectra[spectrum, self._band, None])
            )
            usual = np.mean(smaller.min(axis=0) - larger.min(axis=0))
            found[best == spectrum] /= max(usual / self.dof, 1.0)
        return Ratio(np.minimum(found, independent), self.dof)

    def inflation(self, values: Array) -> tuple[Array, Array]:
        """(K,) how many rows are worth one independent row; and twice the log ratio for that."""
        _, larger = self._deviances(self._transformed(values))
        return self._factors[larger.argmin(axis=0)], larger[0] - larger.min(axis=0)

    def outdoes_chance(self, rng: Generator, column: Array) -> bool:
        """Whether ``added`` explains more of (n,) than of any of some shufflings of it.

        A rare cluster in a small group is far from normal, which this does not assume.
        """
        shuffled = np.repeat(column[:, None], _PERMUTATIONS + 1, axis=1)
        for rows in self._series if self._skip else [np.concatenate(self._series)]:
            shuffled[rows, 1:] = rng.permuted(shuffled[rows, 1:], axis=0)
        added = self._design[:, self._kept :]
        explained = np.square(added.T @ self._transformed(shuffled)).sum(axis=0)
        return bool(explained[0] > explained[1:].max())


def _spectra(frequency: Array, length: float) -> tuple[Array, Array]:
    """(·, bands) S for each w and ρ that suit a series' length, the flat one first; and S(0)."""
    longest = max(_SLOWEST * length, _ALWAYS_ALLOWED)
    times = np.geomspace(1.3, longest, 3 + int(3 * np.log(longest)) if length else 0)
    pairs = [(0.0, 0.0)] + [
        (w, 1 - 1 / time)
        for w in _LASTING_SHARES
        for time in times
        if time <= 1.01 * _SLOWEST * length or w > _OF_SPELLS
    ]
    w, rho = np.array(pairs).T[..., None]
    cosine = np.cos(np.concatenate([[0.0], frequency]))
    spectra = 1 - w + w * (1 - rho**2) / (1 + rho**2 - 2 * rho * cosine)
    return spectra[:, 1:], spectra[:, 0]


def orthonormal(columns: Array, scale: float | None = None) -> Array:
    """A basis of their span, without the directions that are mere rounding beside ``scale``."""
    if not columns.size:
        return columns[:, :0]
    basis, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, singular > 1e-6 * max(singular[0] if scale is None else scale, 1.0)]
