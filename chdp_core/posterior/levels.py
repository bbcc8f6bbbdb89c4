"""The base of ``Fit``: its draws, and its rows' clusters and metaclusters."""

from functools import cached_property
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import xarray as xr

from chdp_core.data import Array
from chdp_core.errors import ChdpError, suggestion
from chdp_core.inputs import Job
from chdp_core.posterior import assigned
from chdp_core.posterior.draws import Draws
from chdp_core.posterior.matched import Matched
from chdp_core.posterior.metaclusters.fusing import tree_of
from chdp_core.posterior.metaclusters.sample import ALLOCATION_DRAWS, MEAN_DRAWS
from chdp_core.posterior.metaclusters.tree import Tree
from chdp_core.posterior.partitions import salso
from chdp_core.posterior.partitions.sizeable import SIZEABLE, with_sizeable

Level: TypeAlias = Literal["cluster", "metacluster"]

# Draws of the allocation are thinned to about this many labels, but to no fewer draws than this.
_LABELS, _FEWEST_DRAWS = 60_000_000, 32
# The same for the draws that are matched to the clusters, which are read one at a time.
_MATCHED_LABELS, _FEWEST_MATCHED = 200_000_000, 200


class Levels:
    """A method that takes a ``level`` speaks of the clusters or of the metaclusters."""

    def __init__(self, trace: xr.DataTree, job: Job) -> None:
        self.trace = trace
        self._job = job
        self._seed = int(job.recipe.sampler.seed or 0)
        self._groups: dict[str, Draws] = {}
        self._partitions: dict[str, Array] = {}
        self._asked: int | None = None  # The number of metaclusters, if it is not the default.

    @property
    def summarised(self) -> bool:
        """Whether the trace holds the refit, which every per-cluster result needs."""
        return "refit" in self.trace.children

    def _draws(self, refit: bool = False, limit: int | None = None) -> Draws:
        if refit and not self.summarised:
            raise ChdpError(
                "This needs the refit with the clusters fixed, and the run is not summarised. "
                "Run `chdp summarise DIR`, or chdp.summarise(DIR) in Python."
            )
        name = "refit" if refit else "posterior"
        if name not in self._groups:
            dataset, model = self.trace[name].to_dataset(), self._job.model
            if refit:
                model = model.given(dataset["partition"].values.astype(np.int64))
            self._groups[name] = Draws.of(model, dataset)
        return self._groups[name].thinned(limit)

    def _allocations(self, most: int | None = None) -> Array:
        """(chain, draw, n) as many draws of z as fit in bounded memory, or at ``most``."""
        limit = max(_FEWEST_DRAWS, _LABELS // len(self._job.model.data))
        return self._draws(limit=min(limit, most or limit)).array("z")

    @cached_property
    def _matched(self) -> Matched:
        """The full posterior, in terms of the clusters."""
        return Matched(self._draws(), self.point_partition())

    @property
    def _refit(self) -> Matched:
        return Matched(self._draws(refit=True), self.point_partition())

    @property
    def _by_refit(self) -> bool:
        return self._job.recipe.sampler.summaries == "refit"

    def _reported(self, limit: int | None = None) -> Matched:
        """The draws that weights, probabilities and the clusters' parameters are read from."""
        refit = self._refit  # Only a summarised run has settled on its clusters.
        if self._by_refit:
            return refit.thinned(limit)
        affordable = max(_FEWEST_MATCHED, _MATCHED_LABELS // len(self._job.model.data))
        return self._matched.thinned(affordable if limit is None else limit)

    @cached_property
    def _probabilities(self) -> Array:
        """(n, K) of the modelled rows."""
        return self._reported().probabilities()

    def point_partition(self, loss: str | None = None) -> Array:
        """(n,) the modelled rows' clusters, numbered from 0 by size.

        Args:
            loss: "sizeable", "vi", "binder" or a plugin's. By default, ``sampler.loss``: the one
                that every other result rests on.
        """
        own = self._job.recipe.sampler.loss
        loss = own if loss is None else loss
        if loss not in self._partitions:
            if loss == own and self.summarised:
                z = self._draws(refit=True).model.fixed["z"]
            elif loss == SIZEABLE:
                z = with_sizeable(self.point_partition("vi"), self._allocations())
            else:
                z = salso.point_partition(self._allocations(), loss, seed=self._seed)
            self._partitions[loss] = z
        return self._partitions[loss].copy()

    @property
    def _undivided(self) -> Array:
        """The point partition before any overlapping clusters were told apart."""
        return self.point_partition("vi" if self._job.recipe.sampler.loss == SIZEABLE else None)

    def partition(self, level: Level = "metacluster") -> Array:
        """(n,) each modelled row's metacluster or cluster, numbered from 0 by size."""
        return self._owners(level)[self.point_partition()]

    @property
    def _leading_level(self) -> Level:
        """The metaclusters, unless all are one: then only the clusters have anything to show."""
        divided = self.partition().any() or not self.point_partition().any()
        return "metacluster" if divided else "cluster"

    @property
    def outliers(self) -> Array:
        """The input rows of the clusters that are too small to count."""
        return self._job.model.data.row[np.isin(self.point_partition(), self._joined_strays)]

    @property
    def _joined_strays(self) -> Array:
        """A cut finer than any gap would ask for leaves some strays as metaclusters."""
        return self._tree.strays[: self._tree.clusters - (self._asked or 1)]

    @cached_property
    def _tree(self) -> Tree:
        """As the run stored it. A run of release 1.0, or one with no refit, stored none."""
        refit = self._draws(refit=True, limit=MEAN_DRAWS) if self.summarised else None
        if refit is not None and "fusion_gap" in refit.dataset:
            return Tree.stored_in(refit.dataset)
        states = () if refit is None else refit.states()
        allocations = self._allocations(ALLOCATION_DRAWS)
        return tree_of(
            self._job.model, self.point_partition(), allocations, states, self._undivided
        )

    def _owners(self, level: Level) -> Array:
        """(K,) what each cluster is part of at this level."""
        if level not in get_args(Level):
            raise ChdpError(f"Unknown level {level!r}. {suggestion(str(level), get_args(Level))}")
        sizes = np.bincount(self.point_partition())
        if level == "cluster":
            return np.arange(len(sizes))
        return self._tree.cut(self._asked or self._tree.default, sizes)

    def _in_input(self, rows: Array) -> Array:
        """The input's own numbers for these rows of ``data``, which may be a subsample."""
        return self._job.data.subsample.rows[rows] if self._job.data.subsample else rows

    @cached_property
    def _assigned(self) -> assigned.Assigned | None:
        if assigned.GROUP not in self.trace.children:
            return None
        return assigned.Assigned.stored_in(self.trace[assigned.GROUP].to_dataset())

    def _census(self, level: Level) -> tuple[Array, Array]:
        """The group's index and the label of each clustered row: beyond a subsample, if known."""
        if (rows := self._assigned) is None:
            return self._job.model.data.group, self.partition(level)
        known = rows.cluster >= 0
        group = pd.Index(self._job.data.groups).get_indexer(rows.groups[known])
        return group, self._owners(level)[rows.cluster[known]]

    @property
    def _census_noun(self) -> str:
        """What the ``_census`` counts."""
        row = self._job.model.likelihood.traits.nouns[0]
        return f"sampled {row}" if self._job.data.subsample and not self._assigned else row

    def _described(self, z: Array, chances: Array) -> dict[str, Array]:
        """The last four columns of clusters.csv, from rows' clusters and (·, K) probabilities."""
        meta, each = self._owners("metacluster")[z], np.arange(len(z))
        summed = chances @ self._sure_membership()
        return {
            "cluster": z + 1,
            "probability": chances[each, z],
            "metacluster": meta + 1,
            "metacluster_probability": np.minimum(summed[each, meta], 1.0),
        }

    def _sure_membership(self) -> Array:
        """That of the metaclusters without the strays, whose rows are only near to one."""
        membership = self._membership("metacluster")
        membership[self._joined_strays] = 0
        return membership

    def _membership(self, level: Level) -> Array:
        """The 0/1 matrix that sums values by cluster, on the last axis, to values at this level."""
        owners = self._owners(level)
        return np.eye(owners.max() + 1)[owners]
