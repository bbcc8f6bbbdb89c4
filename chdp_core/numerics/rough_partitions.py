"""Rough partitions, for starting chains and proposing splits."""

import numpy as np
from numpy.random import Generator

from chdp_core.data import Array, Data
from chdp_core.errors import ChdpError
from chdp_core.model import Model
from chdp_core.numerics.gaps import filled
from chdp_core.traits import HasFeatures, HasFeaturesGiven

# Centres are fitted to at most this many rows.
_SAMPLE = 20_000


def _standardised(data: Data) -> Array:
    y = filled(data).y if isinstance(data.y, np.ndarray) else data.y.toarray()
    sd = y.std(axis=0)
    return (y - y.mean(axis=0)) / np.where(sd > 0, sd, 1.0)


def features(model: Model, data: Data, z: Array | None = None) -> Array:
    """(n, r) coordinates in which near rows are alike: the likelihood's own, or scaled y.

    With a partition ``z``, they are those on which its metaclusters are found.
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
    """Labels from Lloyd's algorithm after k-means++ seeding; fewer clusters if points tie."""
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
