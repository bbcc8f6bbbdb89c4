"""A fit of the vector autoregression as time series: its clock, dynamics, checks and forecasts."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from chdp_core import Array, ChdpError, Data, Fit, State
from chdp_core.numerics import as_numbers
from chdp_plugins.analyses.intervals import hpd
from chdp_plugins.analyses.partitions.stacks import stacked_draws
from chdp_plugins.likelihoods.var import Var
from chdp_plugins.options import place_of
from chdp_plugins.readers.sources import read_table
from chdp_plugins.streams import Stream
from chdp_plugins.time_order import in_order

# A column can be continued if this share of its steps is within a tenth of the usual one.
_REGULAR = 0.8
# The number of last dates from which a calendar rule is inferred.
_RECENT = 30
DEFAULT_STEPS = 20


def var_of(fit: Fit) -> Var:
    likelihood = fit.model.likelihood.plugin
    if not isinstance(likelihood, Var):
        raise ChdpError(f"This needs a fit with the var likelihood, not {likelihood.name!r}.")
    return likelihood


def places_of(kind: str, names: str | Sequence[str] | None, known: Sequence[str]) -> Array:
    """Where some groups or responses are among the ``known`` ones; None stands for all."""
    wanted = known if names is None else np.atleast_1d(names).tolist()
    return np.array([place_of(kind, name, known) for name in wanted], dtype=int)


def recordings(fit: Fit) -> list[list[Array]]:
    """For each group, each recording's complete input rows in time order; the earliest first."""
    data, time = fit.data, var_of(fit).time
    order, together = in_order(data, time)
    complete = data.complete()
    pieces = [rows[complete[rows]] for rows in np.split(order, np.flatnonzero(~together) + 1)]
    ticks = data.position if time is None else data.columns[time]
    found: list[list[Array]] = [[] for _ in data.groups]
    for rows in sorted(filter(len, pieces), key=lambda rows: ticks[rows[0]]):
        found[data.group[rows[0]]].append(rows)
    return [own or [order[:0]] for own in found]


def series_rows(fit: Fit) -> list[Array]:
    """For each group, the rows of the recording that starts last."""
    return [own[-1] for own in recordings(fit)]


def clock(fit: Fit) -> tuple[str | None, Array]:
    """The column that tells the time, or else None and the place in the group, for every row."""
    data, time = fit.data, var_of(fit).time
    if time is not None:
        return time, data.columns[time]
    series = [rows for own in recordings(fit) for rows in own]
    for name, column in data.columns.items():
        if column.dtype.kind != "O" and all((np.diff(column[rows]) > 0).all() for rows in series):
            return name, column
    return None, data.position


def _usual_step(name: str, pieces: Sequence[Array]) -> float | None:
    """The mean of the regular steps, in days for dates; None if the steps are not regular."""
    steps = np.concatenate([np.diff(as_numbers(piece, name)) for piece in pieces])
    if not len(steps) or (steps < 0).any():
        return None
    usual = np.quantile(steps, 0.5, method="lower")
    regular = np.abs(steps - usual) <= 0.1 * usual
    if regular.mean() < _REGULAR or (usual == 0 and not regular.all()):
        return None
    return float(steps[regular].mean())


def continued(name: str, past: Array, steps: int, others: Sequence[Array] = ()) -> Array | None:
    """The next values of a series that is constant or rises in regular steps; otherwise None.

    Dates a month or more apart, and business days, follow the calendar. A series of one value
    takes its step from the ``others``.
    """
    if past.dtype.kind == "O":
        return np.repeat(past[-1:], steps) if (past == past[-1]).all() else None
    step = _usual_step(name, [past] if len(past) > 1 else [past, *others])
    ahead = np.arange(1, steps + 1)
    if past.dtype.kind != "M":
        return None if step is None else past[-1] + step * ahead
    recent = pd.DatetimeIndex(past[-_RECENT:])
    if len(recent) >= 3 and recent.is_monotonic_increasing and (rule := recent.inferred_freq):
        return pd.date_range(recent[-1], periods=steps + 1, freq=rule)[1:].to_numpy(past.dtype)
    return (
        None if step is None else past[-1] + pd.to_timedelta(step * ahead, "D").round("us").values
    )


@attrs.frozen(eq=False)
class Future:
    """The ``steps`` rows after the last complete one, in each of some groups.

    Attributes:
        rows: their covariates, group by group.
        last: (groups,) the input row that each series goes on from.
    """

    rows: Data
    last: Array
    steps: int

    @property
    def groups(self) -> list[str]:
        return [self.rows.groups[d] for d in self.rows.group[:: self.steps]]


def _given(fit: Fit, future: pd.DataFrame) -> dict[int, pd.DataFrame]:
    """By group index. Without the group column, every group gets the same rows."""
    column, known = fit.recipe.data.group or "group", fit.data.groups
    if not isinstance(future, pd.DataFrame):
        raise ChdpError(f"future must be a DataFrame; got {type(future).__name__}.")
    if fit.data.columns and not any(name in future for name in fit.data.columns):
        raise ChdpError(f"future has none of the columns {', '.join(fit.data.columns)}.")
    if all(name.strip() in future for name in column.split(",")) and column not in future:
        future = future.assign(**{column: read_table(future).labels(column)})
    if column not in future:
        return dict.fromkeys(range(len(known)), future)
    parts = future.groupby(future[column].astype(str), sort=False)
    return {int(places_of("group", name, known)[0]): part for name, part in parts}


def _read(name: str, values: pd.Series, like: Array) -> Array:
    if values.isna().any():
        raise ChdpError(f"The future values of {name!r} have a gap.")
    if like.dtype.kind == "O":
        return values.astype(str).to_numpy(object)
    kind = "dates" if like.dtype.kind == "M" else "numbers"
    try:
        if values.dtype.kind in ("iuf" if kind == "dates" else "M"):
            raise TypeError
        if kind == "dates":
            return pd.to_datetime(values, format="ISO8601").to_numpy(like.dtype)
        return values.to_numpy(float)
    except (TypeError, ValueError):
        raise ChdpError(f"The future values of {name!r} must be {kind}, as in the fit.") from None


def future_of(
    fit: Fit, steps: int | None, future: pd.DataFrame | None, groups: str | Sequence[str] | None
) -> Future:
    """Take each column from ``future`` if it is there, and otherwise continue it."""
    data, series = fit.data, series_rows(fit)
    given = {} if future is None else _given(fit, future)
    chosen = [int(d) for d in places_of("group", groups, data.groups)]
    if groups is None:
        chosen = [d for d in chosen if len(series[d]) and (future is None or d in given)]
    lengths = {len(given.get(d, ())) for d in chosen}
    if future is not None and (len(lengths) != 1 or steps not in (None, *lengths)):
        wanted = "the same number of" if steps is None else steps
        raise ChdpError(f"future must have {wanted} rows, one a step, for each group.")
    steps = lengths.pop() if future is not None else DEFAULT_STEPS if steps is None else steps
    if not (isinstance(steps, int | np.integer) and steps >= 1):
        raise ChdpError(f"steps must be a whole number, at least 1; got {steps!r}.")
    for d in (d for d in chosen if not len(series[d])):
        raise ChdpError(f"The group {data.groups[d]!r} has no complete row to go on from.")

    by_group = [[rows for rows in own if len(rows) > 1] for own in recordings(fit)]
    elsewhere = [rows for rows in series if len(rows) > 1] or [*chain(*by_group)]

    def lenders(name: str, d: int) -> list[Array]:
        """The recordings that a lone row takes its step from: its own group's, if they have one."""
        return [data.columns[name][rows] for rows in by_group[d] or elsewhere]

    def column(name: str) -> Array:
        past, parts = [data.columns[name][rows] for rows in series], []
        for d in chosen:
            if d in given and name in given[d]:
                parts.append(_read(name, given[d][name], past[d]))
            elif (values := continued(name, past[d], steps, lenders(name, d))) is not None:
                parts.append(values)
            else:
                raise ChdpError(
                    f"In the group {data.groups[d]!r}, {name!r} is neither constant nor rising in "
                    "regular steps, so its future values are unknown. Pass them in `future`."
                )
        return np.concatenate(parts)

    count, size = len(chosen) * steps, len(data.responses)
    rows = Data(
        y=np.broadcast_to(np.nan, (count, size)),
        responses=data.responses,
        group=np.repeat(chosen, steps),
        groups=data.groups,
        columns={name: column(name) for name in data.columns},
    )
    return Future(rows, np.array([series[d][-1] for d in chosen]), int(steps))


# The most values, over draws, rows and responses, that are held at once.
_BLOCK = 10_000_000


def coefficients(fit: Fit, *, limit: int | None = None) -> xr.Dataset:
    """Draws of y_t ~ Normal(intercept + transition · y_(t−1), cov), by cluster.

    ``transition`` is (chain, draw, cluster, response, previous). Unlike the trace's ``coef``,
    whose first row is the mean at ``predictor_centre``, ``intercept`` is the mean at zero.

    Args:
        fit: the fitted model.
        limit: the most draws to use.
    """
    names = list(fit.data.responses)
    centre = np.broadcast_to(var_of(fit).predictor_centre, len(names))
    draws = fit.parameters("coef", "cov", limit=limit)
    coef, cov = draws["coef"].values, draws["cov"].values
    transition, dims = coef[..., 1:, :].mT, ("chain", "draw", "cluster", "response")
    return xr.Dataset(
        {
            "intercept": (dims, coef[..., 0, :] - transition @ centre),
            "transition": ((*dims, "previous"), transition),
            "cov": ((*dims, "response_2"), cov),
        },
        {
            "chain": np.arange(coef.shape[0]),
            "draw": np.arange(coef.shape[1]),
            "cluster": np.arange(1, coef.shape[2] + 1),
            **dict.fromkeys(("response", "previous", "response_2"), names),
        },
    )


def _places(fit: Fit, rows: Any) -> Array:
    """In ``fit.model.data``, of some input rows."""
    if rows is None:
        return np.arange(len(fit.model.data))
    places = pd.Index(fit.model.data.row).get_indexer(np.atleast_1d(rows))
    for row in np.atleast_1d(rows)[places < 0]:
        raise ChdpError(f"Input row {row} is not modelled: it lacks a value or a row before it.")
    return places


def _one_step(
    fit: Fit,
    rows: Any,
    responses: str | Sequence[str] | None,
    probability: float,
    limit: int,
    *,
    replicated: bool,
) -> xr.Dataset:
    plugin, data, places = var_of(fit), fit.model.data, _places(fit, rows)
    columns = places_of("response", responses, data.responses)
    rng = np.random.default_rng([fit.job.seed, Stream.REPLICATES])
    summary = np.empty((3, len(places), len(columns)))
    source = fit.draws(refit=True) if replicated else stacked_draws(fit)
    length = max(1, _BLOCK // max(1, limit * len(columns)))
    for start in range(0, len(places), length):
        block = places[start : start + length]
        own, draws = data.take(block), []
        for state in source.thinned(limit).states():
            z, y = state["z"][block], np.empty((len(block), len(columns)))
            params = state.params(fit.model.likelihood)
            design = plugin.unshifted(own, params).extras["design"]
            for j in np.unique(z):
                y[z == j] = design[z == j] @ state["coef"][j][:, columns]
            if replicated:  # Each response is summarised by itself, so its variance is enough.
                y += np.sqrt(state["cov"][:, columns, columns])[z] * rng.standard_normal(y.shape)
            draws.append(y + plugin.row_shifts(own, params)[:, columns])
        stack = np.array(draws)
        summary[:, start : start + length] = stack.mean(axis=0), *hpd(stack, probability)
    parts = [fit.data.y[data.row[places]][:, columns], *summary]
    names = ("observed", "mean", "lower", "upper")
    return xr.Dataset(
        {name: (("row", "response"), part) for name, part in zip(names, parts, strict=True)},
        {"row": data.row[places], "response": [data.responses[g] for g in columns]},
    )


def fitted_means(
    fit: Fit,
    rows: Any = None,
    *,
    responses: str | Sequence[str] | None = None,
    probability: float = 0.95,
    limit: int = 200,
) -> xr.Dataset:
    """(row, response) ``observed``, and the ``mean``, ``lower``, ``upper`` of a_z + B_z y_(t−1).

    z is the row's own component in each draw of the full posterior, so it has seen y_t.
    ``fit.predict_mean()`` is the one-step mean that has not.

    Args:
        fit: the fitted model.
        rows: input rows, from 0; by default, all the modelled ones.
        responses: by default, all.
        probability: the share of the posterior that an interval holds.
        limit: the most draws to use.
    """
    return _one_step(fit, rows, responses, probability, limit, replicated=False)


def replicate_checks(
    fit: Fit,
    rows: Any = None,
    *,
    responses: str | Sequence[str] | None = None,
    probability: float = 0.95,
    limit: int = 400,
) -> xr.Dataset:
    """As ``fitted_means``, for replicates y ~ Normal(a_z + B_z y_(t−1), Σ_z) from the refit.

    y_(t−1) is the observed row and z the point partition's cluster. ``inside`` says whether the
    observed value lies within the replicates' HPD interval.

    Args:
        fit: the fitted model.
        rows: input rows, from 0; by default, all the modelled ones.
        responses: by default, all.
        probability: the share of the posterior that an interval holds.
        limit: the most draws to use.
    """
    table = _one_step(fit, rows, responses, probability, limit, replicated=True)
    observed = table["observed"]
    return table.assign(inside=(table["lower"] <= observed) & (observed <= table["upper"]))


def _by_chain(fit: Fit, values: Sequence[Array], limit: int | None) -> Array:
    """(chain, draw, ...) from a value for each of ``fit.states(limit=limit)``."""
    chains = fit.trace["posterior"].sizes["chain"]
    return np.reshape(values, (min(chains, limit or chains), -1, *values[0].shape))


def _let_stay(rng: np.random.Generator, z: Array, now: Array, stay: Array) -> None:
    """Turn (groups, steps) draws from the weights into paths from ``now``, where −1 is none."""
    for step in range(z.shape[1]):
        stays = (now >= 0) & (rng.random(len(now)) < stay[now])
        now = z[:, step] = np.where(stays, now, z[:, step])


def forecast(
    fit: Fit,
    steps: int | None = None,
    *,
    future: pd.DataFrame | None = None,
    groups: str | Sequence[str] | None = None,
    limit: int | None = 1000,
    seed: int | None = None,
) -> xr.DataArray:
    """(chain, draw, group, step, response): one simulated future for each posterior draw.

    From each group's last complete row y_T, step h draws z ~ p_jd(x_(T+h)) and then
    y_(T+h) ~ Normal(a_z + B_z (y_(T+h−1) − centre), Σ_z). Every component of the full posterior
    takes part, the empty ones too. Sticky states go on from the last row's in that draw. The
    coordinate ``time`` (group, step) is there if a column tells the time.

    Args:
        steps: how many; by default 20, or as many as ``future`` has.
        future: the covariates' values, a row for each step and, if it has the group column, for
            each group. Those left out must be constant or regular in time, and are continued.
        groups: by default, all.
        limit: the most draws to use, over all chains.
        seed: by default, the run's.
    """
    ahead, size = future_of(fit, steps, future, groups), len(fit.data.responses)
    unused = {"design": np.ones((len(ahead.rows), size + 1))}
    model = fit.model.on(attrs.evolve(ahead.rows, extras=unused))
    centre = np.asarray(var_of(fit).predictor_centre)
    rng = np.random.default_rng([fit.job.seed if seed is None else seed, Stream.FORECAST])
    if fit.model.allocation and not fit.model.sticky:
        raise ChdpError(
            "Forecasts need independent rows or sticky states, and no other allocation."
        )
    paths, latest = [], fit.data.take(ahead.last)
    last = pd.Index(fit.model.data.row).get_indexer(ahead.last)
    for state in fit.states(limit=limit):
        logits = State(model, {key: state[key] for key in model.variables})["log_probability"]
        z = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1).reshape(-1, ahead.steps)
        if fit.model.sticky:
            _let_stay(rng, z, np.append(state["z"], -1)[last], state["stay"])
        coef, roots = state["coef"], np.linalg.cholesky(state["cov"])
        shift = var_of(fit).row_shifts(latest, state.params(fit.model.likelihood))
        path, y = rng.standard_normal((*z.shape, size)), latest.y - shift
        for step, now in enumerate(z.T):
            noise = np.einsum("dgh,dh->dg", roots[now], path[:, step])
            y = coef[now, 0] + np.einsum("dh,dhg->dg", y - centre, coef[now, 1:]) + noise
            path[:, step] = y + shift
        paths.append(path)
    values = _by_chain(fit, paths, limit)
    coords = {
        "chain": np.arange(values.shape[0]),
        "draw": np.arange(values.shape[1]),
        "group": ahead.groups,
        "step": np.arange(1, ahead.steps + 1),
        "response": list(fit.data.responses),
    }
    result = xr.DataArray(values, coords, tuple(coords), "forecast")
    if (time := clock(fit)[0]) is not None:
        result["time"] = ("group", "step"), ahead.rows.columns[time].reshape(-1, ahead.steps)
    return result


def future_weights(
    fit: Fit,
    steps: int | None = None,
    *,
    future: pd.DataFrame | None = None,
    groups: str | Sequence[str] | None = None,
    probability: float = 0.95,
) -> pd.DataFrame:
    """group, cluster, step, the covariates, mean, lower, upper: the weights ahead.

    The arguments are those of ``forecast``.
    """
    ahead = future_of(fit, steps, future, groups)
    table = fit.weight_curves(ahead.rows, probability=probability)
    table = table.rename(columns={"step": "covariate_step"})
    table.insert(2, "step", np.arange(len(table)) % ahead.steps + 1)
    return table
