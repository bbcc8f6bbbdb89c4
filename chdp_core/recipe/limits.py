"""What a job will need, the sizes past which it is refused, and the defaults for large ones."""

import math
from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

from chdp_core.data import Data
from chdp_core.errors import ChdpError
from chdp_core.machine import Limit, memory_limit
from chdp_core.model import Model
from chdp_core.recipe.options import SamplerOptions
from chdp_core.recipe.schema import Recipe
from chdp_core.trace import Layout

GB = 10**9
MAX_LEVELS = 10_000  # Groups, or the categories of one covariate.
MAX_COMPONENTS = 2_000
MAX_DENSE_RESPONSES = 2_000
MAX_CHAINS = 10_000
MAX_SWEEPS = 100_000_000
MAX_MEMORY = 256 * GB
MAX_DISK = 500 * GB

_PROGRAM = 300_000_000  # Python, its libraries and the compiled code.
_WORKING_ARRAYS = 6  # (n, J) arrays besides one per kernel: the cached ones and temporaries.
_STATISTICS = 500  # Bytes of ``sample_stats`` in a draw.


@attrs.frozen
class Footprint:
    """Estimates in bytes: the ``memory`` of one running chain and the ``disk`` of the trace."""

    memory: int
    disk: int


def _data_bytes(data: Data) -> int:
    y = data.y.nbytes if isinstance(data.y, np.ndarray) else 8 * data.y.nnz
    return y + 8 * len(data) * (3 + len(data.columns)) + sum(a.nbytes for a in data.extras.values())


def array_bytes(layout: Layout) -> dict[str, int]:
    """The size of one draw of each array in the trace."""
    return {
        key: math.prod(map(len, coords.values())) * np.dtype(dtype).itemsize
        for key, coords, dtype in layout
    }


def estimate(recipe: Recipe, model: Model, chains: int | None, draws: int | None) -> Footprint:
    """Draws stream to disk, so their number does not enter the memory. Compression is ignored."""
    sampler, arrays, stored = recipe.sampler, array_bytes(model.layout()), _data_bytes(model.data)
    draw, table = sum(arrays.values()), 8 * len(model.data) * model.components
    if recipe.consensus:
        kept = (chains or recipe.consensus.chains) * (draws or 1)
    else:
        kept = (chains or sampler.chains) * (draws or sampler.draws)
    refit = sampler.chains * sampler.refit_draws * (draw - arrays["z"]) + table
    return Footprint(
        memory=_PROGRAM + 3 * stored + (_WORKING_ARRAYS + len(model.kernels)) * table + 8 * draw,
        disk=stored + kept * (draw + _STATISTICS) + refit,
    )


def _available() -> Limit:
    return min(Limit(MAX_MEMORY, "the limit is"), memory_limit(_PROGRAM))


def check_levels(column: str, levels: int, rows: int, what: str, remedy: str) -> None:
    """Refuse more groups or categories than the limit, or nearly as many as there are rows."""
    if rows >= 50 and levels > 0.9 * rows:
        reason = "so it names rows rather than " + what
    elif levels > MAX_LEVELS:
        reason = f"and the limit is {MAX_LEVELS:,} {what}"
    else:
        return
    raise ChdpError(
        f"The column {column!r} has {levels:,} distinct values in {rows:,} rows, {reason}. {remedy}"
    )


def check_dense(rows: int, responses: int) -> None:
    """Before responses are laid out densely."""
    if responses > MAX_DENSE_RESPONSES or 8 * rows * responses > _available().size:
        raise ChdpError(
            f"{rows:,} rows of {responses:,} responses are too many for a likelihood that takes "
            f"them densely (the limit is {MAX_DENSE_RESPONSES:,} responses, and the memory). Name "
            "fewer in data.response, set data.top_genes, or choose a likelihood for sparse counts."
        )


def check_recipe(recipe: Recipe) -> None:
    """The limits that need no data."""
    sampler, components = recipe.sampler, recipe.weights.components
    sizes = {
        "weights.components": (components, MAX_COMPONENTS),
        "sampler.chains": (sampler.chains, MAX_CHAINS),
        "sampler.warmup + draws × thin": (
            sampler.warmup + sampler.draws * sampler.thin,
            MAX_SWEEPS,
        ),
        "sampler.refit_draws": (sampler.refit_draws, MAX_SWEEPS),
    }
    if recipe.consensus:
        sizes["consensus.chains"] = (recipe.consensus.chains, MAX_CHAINS)
        sizes["consensus.depth"] = (recipe.consensus.depth, MAX_SWEEPS)
    for key, (size, limit) in sizes.items():
        if not 1 <= size <= limit:
            raise ChdpError(f"{key} is {size:,}, outside the limits of 1 to {limit:,}. Change it.")
    if (sampler.initial_clusters or 0) > components:
        raise ChdpError(
            f"sampler.initial_clusters is {sampler.initial_clusters}, but weights.components is "
            f"only {components}. Lower the first or raise the second."
        )


def check_footprint(recipe: Recipe, model: Model) -> None:
    needs, arrays = estimate(recipe, model, None, None), array_bytes(model.layout())
    largest = max(arrays, key=lambda key: arrays[key])
    data = model.data
    shape = (
        f"{len(data):,} rows, {len(data.responses):,} responses, {len(data.groups):,} groups and "
        f"{model.components:,} components"
    )
    available, whose = _available()
    if needs.memory > available:
        raise ChdpError(
            f"One chain over {shape} needs about {needs.memory / GB:,.1f} GB of memory, and "
            f"{whose} {available / GB:,.1f} GB. Lower weights.components, or use fewer rows or "
            "responses."
        )
    if needs.disk > MAX_DISK:
        raise ChdpError(
            f"The trace for {shape} would take about {needs.disk / GB:,.0f} GB of disk, most of a "
            f"draw being {largest!r}, and the limit is {MAX_DISK // GB} GB. Lower sampler.draws "
            "(raise sampler.thin to run as long), sampler.refit_draws, sampler.chains or "
            "weights.components."
        )


# With many rows the posterior is narrow and a sweep is dear. So chains find their clusters on a
# growing subsample, and then need only a short warm-up and few draws on all the rows.
GROWING = "growing"
MANY_ROWS = 20_000
# For each length: the rows × sweeps that it may take, and the least that it can be.
_BUDGETS = {"warmup": (8e6, 40), "draws": (2e7, 100), "refit_draws": (5e6, 60), "thin": (2e5, 1)}
# So many non-zero counts cost what a row of a table does.
_COUNTS_PER_ROW = 50
# Whoever sets one of these means the chains to start as they would on few rows.
_OWN_START = ("start", "initial_clusters", "initial_labels", "sweep", "drop", "replace", "fixed")


def for_size(sampler: SamplerOptions, given: Collection[str], model: Model) -> SamplerOptions:
    """With the defaults, but not the ``given`` keys, suited to the model's rows."""
    y = model.data.y
    if len(model.data) <= MANY_ROWS or model.allocation or any(key in given for key in _OWN_START):
        return sampler
    cost = max(len(model.data), 0 if isinstance(y, np.ndarray) else y.nnz / _COUNTS_PER_ROW)
    lengths: dict[str, Any] = {
        key: min(getattr(sampler, key), max(int(budget / cost), least))
        for key, (budget, least) in _BUDGETS.items()
        if key not in given
    }
    return attrs.evolve(sampler, start=GROWING, **lengths)
