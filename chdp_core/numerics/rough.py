"""Rough values for missing cells and rough partitions, for starts and proposals."""

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core.data import Array, Data
from chdp_core.errors import ChdpError
from chdp_core.model import Model
from chdp_core.traits import HasFeatures, HasFeaturesGiven

_DONORS, _BLOCK = 1500, 1000


def filled(data: Data) -> Data:
    """The rows with each missing cell copied from the nearest row that has it.

    Unlike a mean, that keeps the spread within clusters and the gaps between them.
    """
    return data.cached(_filled) if data.has_gaps else data


def _donors(known: Array) -> Array:
    """Evenly spaced rows, and for each response some that have it."""
    step = -(-len(known) // _DONORS)
    having = [np.flatnonzero(column)[:20] for column in known.T]
    return np.unique(np.concatenate([np.arange(0, len(known), step), *having]))


def _filled(data: Data) -> Data:
    y, known = data.y.copy(), ~np.isnan(data.y)
    columns = np.ma.masked_invalid(y)
    sd = columns.std(axis=0).filled(0.0)
    standard = ((columns - columns.mean(axis=0)) / np.where(sd > 0, sd, 1.0)).filled(0.0)
    donors, waiting = _donors(known), np.flatnonzero(~known.all(axis=1))
    # A cell that a donor lacks is 0 on average, and its square 1.
    squares = np.square(standard[donors]) + ~known[donors]
    for rows in np.split(waiting, range(_BLOCK, len(waiting), _BLOCK)):
        distance = known[rows] @ squares.T - 2 * standard[rows] @ standard[donors].T
        for g in np.flatnonzero(~known[rows].all(axis=0) & known.any(axis=0)):
            lacking, having = ~known[rows, g], known[donors, g]
            nearest = distance[np.ix_(lacking, having)].argmin(axis=1)
            y[rows[lacking], g] = data.y[donors[having][nearest], g]
    return attrs.evolve(data, y=np.nan_to_num(y))


# Centres are fitted to at most this many rows.
_SAMPLE = 20_000


def _standardised(data: Data) -> Array:
    y = filled(data).y if isinstance(data.y, np.ndarray) else data.y.toarray()
    sd = y.std(axis=0)
    return (y - y.mean(axis=0)) / np.where(sd > 0, sd, 1.0)


def features(model: Model, data: Data, z: Array | None = None) -> Array:
    """(n, r) coordinates in which near rows are alike: the likelihood's own, or scaled y.

    With a partition ``z``, they are those on which its metaclusters are found.

    Args:
        model: the plugins, bound to their rows.
        data: the rows.
        z: (n,) a partition of them.
    """
    traits = model.likelihood.traits
    if z is not None and (informed := traits.get(HasFeaturesGiven)):
        points = informed.features_given(data, z)
    else:
        plugin = traits.get(HasFeatures)
        points = data.cached(plugin.features if plugin else _standardised)
    if np.ndim(points) != 2 or np.shape(points)[0] != len(data):
        raise ChdpError(
            f"In {model.likelihood}, features returns shape {np.shape(points)}. It must have shape "
            f"({len(data)}, r) (rows × coordinates)."
        )
    return points


def _nearest(points: Array, centres: Array) -> Array:
    scores = points @ centres.T
    scores -= 0.5 * (centres**2).sum(axis=1)
    return scores.argmax(axis=1)


def kmeans(rng: Generator, points: Array, clusters: int, iterations: int = 15) -> Array:
    """Labels from Lloyd's algorithm after k-means++ seeding; fewer clusters if points tie.

    Args:
        rng: the chain's generator.
        points: (n, r) coordinates.
        clusters: the most centres.
        iterations: the most rounds.
    """
    sample = points if len(points) <= _SAMPLE else rng.choice(points, _SAMPLE, replace=False)
    seeds = [sample[rng.integers(len(sample))]]
    distance = ((sample - seeds[0]) ** 2).sum(axis=1)
    while len(seeds) < clusters and distance.sum() > 1e-12:
        seeds.append(sample[rng.choice(len(sample), p=distance / distance.sum())])
        distance = np.minimum(distance, ((sample - seeds[-1]) ** 2).sum(axis=1))
    centres = np.array(seeds)
    for _ in range(iterations):
        member = _nearest(sample, centres) == np.arange(len(centres))[:, None]
        member = member[member.any(axis=1)]
        centres = member @ sample / member.sum(axis=1, keepdims=True)
    return _nearest(points, centres)
