"""What a run says while it works. All of it goes to standard error."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from chdp_core.data import Array, is_missing
from chdp_core.errors import first_few, printable
from chdp_core.recipe.job import Job
from chdp_core.recipe.rows import distinct

_SECONDS_BETWEEN_LINES = 30


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def progress_bar(
    label: str, total: int, *, done: int = 0, unit: str = "sweeps", show: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yields ``advance(amount)``. A terminal gets a bar; a log gets a line now and then."""
    console = Console(stderr=True, force_jupyter=False)
    if not show:
        yield lambda amount: None
    elif console.is_terminal:
        columns = TextColumn(label, markup=False), BarColumn(), MofNCompleteColumn(), unit
        remaining = TimeRemainingColumn(elapsed_when_finished=True)
        with Progress(*columns, remaining, console=console, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total, completed=done)
            yield lambda amount: bar.advance(task, amount)
    else:
        said = -float("inf")

        def advance(amount: int) -> None:
            nonlocal done, said
            done += amount
            if done >= total or time.monotonic() > said + _SECONDS_BETWEEN_LINES:
                said = time.monotonic()
                tell(f"{label}: {done}/{total} {unit}")

        advance(0)
        yield advance


def overview(job: Job) -> str:
    data = job.data
    row, response = job.model.likelihood.traits.nouns
    facts = {} if data.ids is None else {f"{row}s": first_few(data.ids, 3)}
    facts[f"{response}s"] = first_few(data.blocks)
    facts |= {f"{response} {k!r}": f"categories, {_levels(v)}" for k, v in data.categories.items()}
    facts["groups"] = _levels(data.groups)
    kernels = [(name, part.plugin.name) for part in job.model.kernels for name in part.columns]
    for name, column in data.columns.items():
        uses = "".join(f" ({kernel} kernel)" for covariate, kernel in kernels if covariate == name)
        facts[f"column {name!r}"] = _kind(column) + uses
    size = f"Read {_count(len(data), row)} × {_count(len(data.blocks), response)}"
    if data.subsample:
        size += f", sampled from {data.subsample.total:,}"
    if left_out := len(data) - len(job.model.data):
        size += f"; {_count(left_out, row)} will not be modelled"
    return "\n".join([size, *(f"  {name}: {fact}" for name, fact in facts.items())])


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _levels(names: Sequence[Any]) -> str:
    return f"{len(names):,} ({first_few(names)})"


def _kind(column: Array) -> str:
    if column.dtype.kind == "O":
        return f"categories, {_levels(distinct(column))}"
    known = column[~is_missing(column)]
    if column.dtype.kind == "M":
        first, last = np.datetime_as_string(np.array([known.min(), known.max()]), unit="auto")
        return f"dates from {first} to {last}"
    return f"numbers from {known.min():.7g} to {known.max():.7g}"
