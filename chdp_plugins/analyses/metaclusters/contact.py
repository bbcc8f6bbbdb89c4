"""The fusing rule ``contact``.

Each row is linked to its nearest neighbours, and a link weighs as much as the two rows have
neighbours in common (Jarvis and Patrick 1973). With e the weight of the links between two unions,
d₁ and d₂ that of all their links, and d that of the whole graph, their contact is

    (e / d₁ + e / d₂) · (d / (d₁ + d₂))^size_power.

The first factor is the normalised cut (Shi and Malik 2000). The second lets small parts of the data
fuse sooner; at the power 1 the product is modularity's ratio of observed to expected links.

Among many rows in few dimensions, any cut through one population has little contact. But then a
valley would show if there were one, so one is asked for too. The same goes for a union with fewer
rows than ``neighbours``, whose few links say little. And to call all the rows one kind is the
costliest mistake, so a valley alone is enough to stop the last fusion.
"""

from typing import ClassVar

import attrs
import numpy as np
from scipy import sparse

from chdp_core import Array
from chdp_plugins.analyses.metaclusters.sample import Gaps, Sample, Union
from chdp_plugins.analyses.metaclusters.tree import GAP, strays_among
from chdp_plugins.analyses.metaclusters.valleys import Valleys
from chdp_plugins.analyses.neighbours import nearest
from chdp_plugins.options import positive


def link_weights(points: Array, z: Array, neighbours: int, own_share: float) -> Array:
    """(K, K) the weight of the links between the rows of each two clusters."""
    near = nearest(points, points, neighbours + 1)[1]  # A row is its own nearest.
    most = np.ceil(own_share * np.bincount(z))[z]
    rows, ranks = np.nonzero(np.arange(near.shape[1]) <= most[:, None])
    chosen = sparse.csr_array((np.ones(len(rows)), (rows, near[rows, ranks])), (len(z), len(z)))
    links = (chosen + chosen.T).multiply(chosen @ chosen.T).tocoo()
    weights = np.zeros((z.max() + 1,) * 2)
    np.add.at(weights, (z[links.row], z[links.col]), links.data * (links.row != links.col))
    return weights


@attrs.frozen(kw_only=True)
class Contact:
    """Unions fuse if many of their rows are each other's neighbours, or no valley parts them.

    Attributes:
        neighbours: of each row.
        own_share: a row has no more neighbours than this share of its cluster's rows. Otherwise a
            small kind would have to find them outside itself, however far that is.
        least_contact: two unions with more contact than this are one metacluster.
        size_power: how much sooner a small part of the data fuses.
        valley_rows: with so many rows for each coordinate, two metaclusters need a valley too.
    """

    name: ClassVar[str] = "contact"
    about: ClassVar[str] = (
        "a union of clusters whose rows are often each other's nearest neighbours, or have no "
        "valley between them"
    )
    neighbours: int = attrs.field(default=25, validator=positive)
    own_share: float = attrs.field(default=0.3, validator=positive)
    least_contact: float = attrs.field(default=0.19, validator=positive)
    size_power: float = attrs.field(
        default=0.5, validator=[attrs.validators.ge(0), attrs.validators.le(2)]
    )
    valley_rows: float = attrs.field(default=100.0, validator=attrs.validators.ge(0))

    def gaps(self, sample: Sample) -> Gaps:
        if (key := ("links", self.neighbours, self.own_share)) not in sample.memory:
            sample.memory[key] = link_weights(sample.points, sample.z, *key[1:])
        weights, valleys = sample.memory[key], Valleys(sample)
        degrees = weights.sum(axis=1) + 1e-9
        sizes = np.bincount(sample.z)
        every = np.count_nonzero(~strays_among(sample.partition) & ~sample.vague)
        needs_valley = len(sample.z) >= self.valley_rows * sample.points.shape[1]

        def gap(first: Union, second: Union) -> float:
            own = np.array([degrees[list(union)].sum() for union in (first, second)])
            cut = np.sum(weights[np.ix_(first, second)].sum() / own)
            contact = cut * (degrees.sum() / own.sum()) ** self.size_power
            # Unions that do not touch at all fuse in the order of their distance.
            found = GAP ** (contact / self.least_contact) * valleys.remoteness(first, second)
            fewest = min(sizes[list(union)].sum() for union in (first, second))
            if needs_valley or fewest < self.neighbours:
                # Those with no valley keep their order, well below the cut.
                found = np.clip(valleys.along_discriminant(first, second), found * GAP / 4, found)
            if len(first + second) == every:
                found = max(found, valleys.along_discriminant(first, second))
            return max(found, valleys.in_residuals(first, second))

        return gap
