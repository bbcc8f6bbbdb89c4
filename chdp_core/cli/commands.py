"""The commands and their flags."""

import functools
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import chdp_core as chdp
from chdp_core.errors import ChdpError, interruptible, printable, warn

app = typer.Typer(
    help="Cluster grouped data, with cluster weights that vary with covariates.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(metavar: str, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False, **more)


def _argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text, show_default=False)


Folder = Annotated[Path, _argument("DIR", "A run folder.")]
RecipeFile = Annotated[Path, _argument("RECIPE", "A TOML recipe.")]
Out = Annotated[Path, _option("DIR", "The folder for the results.")]
Settings = Annotated[
    list[str] | None,
    _option("KEY=VALUE", "A dotted recipe key and a TOML value. Repeats.", "--set"),
]
Jobs = Annotated[int | None, _option("N", "Cores to use; all by default.", min=1)]
Dask = Annotated[str | None, _option("ADDRESS", "Run on this Dask scheduler.")]
TraceOnly = Annotated[bool, typer.Option("--trace-only", help="Stop once trace.nc is written.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier result.")]


def _say(*lines: str) -> None:
    print(printable("\n".join(lines)), flush=True)


def _command(function: Callable[..., None]) -> Callable[..., None]:
    """Register a command, with a message for the ways it can be cut short."""

    @functools.wraps(function)
    def guarded(**arguments: Any) -> None:
        try:
            with interruptible():
                function(**arguments)
        except KeyboardInterrupt as interruption:
            print(f"\nInterrupted. {interruption}".rstrip(), file=sys.stderr)
            raise typer.Exit(130) from None
        except MemoryError as error:
            raise ChdpError(f"Out of memory. Use fewer --jobs or --components. {error}") from error

    return app.command()(guarded)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"chdp {version('chdp-framework')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Holds the flags that come before a command."""


def _provided(command: str) -> Any:
    """What a plugin has for a command that the engine does not serve itself."""
    from chdp_core.registry import provided

    return provided(f"chdp_commands.{command}")


def _parsed(settings: list[str] | None) -> dict[str, Any]:
    from chdp_core.recipe.spec import parse_setting

    return dict(map(parse_setting, settings or ()))


def _consensus(size: str | None) -> dict[str, int] | None:
    if size is None:
        return None
    if match := re.fullmatch(r"(\d+)\s*[xX×]\s*(\d+)", size.strip()):
        return {"chains": int(match[1]), "depth": int(match[2])}
    raise ChdpError(f"--consensus takes chains x depth, such as 100x200, but got {size!r}.")


def _conclude(result: Any, folder: Path) -> None:
    if result.summarised:
        for message in result.summary["warnings"]:
            warn(message)  # Those of an earlier sitting. None is shown twice.
        _say(result.analysis("summary").text(warnings=False), f"Results are in {folder}")
    else:
        _say(f"The draws are in {folder / 'trace.nc'}. For the rest: chdp summarise {folder}")


@_command
def demo(
    name: Annotated[
        str, _argument("NAME", "penguins (the default), simulation, counts, var, or a plugin's.")
    ] = "penguins",
    out: Annotated[Path | None, _option("DIR", "By default, chdp-demo-NAME.")] = None,
    settings: Settings = None,
    jobs: Jobs = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a worked example that comes with the package."""
    demos = _provided("demo")
    folder = out or demos.default_folder(name, overwrite=overwrite)
    result, labels = demos.run_demo(name, folder, _parsed(settings), jobs=jobs, overwrite=overwrite)
    _conclude(result, folder)
    if labels is not None:
        _say(demos.score_demo(result, labels))


@_command
def fit(
    context: typer.Context,
    data: Annotated[
        list[Path], _argument("DATA", "A table or a count matrix, or one for each group.")
    ],
    out: Out,
    response: Annotated[
        list[str] | None, _option("A,B", "The response columns. A count matrix needs none.")
    ] = None,
    group: Annotated[str | None, _option("COLUMN", "The column of group names.")] = None,
    covariate: Annotated[
        list[str] | None,
        _option("COLUMN[:KERNEL]", "Repeats. Numbers and dates get gaussian, text categorical."),
    ] = None,
    batch: Annotated[
        str | None, _option("COLUMN", "Batches, each with a shift that all clusters share.")
    ] = None,
    labels: Annotated[str | None, _option("COLUMN", "Known kinds; blank where unknown.")] = None,
    subsample: Annotated[
        int | None, _option("N", "Fit this many rows, and then assign all the others.")
    ] = None,
    likelihood: Annotated[str | None, _option("NAME", "See 'chdp plugins'.")] = None,
    weights: Annotated[str | None, _option("NAME", "chdp, or hdp with no covariate.")] = None,
    sticky: Annotated[
        bool, typer.Option("--sticky", help="A row tends to stay in the cluster of the row before.")
    ] = False,
    components: Annotated[int | None, _option("J", "The most clusters there can be.")] = None,
    sweep: Annotated[str | None, _option("NAME", "default or paper.")] = None,
    chains: Annotated[int | None, _option("N", "The number of chains.")] = None,
    warmup: Annotated[int | None, _option("N", "Sweeps before the first draw.")] = None,
    draws: Annotated[int | None, _option("N", "Kept draws per chain; by default, enough.")] = None,
    thin: Annotated[int | None, _option("N", "Sweeps per kept draw.")] = None,
    seed: Annotated[int | None, _option("N", "By default random, and saved.")] = None,
    consensus: Annotated[str | None, _option("WxD", "Pool W short chains of D sweeps.")] = None,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Dask = None,
    trace_only: TraceOnly = False,
    overwrite: Overwrite = False,
    prior_only: Annotated[
        bool, typer.Option("--prior-only", help="Draw from the prior, and fit nothing.")
    ] = False,
) -> None:
    """Fit a model to a file of data."""
    options: dict[str, Any] = context.params | {
        "data": None,
        "path": [str(path) for path in data] if len(data) > 1 else str(data[0]),
        "response": ",".join(response) if response else None,
        "covariates": covariate or None,
        "sticky": sticky or None,
        "consensus": _consensus(consensus),
        "settings": _parsed(settings),
    }
    del options["covariate"], options["prior_only"]
    if prior_only:
        return _say(str(chdp.draw_prior(**options)), f"Results are in {out}")
    result = chdp.fit(**options)  # The other flags are its arguments of the same names.
    _conclude(result, out)


@_command
def run(
    recipe: RecipeFile,
    out: Out,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Dask = None,
    trace_only: TraceOnly = False,
    overwrite: Overwrite = False,
) -> None:
    """Run a recipe."""
    result = chdp.run(
        recipe,
        out,
        settings=_parsed(settings),
        jobs=jobs,
        scheduler=scheduler,
        trace_only=trace_only,
        overwrite=overwrite,
    )
    _conclude(result, out)


@_command
def summarise(folder: Folder, jobs: Jobs = None, scheduler: Dask = None) -> None:
    """Write everything that --trace-only left out."""
    _conclude(chdp.summarise(folder, jobs=jobs, scheduler=scheduler), folder)


@_command
def resume(
    folder: Folder,
    draws: Annotated[int, _option("N", "Draws to add to each chain.", min=0)] = 0,
    jobs: Jobs = None,
    scheduler: Dask = None,
) -> None:
    """Finish an interrupted run, or add draws to one."""
    _conclude(chdp.resume(folder, draws, jobs=jobs, scheduler=scheduler), folder)


@_command
def cut(
    folder: Folder,
    metaclusters: Annotated[
        int | None, _option("K", "Their number. Without it, the default cut again.")
    ] = None,
) -> None:
    """Choose another level of the tree of clusters, with no new sampling."""
    from chdp_core.runs.folder import RunFolder
    from chdp_core.runs.pipeline import Runner

    _conclude(Runner(folder=RunFolder(folder)).cut(metaclusters), folder)


@_command
def predict(
    folder: Folder,
    new_data: Annotated[Path, _argument("NEW_DATA", "New rows, with or without responses.")],
    out: Annotated[Path, _option("FILE", "The CSV file to write.")],
    draws: Annotated[
        int | None,
        _option("N", "The most draws to average; by default all, if rows are few.", min=1),
    ] = None,
    clusters_only: Annotated[
        bool, typer.Option("--clusters-only", help="Leave out the density and the means.")
    ] = False,
    jobs: Jobs = None,
    scheduler: Dask = None,
    overwrite: Overwrite = False,
) -> None:
    """Predict the responses and clusters of new rows."""
    from chdp_core.files import located, reading

    with reading(folder / "trace.nc"):
        count = _provided("predict")(
            *map(located, (folder, new_data, out)),
            draws,
            means=not clusters_only,
            overwrite=overwrite,
            jobs=jobs,
            scheduler=scheduler,
        )
    _say(f"Predictions for {count} rows are in {out}")


@_command
def compare(
    recipe: RecipeFile,
    out: Out,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Dask = None,
) -> None:
    """Run a study of model variants. Finished cells are kept."""
    study = chdp.compare(
        recipe, out=out, settings=_parsed(settings), jobs=jobs, scheduler=scheduler
    )
    _say(f"{study}\nResults are in {out}")


@_command
def plugins(
    name: Annotated[str | None, _argument("NAME", "Describe this plugin in full.")] = None,
) -> None:
    """List what is installed, from where, with its options."""
    _say(_provided("plugins")(name))


@_command
def check(name: Annotated[str, _argument("NAME", "The plugin's name.")]) -> None:
    """Run the conformance checks on one plugin."""
    from chdp_core.testing import check_named

    failures = total = 0
    for result in check_named(name):
        verdict = "ok  " if result.passed else "FAIL"
        line = f"{verdict}  {result.plugin}: {result.name}  {result.detail or ''}"
        _say(line.rstrip())
        failures, total = failures + (not result.passed), total + 1
    print(f"{total - failures} of {total} checks passed.")
    raise typer.Exit(1 if failures else 0)
