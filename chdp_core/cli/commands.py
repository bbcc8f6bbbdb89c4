"""The commands of the engine."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

import chdp_core as chdp
from chdp_core.cli import flags
from chdp_core.cli.flags import app, argument, command, conclude, option, parsed, say
from chdp_core.errors import ChdpError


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


def _consensus(size: str | None) -> dict[str, int] | None:
    if size is None:
        return None
    if match := re.fullmatch(r"(\d+)\s*[xX×]\s*(\d+)", size.strip()):
        return {"chains": int(match[1]), "depth": int(match[2])}
    raise ChdpError(f"--consensus takes chains x depth, such as 100x200, but got {size!r}.")


def fit_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """Those of ``chdp.fit``, from the flags of the command."""
    lists = {key: list(given[key] or ()) or None for key in ("response", "group", "batch")}
    paths, sheets = ([*map(str, given[key] or ())] for key in ("data", "metadata"))
    options = (
        given
        | lists
        | {
            "data": None,
            "path": paths if paths[1:] else paths[0],
            "metadata": sheets if sheets[1:] else next(iter(sheets), None),
            "covariates": given["covariate"] or None,
            "sticky": given["sticky"] or None,
            "consensus": _consensus(given["consensus"]),
            "settings": parsed(given["settings"]),
        }
    )
    return {key: value for key, value in options.items() if key not in ("covariate", "prior_only")}


@command
def fit(
    context: typer.Context,
    data: Annotated[
        list[Path], argument("DATA", "A table or a count matrix, or one for each group.")
    ],
    out: flags.Out,
    response: Annotated[
        list[str] | None, option("A,B", "The response columns. A count matrix needs none.")
    ] = None,
    group: flags.Group = None,
    design: flags.Design = None,
    metadata: Annotated[list[Path] | None, option("FILE", "Of cells, files or groups.")] = None,
    covariate: Annotated[
        list[str] | None,
        option("COLUMN[:KERNEL]", "Repeats. Numbers and dates get gaussian, text categorical."),
    ] = None,
    batch: Annotated[
        list[str] | None, option("A,B", "Batches, each with a shift that all clusters share.")
    ] = None,
    transform: Annotated[str | None, option("NAME", "log, log1p or asinh:COFACTOR.")] = None,
    labels: Annotated[str | None, option("COLUMN", "Known kinds; blank where unknown.")] = None,
    subsample: Annotated[
        int | None, option("N", "Fit this many rows, and then assign all the others.")
    ] = None,
    likelihood: Annotated[str | None, option("NAME", "See 'chdp plugins'.")] = None,
    weights: Annotated[str | None, option("NAME", "By default design, chdp or hdp.")] = None,
    sticky: Annotated[
        bool, typer.Option("--sticky", help="A row tends to stay in the cluster of the row before.")
    ] = False,
    components: Annotated[int | None, option("J", "The most clusters there can be.")] = None,
    sweep: Annotated[str | None, option("NAME", "default or paper.")] = None,
    chains: Annotated[int | None, option("N", "The number of chains.")] = None,
    warmup: Annotated[int | None, option("N", "Sweeps before the first draw.")] = None,
    draws: Annotated[int | None, option("N", "Kept draws per chain; by default, enough.")] = None,
    thin: Annotated[int | None, option("N", "Sweeps per kept draw.")] = None,
    seed: Annotated[int | None, option("N", "By default random, and saved.")] = None,
    consensus: Annotated[str | None, option("WxD", "Pool W short chains of D sweeps.")] = None,
    settings: flags.Settings = None,
    jobs: flags.Jobs = None,
    scheduler: flags.Dask = None,
    trace_only: flags.TraceOnly = False,
    overwrite: flags.Overwrite = False,
    prior_only: Annotated[
        bool, typer.Option("--prior-only", help="Draw from the prior, and fit nothing.")
    ] = False,
) -> None:
    """Fit a model to a file of data."""
    options = fit_arguments(context.params)
    if prior_only:
        return say(str(chdp.draw_prior(**options)), f"Results are in {out}")
    result = chdp.fit(**options)  # The other flags are its arguments of the same names.
    conclude(result, out)


@command
def run(
    recipe: flags.RecipeFile,
    out: flags.Out,
    settings: flags.Settings = None,
    jobs: flags.Jobs = None,
    scheduler: flags.Dask = None,
    trace_only: flags.TraceOnly = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Run a recipe."""
    result = chdp.run(
        recipe,
        out,
        settings=parsed(settings),
        jobs=jobs,
        scheduler=scheduler,
        trace_only=trace_only,
        overwrite=overwrite,
    )
    conclude(result, out)


@command
def summarise(folder: flags.Folder, jobs: flags.Jobs = None, scheduler: flags.Dask = None) -> None:
    """Write everything that --trace-only left out."""
    conclude(chdp.summarise(folder, jobs=jobs, scheduler=scheduler), folder)


@command
def resume(
    folder: flags.Folder,
    draws: Annotated[int, option("N", "Draws to add to each chain.", min=0)] = 0,
    jobs: flags.Jobs = None,
    scheduler: flags.Dask = None,
) -> None:
    """Finish an interrupted run, or add draws to one."""
    conclude(chdp.resume(folder, draws, jobs=jobs, scheduler=scheduler), folder)


@command
def check(name: Annotated[str, argument("NAME", "The plugin's name.")]) -> None:
    """Run the conformance checks on one plugin."""
    from chdp_core.testing import check_named

    failures = total = 0
    for result in check_named(name):
        verdict = "ok  " if result.passed else "FAIL"
        line = f"{verdict}  {result.plugin}: {result.name}  {result.detail or ''}"
        say(line.rstrip())
        failures, total = failures + (not result.passed), total + 1
    print(f"{total - failures} of {total} checks passed.")
    raise typer.Exit(1 if failures else 0)
