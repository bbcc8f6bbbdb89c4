"""From a spec and a source of rows to a model that is ready to sample."""

import secrets
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeAlias

import attrs
import numpy as np
import pandas as pd

from chdp_core.data import Array, Data
from chdp_core.errors import ChdpError, diverted, suggestion, warn
from chdp_core.model import Model, as_taken_by, resolved
from chdp_core.moves.sweeps import amended
from chdp_core.recipe import limits, structure
from chdp_core.recipe.checks import Place, by_row, check_finite, report_incomplete
from chdp_core.recipe.limits import for_size
from chdp_core.recipe.options import DataOptions, SamplerOptions
from chdp_core.recipe.probe import probe_declarations
from chdp_core.recipe.rows import Source, Table, assemble, group_column, refuse_several_columns
from chdp_core.recipe.schema import Recipe, allocation_in, check_tables, providers_in
from chdp_core.recipe.spec import Spec, is_path, kernel_tables, with_absolute_paths, with_defaults
from chdp_core.registry import installed, is_built_in
from chdp_core.scheduler import Scheduler
from chdp_core.traits import (
    ChecksAnalysis,
    ChecksModel,
    IsOrdered,
    TakesCovariates,
    TakesDesign,
    Traits,
    columns_of,
)

Read: TypeAlias = tuple[Recipe, Data, Place]

_NO_SUBSAMPLE = (
    "data.subsample takes scattered rows, but in this model each row depends on the one before "
    "it, or on others. Fit some whole series instead, and pass the others to chdp predict."
)


@attrs.frozen(eq=False)
class Job:
    """A recipe with every default filled in, all the input rows, and the model of them.

    Attributes:
        open_ended: no number of draws was given, so the recipe's is the most that a run takes.
    """

    recipe: Recipe
    data: Data
    model: Model
    open_ended: bool = False

    @classmethod
    def rebuild(cls, recipe: Recipe, data: Data) -> Self:
        """The job of a recipe that ``prepare`` has filled in, without its checks and warnings."""
        with diverted():
            return cls(recipe, as_taken_by(recipe.likelihood, data), _model(recipe, data))

    @property
    def seed(self) -> int:
        return int(self.recipe.sampler.seed or 0)

    @property
    def group_column(self) -> str | None:
        """The column that gives a new row's group."""
        return group_column(self.recipe, self.data)

    def input_rows(self, rows: Array) -> Array:
        """The input's own numbers for these rows of ``data``, which may be a subsample."""
        return self.data.subsample.rows[rows] if self.data.subsample else rows

    @property
    def rows_are_linked(self) -> bool:
        """Whether there is an allocation, or the likelihood conditions on other rows."""
        ordered = self.model.allocation or self.model.likelihood.traits.has(IsOrdered)
        return bool(ordered or len(self.model.data) != self.data.complete().sum())

    def scheduler(self, model: Model | None = None) -> Scheduler:
        """The recipe's sweep over ``model``, by default the job's own."""
        sampler = self.recipe.sampler
        changes = sampler.add, sampler.drop, sampler.replace or {}
        return amended(model or self.model, sampler.sweep, *changes)

    def footprint(self, chains: int | None = None, draws: int | None = None) -> limits.Footprint:
        """The memory and disk that it needs, with the recipe's chains and draws or with these."""
        return limits.estimate(self.recipe, self.model, chains, draws)


@attrs.frozen(eq=False, kw_only=True)
class Wanted:
    """What the hook ``chdp_rows`` is asked for.

    Attributes:
        source: a path, an object in memory, a list of those, or ``Data``.
        columns: the names that are needed besides the responses.
        as_counts: whether a table is to be read as a matrix of counts.
        metadata: the tables about the rows, if they are in memory and so not in ``options``.
        seed: of the subsample, if ``options`` ask for one.
        assemble: gives the hook's answer for a ``Source``, or for ``Data``.
    """

    source: Any
    options: DataOptions
    assemble: Callable[[Source | Data], Read]
    columns: Sequence[str] = ()
    as_counts: bool = False
    metadata: Any = None
    seed: int = 0


def _model(recipe: Recipe, data: Data) -> Model:
    plugins = recipe.likelihood, recipe.weights, recipe.kernels
    return Model.build(data, *plugins, recipe.sampler.fixed, recipe.priors, recipe.allocation)


def _with_default_likelihood(spec: Spec, responses: str) -> Spec:
    name = partial(installed().default, "likelihood", responses)
    return with_defaults(spec, {"likelihood.name": name})


def _with_default_plugins(
    spec: Spec, is_text: Callable[[str], bool], responses: str, width: int = 0
) -> Spec:
    """Name the plugins that the spec leaves open, and apply the likelihood's own defaults.

    ``responses`` is "numbers", "counts" or "text", and ``width`` how many were named.
    """
    kernels, default = kernel_tables(spec), installed().default
    for index, kernel in enumerate(kernels):
        if isinstance(kernel, Mapping) and "name" not in kernel:
            if not isinstance(kernel.get("covariate"), str):
                raise ChdpError(f"The recipe needs a column's name as kernels.{index}.covariate.")
            name = default("kernel", "text" if is_text(kernel["covariate"]) else "numbers")
            kernels[index] = {"name": name, **kernel}
    spec = _with_default_likelihood({**spec, "kernels": kernels}, responses)
    likelihood = structure.plugin_class(
        "likelihood", spec["likelihood"], "likelihood", providers_in(spec)
    )
    case = "a design" if spec["data"].design else "covariates" if kernels else "no covariates"
    weights = partial(default, "weights", case)
    defaults: dict[str, Any] = {"weights.name": weights}
    for key, value in Traits.of(likelihood).defaults.items():
        defaults[key] = value(width) if callable(value) else value
    sampler = structure.build(
        SamplerOptions, with_defaults(spec, defaults).get("sampler", {}), "sampler"
    )
    defaults["sampler.refit_draws"] = min(sampler.refit_draws, sampler.draws)
    return with_defaults(spec, defaults)


def _needed_columns(spec: Spec, options: DataOptions) -> list[str]:
    kernels = [
        structure.as_table(structure.plugin_table(each), "kernels") for each in kernel_tables(spec)
    ]
    providers = providers_in(spec)
    names = [options.group, options.id, options.batch, options.labels]
    if allocation := allocation_in(spec):
        names += Traits.of(allocation).columns
    with suppress(ChdpError):  # It may be left to a default. A mistake in it is reported later.
        weights = structure.build_plugin("weights", spec.get("weights", {}), "weights", providers)
        flags = Traits.of(weights)
        names += [*flags.columns, *flags.group_columns]
    for index, kernel in enumerate(kernels):
        if "name" in kernel and isinstance(kernel.get("covariate"), str):
            place = f"kernels.{index}"
            names += columns_of(structure.build_plugin("kernel", kernel, place, providers))
        else:
            names.append(kernel.get("covariate"))
    return [name for name in names if isinstance(name, str)]


def _is_text(table: Table, covariate: str) -> bool:
    refuse_several_columns(table, covariate)
    return table.holds_labels(covariate)


def _refusal_of_text(table: Table, names: Sequence[str]) -> ChdpError | None:
    """The error from reading the first text response as numbers. TRUE and FALSE are 1 and 0."""
    for name in filter(table.holds_labels, names):
        try:
            table.numbers(name)
        except ChdpError as error:
            return error
    return None


def _draft_likelihood(spec: Spec, responses: str) -> Any:
    """The likelihood to read the rows for. If none is named, a default that takes the keys."""

    def built(spec: Spec, responses: str) -> Any:
        table = _with_default_likelihood(spec, responses)["likelihood"]
        return structure.build_plugin("likelihood", table, "likelihood", providers_in(spec))

    for case in (responses, "numbers", "text"):
        with suppress(ChdpError):
            return built(spec, case)
    # With no likelihood named, ignore its keys for now. They are checked once rows are read.
    is_open = isinstance(given := spec.get("likelihood"), Mapping) and "name" not in given
    return built({**spec, "likelihood": {}} if is_open else spec, responses)


def _read(spec: Spec, source: Any) -> Read:
    table = spec.get("data", {})
    given = (
        structure.shallow(table)
        if isinstance(table, DataOptions)
        else dict(structure.as_table(table, "data"))
    )
    if source is not None:  # The saved recipe must name only the file that was read.
        given["path"] = source if is_path(source) else None
    metadata = None if is_path(given.get("metadata", "")) else given.pop("metadata")
    options = structure.build(DataOptions, with_absolute_paths(given, Path.cwd()), "data")
    spec = {**spec, "data": options}
    if source is None and options.path is None:
        raise ChdpError("The recipe needs data.path, the file that holds the rows.")
    responses = "numbers" if options.response else "counts"
    assembled = partial(_assembled, spec, responses)
    wanted = Wanted(source=options.path or source, options=options, assemble=assembled)
    if not isinstance(source, Data):
        # The likelihood decides how to read; the kernels may depend on what is read.
        traits = Traits.of(_draft_likelihood(spec, responses))
        as_counts = traits.takes_counts and not options.response
        wanted = attrs.evolve(
            wanted,
            columns=[*_needed_columns(spec, options), *traits.columns],
            as_counts=as_counts
            or bool(options.genes_in or options.metadata)
            or metadata is not None,
            metadata=metadata,
        )
    if not options.subsample:
        return _answer(wanted)
    # The seed of the chains also chooses the subsample, so it is drawn here if need be.
    seed = structure.build(SamplerOptions, spec.get("sampler", {}), "sampler").seed
    seed = secrets.randbits(32) if seed is None else seed
    recipe, data, place = _answer(attrs.evolve(wanted, seed=seed))
    return attrs.evolve(recipe, sampler=attrs.evolve(recipe.sampler, seed=seed)), data, place


def _answer(wanted: Wanted) -> Read:
    offers = installed().implementations("chdp_rows")
    for _, function in sorted(offers, key=lambda offer: is_built_in(offer[0])):
        if (read := function(wanted)) is not None:
            return read
    source, options = wanted.source, wanted.options
    is_plain = structure.shallow(options).keys() <= {"response", "group", "id", "batch"}
    if not is_plain or not isinstance(source, Data | pd.DataFrame):
        raise ChdpError(
            "No plugin that reads rows is installed. Without one, give a DataFrame, and under "
            f"[data] only response, group, id and batch.{installed().notes()}"
        )
    if isinstance(source, Data):
        return wanted.assemble(source)
    names = (name.strip() for each in options.response or () for name in each.split(","))
    return wanted.assemble(Source(Table(source), tuple(names)))


def _assembled(spec: Spec, responses: str, opened: Source | Data) -> Read:
    if isinstance(opened, Data):
        return _adopt(spec, opened), opened, by_row
    if not opened.responses and not opened.is_matrix:
        raise ChdpError(
            "Name the columns to cluster, with --response or data.response. "
            + opened.table.suggest("")
        )
    rows = opened.table
    refusal = None if opened.is_matrix else _refusal_of_text(rows, opened.responses)
    kind, width = "text" if refusal else responses, len(opened.responses)
    if width:
        spec = {**spec, "data": attrs.evolve(spec["data"], response=opened.responses)}
        kind = kind.replace("counts", "numbers")
    if not (refusal or spec.get("likelihood") or spec.get("priors") == "paper"):
        spec = {**spec, "likelihood": opened.likelihood(spec["data"])}
    recipe = Recipe.from_mapping(_with_default_plugins(spec, partial(_is_text, rows), kind, width))
    limits.check_recipe(recipe)
    if refusal and not Traits.of(recipe.likelihood).takes_text:
        other = installed().default("likelihood", "text")
        raise ChdpError(f"{refusal} If it holds categories, use --likelihood {other}.")
    return recipe, assemble(opened, recipe), opened.table.place


def _adopt(spec: Spec, data: Data) -> Recipe:
    """The recipe for rows that are ``Data`` already."""

    def is_text(name: str) -> bool:
        if name not in data.columns:
            raise ChdpError(f"There is no column {name!r}. {suggestion(name, data.columns)}")
        return data.columns[name].dtype.kind == "O"

    dense = "text" if data.categories else "numbers"
    kind = dense if isinstance(data.y, np.ndarray) else "counts"
    recipe = Recipe.from_mapping(_with_default_plugins(spec, is_text, kind, len(data.responses)))
    for name in (
        *recipe.covariates,
        *Traits.of(recipe.weights).group_columns,
        *Traits.of(recipe.likelihood).columns,
        *(Traits.of(recipe.allocation).columns if recipe.allocation else ()),
    ):
        is_text(name)
    if (batch := recipe.data.batch) and not is_text(batch):
        raise ChdpError(f"The batch column {batch!r} of a Data must hold text.")
    limits.check_recipe(recipe)
    return recipe


def _covariates_among(recipe: Recipe, rows: Data) -> list[str]:
    """The rows' columns, less those that only the batches, the design or the allocation need."""
    weights, batch = Traits.of(recipe.weights), recipe.data.batch or ""
    time = Traits.of(recipe.allocation).columns if recipe.allocation else ()
    others = {batch, *map(str.strip, batch.split(",")), *time, *weights.group_columns}
    others |= {*weights.columns} if weights.has(TakesDesign) else set()
    others -= {*weights.columns} if weights.has(TakesCovariates) else set()
    others -= {name for kernel in recipe.kernels for name in columns_of(kernel)}
    return [name for name in rows.columns if name not in others] or [*time]


def _resolved(recipe: Recipe, rows: Data) -> Recipe:
    """Fill in each plugin's defaults from the complete ``rows``, and the sampler's."""

    def resolve(plugin: Any, place: str) -> Any:
        try:
            return resolved(plugin, rows, recipe.priors)
        except ValueError as error:
            raise ChdpError(
                f"{place} ({plugin.name}): {error.args[0] if error.args else error}"
            ) from error

    likelihood: Any = recipe.likelihood
    if taking := Traits.of(likelihood).get(TakesCovariates):
        columns = _covariates_among(recipe, rows)
        text = [name for name in columns if rows.columns[name].dtype.kind == "O"]
        likelihood = taking.with_covariates(columns, text)
    weights, sampler = resolve(recipe.weights, "weights"), recipe.sampler
    return attrs.evolve(
        recipe,
        likelihood=resolve(likelihood, "likelihood"),
        weights=weights,
        allocation=recipe.allocation and resolve(recipe.allocation, "allocation"),
        kernels=tuple(resolve(each, f"kernels.{i}") for i, each in enumerate(recipe.kernels)),
        sampler=attrs.evolve(
            sampler,
            seed=secrets.randbits(32) if sampler.seed is None else sampler.seed,
            start=sampler.start or ("labels" if sampler.initial_labels else None),
            initial_clusters=sampler.initial_clusters or weights.components,
        ),
    )


def prepare(spec: Mapping[str, Any], source: Any = None) -> Job:
    """Check a spec, read its rows, fill in every default and build the model.

    Args:
        source: a DataFrame, AnnData, xarray Dataset, path, list of these, or ``Data``; by default
            the spec's ``data.path``.
    """
    check_tables(spec)
    recipe, data, place = _read(dict(spec), source)
    if data.subsample and (recipe.allocation or Traits.of(recipe.likelihood).has(IsOrdered)):
        raise ChdpError(_NO_SUBSAMPLE)
    data = as_taken_by(recipe.likelihood, data)
    for fault in installed().ignored:
        warn(fault)
    if checking := Traits.of(recipe.likelihood).get(ChecksAnalysis):
        checking.check_analysis(recipe.analysis)
    check_finite(data, place)
    installed().call("chdp_check_rows", data=data, place=place)
    report_incomplete(data, place, recipe.likelihood)
    del place  # It holds the source's text, whose memory the chains can use.
    if pyarrow := sys.modules.get("pyarrow"):
        pyarrow.default_memory_pool().release_unused()
    complete = data.complete()
    rows = data if complete.all() else data.take(complete)
    recipe = _resolved(recipe, rows).with_providers()
    model = _model(recipe, rows)
    probe_declarations(model)
    if model.allocation and (checking_model := model.allocation.traits.get(ChecksModel)):
        checking_model.check_model(model)
    open_ended = False
    if isinstance(given := spec.get("sampler", {}), Mapping) and not recipe.consensus:
        recipe = attrs.evolve(recipe, sampler=for_size(recipe.sampler, given, model))
        open_ended = "draws" not in given
    limits.check_footprint(recipe, model)
    job = Job(recipe, data, model, open_ended)
    if data.subsample and job.rows_are_linked:  # The likelihood has dropped rows to condition on.
        raise ChdpError(_NO_SUBSAMPLE)
    return job
