"""A finished run: its draws, and the way to everything that is read off them."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from chdp_core.data import Array, Data
from chdp_core.draws import Draws
from chdp_core.errors import ChdpError, suggestion
from chdp_core.model import Model
from chdp_core.recipe.job import Job
from chdp_core.recipe.schema import Recipe
from chdp_core.registry import installed, provided
from chdp_core.state import State
from chdp_core.trace import data_from_trace

Level: TypeAlias = Literal["cluster", "metacluster"]


class Fit:
    """The draws of a run, with the model and the rows that they belong to.

    All else is the result of an analysis, which a plugin offers. The methods below only ask those.
    Their common arguments are:

    - ``level``: "cluster" or "metacluster".
    - ``rows``: anything that could be fitted, with or without responses, in groups seen or unseen;
      None for the input rows. Rows that cannot be predicted stay in place as NaN.
    - ``limit``: the most draws to use, over all chains.
    - ``probability``: the share of the posterior that an interval holds.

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
        self.trace = trace
        self.job = job
        self.notes = list(notes)
        self.seconds = seconds
        self.cut_at: int | None = None  # The number of metaclusters, if it is not the default.
        self._uncut: Fit | None = None
        self._groups: dict[str, Draws] = {}
        self._results: dict[str, Any] = {}

    def __repr__(self) -> str:
        return self.analysis("summary").text() if "summary" in self.recipe.analyses() else "a fit"

    def _repr_html_(self) -> str | None:
        return self.analysis("summary").html() if "summary" in self.recipe.analyses() else None

    def __getstate__(self) -> dict[str, Any]:
        """The analyses' results stay behind, since they may not pickle and can be found again."""
        return vars(self) | {"_results": {}}

    @property
    def recipe(self) -> Recipe:
        return self.job.recipe

    @property
    def data(self) -> Data:
        """Every input row, or those of the subsample. The modelled ones are ``model.data``."""
        return self.job.data

    @property
    def model(self) -> Model:
        return self.job.model

    @property
    def summarised(self) -> bool:
        """Whether the trace holds the refit, which every per-cluster result needs."""
        return "refit" in self.trace.children

    def draws(self, refit: bool = False, limit: int | None = None) -> Draws:
        """The full posterior's draws, or the ``refit``'s, to be read in bounded memory."""
        if refit and not self.summarised:
            raise ChdpError(
                "This needs the refit with the clusters fixed, and the run is not summarised. "
                "Run `chdp summarise DIR`, or chdp.summarise(DIR) in Python."
            )
        name = "refit" if refit else "posterior"
        if name not in self._groups:
            dataset, model = self.trace[name].to_dataset(), self.model
            if refit:
                model = model.given(dataset["partition"].values.astype(np.int64))
            self._groups[name] = Draws.of(model, dataset)
        return self._groups[name].thinned(limit)

    def states(self, refit: bool = False, limit: int | None = None) -> Iterator[State]:
        """A ``State`` for each draw, chain by chain; or for at most ``limit``, evenly spaced.

        In the ``refit`` the allocation is the point partition, and component k is cluster k + 1.
        """
        return self.draws(refit, limit).states()

    def analysis(self, name: str) -> Any:
        """The result of the installed analysis of this name, which is run when first asked for."""
        if name not in self._results:
            offered = self.recipe.analyses()
            if (analysis := offered.get(name)) is None:
                hint = suggestion(name, offered) + installed().notes()
                raise ChdpError(f"There is no analysis named {name!r}. {hint}")
            if self._uncut and not analysis.of_cut:
                return self._uncut.analysis(name)
            self._results[name] = analysis.run(self)
        return self._results[name]

    def cut(self, metaclusters: int | None = None) -> Self:
        """This fit with another level of its tree as the metaclusters; None for the default one."""
        other: Self = copy.copy(self)  # Like a pickle, it has no results yet.
        other.cut_at = None if metaclusters is None else self.tree.checked(metaclusters)
        other._uncut = self._uncut or self
        return other

    def with_trace(self, trace: xr.DataTree) -> Self:
        """This fit on some of its draws, with the same tree and the same cut through it."""
        other: Self = type(self)(trace, self.job)
        other.cut_at = self.cut_at
        if self.summarised:
            other._results["metaclusters"] = self.tree
        return other

    @property
    def clustering(self) -> Any:
        """The analysis "partition": the point partition, and the draws in terms of its clusters."""
        return self.analysis("partition")

    @property
    def tree(self) -> Any:
        """The analysis "metaclusters": the order in which the clusters fuse."""
        return self.analysis("metaclusters")

    @property
    def levels(self) -> Any:
        """The analysis "levels": the rows' clusters and metaclusters, at this fit's cut."""
        return self.analysis("levels")

    @property
    def predictor(self) -> Any:
        """The analysis "prediction": densities, means and weights at any rows."""
        return self.analysis("prediction")

    def point_partition(self, loss: str | None = None) -> Array:
        """(n,) the modelled rows' clusters, numbered from 0 by size.

        Args:
            loss: "sizeable", "vi", "binder" or a plugin's. By default, ``sampler.loss``: the one
                that every other result rests on.
        """
        return self.clustering.point_partition(loss)

    def similarity(self, rows: Any = None, columns: Any = None, limit: int = 2000) -> xr.DataArray:
        """(row, other) the posterior probability that two input rows share a component.

        Args:
            rows, columns: input rows, from 0. The columns are the rows by default.
            limit: without ``rows``, the most modelled rows to take, sorted by group and cluster.
        """
        return self.clustering.similarity(rows, columns, limit)

    def credible_ball(self, probability: float = 0.95, loss: str = "vi") -> Any:
        """The ball about the point partition that holds ``probability`` of the draws."""
        return self.clustering.credible_ball(probability, loss)

    def parameters(self, *names: str, limit: int | None = None) -> xr.Dataset:
        """(chain, draw, ..., cluster, ...) the variables that each component has; by default, all.

        A cluster's values in a draw are those of the component that is matched to it.
        """
        return self.clustering.parameters(names, limit)

    def consensus_curves(self) -> pd.DataFrame:
        """chains, depth, change_with_depth, change_with_chains: a consensus run's consensus.csv."""
        return self.clustering.consensus_curves.copy()

    def partition(self, level: Level = "metacluster") -> Array:
        """(n,) each modelled row's metacluster or cluster, numbered from 0 by size."""
        return self.levels.owners(level)[self.point_partition()]

    @property
    def outliers(self) -> Array:
        """The input rows of the clusters that are too small to count."""
        return self.levels.outliers

    @property
    def clusters(self) -> pd.DataFrame:
        """row, id, group, cluster, probability, metacluster, its probability: clusters.csv.

        An outlier's last column is the chance that it belongs with the metacluster's other rows.
        After a fit to a subsample, the other input rows are there too.
        """
        return self.levels.table

    def shares(self, probability: float = 0.95, *, level: Level = "cluster") -> pd.DataFrame:
        """The level, group, size, share, of_cluster, expected, representation.

        After a fit to a subsample, it counts all the input rows, once they have been assigned.
        """
        return self.levels.shares(probability, level)

    def dwell_times(self, probability: float = 0.95, *, level: Level = "cluster") -> pd.DataFrame:
        """Each sticky state's share of the time, its spells and their mean length: states.csv.

        The group "(all)" comes first. Lengths are in rows.
        """
        return self.levels.dwell_times(probability, level)

    def score(self, labels: Any, *, level: Level = "cluster") -> dict[str, float]:
        """``ari`` and ``vi`` of the partition at a level against a label for each input row."""
        return self.levels.score(labels, level)

    def annotate(self, adata: Any, key: str = "chdp") -> None:
        """Add the results to the fitted AnnData, in place.

        ``obs[key_cluster]``, ``obs[key_probability]`` and ``obsm[key_probabilities]``; the same
        three beginning ``key_metacluster``; ``uns[key]``; and, for each of the likelihood's
        ``layers(fit)``, ``layers[key_name]``. The count likelihoods add their markers.
        """
        self.analysis("summary").annotate(adata, key)

    def predict(self, rows: Any = None, *, limit: int | None = None) -> pd.DataFrame:
        """row, log_density (if responses are given), mean_<response>..., and the likeliest cluster
        and metacluster, each with its probability."""
        return self.predictor.table(rows, limit, means=True)

    def predict_mean(
        self, rows: Any = None, *, responses: Sequence[str] | None = None, limit: int | None = None
    ) -> xr.DataArray:
        """(chain, draw, row, response) E[y | x, group] in each draw of the full posterior."""
        return self.predictor.mean(rows, responses, limit)

    def log_density(self, rows: Any = None, *, limit: int | None = None) -> xr.DataArray:
        """(chain, draw, row) log Σ_j p_jd(x) f(y | θ_j) in each draw of the full posterior."""
        return self.predictor.log_density(rows, limit)

    def log_likelihood(self, limit: int | None = None) -> xr.DataArray:
        """(chain, draw, obs) for the modelled rows, with the allocation summed out.

        With sticky states, each row's is given the rows before it.
        """
        values = self.log_density(limit=limit).isel(row=self.model.data.row)
        return values.rename(row="obs").rename("y")

    def loo(self, limit: int | None = None) -> xr.Dataset:
        """PSIS-LOO: ``elpd``, its ``se``, ``p``; and for each row, ``elpd_i`` and ``pareto_k``."""
        return self.predictor.loo(limit)

    def waic(self, limit: int | None = None) -> xr.Dataset:
        """WAIC: ``elpd``, its ``se``, ``p``; and for each row, ``elpd_i`` and ``p_i``."""
        return self.predictor.waic(limit)

    def cluster_probabilities(
        self, rows: Any = None, *, limit: int | None = None, level: Level = "cluster"
    ) -> xr.DataArray:
        """(row, level); given the responses that a row has, or by the weights alone."""
        return self.predictor.probabilities(rows, limit, level)

    def simulate(
        self, rows: Any = None, *, prior: bool = False, limit: int = 100, seed: int | None = None
    ) -> xr.DataArray:
        """(chain, draw, row, response) responses from the posterior or ``prior`` predictive.

        Allocations are drawn anew. The prior gives one chain of ``limit`` independent draws.
        """
        return self.predictor.simulate(rows, prior, limit, seed)

    def predict_weights(
        self,
        rows: Any = None,
        *,
        scope: str = "group",
        limit: int | None = None,
        level: Level = "cluster",
        refit: bool = True,
    ) -> xr.DataArray:
        """(chain, draw, row, level) the weights at the rows' covariates.

        Args:
            scope: "group" (each row's own), "new" (one group never seen) or "global".
            refit: take the clusters as given. Otherwise the draws are the full posterior's.
        """
        return self.predictor.weights(rows, scope, limit, level, refit)

    def weight_curves(
        self,
        rows: Any = None,
        *,
        scope: str = "group",
        along: str | None = None,
        points: int | None = None,
        probability: float = 0.95,
        level: Level = "cluster",
    ) -> pd.DataFrame:
        """group, the level, the covariates, mean, lower, upper: by default, weights.csv.

        Without ``rows``, a grid over the observed covariates: ``points`` values of each, or only
        of the one named ``along``, with the others at their median or commonest value.
        """
        return self.predictor.weight_curves(rows, scope, along, points, probability, level)

    def effects(self, design: str | None = None, **options: Any) -> pd.DataFrame:
        """Which metaclusters change with a design, by default the fit's own: effects.csv.

        The ``options`` are those of ``chdp_core.effects``.
        """
        return provided("chdp_core.effects").effects(self, design, **options)

    @property
    def monitored(self) -> dict[str, Array]:
        """The (chain, draw) traces that the diagnostics judge, by name. None depends on labels."""
        return self.analysis("traces")

    @property
    def summary(self) -> dict[str, Any]:
        """The clusters and metaclusters, findings, diagnostics and warnings: summary.json."""
        return self.analysis("summary").entries

    def tables(self) -> dict[str, pd.DataFrame]:
        """By file name: the clusters, their weights and parameters, and the plugins' tables."""
        return dict(self.analysis("summary").tables)

    def write(self, folder: str | PathLike[str]) -> None:
        """Write the ``tables`` and then summary.json into a folder, replacing older ones."""
        self.analysis("summary").write(folder)
