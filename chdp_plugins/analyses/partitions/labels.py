"""The analysis "labels": what ``data.labels`` means for the clusters and the metaclusters."""

import numpy as np

from chdp_core import Array, ChdpError, Data, Fit
from chdp_core.recipe.job import Job
from chdp_plugins.analyses.partitions.comparison import by_size
from chdp_plugins.analyses.partitions.matching import cross_table, frequencies
from chdp_plugins.known_kinds import kind_names, kinds_of_clusters, kinds_of_rows

_DRAWS = 200


def check_labels(job: Job) -> None:
    """Refuse labels beside anything that could not keep to them."""
    model, column = job.model, job.recipe.data.labels or "kinds"
    if model.data.kinds is None:
        return
    if model.allocation or job.data.subsample or "z" in model.fixed:
        raise ChdpError(
            "--labels (data.labels) cannot be used with --sticky, another allocation, --subsample "
            "or a fixed z. To start the chains from the labels, use sampler.initial_labels."
        )
    count = len(kind_names(model.data))
    if not count:
        raise ChdpError(f"The column {column!r} of --labels is blank in every modelled row.")
    if job.recipe.data.missing is None and "NA" in kind_names(model.data):
        raise ChdpError(
            f"The column {column!r} of --labels holds 'NA'. If that stands for an unknown kind, "
            'set data.missing=["NA"]. If it names a kind, set data.missing=[].'
        )
    if count >= model.components:
        raise ChdpError(
            f"The column {column!r} of --labels has {count:,} kinds, and the model has room for "
            f"{model.components} clusters. Give each kind a few: --components {3 * count}."
        )
    _check_sweep(job)


def _check_sweep(job: Job) -> None:
    """Each step on z must keep the kinds itself, or see the table that ``known_kinds`` masks."""
    scheduler, masked = job.scheduler(), False
    keeping = {each.name for each in scheduler.updates if getattr(each, "keeps_kinds", False)}
    for step in scheduler.steps:
        masked |= step.name == "known_kinds"
        is_bound = step.name in keeping or (masked and step.takes_masked)
        if "z" in step.writes + step.integrates_out and not is_bound:
            remedy = "List 'known_kinds' just before it." if step.takes_masked else "Drop it."
            raise ChdpError(f"The update {step.name!r} would not keep to --labels. {remedy}")
        masked &= "z" not in step.writes


def keeping_kinds(data: Data, z: Array, allocations: Array) -> Array:
    """(n,) the partition, with each labelled row in a cluster of its kind.

    No draw mixes two kinds, but a summary of the draws may. Such a cluster is divided by kind, and
    a row without a label counts as of the kind that most draws give it. Each row that is set apart
    then joins whichever cluster of its kind holds most of its companions in the draws.
    """
    kinds, owned = kinds_of_rows(data), kinds_of_clusters(data, z)
    in_mixed = np.isin(z, z[(kinds >= 0) & (kinds != owned[z])])
    if not in_mixed.any():
        return z
    draws = allocations.reshape(-1, len(z))
    draws = draws[:: -(-len(draws) // _DRAWS)]
    kinds = np.where(kinds < 0, _usual_kinds(data, draws), kinds)
    misplaced = np.flatnonzero(in_mixed & (kinds >= 0) & (kinds != owned[z]))
    pairs = np.column_stack([z, kinds])[misplaced]
    parts, part = np.unique(pairs, axis=0, return_inverse=True)
    divided = z.copy()
    divided[misplaced] = len(owned) + part.ravel()
    own = kinds[misplaced, None] == np.concatenate([owned, parts[:, 1]])
    companions = np.where(own, _companions(draws, divided, misplaced), -1)
    has_any = companions.max(axis=1) > 0
    divided[misplaced[has_any]] = companions[has_any].argmax(axis=1)
    return by_size(divided)


def _companions(draws: Array, z: Array, rows: Array) -> Array:
    """(rows, K) how many other rows of each cluster share a row's component, over all draws."""
    shape = int(draws.max()) + 1, int(z.max()) + 1
    counts = np.zeros((len(rows), shape[1]), int)
    for drawn in draws:
        counts += cross_table(drawn, z, shape)[drawn[rows]]
    counts[np.arange(len(rows)), z[rows]] -= len(draws)
    return counts


def _usual_kinds(data: Data, draws: Array) -> Array:
    """(n,) the kind that each row's component has most often; −1 if that is none."""
    drawn = (1 + kinds_of_clusters(data, z)[z] for z in draws)
    return frequencies(drawn, (len(data), 1 + len(kind_names(data)))).argmax(axis=1) - 1


def given_kinds(data: Data, z: Array, chances: Array) -> Array:
    """(n, K) probabilities in which a labelled row has none for a cluster of another kind."""
    if data.kinds is None:
        return chances
    kinds = kinds_of_rows(data)[:, None]
    kept = np.where((kinds < 0) | (kinds == kinds_of_clusters(data, z)), chances, 0.0)
    lost = np.flatnonzero(~kept.any(axis=1))
    kept[lost, z[lost]] = 1.0
    return kept / kept.sum(axis=1, keepdims=True)


def metacluster_labels(fit: Fit) -> Array | None:
    """Each metacluster's label, or None for a new kind. A coarse cut may join several with "+"."""
    if (kinds := fit.model.data.kinds) is None:
        return None
    z = fit.partition()
    held = (sorted(set(kinds[z == number]) - {None}) for number in range(z.max() + 1))
    return np.array([" + ".join(names) or None for names in held], dtype=object)


def labels_summary(labels: Array | None) -> dict[str, Array]:
    return {} if labels is None else {"metacluster_labels": labels}
