"""The application, and what its commands share."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from chdp_core.errors import ChdpError, interruptible, printable, warn
from chdp_core.runs.processes import with_spares

app = typer.Typer(
    help="Cluster grouped data, with cluster weights that vary with covariates.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def option(metavar: str, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False, **more)


def argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text, show_default=False)


Folder = Annotated[Path, argument("DIR", "A run folder.")]
RecipeFile = Annotated[Path, argument("RECIPE", "A TOML recipe.")]
Out = Annotated[Path, option("DIR", "The folder for the results.")]
Settings = Annotated[
    list[str] | None,
    option("KEY=VALUE", "A dotted recipe key and a TOML value. Repeats.", "--set"),
]
Jobs = Annotated[int | None, option("N", "Cores to use; all by default.", min=1)]
Dask = Annotated[str | None, option("ADDRESS", "Run on this Dask scheduler.")]
TraceOnly = Annotated[bool, typer.Option("--trace-only", help="Stop once trace.nc is written.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]
Group = Annotated[list[str] | None, option("A,B", "The columns that name each row's group.")]
Design = Annotated[str | None, option("FORMULA", 'The groups are samples: "condition + age".')]


def say(*lines: str) -> None:
    print(printable("\n".join(lines)), flush=True)


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = [word.partition("=")[0] for word in args]
        for each in self.params:
            flag, takes_one = each.opts[0], not (each.multiple or getattr(each, "is_flag", True))
            if takes_one and given.count(flag) > 1:
                warn(f"{flag} is given more than once, but takes one value. The last is used.")
        return super().parse_args(ctx, args)


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Register a command, with a message for the ways it can be cut short."""

    @functools.wraps(function)
    def guarded(**arguments: Any) -> None:
        # Spare workers pay only while this process has its own imports to wait for.
        is_early = "numba" not in sys.modules and not arguments.get("scheduler")
        jobs = arguments.get("jobs", 1) if is_early else 1
        try:
            with interruptible(), with_spares(jobs, arguments.get("chains")):
                function(**arguments)
        except KeyboardInterrupt as interruption:
            print(f"\nInterrupted. {interruption}".rstrip(), file=sys.stderr)
            raise typer.Exit(130) from None
        except MemoryError as error:
            raise ChdpError(f"Out of memory. Use fewer --jobs or --components. {error}") from error

    return app.command(cls=_Command)(guarded)


def parsed(settings: list[str] | None) -> dict[str, Any]:
    from chdp_core.recipe.spec import parse_setting

    return dict(map(parse_setting, settings or ()))


def conclude(result: Any, folder: Path) -> None:
    if result.summarised:
        for message in result.summary["warnings"]:
            warn(message)  # Those of an earlier sitting. None is shown twice.
        say(result.analysis("summary").text(warnings=False), f"Results are in {folder}")
    else:
        say(f"The draws are in {folder / 'trace.nc'}. For the rest: chdp summarise {folder}")
