"""What the model predicts, over the full posterior: densities, means and replicated data."""

from collections.abc import Iterable, Mapping
from itertools import repeat
from typing import Any

import attrs
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter1d

from chdp_core import Array, ChdpError, Data, Fit, suggestion
from chdp_core.data import dense, is_missing, typical_rows
from chdp_plugins.analyses.intervals import hpd, mean_and_hpd
from chdp_plugins.analyses.partitions.stacks import restacked, stacked_draws
from chdp_plugins.analyses.prediction.mixture import Predictor
from chdp_plugins.analyses.prediction.weights import covariate_grid, rows_at, typical
from chdp_plugins.report import style

_DRAWS, _BAND_DRAWS, _REPLICATES, _ROWS = 60, 400, 100, 2000
# The most responses that are simulated for one draw.
_VALUES = 50_000
_POINTS, _BINS = 200, 30
_INK, _MODEL = "#1b1b1b", "#7f8c9a"


def _row_budget(fit: Fit, most: int) -> int:
    return int(np.clip(_VALUES // len(fit.data.responses), 50, most))


def _is_whole(fit: Fit, index: int) -> bool:
    return fit.model.likelihood.traits.takes_counts or index not in fit.data.numeric


def _rows(fit: Fit, group: str | None, at: Mapping[str, Any], count: int) -> Data:
    """Rows of one group with the columns ``at``, and the others at their typical values."""
    if not style.rows_stand_alone(fit):
        raise ChdpError(
            "This model conditions each row on others, so covariates alone do not "
            "settle a prediction. Use fit.predict on whole series, or the likelihood's own figures."
        )
    data, index = fit.model.data, style.group_index(fit, group)
    for name in set(at) - set(data.columns):
        raise ChdpError(f"{name!r} is not a column of this fit. {suggestion(name, data.columns)}")
    given = {fit.job.group_column or "": data.groups[index], **at}
    columns = {}
    for name, column in data.columns.items():
        value = given[name] if name in given else typical(column)
        try:
            columns[name] = np.resize(np.array(value, dtype=column.dtype), count)
            if is_missing(columns[name]).any():
                raise ValueError
        except (TypeError, ValueError):
            raise ChdpError(f"{value!r} is not a possible value of {name!r}.") from None
    return rows_at(fit.model, np.full(count, index), data.groups, columns)


def _bin_edges(values: Array, bins: int, *, whole: bool) -> Array:
    """Equal bins over all but the farthest values; whole numbers never sit on an edge."""
    low, high = np.quantile(values, [0.001, 0.99 if whole else 0.999])
    if whole:
        width = max(1, np.ceil((high - low) / bins))
        return np.arange(np.floor(low), high + 2 * width, width) - 0.5
    margin = 0.08 * (high - low) or 0.5
    return np.linspace(low - margin, high + margin, bins + 1)


def _density(values: Array, edges: Array) -> Array:
    return np.histogram(values, edges)[0] / (values.size * np.diff(edges))


def plot_density(
    fit: Fit,
    response: str | None = None,
    *,
    at: Mapping[str, Any] | None = None,
    group: str | None = None,
    probability: float = 0.95,
    colour: Any = _INK,
    ax: Axes | None = None,
) -> Axes:
    """The predictive density of one response, for a ``group`` and ``at`` covariate values.

    A sole continuous response has its exact density, with an HPD band. Otherwise the other
    responses are integrated out by simulation, and there is no band. The default group is the
    largest, and a covariate left out of ``at`` is at its median or commonest value.

    Args:
        fit: the fitted model.
        response: by default, the first.
        at: covariate values, such as ``{"x": 0.5}``.
        group: by default, the largest.
        probability: the share of the posterior that an interval holds.
        colour: of the curve.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    at, index = at or {}, style.response_index(fit, response)
    whole = _is_whole(fit, index)
    rows = _rows(fit, group, at, _row_budget(fit, 1000))
    simulated = restacked(fit, fit.simulate(rows, limit=_DRAWS)).values[..., index]
    edges = _bin_edges(simulated, _BINS if whole else _POINTS, whole=whole)
    middles, ax = (edges[1:] + edges[:-1]) / 2, style.axes_or_new(ax)
    label = ", ".join(
        f"{style.plain(name)} = {style.plain(_short(value))}" for name, value in at.items()
    )
    if whole:
        ax.stairs(_density(simulated, edges), edges, color=colour, label=label)
    elif len(fit.data.responses) > 1:
        ax.plot(middles, gaussian_filter1d(_density(simulated, edges), 2), c=colour, label=label)
    else:
        grid = attrs.evolve(_rows(fit, group, at, _POINTS), y=middles[:, None])
        logs = restacked(fit, fit.log_density(grid, limit=_BAND_DRAWS))
        curve = mean_and_hpd(logs.copy(data=np.exp(logs.values)), probability)
        ax.fill_between(middles, curve["lower"], curve["upper"], color=colour, alpha=0.18, lw=0)
        ax.plot(middles, curve["mean"], color=colour, label=label)
    ax.set(xlabel=style.plain(fit.data.responses[index]), ylabel="density")
    if at:
        ax.set_ylim(0, 1.3 * ax.dataLim.y1)  # Room for the key.
        ax.legend(frameon=False, fontsize="small")
    style.title_by_group(ax, fit.data.groups[rows.group[0]], fit.data.groups)
    return ax


def _short(value: Any) -> str:
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(value).round("s")).removesuffix(" 00:00:00")
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def plot_mean(
    fit: Fit,
    response: str | None = None,
    *,
    along: str | None = None,
    group: str | None = None,
    probability: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """E[response | covariate, group] against a covariate, with its HPD interval.

    Args:
        fit: the fitted model.
        response: by default, the first.
        along: a covariate; by default, the first.
        group: by default, the largest.
        probability: the share of the posterior that an interval holds.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    name, along = (
        fit.data.responses[style.response_index(fit, response)],
        style.covariate_or_first(fit, along),
    )
    if along is None:
        raise ChdpError("This fit has no covariate to plot the mean against.")
    x = covariate_grid(fit.draws(), 1, None, along)[along].to_numpy()
    rows = _rows(fit, group, {along: x}, len(x))
    means = restacked(fit, fit.predict_mean(rows, responses=[name], limit=_BAND_DRAWS))
    curve = mean_and_hpd(means, probability)
    mean, lower, upper = (curve[part].values[:, 0] for part in ("mean", "lower", "upper"))
    ax = style.axes_or_new(ax)
    if x.dtype.kind == "O":
        ax.vlines(range(len(x)), lower, upper, color=_INK)
        ax.plot(mean, "o", color=_INK)
        style.name_ticks(ax, list(x))
    else:
        ax.fill_between(x, lower, upper, color=_INK, alpha=0.18, linewidth=0)
        ax.plot(x, mean, color=_INK, linewidth=1.2)
        style.fit_ticks(ax, fit.model.data.columns[along])
    ax.set(xlabel=style.plain(along), ylabel=style.plain(name))
    style.title_by_group(ax, fit.data.groups[rows.group[0]], fit.data.groups)
    return ax


def replicate(fit: Fit, columns: Array, group: str | None = None) -> tuple[Array, Array]:
    """Some responses of a sample of rows: as observed (n, g), and as simulated (draw, n, g)."""
    places = np.sort(style.sample_rows(fit, _row_budget(fit, _ROWS), group))
    if (typical := typical_rows(fit.model.data)[places]).any():
        places = places[typical]
    if not len(places):
        raise ChdpError(f"The group {group!r} has no modelled row.")
    at, rng = Predictor.for_fitted(fit.model, 0, places), np.random.default_rng(0)
    draws = stacked_draws(fit).thinned(_REPLICATES)
    # Under an allocation the rows depend on each other, so all of them are simulated.
    paths: Iterable[Array | None] = repeat(None)
    if fit.model.allocation:
        paths = (fit.model.law(state).draw(rng)[places] for state in draws.states())
    pairs = zip(at.mixtures(draws), paths, strict=False)
    simulated = np.array([mixture.simulate(rng, z)[:, columns] for mixture, z in pairs])
    return dense(at.rows.y[:, columns]), simulated


def draw_replicates(ax: Axes, fit: Fit, index: int, observed: Array, simulated: Array) -> None:
    known = ~np.isnan(observed)
    observed, simulated = observed[known], simulated[:, known]
    if not known.any():
        ax.set(xlabel=style.plain(fit.data.responses[index]))
        return
    bins = int(np.clip(np.sqrt(len(observed)), 8, _BINS))
    edges = _bin_edges(observed, bins, whole=_is_whole(fit, index))
    lower, upper = hpd(np.array([_density(each, edges) for each in simulated]))
    ax.stairs(upper, edges, baseline=lower, label="simulated", fill=True, color=_MODEL, alpha=0.45)
    ax.stairs(_density(observed, edges), edges, color=_INK, label="observed")
    ax.set(xlabel=style.plain(fit.data.responses[index]), ylabel="density", ylim=(0, None))


def plot_check(
    fit: Fit, response: str | None = None, *, group: str | None = None, ax: Axes | None = None
) -> Axes:
    """A response's histogram, over the 95% range of those of posterior predictive replicates.

    Args:
        fit: the fitted model.
        response: by default, the first.
        group: by default, all.
        ax: the axes to draw on; by default, a new figure's.

    Returns:
        The axes.
    """
    index = style.response_index(fit, response)
    observed, simulated = replicate(fit, np.array([index]), group)
    ax = style.axes_or_new(ax)
    draw_replicates(ax, fit, index, observed[:, 0], simulated[..., 0])
    ax.legend(frameon=False, fontsize="small")
    if group is not None:
        style.title_by_group(ax, group, fit.data.groups)
    return ax
