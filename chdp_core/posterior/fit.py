"""A finished run, and everything that can be read off it."""

import copy
import json
from collections.abc import Iterable, Iterator
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from chdp_core.data import Array, Data, group_names
from chdp_core.errors import ChdpError, suggestion, warn
from chdp_core.inputs import Job, Recipe
from chdp_core.model import Model
from chdp_core.posterior.diagnostics import Diagnostics, diagnose, invariant_traces
from chdp_core.posterior.diagnostics.misfit import batch_advice, old_subsample, point_masses
from chdp_core.posterior.draws import spread
from chdp_core.posterior.findings.sentences import Findings
from chdp_core.posterior.levels import Level
from chdp_core.posterior.output import annotate, display
from chdp_core.posterior.output.files import as_json, write_csv, write_json
from chdp_core.posterior.output.parameters import parameter_table
from chdp_core.posterior.partitions import comparison as partitions
from chdp_core.posterior.partitions.consensus import consensus_curves
from chdp_core.posterior.partitions.sizeable import SIZEABLE
from chdp_core.posterior.partitions.tables import cluster_table, share_table
from chdp_core.posterior.prediction import criteria
from chdp_core.posterior.prediction.methods import Predicting
from chdp_core.posterior.spells import spell_table, worth_of_a_row
from chdp_core.registry import installed
from chdp_core.state import State
from chdp_core.trace import data_from_trace
from chdp_core.traits import AddsToAnnData, HasLayers

_SPELL_DRAWS = 200
# The cached results that depend on where the tree is cut.
_OF_THE_CUT = ("clusters", "_fitted_clusters", "summary", "_tables", "_findings", "_diagnostics")


class Fit(Predicting):
    """The draws of a run, with the model and the rows that they belong to.

    Args:
        trace: as in trace.nc, which is all that is needed. Its arrays may stay on disk.
        job: the run's own, if it is at hand; otherwise it is rebuilt from the trace.
        notes: the warnings that the run gave.
        seconds: how long it took; by default, the time its updates took after warm-up.
    """

    def __init__(
        self,
        trace: xr.DataTree,
        job: Job | None = None,
        notes: Iterable[str] = (),
        seconds: float | None = None,
    ) -> None:
        if job is None:
            job = Job.rebuild(Recipe.from_toml(trace.attrs["recipe"]), data_from_trace(trace))
        super().__init__(trace, job)
        self._notes = list(notes)
        self._seconds = seconds
        self._late_doubts: list[str] = []  # From the plugins' analyses.

    def __repr__(self) -> str:
        return display.as_text(self._facts())

    def _repr_html_(self) -> str:
        return display.as_html(self._facts())

    def _facts(self, *, warnings: bool = True) -> display.Facts:
        n_clusters = self.trace["sample_stats"].dataset["n_clusters"].values
        summary = self.summary if self.summarised else None
        facts = display.facts(self._job, n_clusters, summary)
        if summary and warnings:
            facts += [("Warning", each) for each in summary["warnings"]]
        return facts

    @property
    def recipe(self) -> Recipe:
        return self._job.recipe

    @property
    def data(self) -> Data:
        """Every input row, or those of the subsample. The modelled ones are ``model.data``."""
        return self._job.data

    @property
    def model(self) -> Model:
        return self._job.model

    def states(self, refit: bool = False, limit: int | None = None) -> Iterator[State]:
        """A ``State`` for each draw, chain by chain; or for at most ``limit``, evenly spaced.

        In the ``refit`` the allocation is the point partition, and component k is cluster k + 1.
        """
        return self._draws(refit, limit).states()

    @cached_property
    def clusters(self) -> pd.DataFrame:
        """row, id, group, cluster, probability, metacluster, its probability: clusters.csv.

        An outlier's last column is the chance that it belongs with the metacluster's other rows.
        After a fit to a subsample, the other input rows are there too.
        """
        if (rows := self._assigned) is None:
            return self._fitted_clusters
        known = np.flatnonzero(rows.cluster >= 0)
        found = self._described(rows.cluster[known].astype(int), rows.probabilities[known])
        groups = np.where(rows.groups == "", np.array(None), rows.groups)
        return cluster_table(np.arange(len(rows)), rows.ids, groups, known, found)

    @cached_property
    def _fitted_clusters(self) -> pd.DataFrame:
        z, data = self.point_partition(), self.data
        if self.summarised:
            chances = self._probabilities
        else:
            warn(
                "The run is not summarised, so clusters have no probability. Run `chdp summarise`."
            )
            chances = np.full((len(z), z.max() + 1), np.nan)
        rows, found = self._in_input(data.row), self._described(z, chances)
        return cluster_table(rows, data.ids, group_names(data), self.model.data.row, found)

    def parameters(self, *names: str, limit: int | None = None) -> xr.Dataset:
        """(chain, draw, ..., cluster, ...) the variables that each component has; by default, all.

        A cluster's values in a draw are those of the component that is matched to it.
        """
        matched = self._reported(limit)
        known = [key for key, dims, _ in self.model.layout() if "component" in dims]
        for name in (name for name in names if name not in known):
            raise ChdpError(f"The components have no variable {name!r}. {suggestion(name, known)}")
        return xr.Dataset({name: matched.parameter(name) for name in names or known})

    def cut(self, metaclusters: int | None = None) -> Self:
        """This fit with another level of its tree as the metaclusters; None for the default one."""
        other = copy.copy(self)
        other._asked = None if metaclusters is None else self._tree.checked(metaclusters)
        other._late_doubts = list(self._late_doubts)
        for name in _OF_THE_CUT:
            vars(other).pop(name, None)
        return other

    def shares(self, probability: float = 0.95, *, level: Level = "cluster") -> pd.DataFrame:
        """The level, group, size, share, of_cluster, expected, representation.

        After a fit to a subsample, it counts all the input rows, once they have been assigned.
        """
        worth = worth_of_a_row(self.model, self.partition(level))
        table = share_table(self.data.groups, *self._census(level), probability, worth)
        return table.rename(columns={"cluster": level})

    def dwell_times(self, probability: float = 0.95, *, level: Level = "cluster") -> pd.DataFrame:
        """Each sticky state's share of the time, its spells and their mean length: states.csv.

        The group "(all)" comes first. Lengths are in rows; the intervals hold ``probability``.
        """
        matched, rng = self._matched.thinned(_SPELL_DRAWS), np.random.default_rng([self._seed, 5])
        table = spell_table(self.model, matched, self._owners(level), probability, rng)
        return table.rename(columns={"state": level})

    def similarity(self, rows: Any = None, columns: Any = None, limit: int = 2000) -> xr.DataArray:
        """(row, other) the posterior probability that two input rows share a component.

        By default, between at most ``limit`` modelled rows, sorted by group and cluster.
        """
        data = self.model.data
        if rows is None:
            places = np.lexsort((self.point_partition(), data.group))[spread(len(data), limit)]
        else:
            places = self._modelled(rows)
        others = None if columns is None else self._modelled(columns)
        values = partitions.similarity_matrix(self._allocations(), places, others)
        coords = {"row": data.row[places], "other": data.row[places if others is None else others]}
        return xr.DataArray(values, coords, tuple(coords), "similarity")

    def _modelled(self, rows: Any) -> Array:
        places = pd.Index(self.model.data.row).get_indexer(np.atleast_1d(rows))
        for row in np.atleast_1d(rows)[places < 0]:
            raise ChdpError(f"Row {row} is not among the modelled input rows, which count from 0.")
        return places

    def credible_ball(self, probability: float = 0.95, loss: str = "vi") -> partitions.CredibleBall:
        """The ball about the point partition that holds ``probability`` of the draws."""
        z = self.point_partition(
            None if loss == "vi" and self.recipe.sampler.loss == SIZEABLE else loss
        )
        return partitions.credible_ball(z, self._allocations(), probability, loss)

    def score(self, labels: Any, *, level: Level = "cluster") -> dict[str, float]:
        """``ari`` and ``vi`` of the partition at a level against a label for each input row."""
        labels = pd.Series(labels)
        count = self.data.subsample.total if self.data.subsample else len(self.data)
        if len(labels) != count:
            raise ChdpError(f"Got {len(labels):,} labels for {count:,} input rows.")
        z, rows = self.point_partition(), self._in_input(self.model.data.row)
        if self._assigned:
            rows = np.flatnonzero(self._assigned.cluster >= 0)
            z = self._assigned.cluster[rows]
        pair = self._owners(level)[z], labels.iloc[rows]
        return {
            "ari": partitions.adjusted_rand_index(*pair),
            "vi": partitions.variation_of_information(*pair),
        }

    def log_likelihood(self, limit: int | None = None) -> xr.DataArray:
        """(chain, draw, obs) for the modelled rows, with the allocation summed out.

        With sticky states, each row's is given the rows before it.
        """
        values = self.log_density(limit=limit).isel(row=self.model.data.row)
        return values.rename(row="obs").rename("y")

    def loo(self, limit: int | None = None) -> xr.Dataset:
        """PSIS-LOO: ``elpd``, its ``se``, ``p``; and for each row, ``elpd_i`` and ``pareto_k``."""
        return criteria.loo(self._draws(limit=limit))

    def waic(self, limit: int | None = None) -> xr.Dataset:
        """WAIC: ``elpd``, its ``se``, ``p``; and for each row, ``elpd_i`` and ``p_i``."""
        return criteria.waic(self._draws(limit=limit))

    @cached_property
    def monitored(self) -> dict[str, Array]:
        """The (chain, draw) traces that the diagnostics judge, by name. None depends on labels."""
        return invariant_traces(self._draws(), self.trace["sample_stats"].to_dataset(), self._seed)

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return diagnose(self)

    @cached_property
    def _findings(self) -> Findings:
        return Findings(self)

    @cached_property
    def _misfit(self) -> list[str]:
        return (
            point_masses(self)
            + old_subsample(self._job)
            + batch_advice(self._job, self.point_partition())
        )

    @property
    def _doubts(self) -> list[str]:
        """The warnings about the results. Those given on the way to them are the ``_notes``."""
        found = self._diagnostics.warnings + self._misfit + self._findings.warnings
        return found + self._late_doubts

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The clusters and metaclusters, findings, diagnostics and warnings: summary.json."""
        stats = self.trace["sample_stats"].dataset
        sizes = np.bincount(self.point_partition())
        seconds = float(stats["seconds"].sum()) if self._seconds is None else self._seconds
        return as_json(
            {
                "n_clusters": len(sizes),
                "cluster_sizes": sizes,
                **self._metacluster_summary(),
                **self._subsample_summary(),
                "findings": [
                    {"kind": each.kind, "text": each.text} for each in self._findings.found
                ],
                "diagnostics": self._diagnostics.figures,
                "warnings": list(dict.fromkeys(self._notes + self._doubts)),
                "seconds": seconds,
            }
        )

    def _subsample_summary(self) -> dict[str, Any]:
        if not (taken := self.data.subsample):
            return {}
        about: dict[str, Any] = {"rows": len(taken.rows), "of": taken.total}
        about["added_for_rare_kinds"] = taken.added
        if self._assigned:
            about["metacluster_sizes"] = np.bincount(self._census("metacluster")[1])
            about["cluster_sizes"] = np.bincount(self._census("cluster")[1])
        return {"subsample": about}

    def _metacluster_summary(self) -> dict[str, Any]:
        owners = self._owners("metacluster")
        count = owners.max() + 1
        bridged, left = self._tree.margins(count)
        return {
            "n_metaclusters": count,
            "metacluster_sizes": np.bincount(self.partition()),
            "metaclusters": [np.flatnonzero(owners == each) + 1 for each in range(count)],
            "outliers": self._in_input(self.outliers),
            "cut": {"default": self._tree.default, "gap_bridged": bridged, "gap_left": left},
        }

    @cached_property
    def _consensus_curves(self) -> pd.DataFrame:
        return consensus_curves(self.trace["sample_stats"].to_dataset())

    def consensus_curves(self) -> pd.DataFrame:
        """chains, depth, change_with_depth, change_with_chains: a consensus run's consensus.csv."""
        return self._consensus_curves.copy()

    @cached_property
    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"weights.csv": self.weight_curves(), "clusters.csv": self.clusters}
        tables["metacluster_weights.csv"] = self.weight_curves(level="metacluster")
        if len(parameters := parameter_table(self)):
            tables["cluster_parameters.csv"] = parameters
        if self.model.sticky:
            tables["states.csv"] = self.dwell_times()
            tables["metacluster_states.csv"] = self.dwell_times(level="metacluster")
        if self.recipe.consensus:
            tables["consensus.csv"] = self.consensus_curves()
        for answer in installed().call("chdp_tables", fit=self):
            for name, table in answer.items():
                if name in tables or Path(name).name != name or not name.endswith(".csv"):
                    raise ChdpError(
                        f"A plugin offers a table called {name!r}. It must be a plain file name "
                        "that ends in .csv and that no other table has."
                    )
                tables[name] = table
        return tables

    def _add_doubts(self, messages: Iterable[str]) -> None:
        for message in messages:
            if message not in self.summary["warnings"]:
                self.summary["warnings"].append(message)
                self._late_doubts.append(message)

    def tables(self) -> dict[str, pd.DataFrame]:
        """By file name: the clusters, their weights and parameters, and the plugins' tables."""
        return dict(self._tables)

    def write(self, folder: str | PathLike[str]) -> None:
        """Write the ``tables`` and then summary.json into a folder, replacing older ones."""
        for name, table in self.tables().items():
            write_csv(table, Path(folder) / name)
        write_json(self.summary, Path(folder) / "summary.json")

    def annotate(self, adata: Any, key: str = "chdp") -> None:
        """Add the results to the fitted AnnData, in place.

        ``obs[key_cluster]``, ``obs[key_probability]`` and ``obsm[key_probabilities]``; the same
        three beginning ``key_metacluster``; ``uns[key]``; and, for each of the likelihood's
        ``layers(fit)``, ``layers[key_name]``. The count likelihoods add their markers.
        """
        layers = {}
        if rows := self._assigned:
            places = annotate.places_of(adata, rows)
            probabilities = rows.probabilities[places]
        else:
            places = annotate.places_of(adata, self.data)
            probabilities = self.cluster_probabilities().values[places]
            plugin = self.model.likelihood.traits.get(HasLayers)
            for name, matrix in (plugin.layers(self) if plugin else {}).items():
                layers[f"{key}_{name}"] = annotate.as_layer(adata, self._job, matrix, places)
        summed = probabilities @ self._membership("metacluster")
        annotate.add_clusters(adata, key, self.clusters.iloc[places], probabilities, summed)
        adata.layers.update(layers)
        adata.uns[key] = {
            "n_clusters": probabilities.shape[1],
            "n_metaclusters": summed.shape[1],
            "recipe": self.recipe.to_toml(),
            "summary": json.dumps(self.summary),
            "weights": annotate.storable(self.weight_curves()),
            "metacluster_weights": annotate.storable(self.weight_curves(level="metacluster")),
        }
        if adding := self.model.likelihood.traits.get(AddsToAnnData):
            adding.add_to_anndata(self, adata, key)
