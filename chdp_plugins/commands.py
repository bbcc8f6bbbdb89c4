"""The commands that the engine does not serve itself. Each imports what it needs when it runs."""

from inspect import signature
from pathlib import Path
from typing import Annotated, Any

import typer

import chdp_core as chdp
from chdp_core.cli.commands import fit, fit_arguments
from chdp_core.cli.flags import (
    Dask,
    Design,
    Folder,
    Group,
    Jobs,
    Out,
    Overwrite,
    RecipeFile,
    Settings,
    argument,
    command,
    conclude,
    option,
    parsed,
    say,
)

OutFile = Annotated[Path, option("FILE", "The CSV file to write.")]


@command
def demo(
    name: Annotated[
        str, argument("NAME", "penguins (the default), simulation, counts, var, or a plugin's.")
    ] = "penguins",
    out: Annotated[Path | None, option("DIR", "By default, chdp-demo-NAME.")] = None,
    settings: Settings = None,
    jobs: Jobs = None,
    overwrite: Overwrite = False,
) -> None:
    """Run a worked example that comes with the package."""
    from chdp_plugins import demos

    folder = out or demos.default_folder(name, overwrite=overwrite)
    result, labels = demos.run_demo(name, folder, parsed(settings), jobs=jobs, overwrite=overwrite)
    conclude(result, folder)
    if labels is not None:
        say(demos.score_demo(result, labels))


def inspect(context: typer.Context, **_: Any) -> None:
    """Show what a fit with these flags would read, and sample nothing."""
    from chdp_plugins.readers.inspecting import inspection

    lines, refusal = inspection(fit_arguments(context.params))
    say(*lines)
    if refusal:
        raise refusal


# It has the flags of fit, but needs no folder.
_FLAGS = dict(signature(fit).parameters)
_FLAGS["out"] = _FLAGS["out"].replace(default=None)
inspect.__signature__ = signature(fit).replace(parameters=[*_FLAGS.values()])  # type: ignore[attr-defined]
inspect.__annotations__ = fit.__annotations__
command(inspect)


@command
def cut(
    folder: Folder,
    metaclusters: Annotated[
        int | None, option("K", "Their number. Without it, the default cut again.")
    ] = None,
) -> None:
    """Choose another level of the tree of clusters, with no new sampling."""
    from chdp_core.runs.folder import RunFolder
    from chdp_core.runs.pipeline import Runner

    conclude(Runner(folder=RunFolder(folder)).cut(metaclusters), folder)


@command
def predict(
    folder: Folder,
    new_data: Annotated[Path, argument("NEW_DATA", "New rows, with or without responses.")],
    out: OutFile,
    draws: Annotated[
        int | None,
        option("N", "The most draws to average; by default all, if rows are few.", min=1),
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
    from chdp_plugins.analyses.streaming import write_predictions

    with reading(folder / "trace.nc"):
        count = write_predictions(
            located(folder),
            located(new_data),
            located(out),
            draws,
            means=not clusters_only,
            overwrite=overwrite,
            jobs=jobs,
            scheduler=scheduler,
        )
    say(f"Predictions for {count} rows are in {out}")


@command
def effects(
    source: Annotated[
        Path, argument("SOURCE", "A run folder, labelled rows, or counts with a row per sample.")
    ],
    out: OutFile,
    design: Design = None,
    group: Group = None,
    labels: Annotated[str | None, option("COLUMN", "The column of each row's kind.")] = None,
    metadata: Annotated[Path | None, option("FILE", "A sample sheet.")] = None,
    settings: Settings = None,
    overwrite: Overwrite = False,
) -> None:
    """Find which kinds change with a design, with no new fit."""
    from chdp_plugins.analyses.effects.sources import write_effects

    given = {"design": design, "group": group or None, "labels": labels}
    lines = write_effects(source, out, given, metadata, parsed(settings), overwrite=overwrite)
    say(*lines, f"The effects are in {out}")


@command
def compare(
    recipe: RecipeFile,
    out: Out,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Dask = None,
) -> None:
    """Run a study of model variants. Finished cells are kept."""
    study = chdp.compare(recipe, out=out, settings=parsed(settings), jobs=jobs, scheduler=scheduler)
    say(f"{study}\nResults are in {out}")


@command
def plugins(
    name: Annotated[str | None, argument("NAME", "Describe this plugin in full.")] = None,
) -> None:
    """List what is installed, from where, with its options."""
    from chdp_plugins.listing import listing

    say(listing(name))
