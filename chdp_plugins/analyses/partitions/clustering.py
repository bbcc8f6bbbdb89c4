"""The analysis "partition": the point partition, and draws and rows in terms of its clusters."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from chdp_core import Array, ChdpError, Data, Fit, suggestion
from chdp_core.draws import spread
from chdp_core.recipe.job import Job
from chdp_core.runs.chains import HISTORY, candidates
from chdp_plugins.analyses.partitions import comparison
from chdp_plugins.analyses.partitions.labels import given_kinds, keeping_kinds
from chdp_plugins.analyses.partitions.losses import loss_table
from chdp_plugins.analyses.partitions.matching import Matched
from chdp_plugins.analyses.partitions.point import SIZEABLE, point_partition, with_sizeable
from chdp_plugins.analyses.partitions.stacks import chain_weights, stacked_draws
from chdp_plugins.options import group_names

GROUP = "assigned"
# Probabilities are kept as whole numbers out of this, which pack well.
_WHOLE = 10_000


@attrs.frozen(eq=False)
class Assigned:
    """Some consecutive input rows.

    Attributes:
        groups, ids: (n,) text; a group is "" where it is missing.
        cluster: (n,) from 0; −1 for a row that cannot be predicted.
        parts: (n, K) the probabilities, out of ``_WHOLE``.
    """

    groups: Array
    ids: Array | None
    cluster: Array
    parts: Array

    @classmethod
    def of(cls, data: Data, probabilities: Array, cluster: Array | None = None) -> Self:
        """By default each row takes its likeliest cluster."""
        parts = np.rint(np.nan_to_num(probabilities) * _WHOLE).astype(np.uint16)
        if cluster is None:
            cluster = np.where(parts.any(axis=1), parts.argmax(axis=1), -1)
        return cls(group_names(data, ""), data.ids, cluster.astype(np.int16), parts)

    @classmethod
    def joined(cls, chunks: Sequence[Self], fitted: Self, rows: Array) -> Self:
        """The ``fitted`` rows, which are these input ``rows``, keep what the fit found for them."""
        groups, cluster, parts = (
            np.concatenate([getattr(each, name) for each in chunks])
            for name in ("groups", "cluster", "parts")
        )
        named = [each.ids for each in chunks if each.ids is not None]
        ids = np.concatenate(named) if len(named) == len(chunks) else None
        cluster[rows], parts[rows] = fitted.cluster, fitted.parts
        return cls(groups, ids, cluster, parts)

    @classmethod
    def stored_in(cls, stored: xr.Dataset) -> Self:
        groups = stored["group"].values.astype(object)[stored["group_index"].values]
        ids = stored["id"].values.astype(object) if "id" in stored else None
        return cls(groups, ids, stored["cluster"].values, stored["probability"].values)

    def to_dataset(self) -> xr.Dataset:
        index, names = pd.factorize(self.groups)
        arrays = {
            "group_index": ("row", index),
            "cluster": ("row", self.cluster),
            "probability": (("row", "component"), self.parts, {"out_of": _WHOLE}),
        }
        named = {} if self.ids is None else {"id": ("row", self.ids)}
        return xr.Dataset(arrays | named, {"group": np.asarray(names, dtype=object)})

    def __len__(self) -> int:
        return len(self.cluster)

    @property
    def probabilities(self) -> Array:
        """(n, K), with NaN for a row that has no cluster."""
        return np.where(self.cluster[:, None] < 0, np.nan, self.parts / _WHOLE)


# Draws of the allocation are thinned to about this many labels, but to no fewer draws than this.
_LABELS, _FEWEST_DRAWS = 60_000_000, 32
# The same for the draws that are matched to the clusters, which are read one at a time.
_MATCHED_LABELS, _FEWEST_MATCHED = 200_000_000, 200


def check_loss(job: Job) -> None:
    """Refuse a bad loss before it costs a run."""
    if job.recipe.sampler.loss != SIZEABLE:
        loss_table(job.recipe.sampler.loss, len(job.model.data))


class Clustering:
    """A fit's clusters. Nothing here depends on the metaclusters."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._loss = fit.recipe.sampler.loss
        self._partitions: dict[str, Array] = {}
        self.by_refit = fit.recipe.sampler.summaries == "refit"

    def allocations(self, most: int | None = None) -> Array:
        """(chain, draw, n) as many draws of z as fit in bounded memory, or at ``most``."""
        limit = max(_FEWEST_DRAWS, _LABELS // len(self._fit.model.data))
        return self._fit.draws(limit=min(limit, most or limit)).array("z")

    def point_partition(self, loss: str | None = None) -> Array:
        loss = self._loss if loss is None else loss
        if loss not in self._partitions:
            if loss == self._loss and self._fit.summarised:
                z = self._fit.draws(refit=True).model.fixed["z"]
            else:
                z = self._searched(loss)
            self._partitions[loss] = z
        return self._partitions[loss].copy()

    def _searched(self, loss: str) -> Array:
        allocations = self.allocations()
        if loss == SIZEABLE:
            z = with_sizeable(self.point_partition("vi"), allocations)
        else:
            z = point_partition(allocations, loss, seed=self._fit.job.seed)
        return keeping_kinds(self._fit.model.data, z, allocations)

    @cached_property
    def matched(self) -> Matched:
        """The full posterior, in terms of the clusters."""
        return Matched(self._fit.draws(), self.point_partition())

    @cached_property
    def stacked(self) -> Matched:
        """The same, with each chain's draws in proportion to its weight if they are stacked."""
        if chain_weights(self._fit) is None:
            return self.matched
        return Matched(stacked_draws(self._fit), self.point_partition())

    @property
    def refit(self) -> Matched:
        return Matched(self._fit.draws(refit=True), self.point_partition())

    def reported(self, limit: int | None = None, *, by_chain: bool = False) -> Matched:
        """The draws that weights, probabilities and the clusters' parameters are read from.

        With ``by_chain`` they are the chains as they ran, which the caller may have to weigh.
        """
        refit = self.refit  # Only a summarised run has settled on its clusters.
        if self.by_refit:
            return refit.thinned(limit)
        affordable = max(_FEWEST_MATCHED, _MATCHED_LABELS // len(self._fit.model.data))
        matched = self.matched if by_chain else self.stacked
        return matched.thinned(affordable if limit is None else limit)

    @cached_property
    def probabilities(self) -> Array:
        """(n, K) of the modelled rows."""
        chances = self.reported().probabilities()
        return given_kinds(self._fit.model.data, self.point_partition(), chances)

    @cached_property
    def assigned(self) -> Assigned | None:
        """Every input row's clusters, once the rows outside a subsample have been assigned."""
        trace = self._fit.trace
        return Assigned.stored_in(trace[GROUP].to_dataset()) if GROUP in trace.children else None

    def parameters(self, names: Sequence[str], limit: int | None) -> xr.Dataset:
        matched = self.reported(limit, by_chain=True)
        known = [key for key, dims, _ in self._fit.model.layout() if "component" in dims]
        for name in names:
            if name not in known:
                hint = suggestion(name, known)
                raise ChdpError(f"The components have no variable {name!r}. {hint}")
        return xr.Dataset({name: matched.parameter(name) for name in names or known})

    def similarity(self, rows: Any, columns: Any, limit: int) -> xr.DataArray:
        data = self._fit.model.data
        if rows is None:
            places = np.lexsort((self.point_partition(), data.group))[spread(len(data), limit)]
        else:
            places = self._modelled(rows)
        others = None if columns is None else self._modelled(columns)
        values = comparison.similarity_matrix(self.allocations(), places, others)
        coords = {"row": data.row[places], "other": data.row[places if others is None else others]}
        return xr.DataArray(values, coords, tuple(coords), "similarity")

    def _modelled(self, rows: Any) -> Array:
        places = pd.Index(self._fit.model.data.row).get_indexer(np.atleast_1d(rows))
        if (places < 0).any():
            row = np.atleast_1d(rows)[places.argmin()]
            raise ChdpError(f"Row {row} is not among the modelled input rows, which count from 0.")
        return places

    def credible_ball(self, probability: float, loss: str) -> comparison.CredibleBall:
        z = self.point_partition(None if loss == "vi" and self._loss == SIZEABLE else loss)
        return comparison.credible_ball(z, self.allocations(), probability, loss)

    @cached_property
    def consensus_curves(self) -> pd.DataFrame:
        return consensus_curves(self._fit.trace["sample_stats"].to_dataset())

    def summary(self) -> dict[str, Any]:
        sizes = np.bincount(self.point_partition())
        return {"n_clusters": len(sizes), "cluster_sizes": sizes}


def _similarities(allocations: Array, widths: list[int]) -> Array:
    """(width, pair) the share of the first w chains in which each pair of rows is together."""
    pairs = np.tri(allocations.shape[1], k=-1, dtype=bool)
    together = [
        (len(block) * comparison.similarity_matrix(block)[pairs]).astype(np.float32)
        for block in np.split(allocations, widths[:-1])
    ]
    return np.cumsum(together, axis=0) / np.array(widths, np.float32)[:, None]


def _mean_change(after: Array, before: Array) -> Array:
    return np.abs(after - before).sum(axis=1).astype(float) / max(after.shape[1], 1)


def consensus_curves(stats: xr.Dataset) -> pd.DataFrame:
    """chains, depth, change_with_depth, change_with_chains.

    With S(w, d) the similarity matrix of the first w chains after d sweeps, the changes are the
    mean over pairs of distinct rows of |S(w, d) − S(w, d′)| and |S(w, d) − S(w′, d)|, where d′ and
    w′ are the candidates before d and w.
    """
    if HISTORY not in stats:
        raise ChdpError("This is not a consensus run. Add [consensus], or --consensus 100x200.")
    history, widths = stats[HISTORY].isel(draw=0), candidates(stats.sizes["chain"])
    tables, before = [], None
    for depth in history["depth"].values:
        now = _similarities(history.sel(depth=depth).values, widths)
        columns = {
            "chains": widths,
            "depth": depth,
            "change_with_depth": np.nan if before is None else _mean_change(now, before),
            "change_with_chains": [np.nan, *_mean_change(now[1:], now[:-1])],
        }
        tables.append(pd.DataFrame(columns))
        before = now
    return pd.concat(tables).sort_values(["chains", "depth"], ignore_index=True)
