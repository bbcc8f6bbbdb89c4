"""Growing the tree of clusters by the fusing rule that ``[analysis.metaclusters]`` names.

Strays join the nearest cluster. Clusters that have one label fuse next. Then the two unions with
the smallest gap fuse, again and again. Those with different labels have the greatest gap there is.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any, ClassVar

import attrs
import numpy as np

from chdp_core import Array, ChdpError, Fit, State, hookimpl
from chdp_core.recipe import structure
from chdp_core.recipe.job import Job
from chdp_core.registry import installed
from chdp_plugins.analyses.metaclusters.contact import Contact
from chdp_plugins.analyses.metaclusters.handovers import Handover
from chdp_plugins.analyses.metaclusters.sample import (
    ALLOCATION_DRAWS,
    MEAN_DRAWS,
    Gaps,
    Sample,
    Union,
)
from chdp_plugins.analyses.metaclusters.tree import STRAY, Tree, closest_first, strays_among
from chdp_plugins.analyses.metaclusters.valleys import Valley, Valleys
from chdp_plugins.known_kinds import kinds_of_clusters

_TABLE = "analysis.metaclusters"


@attrs.frozen
class Separate:
    """No clusters fuse at the default cut. Coarser cuts join the nearest first."""

    name: ClassVar[str] = "separate"
    about: ClassVar[str] = "a single cluster"

    def gaps(self, sample: Sample) -> Gaps:
        return Valleys(sample).remoteness


@hookimpl
def chdp_fusing_rules() -> dict[str, type]:
    return {rule.name: rule for rule in (Contact, Valley, Handover, Separate)}


def rule_of(job: Job) -> Any:
    """The recipe's rule, with its keys checked."""
    keys = dict(structure.as_table(job.recipe.analysis.get("metaclusters", {}), _TABLE))
    name = keys.pop("rule", Handover.name if job.model.sticky else Contact.name)
    rule = structure.build(
        installed().offer("chdp_fusing_rules", str(name), "fusing rule"), keys, _TABLE
    )
    if hasattr(rule, "check_model"):
        rule.check_model(job.model)
    return rule


def _nearest_host(sample: Sample, guest: int, hosts: list[int]) -> int:
    """The cluster that linear discriminant analysis puts the centre of a guest's rows in."""
    centres = sample.centres
    distances = np.square(centres[hosts] - centres[guest]).sum(axis=1)
    return hosts[np.argmax(np.log(np.bincount(sample.partition)[hosts]) - distances / 2)]


def grow(rule: Any, sample: Sample) -> Tree:
    z, measured = sample.partition, cache(rule.gaps(sample))
    kinds = kinds_of_clusters(sample.model.data, z)
    is_tiny = strays_among(z)
    is_stray = is_tiny & (kinds < 0)
    is_guest = is_stray | (sample.vague & (kinds < 0))
    if is_guest.all():
        is_guest = is_stray

    def gap(first: Union, second: Union) -> float:
        is_labelled = [kinds[list(union)].max() >= 0 for union in (first, second)]
        is_few = [is_tiny[list(union)].all() for union in (first, second)]
        # Never fuse two labels, nor a tiny labelled union: it would absorb an unlabelled kind.
        if all(is_labelled) or np.logical_and(is_labelled, is_few).any():
            return 1.0
        if not 0 <= (found := measured(*sorted((first, second)))) <= 1:
            raise ChdpError(f"The fusing rule {rule.name!r} gives a gap of {found}, not 0 to 1.")
        return found

    hosts: list[int] = np.flatnonzero(~is_guest).tolist()

    def host_of(guest: int) -> int:
        if sample.model.allocation:  # Where rows depend on each other, only the rule knows how.
            return min(hosts, key=lambda host: gap((host,), (guest,)))
        return _nearest_host(sample, guest, hosts)

    guests: list[int] = np.flatnonzero(is_guest).tolist()
    fusions = [(host_of(k), k, STRAY if is_stray[k] else 0.0) for k in guests]
    unions: list[Union] = [(k,) for k in hosts if kinds[k] < 0]
    for kind in np.unique(kinds[kinds >= 0]):
        unions.append(union := tuple(np.flatnonzero(kinds == kind).tolist()))
        fusions += [(union[0], k, 0.0) for k in union[1:]]
    fusions.sort(key=lambda fusion: fusion[2])
    fusions += [(a[0], b[0], gap(a, b)) for a, b in closest_first(unions, gap)]
    table = np.array(fusions, dtype=float).reshape(-1, 3)
    return Tree(table[:, :2], table[:, 2], getattr(rule, "about", ""))


def tree_of(job: Job, z: Array, allocations: Array, refit: Iterable[State] = ()) -> Tree:
    """For the partition ``z``, from (..., n) draws of the allocation and draws with ``z`` held."""
    return grow(rule_of(job), Sample.of(job.model, z, allocations, refit))


def tree_of_fit(fit: Fit) -> Tree:
    """As the run stored it. A run of release 1.0, or one with no refit, stored none."""
    refit = fit.draws(refit=True, limit=MEAN_DRAWS) if fit.summarised else None
    if refit is not None and "fusion_gap" in refit.dataset:
        return Tree.stored_in(refit.dataset)
    states = () if refit is None else refit.states()
    allocations = fit.clustering.allocations(ALLOCATION_DRAWS)
    return tree_of(fit.job, fit.point_partition(), allocations, states)
