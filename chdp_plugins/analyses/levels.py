"""The analysis "levels": the rows' clusters and metaclusters, at one cut through the tree."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, get_args

import numpy as np
import pandas as pd
from scipy.special import betainc

from chdp_core import Array, ChdpError, Fit, Level, suggestion, warn
from chdp_plugins.analyses.partitions.comparison import (
    adjusted_rand_index,
    variation_of_information,
)
from chdp_plugins.analyses.states import spell_table, worth_of_a_row
from chdp_plugins.options import group_names
from chdp_plugins.streams import Stream

_SPELL_DRAWS = 200


class Levels:
    """A method that takes a ``level`` speaks of the clusters or of the metaclusters."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit

    def owners(self, level: Level) -> Array:
        """(K,) what each cluster is part of at this level."""
        if level not in get_args(Level):
            raise ChdpError(f"Unknown level {level!r}. {suggestion(str(level), get_args(Level))}")
        fit = self._fit
        sizes = np.bincount(fit.point_partition())
        if level == "cluster":
            return np.arange(len(sizes))
        return fit.tree.cut(fit.cut_at or fit.tree.default, sizes)

    def membership(self, level: Level) -> Array:
        """The 0/1 matrix that sums values by cluster, on the last axis, to values at this level."""
        owners = self.owners(level)
        return np.eye(owners.max() + 1)[owners]

    def sure_membership(self) -> Array:
        """``membership("metacluster")``, with a row of zeros for each stray cluster."""
        membership = self.membership("metacluster")
        membership[self.joined_strays] = 0
        return membership

    @property
    def leading(self) -> Level:
        """The metaclusters, unless all are one: then only the clusters have anything to show."""
        divided = self._fit.partition().any() or not self._fit.point_partition().any()
        return "metacluster" if divided else "cluster"

    @property
    def joined_strays(self) -> Array:
        """The stray clusters that this cut merges into others. A very fine cut keeps some apart."""
        tree = self._fit.tree
        return tree.strays[: tree.clusters - (self._fit.cut_at or 1)]

    @property
    def outliers(self) -> Array:
        return self._fit.model.data.row[np.isin(self._fit.point_partition(), self.joined_strays)]

    def census(self, level: Level) -> tuple[Array, Array]:
        """The group's index and the label of each clustered row: beyond a subsample, if known."""
        fit = self._fit
        if (rows := fit.clustering.assigned) is None:
            return fit.model.data.group, fit.partition(level)
        known = rows.cluster >= 0
        group = pd.Index(fit.data.groups).get_indexer(rows.groups[known])
        return group, self.owners(level)[rows.cluster[known]]

    @property
    def noun(self) -> str:
        """What the ``census`` counts."""
        fit = self._fit
        row = fit.model.likelihood.traits.nouns[0]
        return f"sampled {row}" if fit.data.subsample and not fit.clustering.assigned else row

    @cached_property
    def table(self) -> pd.DataFrame:
        """clusters.csv."""
        fit, data = self._fit, self._fit.data
        if rows := fit.clustering.assigned:
            known = np.flatnonzero(rows.cluster >= 0)
            found = self._described(rows.cluster[known].astype(int), rows.probabilities[known])
            groups = np.where(rows.groups == "", np.array(None), rows.groups)
            return _cluster_table(np.arange(len(rows)), rows.ids, groups, known, found)
        z = fit.point_partition()
        if fit.summarised:
            chances = fit.clustering.probabilities
        else:
            warn(
                "The run is not summarised, so clusters have no probability. Run `chdp summarise`."
            )
            chances = np.full((len(z), z.max() + 1), np.nan)
        numbers, found = fit.job.input_rows(data.row), self._described(z, chances)
        return _cluster_table(numbers, data.ids, group_names(data), fit.model.data.row, found)

    def _described(self, z: Array, chances: Array) -> dict[str, Array]:
        """The last columns of clusters.csv, from rows' clusters and (·, K) probabilities."""
        meta, each = self.owners("metacluster")[z], np.arange(len(z))
        summed = chances @ self.sure_membership()
        columns = {
            "cluster": z + 1,
            "probability": chances[each, z],
            "metacluster": meta + 1,
            "metacluster_probability": np.minimum(summed[each, meta], 1.0),
        }
        labels = self._fit.analysis("labels")
        return columns if labels is None else columns | {"label": labels[meta]}

    def shares(self, probability: float, level: Level) -> pd.DataFrame:
        worth = worth_of_a_row(self._fit.model, self._fit.partition(level))
        table = _share_table(self._fit.data.groups, *self.census(level), probability, worth)
        return table.rename(columns={"cluster": level})

    def dwell_times(self, probability: float, level: Level) -> pd.DataFrame:
        matched = self._fit.clustering.stacked.thinned(_SPELL_DRAWS)
        rng = np.random.default_rng([self._fit.job.seed, Stream.REPLICATES])
        table = spell_table(self._fit.model, matched, self.owners(level), probability, rng)
        return table.rename(columns={"state": level})

    def score(self, labels: Any, level: Level) -> dict[str, float]:
        fit, labels = self._fit, pd.Series(labels)
        count = fit.data.subsample.total if fit.data.subsample else len(fit.data)
        if len(labels) != count:
            raise ChdpError(f"Got {len(labels):,} labels for {count:,} input rows.")
        rows = fit.job.input_rows(fit.model.data.row)
        if assigned := fit.clustering.assigned:
            rows = np.flatnonzero(assigned.cluster >= 0)
        pair = self.census(level)[1], labels.iloc[rows]
        return {"ari": adjusted_rand_index(*pair), "vi": variation_of_information(*pair)}

    def summary(self) -> dict[str, Any]:
        fit, owners = self._fit, self.owners("metacluster")
        count = owners.max() + 1
        bridged, left = fit.tree.margins(count)
        cut = {"default": fit.tree.default, "gap_bridged": bridged, "gap_left": left}
        entries = {
            "n_metaclusters": count,
            "metacluster_sizes": np.bincount(fit.partition()),
            "metaclusters": [np.flatnonzero(owners == each) + 1 for each in range(count)],
            "outliers": fit.job.input_rows(self.outliers),
            "cut": cut | fit.tree.levels,
        }
        if taken := fit.data.subsample:
            about = {"rows": len(taken.rows), "of": taken.total}
            entries["subsample"] = about | {"added_for_rare_kinds": taken.added}
        if fit.clustering.assigned:
            for level in get_args(Level):
                entries["subsample"][f"{level}_sizes"] = np.bincount(self.census(level)[1])
        return entries


def _cluster_table(
    rows: Array, ids: Array | None, groups: Array, modelled: Array, found: Mapping[str, Array]
) -> pd.DataFrame:
    """row, id and group of some input rows, then what was ``found`` for the ``modelled`` ones."""
    table = pd.DataFrame({"row": rows, "id": rows if ids is None else ids, "group": groups})
    for name, values in found.items():
        table[name] = pd.Series(values, modelled, "Int64" if values.dtype.kind == "i" else None)
    return table


def _share_table(
    names: Sequence[str], group: Array, z: Array, probability: float, worth: float = 1.0
) -> pd.DataFrame:
    """cluster, group, size, share, of_cluster, expected, representation.

    ``share`` is of the group's rows and ``of_cluster`` of the cluster's; ``expected`` is the
    group's part of all rows. A cluster is "over" or "under"-represented in a group if the
    Jeffreys interval for ``of_cluster`` lies wholly above or below ``expected``, else "stable".
    In that interval, a row counts as ``worth`` independent ones.
    """
    clusters, groups = int(z.max()) + 1, len(names)
    size = np.bincount(z * groups + group, minlength=clusters * groups).reshape(-1, groups)
    total, in_group = size.sum(axis=1, keepdims=True), size.sum(axis=0)
    expected = np.broadcast_to(in_group / len(z), size.shape)
    of_cluster, tail = size / total, (1 - probability) / 2
    below = betainc(worth * size + 0.5, worth * (total - size) + 0.5, expected)
    calls = [(below < tail) & (of_cluster > expected), (below > 1 - tail) & (of_cluster < expected)]
    return pd.DataFrame(
        {
            "cluster": np.repeat(np.arange(1, clusters + 1), groups),
            "group": np.tile(np.array(names, dtype=object), clusters),
            "size": size.ravel(),
            "share": (size / np.where(in_group > 0, in_group, np.nan)).ravel(),
            "of_cluster": of_cluster.ravel(),
            "expected": expected.ravel(),
            "representation": np.select(calls, ["over", "under"], "stable").ravel(),
        }
    )
