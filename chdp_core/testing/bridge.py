"""Whether a density is that of a simulator, normaliser included.

For a density f, any known density g and any function t,

    E_f[t · g / (f + g)] = E_g[t · f / (f + g)].

Both sides average bounded terms. The left uses the simulator and the right does not, so a density
that is off by any factor, even a constant, breaks the equality. g is fitted to a pilot sample and
stays within its span, so that f is not evaluated outside its support.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator
from scipy.special import expit

from chdp_core.data import Array
from chdp_core.testing.verdicts import require

_QUANTILES = np.linspace(0.02, 0.98, 13)
# First and second moments are compared for this many coordinates.
_MOST_COORDINATES = 4


class _Atoms:
    """The pilot's own distinct points, with their frequencies."""

    def __init__(self, pilot: Array) -> None:
        self.pilot = pilot
        points, counts = np.unique(pilot, axis=0, return_counts=True)
        self.logs = dict(zip(map(tuple, points.tolist()), np.log(counts / len(pilot)), strict=True))

    def draw(self, rng: Generator, size: int) -> Array:
        return rng.choice(self.pilot, size)

    def log_density(self, points: Array) -> Array:
        return np.array([self.logs.get(tuple(point), -np.inf) for point in points.tolist()])


class _Histogram:
    """One coordinate: bins of equal mass and, if ``ties`` count, an atom at each repeated value."""

    def __init__(self, pilot: Array, ties: bool) -> None:
        values, counts = np.unique(pilot, return_counts=True)
        tied = (counts > 1) & ties
        self.edges = np.unique(np.quantile(values[~tied], _QUANTILES)) if (~tied).any() else values
        bins = len(self.edges) - 1 if (~tied).any() else 0
        self.atoms, self.widths = values[tied], np.diff(self.edges)[:bins]
        mass = np.concatenate([counts[tied], np.full(bins, counts[~tied].sum() / max(bins, 1))])
        self.mass = mass / mass.sum()

    def draw(self, rng: Generator, size: int) -> Array:
        cell = rng.choice(len(self.mass), size, p=self.mass)
        starts = np.concatenate([self.atoms, self.edges])
        widths = np.concatenate([np.zeros(len(self.atoms)), self.widths])
        return starts[cell] + widths[cell] * rng.random(size)

    def log_density(self, points: Array) -> Array:
        heights = np.zeros(len(self.edges) + 1)
        heights[1 : 1 + len(self.widths)] = self.mass[len(self.atoms) :] / self.widths
        density = heights[np.searchsorted(self.edges, points)]
        density[np.isin(points, self.edges)] = 0.0  # Clipped draws pile up on an edge.
        for atom, mass in zip(self.atoms, self.mass, strict=False):
            density[points == atom] = mass
        return np.log(density)


class _Product:
    """Independent coordinates."""

    def __init__(self, pilot: Array, ties: bool) -> None:
        self.margins = [_Histogram(column, ties) for column in pilot.T]

    def draw(self, rng: Generator, size: int) -> Array:
        return np.column_stack([margin.draw(rng, size) for margin in self.margins])

    def log_density(self, points: Array) -> Array:
        pairs = zip(self.margins, points.T, strict=True)
        return np.sum([margin.log_density(column) for margin, column in pairs], axis=0)


def _reference(pilot: Array, continuous: bool) -> _Atoms | _Product:
    whole = not continuous and np.array_equal(pilot, np.rint(pilot))
    return _Atoms(pilot) if whole else _Product(pilot, ties=not continuous)


def _test_functions(pilot: Array, points: Array) -> dict[str, Array]:
    """Functions within ±1 of each coordinate's rank in the pilot."""
    ranks = [
        centred_ranks(known, column)
        for known, column in zip(pilot.T[:_MOST_COORDINATES], points.T, strict=False)
    ]
    functions = {"total mass": np.ones(len(points))}
    for number, rank in enumerate(ranks, 1):
        entry = f" in entry {number}" if pilot.shape[1] > 1 else ""
        functions |= {f"location{entry}": rank, f"spread{entry}": 1.5 * rank**2 - 0.5}
    if len(ranks) > 1:
        functions["correlation"] = ranks[0] * ranks[1]
    return functions


def centred_ranks(known: Array, values: Array) -> Array:
    """The mid-rank of each value among ``known``, from −1 to 1."""
    known = np.sort(known)
    below, through = (np.searchsorted(known, values, side) for side in ("left", "right"))
    return (below + through) / len(known) - 1


def compare(
    rng: Generator,
    draw: Callable[[int], Array],
    log_density: Callable[[Array], Array],
    labels: Sequence[str],
    size: int,
    continuous: bool,
) -> dict[str, float]:
    """z-scores for B laws on d coordinates; a positive one means that the density is too high.

    Args:
        draw: from m to (m, B, d) draws.
        log_density: from (m, B, d) points to (m, B).
        continuous: there are no atoms, whatever the draws look like.
    """
    pilots, sample = draw(size).swapaxes(0, 1), draw(size)
    references = [_reference(pilot, continuous) for pilot in pilots]
    probes = np.stack([reference.draw(rng, size) for reference in references], axis=1)
    at_sample, at_probes = log_density(sample), log_density(probes)
    scores = {}
    for b, (label, pilot, reference) in enumerate(zip(labels, pilots, references, strict=True)):
        require(np.all(at_sample[:, b] > -np.inf), f"A draw of {label} has zero or NaN density.")
        own = expit(reference.log_density(sample[:, b]) - at_sample[:, b])
        other = np.nan_to_num(expit(at_probes[:, b] - reference.log_density(probes[:, b])))
        on_probes = _test_functions(pilot, probes[:, b])
        for name, on_sample in _test_functions(pilot, sample[:, b]).items():
            left, right = own * on_sample, other * on_probes[name]
            # The last term allows for a few rare draws that this sample happened to miss.
            variance = (left.var() + right.var()) / size + (3 / size) ** 2
            scores[f"{name} of {label}"] = float((right.mean() - left.mean()) / np.sqrt(variance))
    return scores
