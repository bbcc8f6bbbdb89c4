"""The half of ``Fit`` that predicts."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from chdp_core.data import Array, Data
from chdp_core.errors import ChdpError, first_few, suggestion, warn
from chdp_core.inputs import read_rows
from chdp_core.inputs.rows.assemble import group_column
from chdp_core.model import Model
from chdp_core.posterior.levels import Level, Levels
from chdp_core.posterior.prediction import weights
from chdp_core.posterior.prediction.averages import (
    likeliest,
    new_row_probabilities,
    prediction_table,
)
from chdp_core.posterior.prediction.grid import covariate_grid, typical
from chdp_core.posterior.prediction.mixture import Predictor
from chdp_core.posterior.prediction.rows import on_grid, rows_at, take
from chdp_core.traits import Imputes

_SCOPES = ("group", "new", "global")
_CURVE_DRAWS = 1_000


def _scoring_partial_rows(model: Model, rows: Data) -> Data:
    """A likelihood that can impute missing cells also has a density for the cells that are left."""
    partial = attrs.evolve(rows, partial=True)
    if np.array_equal(partial.complete(), rows.complete()):
        return rows
    if model.likelihood.traits.has(Imputes):
        return partial
    warn(
        f"Some new rows lack some of their responses, and the {model.likelihood.plugin.name} "
        "likelihood cannot score the rest. They get no density, and their clusters come from the "
        "weights alone, as if they had no response."
    )
    return rows


class Predicting(Levels):
    """``rows`` is anything that could be fitted, with or without responses, in groups seen or
    unseen; None stands for the input rows. Rows that cannot be predicted stay in place as NaN.
    ``limit`` is the most draws to use, over all chains."""

    @property
    def _group_column(self) -> str | None:
        return group_column(self._job.recipe, self._job.data)

    def _read(self, rows: Any) -> Data:
        data = read_rows(self._job, rows)
        if len(data.groups) > len(self._job.data.groups):
            self._need_exchangeable_groups(f"the new group {data.groups[-1]!r}")
        batch = self._job.recipe.data.batch
        known = {*self._job.data.columns[batch], None} if batch else set()
        if batch and (new := set(data.columns.get(batch, ())) - known):
            warn(
                f"The fit has no shift for the batch {first_few(sorted(new))}, so takes it to be "
                "the average one. If it is far from that, fit again with its rows included."
            )
        return attrs.evolve(data, row=np.arange(len(data)))

    def _need_exchangeable_groups(self, wanted: str) -> None:
        column, model = self._group_column, self._job.model
        if any(column in part.columns for part in model.kernels):
            raise ChdpError(
                f"This fit has no weights for {wanted}: with {model.weights.plugin.name!r} weights "
                f"and a kernel on {column!r}, the groups are fixed categories of a covariate, not "
                "draws from a population of groups. Fit hierarchical weights without that kernel."
            )

    def _predictor(self, rows: Any, model: Model) -> tuple[Predictor, int]:
        """With the number of input rows."""
        if rows is None:
            return Predictor.for_fitted(model, self._seed), len(self._job.data)
        data = _scoring_partial_rows(model, self._read(rows))
        at = Predictor.for_new(model, data, self._seed)
        if not isinstance(rows, Data) and at.templates is not at.rows:
            warn(
                f"The {model.likelihood.plugin.name} likelihood takes a row's total, or the like, "
                "from its responses. Rows without them are given that of a typical fitted row."
            )
        return at, len(data)

    def predict_mean(
        self, rows: Any = None, *, responses: Sequence[str] | None = None, limit: int | None = None
    ) -> xr.DataArray:
        """(chain, draw, row, response) E[y | x, group] in each draw of the full posterior."""
        draws, known = self._draws(limit=limit), self._job.data.responses
        names = [responses] if isinstance(responses, str) else list(responses or known)
        columns = pd.Index(known).get_indexer(names)
        for name in np.array(names, dtype=object)[columns < 0]:
            raise ChdpError(f"{name!r} is not a response of this fit. {suggestion(name, known)}")
        at, size = self._predictor(rows, draws.model)
        means = (mixture.mean()[:, columns] for mixture in at.mixtures(draws))
        return draws.labelled("mean", means, at.rows.row, row=np.arange(size), response=names)

    def log_density(self, rows: Any = None, *, limit: int | None = None) -> xr.DataArray:
        """(chain, draw, row) log Σ_j p_jd(x) f(y | θ_j) in each draw of the full posterior."""
        draws = self._draws(limit=limit)
        at, size = self._predictor(rows, draws.model)
        if len(at.rows) and not at.observed.any():
            names = first_few(self._job.data.responses, 5)
            raise ChdpError(f"A density needs the responses ({names}), and no row has them all.")
        densities = (mixture.log_density() for mixture in at.mixtures(draws))
        return draws.labelled("log_density", densities, at.rows.row, row=np.arange(size))

    def cluster_probabilities(
        self, rows: Any = None, *, limit: int | None = None, level: Level = "cluster"
    ) -> xr.DataArray:
        """(row, level); given the responses that a row has, or by the weights alone."""
        at, size = self._predictor(rows, self._job.model)
        values = self._chances(at, size, limit) @ self._membership(level)
        coords = {"row": np.arange(size), level: np.arange(1, values.shape[1] + 1)}
        return xr.DataArray(values, coords, tuple(coords), "probability")

    def _chances(self, at: Predictor, size: int, limit: int | None) -> Array:
        """(size, K) each input row's probability of each cluster; NaN for one that is left out."""
        matched = self._reported(limit)
        values = np.full((size, matched.clusters), np.nan)
        if at.own is not None:
            values[at.rows.row] = self._probabilities
        else:
            at = attrs.evolve(at, fitted=matched.draws.model)
            values[at.rows.row] = new_row_probabilities(at, matched)
        return values

    def predict(self, rows: Any = None, *, limit: int | None = None) -> pd.DataFrame:
        """row, log_density (if responses are given), mean_<response>..., and the likeliest cluster
        and metacluster, each with its probability."""
        return self._predictions(rows, limit, means=True)

    def _predictions(self, rows: Any, limit: int | None, *, means: bool) -> pd.DataFrame:
        draws = self._draws(limit=limit)
        at, size = self._predictor(rows, draws.model)
        if self.summarised:
            probabilities = self._chances(at, size, limit)
            summed = probabilities @ self._membership("metacluster")
            sure = probabilities @ self._sure_membership()
        else:
            warn("The run is not summarised, so no cluster is predicted. Run `chdp summarise`.")
            probabilities = summed = sure = np.full((size, 1), np.nan)
        table = prediction_table(at, draws, size) if means else pd.DataFrame({"row": range(size)})
        table["cluster"], table["probability"] = likeliest(probabilities)
        table["metacluster"], _ = likeliest(summed)
        table["metacluster_probability"] = sure[np.arange(size), summed.argmax(axis=1)]
        return table

    def simulate(
        self, rows: Any = None, *, prior: bool = False, limit: int = 100, seed: int | None = None
    ) -> xr.DataArray:
        """(chain, draw, row, response) responses from the posterior or prior predictive.

        Allocations are drawn anew. The prior gives one chain of ``limit`` independent draws.
        """
        seed = self._seed if seed is None else seed
        draws, rng = self._draws(limit=limit), np.random.default_rng([seed, 3])
        at, size = self._predictor(rows, draws.model)
        if prior:
            draws = draws.from_prior(rng, limit)
        y = (mixture.simulate(rng) for mixture in attrs.evolve(at, seed=seed).mixtures(draws))
        names = list(at.rows.responses)
        return draws.labelled("y", y, at.rows.row, row=np.arange(size), response=names)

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

        ``scope`` is "group" (each row's own), "new" (one group never seen) or "global".
        The ``refit`` takes the clusters as given. Without it, the draws are the full posterior's.
        """
        matched = (self._refit if refit else self._matched).thinned(limit)
        data = self._weight_rows(rows, scope)
        usable = np.flatnonzero(data.complete(responses=False))
        membership, at = self._membership(level), take(self._job.model, data, usable)
        each = weights.cluster_weights(matched, at, self._seed, overall=scope == "global")
        values = (drawn @ membership for drawn in each)
        coords = {"row": np.arange(len(data)), level: np.arange(1, membership.shape[1] + 1)}
        return matched.draws.labelled("weight", values, usable, **coords)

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
        matched, model, column = self._reported(_CURVE_DRAWS), self._job.model, self._group_column
        if rows is None:
            count = len(model.data.groups) if scope == "group" else 1
            grid = covariate_grid(self._draws(refit=True), count, column, along, points)
            rows = on_grid(model, grid, np.arange(count), column)
        data = self._weight_rows(rows, scope)
        data = take(model, data, np.flatnonzero(data.complete(responses=False)))
        overall = scope == "global"
        summed = level, self._membership(level)
        return weights.curve_table(
            matched, data, self._seed, probability, summed, overall=overall, skip=column
        )

    def _weight_rows(self, rows: Any, scope: str) -> Data:
        """The rows' covariates alone, in the groups that ``scope`` asks for."""
        if scope not in _SCOPES:
            raise ChdpError(f"Unknown scope {scope!r}. {suggestion(scope, _SCOPES)}")
        model, column = self._job.model, self._group_column
        covariates = [name for part in model.kernels for name in part.columns]
        if scope != "group":
            self._need_exchangeable_groups("a new group" if scope == "new" else "the population")
        if isinstance(rows, pd.DataFrame):  # Columns that weights do not need may be left out.
            spare = {k: typical(v)[0] for k, v in model.data.columns.items() if k not in covariates}
            if scope != "group" and column is not None:
                spare[column] = model.data.groups[0]
            rows = rows.assign(**{name: spare[name] for name in spare if name not in rows})
        data = self._job.data if rows is None else self._read(rows)
        group, groups = data.group, data.groups
        if scope == "new":
            groups = model.data.groups + weights.unseen_names(model, 1)
            group = np.full(len(data), len(groups) - 1)
        elif scope == "global":
            group, groups = np.zeros_like(group), ("global",)
        return rows_at(model, group, groups, {k: data.columns[k] for k in covariates})
