"""The partitions that a chain can start from."""

from typing import Any

import numpy as np
from numpy.random import Generator

from chdp_core import Array, ChdpError, Model, hookimpl
from chdp_core.numerics import features, kmeans


def from_kmeans(rng: Generator, model: Model, clusters: int) -> Array:
    return kmeans(rng, features(model, model.data), clusters)


def from_labels(rng: Generator, model: Model, clusters: int) -> Array:
    """The user's labels. A row that has none joins the label whose centre is nearest."""
    if model.data.labels is None:
        raise ChdpError("The start 'labels' needs sampler.initial_labels, the name of a column.")
    names = [name for name in dict.fromkeys(model.data.labels) if name is not None]
    numbers = {name: j for j, name in enumerate(names)}
    z = np.array([numbers.get(label, -1) for label in model.data.labels])
    if not 0 < len(names) <= model.components:
        raise ChdpError(
            f"The modelled rows have {len(names):,} different sampler.initial_labels. There must "
            f"be at least one, and at most weights.components, which is {model.components}."
        )
    if (unlabelled := z < 0).any():
        points = features(model, model.data)
        centres = np.array([points[z == j].mean(axis=0) for j in range(len(names))])
        closeness = points[unlabelled] @ centres.T - 0.5 * np.square(centres).sum(axis=1)
        z[unlabelled] = closeness.argmax(axis=1)
    return z


@hookimpl
def chdp_starts() -> dict[str, Any]:
    return {"kmeans": from_kmeans, "labels": from_labels}
