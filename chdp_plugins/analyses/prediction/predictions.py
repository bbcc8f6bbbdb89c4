"""The analysis "prediction": densities, means, probabilities and weights at any rows."""

from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from chdp_core import Array, ChdpError, Data, Fit, Level, Model, State, suggestion, warn
from chdp_core.draws import Draws
from chdp_core.errors import first_few
from chdp_core.model import log_sum_exp
from chdp_core.recipe.job import Job
from chdp_core.traits import Imputes
from chdp_plugins.analyses.partitions.matching import Matched
from chdp_plugins.analyses.partitions.stacks import chain_weights, stacked_draws
from chdp_plugins.analyses.prediction import weights
from chdp_plugins.analyses.prediction.by_draw import labelled, prior_draws
from chdp_plugins.analyses.prediction.criteria import loo, waic
from chdp_plugins.analyses.prediction.mixture import ROW_SIMULATIONS, Mixture, Predictor
from chdp_plugins.options import place_of
from chdp_plugins.readers.chunks import read_rows
from chdp_plugins.streams import Stream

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


def old_subsample(job: Job) -> list[str]:
    """A warning, for a subsample of release 1.1 whose enriched rows informed the weights."""
    taken, traits = job.data.subsample, job.model.weights.traits
    if not taken or job.data.taken_for is not None:
        return []
    if not (taken.added or job.recipe.data.batch or (traits.pooled and job.data.groups[1:])):
        return []
    return [
        "This subsample has extra rows of small batches, small groups or rare kinds, and the "
        "release that fitted it let them count toward the weights. So the weights and predictions "
        "describe the subsample and not the input. Fit it again to correct them."
    ]


class Predictions:
    """The methods of ``Fit`` that lead here describe the arguments."""

    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._job = fit.job
        for message in old_subsample(fit.job):
            warn(message)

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
        column, model = self._job.group_column, self._job.model
        if column in model.covariates:
            raise ChdpError(
                f"This fit has no weights for {wanted}: with {model.weights.plugin.name!r} weights "
                f"and a kernel on {column!r}, the groups are fixed categories of a covariate, not "
                "draws from a population of groups. Fit hierarchical weights without that kernel."
            )

    def _predictor(self, rows: Any, model: Model) -> tuple[Predictor, int]:
        """With the number of input rows."""
        if rows is None:
            return Predictor.for_fitted(model, self._job.seed), len(self._job.data)
        data = _scoring_partial_rows(model, self._read(rows))
        at = Predictor.for_new(model, data, self._job.seed)
        if not isinstance(rows, Data) and at.templates is not at.rows:
            warn(
                f"The {model.likelihood.plugin.name} likelihood takes a row's total, or the like, "
                "from its responses. Rows without them are given that of a typical fitted row."
            )
        return at, len(data)

    def mean(self, rows: Any, responses: Sequence[str] | None, limit: int | None) -> xr.DataArray:
        draws = self._fit.draws(limit=limit)
        at, size = self._predictor(rows, draws.model)
        known = at.rows.responses
        names = [responses] if isinstance(responses, str) else list(responses or known)
        columns = [place_of("response", name, known) for name in names]
        means = (mixture.mean()[:, columns] for mixture in at.mixtures(draws))
        return labelled(draws, "mean", means, at.rows.row, row=np.arange(size), response=names)

    def log_density(self, rows: Any, limit: int | None) -> xr.DataArray:
        draws = self._fit.draws(limit=limit)
        at, size = self._predictor(rows, draws.model)
        if len(at.rows) and not at.observed.any():
            names = first_few(self._job.data.responses, 5)
            raise ChdpError(f"A density needs the responses ({names}), and no row has them all.")
        densities = (mixture.log_density() for mixture in at.mixtures(draws))
        return labelled(draws, "log_density", densities, at.rows.row, row=np.arange(size))

    def probabilities(self, rows: Any, limit: int | None, level: Level) -> xr.DataArray:
        at, size = self._predictor(rows, self._job.model)
        values = self._chances(at, size, limit) @ self._fit.levels.membership(level)
        coords = {"row": np.arange(size), level: np.arange(1, values.shape[1] + 1)}
        return xr.DataArray(values, coords, tuple(coords), "probability")

    def _chances(self, at: Predictor, size: int, limit: int | None) -> Array:
        """(size, K) each input row's probability of each cluster; NaN for one that is left out."""
        matched = self._fit.clustering.reported(limit, by_chain=True)
        values = np.full((size, matched.clusters), np.nan)
        if at.own is not None:
            values[at.rows.row] = self._fit.clustering.probabilities
        else:
            at = attrs.evolve(at, fitted=matched.draws.model)
            values[at.rows.row] = new_row_probabilities(at, matched, chain_weights(self._fit))
        return values

    def loo(self, limit: int | None) -> xr.Dataset:
        return loo(self._fit.draws(limit=limit))

    def waic(self, limit: int | None) -> xr.Dataset:
        return waic(self._fit.draws(limit=limit))

    def table(self, rows: Any, limit: int | None, *, means: bool) -> pd.DataFrame:
        draws = stacked_draws(self._fit).thinned(limit)
        at, size = self._predictor(rows, draws.model)
        table = prediction_table(at, draws, size) if means else pd.DataFrame({"row": range(size)})
        return table.join(self._clusters(at, size, limit)[0])

    def clusters(self, rows: Any) -> tuple[pd.DataFrame, Array]:
        """The last columns of ``table``, and the (n, K) probabilities."""
        return self._clusters(*self._predictor(rows, self._job.model), None)

    def _clusters(self, at: Predictor, size: int, limit: int | None) -> tuple[pd.DataFrame, Array]:
        if self._fit.summarised:
            probabilities = self._chances(at, size, limit)
            summed = probabilities @ self._fit.levels.membership("metacluster")
            sure = probabilities @ self._fit.levels.sure_membership()
        else:
            warn("The run is not summarised, so no cluster is predicted. Run `chdp summarise`.")
            probabilities = summed = sure = np.full((size, 1), np.nan)
        table = pd.DataFrame(index=range(size))
        table["cluster"], table["probability"] = likeliest(probabilities)
        table["metacluster"], _ = likeliest(summed)
        table["metacluster_probability"] = sure[np.arange(size), summed.argmax(axis=1)]
        if (labels := self._fit.analysis("labels")) is not None:
            numbers = table["metacluster"].fillna(0).to_numpy(int)
            table["label"] = np.append(np.array(None), labels)[numbers]
        table["novel"] = self._novel(at, table["cluster"])
        return table, probabilities

    def _novel(self, at: Predictor, clusters: pd.Series) -> pd.Series:
        """Empty for a row that has no responses or no cluster."""
        novel = pd.Series(pd.NA, clusters.index, "boolean")
        judged = np.flatnonzero(at.observed & clusters.notna().to_numpy()[at.rows.row])
        if len(judged):
            rows = at.rows.take(judged)
            z = clusters.iloc[rows.row].to_numpy(int) - 1
            if (found := self._fit.analysis("novelty")(rows, z)) is not None:
                novel.iloc[rows.row] = found
        return novel

    def simulate(self, rows: Any, prior: bool, limit: int, seed: int | None) -> xr.DataArray:
        seed = self._job.seed if seed is None else seed
        draws, rng = self._fit.draws(limit=limit), np.random.default_rng([seed, Stream.SIMULATION])
        at, size = self._predictor(rows, draws.model)
        if prior:
            draws = prior_draws(draws, rng, limit)
        y = (mixture.simulate(rng) for mixture in attrs.evolve(at, seed=seed).mixtures(draws))
        names = list(at.rows.responses)
        return labelled(draws, "y", y, at.rows.row, row=np.arange(size), response=names)

    def weights(
        self, rows: Any, scope: str, limit: int | None, level: Level, refit: bool
    ) -> xr.DataArray:
        matched = (self._fit.clustering.refit if refit else self._fit.clustering.matched).thinned(
            limit
        )
        data = self._weight_rows(rows, scope)
        usable = np.flatnonzero(data.complete(responses=False))
        membership, at = (
            self._fit.levels.membership(level),
            weights.take(self._job.model, data, usable),
        )
        each = weights.cluster_weights(matched, at, self._job.seed, overall=scope == "global")
        values = (drawn @ membership for drawn in each)
        coords = {"row": np.arange(len(data)), level: np.arange(1, membership.shape[1] + 1)}
        return labelled(matched.draws, "weight", values, usable, **coords)

    def weight_curves(
        self,
        rows: Any,
        scope: str,
        along: str | None,
        points: int | None,
        probability: float,
        level: Level,
    ) -> pd.DataFrame:
        matched, model, column = (
            self._fit.clustering.reported(_CURVE_DRAWS),
            self._job.model,
            self._job.group_column,
        )
        if rows is None:
            count = len(model.data.groups) if scope == "group" else 1
            grid = weights.covariate_grid(self._fit.draws(refit=True), count, column, along, points)
            rows = weights.on_grid(model, grid, np.arange(count), column)
            if scope == "group" and along is None:
                rows = weights.existing(model, rows)
        data = self._weight_rows(rows, scope)
        data = weights.take(model, data, np.flatnonzero(data.complete(responses=False)))
        overall = scope == "global"
        summed = level, self._fit.levels.membership(level)
        return weights.curve_table(
            matched, data, self._job.seed, probability, summed, overall=overall, skip=[column]
        )

    def _weight_rows(self, rows: Any, scope: str) -> Data:
        """The rows' covariates alone, in the groups that ``scope`` asks for."""
        if scope not in _SCOPES:
            raise ChdpError(f"Unknown scope {scope!r}. {suggestion(scope, _SCOPES)}")
        model, column = self._job.model, self._job.group_column
        covariates = model.covariates
        of_groups, average = model.weights.traits.group_columns, weights.average_sample(model)
        if scope != "group":
            self._need_exchangeable_groups("a new group" if scope == "new" else "the population")
        if isinstance(rows, pd.DataFrame):  # Columns that weights do not need may be left out.
            spare = {
                k: average.get(k, weights.typical(v))[0]
                for k, v in model.data.columns.items()
                if k not in covariates and not (scope == "group" and k in of_groups)
            }
            if scope != "group" and column is not None:
                spare[column] = model.data.groups[0]
            given = [name for name in of_groups if name in rows]
            is_own = scope == "new" or (scope == "global" and average)
            if is_own and column is not None and given:  # A new group for each of these.
                sorts = rows.groupby(given, sort=False, dropna=False).ngroup().to_numpy()
                names = np.array(weights.unseen_names(model, sorts.max(initial=0) + 1))
                rows, scope = rows.assign(**{column: names[sorts]}), "group"
            rows = rows.assign(**{name: spare[name] for name in spare if name not in rows})
        data = self._job.data if rows is None else self._read(rows)
        group, groups = data.group, data.groups
        if scope == "new" and not weights.draws_new_groups(model):
            raise ChdpError(
                f"This fit has no weights for a new group: {model.weights} or a kernel cannot draw "
                "the variables of a group that it knows nothing of. It may need group_columns."
            )
        if scope == "new":
            groups = model.data.groups + weights.unseen_names(model, 1)
            group = np.full(len(data), len(groups) - 1)
        elif scope == "global":
            group, groups = np.zeros_like(group), ("global",)
        is_new = scope == "group" and len(groups) > len(model.data.groups)
        kept = (*covariates, *(of_groups if is_new else ()))
        columns = {name: data.columns[name] for name in kept}
        if scope == "new":
            columns = {name: usual.repeat(len(data)) for name, usual in average.items()} | columns
        return weights.rows_at(model, group, groups, columns)


# Simulations of each row, summed over all draws, when the likelihood gives no mean.
_SIMULATIONS = 1000


def allocation_probabilities(model: Model, states: Iterable[State]) -> Array:
    """(n, K) the mean over the refit's ``states`` of P(z_i = k | y_i, the other variables).

    Args:
        model: with the point partition held.
        states: draws of that model.
    """
    total = np.zeros((len(model.data), model.components))
    for state in states:
        if model.allocation:
            total += model.law(state, state["log_likelihood"]).smoothed
        else:
            joint = state["log_probability"] + state["log_likelihood"]
            total += np.exp(joint - state["log_mixture"][:, None])
    return total / total.sum(axis=1, keepdims=True)


def _log_shares(mixture: Mixture, occupied: Array) -> Array:
    """(n, J) what each draw adds. Under an allocation, it is given the other rows too."""
    if mixture.law:
        return np.log(mixture.law.smoothed + np.finfo(float).tiny)
    return mixture.log_joint() - log_sum_exp(mixture.log_weights[:, occupied])[:, None]


def new_row_probabilities(
    predictor: Predictor, matched: Matched, stack: xr.DataArray | None
) -> Array:
    """(n, K) P(z = k | y, x) ∝ E[p_kd(x) f(y | θ_k)], or E[p_kd(x)] where y is not given.

    Each chain of the full posterior has an equal say, or its weight in the ``stack``. Otherwise the
    one that suits a row would decide.
    """
    each = []
    for chain in [matched] if matched.is_refit else matched.by_chain():
        total = np.full((len(predictor.rows), matched.clusters), -np.inf)
        for mixture, match in zip(predictor.mixtures(chain.draws), chain.matches(), strict=False):
            np.logaddexp(total, match.summed(_log_shares(mixture, match.owner >= 0)), out=total)
        with np.errstate(invalid="ignore"):  # A response that no cluster can give has no cluster.
            each.append(np.exp(total - log_sum_exp(total)[:, None]))
    counts = np.ones(len(each)) if stack is None else stack.values[matched.draws.chains]
    return np.average(each, axis=0, weights=counts)


def prediction_table(predictor: Predictor, draws: Draws, size: int) -> pd.DataFrame:
    """row, log_density (if any row has responses), mean_<response>...; empty for rows left out."""
    predictor = attrs.evolve(
        predictor, repeats=min(-(-_SIMULATIONS // len(draws)), ROW_SIMULATIONS)
    )
    rows, scored = predictor.rows, predictor.observed.any()
    density, mean = np.full(len(rows), -np.inf), np.zeros((len(rows), len(rows.responses)))
    for mixture in predictor.mixtures(draws):
        mean += mixture.mean()
        if scored:
            with np.errstate(invalid="ignore"):
                np.logaddexp(density, mixture.log_density(), out=density)
    mean /= len(draws)
    table = pd.DataFrame(mean, rows.row, [f"mean_{name}" for name in rows.responses])
    if scored:
        table.insert(0, "log_density", density - np.log(len(draws)))
    table = table.reindex(pd.RangeIndex(size))
    table.insert(0, "row", np.arange(size))
    return table


def likeliest(probabilities: Array) -> tuple[pd.arrays.IntegerArray, Array]:
    """Each row's likeliest column, from 1, and its probability; none for a row of NaN."""
    best = probabilities.max(axis=1)
    return pd.arrays.IntegerArray(probabilities.argmax(axis=1) + 1, np.isnan(best)), best
