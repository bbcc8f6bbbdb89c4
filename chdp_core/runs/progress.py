"""What a run says while it works. All of it goes to standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from chdp_core.errors import printable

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
