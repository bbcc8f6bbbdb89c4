"""From a spec and a source of rows to a model that is ready to sample."""

import os
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np
from scipy import sparse

from chdp_core.data import Data
from chdp_core.errors import ChdpError, warn
from chdp_core.inputs.options import DataOptions
from chdp_core.inputs.recipe import Recipe, check_tables
from chdp_core.inputs.sources import read_table
from chdp_core.inputs.spec import kernel_tables, override, with_absolute_paths, with_defaults
from chdp_core.inputs.structure import as_table, build, plugin_class, unstructure
from chdp_core.model import Model
from chdp_core.scheduler import Scheduler


@attrs.frozen(eq=False)
class Job:
    """A recipe with every default filled in, all the input rows, and the model of them."""

    recipe: Recipe
    data: Data
    model: Model

    @classmethod
    def rebuild(cls, recipe: Recipe, data: Data) -> Self:
        plugins = recipe.likelihood, recipe.weights, recipe.kernels
        return cls(recipe, data, Model.build(data, *plugins, recipe.sampler.fixed, recipe.priors))

    def scheduler(self, model: Model | None = None) -> Scheduler:
        """The recipe's sweep over ``model``, by default the job's own."""
        sampler = self.recipe.sampler
        return Scheduler(model or self.model, sampler.sweep, sampler.add, sampler.drop)


def _data(table: Any, recipe: Recipe, groups: tuple[str, ...] = ()) -> Data:
    options = recipe.data
    labels = table.labels(options.group) if options.group else np.full(len(table), "all", object)
    groups += tuple(sorted(set(labels) - {None} - set(groups)))
    index = {name: number for number, name in enumerate(groups)}
    columns = {name: table.values(name) for name in getattr(recipe.likelihood, "columns", ())}
    for kernel in recipe.kernels:
        read = table.labels if getattr(kernel, "categorical", False) else table.values
        columns[kernel.covariate] = read(kernel.covariate)
    responses = options.response or ()
    y: Any = np.column_stack(
        [table.numbers(n) if n in table else np.full(len(table), np.nan) for n in responses]
    )
    if getattr(recipe.likelihood, "sparse", False):
        y = sparse.csr_array(np.nan_to_num(y).astype(np.int32))
    group = np.array([index.get(label, -1) for label in labels])
    return Data(y=y, responses=responses, group=group, groups=groups, columns=columns)


def prepare(spec: Mapping[str, Any], source: Any = None) -> Job:
    check_tables(spec)
    if isinstance(source, str | os.PathLike):
        spec, source = override(spec, {"data.path": source}), None
    given = with_absolute_paths(as_table(spec.get("data", {}), "data"), Path.cwd())
    options = build(DataOptions, given, "data")
    table: Any = source
    if not isinstance(source, Data):
        table = read_table(options.path if source is None else source)
    kernels = kernel_tables(spec)
    for index, kernel in enumerate(kernels):
        if isinstance(kernel, Mapping) and "name" not in kernel:
            name = kernel["covariate"]
            column = table.columns[name] if isinstance(table, Data) else table.values(name)
            kernels[index] = {"name": "categorical" if column.dtype == object else "gaussian"}
            kernels[index] |= kernel
    spec = with_defaults(
        {**spec, "data": options, "kernels": kernels},
        {"likelihood.name": "gaussian", "weights.name": "chdp" if kernels else "hdp"},
    )
    likelihood = plugin_class("likelihood", spec["likelihood"], "likelihood")
    recipe = Recipe.from_mapping(with_defaults(spec, getattr(likelihood, "defaults", {})))
    data = table if isinstance(table, Data) else _data(table, recipe)
    if not data.complete().all():
        warn(f"{(~data.complete()).sum()} incomplete rows are left out.")
    try:
        model = Job.rebuild(recipe, data).model
    except ValueError as error:
        raise ChdpError(str(error)) from None
    sampler = recipe.sampler
    recipe = attrs.evolve(
        recipe,
        likelihood=model.likelihood.plugin,
        weights=model.weights.plugin,
        kernels=tuple(part.plugin for part in model.kernels),
        sampler=attrs.evolve(
            sampler,
            seed=secrets.randbits(32) if sampler.seed is None else sampler.seed,
            initial_clusters=sampler.initial_clusters or model.components,
            fixed=unstructure(sampler.fixed),
        ),
    )
    return Job(recipe, data, model)


def read_rows(job: Job, source: Any) -> Data:
    return _data(read_table(source), job.recipe, job.data.groups)
