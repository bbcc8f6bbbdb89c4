"""Draws from a model's prior alone: how many clusters it expects, and what weight curves."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from chdp_core import ChdpError, Model, State
from chdp_core.draws import Draws
from chdp_core.errors import printable
from chdp_core.files import spare_inputs
from chdp_core.recipe.job import Job, prepare
from chdp_core.recipe.probe import probe
from chdp_core.recipe.spec import override, spec_from_arguments
from chdp_core.runs.folder import input_files
from chdp_plugins.analyses.export import write_csv
from chdp_plugins.analyses.prediction import weights

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 500
# Curves are kept for so many draws, and for the components that reach this weight.
_CURVE_DRAWS, _LEAST_WEIGHT = 12, 0.01
# The arguments of ``fit`` that have no effect here.
_OF_SAMPLING = ("jobs", "scheduler", "trace_only", "progress")
_FILES = ("prior_clusters.csv", "prior_weights.csv", "prior.html")


@attrs.frozen(eq=False, repr=False, kw_only=True)
class PriorDraws:
    """What ``draw_prior`` found.

    Attributes:
        trace: the variables of the weights and kernels, by (chain, draw).
        clusters: a line for each draw, with its number of ``clusters`` among the input's rows,
            the ``largest`` one's share of them, and the mean number ``per_group``.
        weight_curves: ``draw``, ``component``, ``along``, ``value`` and ``weight``, for some draws
            in the largest group. One covariate at a time varies, and the others are typical.
        components: J.
    """

    trace: xr.Dataset
    clusters: pd.DataFrame
    weight_curves: pd.DataFrame
    components: int

    def plot(self) -> "Figure":
        """A new pyplot figure of the numbers of clusters, and of some draws' weights."""
        from chdp_plugins.studies.figures import draw_prior_figure, new_figure

        return new_figure(
            lambda figure: draw_prior_figure(self.clusters, self.weight_curves, figure)
        )

    def write(self, folder: str | os.PathLike[str]) -> None:
        """Write prior_clusters.csv, prior_weights.csv and prior.html, replacing older ones."""
        from chdp_plugins.report.page import Plot, Section, write_page
        from chdp_plugins.studies.figures import draw_prior_figure

        paths = [Path(folder) / name for name in _FILES]
        write_csv(self.clusters, paths[0])
        write_csv(self.weight_curves, paths[1])
        plot = Plot(
            "The number of clusters; and the largest group's weights, with a panel for each draw.",
            lambda figure: draw_prior_figure(self.clusters, self.weight_curves, figure),
        )
        write_page(paths[2], "chdp prior", [Section("What the prior expects", repr(self), [plot])])

    def __repr__(self) -> str:
        low, middle, high = self.clusters["clusters"].quantile([0.025, 0.5, 0.975], "nearest")
        text = (
            f"In {len(self.clusters):,} draws from the prior, these rows fall into a median of "
            f"{middle} clusters (95%: {low} to {high}), of at most {self.components}. A group has "
            f"{self.clusters['per_group'].mean():.1f} of them on average, and the largest holds "
            f"{self.clusters['largest'].mean():.0%} of the rows."
        )
        return printable(text)


def draw_prior(
    data: Any,
    response: str | Sequence[str] | None = None,
    group: str | None = None,
    covariates: Any = None,
    *,
    out: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> PriorDraws:
    """Draw from the prior of the model that ``fit`` would build from the same arguments.

    The rows give the groups, the covariates and the defaults that depend on the data.

    Args:
        out: a folder for the tables and a page of figures.
        overwrite: replace those files, if they are there.
        options: as for ``fit``. ``draws`` is the number of draws, 500 by default.
    """
    options = {key: value for key, value in options.items() if key not in _OF_SAMPLING}
    spec = spec_from_arguments(response=response, group=group, covariates=covariates, **options)
    job = prepare(override(spec, settings or {}), data)
    paths = [Path(out) / name for name in _FILES] if out is not None else []
    spare_inputs(paths, input_files(job.recipe))
    for path in (path for path in paths if path.exists() and not overwrite):
        raise ChdpError(f"{path} exists. Choose another folder, or pass --overwrite.")
    probe(job.model)
    trace, clusters = _drawn(
        job.model, job.seed, _DRAWS if job.open_ended else job.recipe.sampler.draws
    )
    curves = _curves(job, Draws.of(job.model, trace.isel(draw=slice(_CURVE_DRAWS))))
    found = PriorDraws(
        trace=trace, clusters=clusters, weight_curves=curves, components=job.model.components
    )
    if out is not None:
        found.write(out)
    return found


def _drawn(model: Model, seed: int, count: int) -> tuple[xr.Dataset, pd.DataFrame]:
    rng, keys = np.random.default_rng(seed), {k for p in model.weighting for k in p.keys.values()}
    layout = [(key, dims) for key, dims, _ in model.layout() if key in keys]
    values, lines = [], []
    for _ in range(count):
        with np.errstate(all="ignore"):
            state = State.from_prior(model, rng)
        values.append({key: state[key] for key in keys})
        counts = state["counts"]
        sizes, own = counts.sum(axis=0), np.count_nonzero(counts[counts.any(axis=1)], axis=1)
        lines.append((np.count_nonzero(sizes), sizes.max() / sizes.sum(), own.mean()))
    trace = xr.Dataset(coords={"chain": [0], "draw": np.arange(count)})
    for key, dims in layout:
        trace[key] = ("chain", "draw", *dims), np.array([[each[key] for each in values]])
        trace.coords.update({dim: np.asarray(labels) for dim, labels in dims.items()})
    table = pd.DataFrame(lines, columns=["clusters", "largest", "per_group"])
    return trace, table.rename_axis("draw").reset_index()


def _curves(job: Job, draws: Draws) -> pd.DataFrame:
    """With no covariate, ``along`` and ``value`` are empty."""
    model, column, frames = job.model, job.group_column, []
    largest = np.array([np.bincount(model.data.group).argmax()])
    for along in [name for name in model.covariates if name != column] or [""]:
        grid = weights.covariate_grid(draws, 1, column, along or None)
        rows = weights.on_grid(model, grid, largest, column)
        for draw, logs in enumerate(weights.group_weights(draws, rows, job.seed)):
            for j in np.flatnonzero(np.exp(logs).max(axis=0) >= _LEAST_WEIGHT):
                keys = {"draw": draw, "component": j, "along": along}
                value = grid[along] if along else [None]
                frames.append(pd.DataFrame(keys | {"value": value, "weight": np.exp(logs[:, j])}))
    return pd.concat(frames, ignore_index=True)
