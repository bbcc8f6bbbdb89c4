"""Whether the clusters merely follow the groups, as they do when each group is shifted."""

import numpy as np

from chdp_core.data import Array
from chdp_core.inputs import Job
from chdp_core.inputs.rows.assemble import group_column
from chdp_core.traits import TakesBatch

# A group is absent from a cluster that has under this share of the rows that it would by chance,
_ABSENT = 0.1
# provided that chance would give at least so many.
_EXPECTED = 3
# Groups may well have kinds of their own. Only beyond this share of the rows is a shift likelier.
_MOST_ROWS = 0.75


def batch_advice(job: Job, z: Array) -> list[str]:
    """A warning, if most rows lie in clusters that lack half of the other groups' rows."""
    data, traits = job.model.data, job.model.likelihood.traits
    column = group_column(job.recipe, job.data)
    if job.recipe.data.batch or column is None or not traits.has(TakesBatch):
        return []
    counts = np.zeros((z.max() + 1, len(data.groups)))
    np.add.at(counts, (z, data.group), 1)
    sizes, shares = counts.sum(axis=1), counts.sum(axis=0) / len(z)
    expected = np.outer(sizes, shares)
    absent = ((counts < _ABSENT * expected) & (expected >= _EXPECTED)) @ shares
    following = (absent > 0) & (absent >= (1 - shares[counts.argmax(axis=1)]) / 2)
    share = sizes[following].sum() / len(z)
    if share < _MOST_ROWS:
        return []
    return [
        f"The clusters mostly follow the groups: {share:.0%} of the {traits.nouns[0]}s are in "
        "clusters that other groups lack. If the groups hold the same kinds, set apart by a shift "
        f"such as a batch effect or a treatment, fit again with --batch {column}."
    ]
