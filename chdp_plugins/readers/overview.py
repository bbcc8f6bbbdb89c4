"""What was read, in a few lines, so that a misread file shows before sampling starts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from chdp_core import Array
from chdp_core.data import is_missing
from chdp_core.errors import first_few
from chdp_core.recipe.job import Job
from chdp_core.recipe.rows import distinct
from chdp_plugins.wording import counted


def overview(job: Job) -> str:
    data = job.data
    row, response = job.model.likelihood.traits.nouns
    facts = {} if data.ids is None else {f"{row}s": first_few(data.ids, 3)}
    facts[f"{response}s"] = first_few(data.blocks)
    facts |= {f"{response} {k!r}": f"categories, {_levels(v)}" for k, v in data.categories.items()}
    if transform := job.recipe.data.transform:
        facts[f"{response}s"] += (
            f"; after {transform}, {described(data.y[:, data.numeric].ravel())}"
        )
    if noise := getattr(job.recipe.likelihood, "noise", None):
        facts["noise"] = f"every cluster has the variance {noise:g} (likelihood.noise)"
    facts["groups"] = _levels(data.groups)
    kernels = [(name, part.plugin.name) for part in job.model.kernels for name in part.columns]
    for name, column in data.columns.items():
        uses = "".join(f" ({kernel} kernel)" for covariate, kernel in kernels if covariate == name)
        facts[f"column {name!r}"] = described(column) + uses
    size = f"Read {counted(len(data), row)} × {counted(len(data.blocks), response)}"
    if data.subsample:
        size += f", sampled from {data.subsample.total:,}"
    if left_out := len(data) - len(job.model.data):
        size += f"; {counted(left_out, row)} will not be modelled"
    return "\n".join([size, *(f"  {name}: {fact}" for name, fact in facts.items())])


def _levels(names: Sequence[Any]) -> str:
    return f"{len(names):,} ({first_few(names)})"


def described(column: Array) -> str:
    if column.dtype.kind == "O":
        return f"categories, {_levels(distinct(column))}"
    known = column[~is_missing(column)]
    if not len(known):
        return "empty"
    if column.dtype.kind == "M":
        first, last = np.datetime_as_string(np.array([known.min(), known.max()]), unit="auto")
        return f"dates from {first} to {last}"
    return f"numbers from {known.min():.7g} to {known.max():.7g}"
