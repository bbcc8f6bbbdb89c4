"""Signs that the clusters stand for something other than kinds of row."""

import numpy as np

from chdp_core import Array, Fit
from chdp_core.recipe.job import Job
from chdp_core.traits import TakesBatch
from chdp_plugins.analyses.partitions.matching import cross_table
from chdp_plugins.analyses.prediction.mixture import continuous, point_masses
from chdp_plugins.analyses.prediction.predictions import old_subsample
from chdp_plugins.wording import listed

# A group is absent from a cluster that has under this share of the rows that it would by chance,
_ABSENT = 0.1
# provided that chance would give at least so many.
_EXPECTED = 3
# Groups may well have kinds of their own. Only beyond this share of the rows is a shift likelier.
_MOST_ROWS = 0.75


def batch_advice(job: Job, z: Array) -> list[str]:
    """A warning, if most rows lie in clusters that lack half of the other groups' rows."""
    data, traits = job.model.data, job.model.likelihood.traits
    column = job.group_column
    if job.recipe.data.batch or column is None or not traits.has(TakesBatch):
        return []
    counts = cross_table(z, data.group, (z.max() + 1, len(data.groups)))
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


def _of_point_masses(fit: Fit) -> list[str]:
    """A warning, if a likelihood with a density is given values that many rows have exactly."""
    if not isinstance(fit.data.y, np.ndarray) or fit.model.likelihood.traits.takes_counts:
        return []
    y = fit.data.y[fit.model.data.row]
    masses = {g: point_masses(y[~np.isnan(y[:, g]), g]) for g in fit.data.numeric}
    masses = {g: found for g, found in masses.items() if len(found[0])}
    if not masses:
        return []
    smooth = continuous(fit.draws(), y)
    named, z, made = [], fit.point_partition(), set()
    for g, (values, counts) in masses.items():
        if smooth[g]:
            at = listed([f"{value + 0.0:.4g}" for value in values], 3)
            named.append(
                f"{fit.data.responses[g]} at {at} ({counts.sum() / len(y):.0%} of the rows)"
            )
            for value in values:
                at_value = np.bincount(z, y[:, g] == value)
                made |= {*np.flatnonzero(at_value > np.maximum(0.9 * np.bincount(z), 4))}
    if not named:
        return []
    text = f"There are point masses, which a density cannot describe: {listed(named, 3)}."
    if made:
        numbers = listed([str(k + 1) for k in sorted(made)], 8)
        text += f" They make cluster{'s' * (len(made) > 1)} {numbers}."
    return [
        f"{text} A detection limit, or a transformed count, does this; such a cluster need not be "
        "a kind of row. If the values are counts, fit them as they are, with a count likelihood."
    ]


def misfit(fit: Fit) -> list[str]:
    """The analysis "misfit": a warning for each sign that is found."""
    of_batches = batch_advice(fit.job, fit.point_partition())
    return _of_point_masses(fit) + old_subsample(fit.job) + of_batches
