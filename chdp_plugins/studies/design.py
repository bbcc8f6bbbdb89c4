"""The recipe's ``[study]`` table: which variants meet which data sets and seeds."""

import json
import os
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any, Literal, Self

import attrs
import pandas as pd
import tomli_w

from chdp_core import Array, ChdpError, suggestion
from chdp_core.recipe import structure
from chdp_core.recipe.rows import in_natural_order
from chdp_core.recipe.schema import TABLES, check_tables
from chdp_core.recipe.spec import Spec, kernel_tables, override, read_spec, with_absolute_paths
from chdp_core.registry import installed
from chdp_core.traits import Traits
from chdp_plugins.readers.sources import read_table

_SOURCES = ("simulation", "files", "data.path")


def _listed(value: Any) -> Any:
    return (os.fspath(value),) if isinstance(value, str | os.PathLike) else tuple(value)


@attrs.frozen(kw_only=True)
class DataSetOptions:
    """The keys of ``[study]`` that each of ``[study.datasets.NAME]`` may set for itself."""

    simulation: str | None = None
    files: tuple[str, ...] = attrs.field(default=(), converter=_listed)
    replicates: int | None = attrs.field(
        default=None, validator=attrs.validators.optional(attrs.validators.ge(1))
    )
    labels: str | None = None
    true_log_density: str | None = None
    holdout: tuple[Literal["rows", "group", "future"], ...] = attrs.field(
        default=("rows",), converter=_listed
    )
    holdout_share: float = attrs.field(
        default=0.2, validator=[attrs.validators.gt(0), attrs.validators.lt(1)]
    )
    time: str | None = None


@attrs.frozen(kw_only=True)
class StudyOptions:
    """The other keys of ``[study]``."""

    name: str = "study"
    seeds: tuple[int, ...] | None = None
    baseline: str | None = None
    variants: Any = attrs.field(factory=dict)
    grid: Any = attrs.field(factory=dict)
    datasets: Any = attrs.field(factory=dict)


@attrs.frozen(eq=False)
class DataSet:
    """Where some rows come from, and the recipe keys that hold for them alone."""

    name: str
    options: DataSetOptions
    settings: Spec


@attrs.frozen(eq=False, kw_only=True)
class Design:
    """A study's recipe, with its own table checked. No data is read.

    Attributes:
        recipe: all of it, with the paths absolute.
        base: all of it but ``[study]``.
        variants: each one's settings, by dotted key.
    """

    name: str
    recipe: Spec
    base: Spec
    datasets: list[DataSet]
    variants: dict[str, Spec]
    baseline: str
    seeds: tuple[int, ...]

    @classmethod
    def read(cls, recipe: Any, settings: Mapping[str, Any]) -> Self:
        """From a TOML file or a nested dict. Paths in ``settings`` start at the working folder."""
        if isinstance(recipe, Mapping):
            spec = dict(recipe)
        else:
            spec, file = read_spec(recipe), Path(recipe).expanduser().absolute()
            if isinstance(spec.get("study"), Mapping):
                spec["study"] = {"name": file.stem, **anchored(spec["study"], file.parent)}
        base = override(spec, settings)
        if "study" not in base:
            raise ChdpError(
                "The recipe has no [study] table, so there is nothing to compare. List variants, "
                "such as [study.variants.hdp] with weights.name = 'hdp', or use chdp run."
            )
        table = anchored(structure.as_table(base.pop("study"), "study"), Path.cwd())
        check_tables(base)
        own, shared = attrs.fields_dict(StudyOptions), attrs.fields_dict(DataSetOptions)
        structure.check_keys(table, [*own, *shared], "study")
        options = structure.build(
            StudyOptions, {k: v for k, v in table.items() if k in own}, "study"
        )
        variants = _variants(options)
        baseline = options.baseline or next(iter(variants))
        if baseline not in variants:
            hint = suggestion(baseline, variants)
            raise ChdpError(f"study.baseline is {baseline!r}, which is not a variant. {hint}")
        return cls(
            name=options.name,
            recipe={**base, "study": table},
            base=base,
            datasets=_datasets(options, {k: v for k, v in table.items() if k in shared}),
            variants=variants,
            baseline=baseline,
            seeds=_seeds(options, base),
        )

    def to_toml(self) -> str:
        try:
            return tomli_w.dumps(as_toml_types(self.recipe))
        except TypeError as error:
            raise ChdpError(f"The study's recipe cannot be saved: {error}.") from None


def _seeds(options: StudyOptions, base: Spec) -> tuple[int, ...]:
    if options.seeds is None:
        return (flattened(base).get("sampler.seed", 1),)
    if not options.seeds or min(options.seeds) < 0 or len(set(options.seeds)) < len(options.seeds):
        raise ChdpError(
            f"study.seeds must list distinct whole numbers from 0, but is {list(options.seeds)}."
        )
    return options.seeds


def _settings(table: Any, place: str, others: tuple[str, ...] = ()) -> Spec:
    """A table of recipe keys and ``others``, by dotted key."""
    settings = flattened(structure.as_table(table, place))
    heads = {key.split(".")[0].split("[")[0]: None for key in settings}
    structure.check_keys(heads, [*TABLES, *others], place)
    if "sampler.seed" in settings:
        raise ChdpError(f"{place} sets sampler.seed. List the seeds in study.seeds.")
    if not others and "data.path" in settings:
        raise ChdpError(
            f"{place} sets data.path, but variants are compared on the same rows. List the files "
            "in study.files, or under study.datasets."
        )
    return settings


def _variants(options: StudyOptions) -> dict[str, Spec]:
    """Each named variant crossed with each point of the grid."""
    named = {
        str(name): _settings(table, f"study.variants.{name}")
        for name, table in structure.as_table(options.variants, "study.variants").items()
    }
    grid = _settings(options.grid, "study.grid")
    for key, values in grid.items():
        if not isinstance(values, list | tuple) or not values:
            raise ChdpError(f"study.grid.{key} must list the values to try, but is {values!r}.")
    labels = [key.removesuffix(".name").rpartition(".")[2] for key in grid]
    labels = labels if len(set(labels)) == len(labels) else list(grid)
    variants: dict[str, Spec] = {}
    for (name, settings), *values in product((named or {"": {}}).items(), *grid.values()):
        parts = [f"{label}={_text(value)}" for label, value in zip(labels, values, strict=True)]
        title = ", ".join(filter(None, [name, *parts])) or "base"
        if title in variants:
            raise ChdpError(f"study.grid lists the variant {title!r} twice.")
        variants[title] = settings | dict(zip(grid, values, strict=True))
    return variants


def _text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(as_toml_types(value), default=str)


def _datasets(options: StudyOptions, shared: Spec) -> list[DataSet]:
    only = structure.build(DataSetOptions, shared, "study")
    keys, datasets = tuple(attrs.fields_dict(DataSetOptions)), []
    for name, table in structure.as_table(options.datasets, "study.datasets").items():
        place = f"study.datasets.{name}"
        settings, inherited = _settings(table, place, keys), shared
        if any(key in settings for key in _SOURCES):  # Its own rows replace the study's.
            settings = {"data.path": None} | settings
            inherited = {key: value for key, value in shared.items() if key not in _SOURCES}
        own = {key: settings.pop(key) for key in keys if key in settings}
        datasets.append(
            DataSet(str(name), structure.build(DataSetOptions, inherited | own, place), settings)
        )
    return datasets or [DataSet("data", only, {})]


_PATH_KEYS = ("path", "metadata", "files")


def flattened(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values of nested tables by dotted key."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def layered(spec: Spec, table: Mapping[str, Any]) -> Spec:
    """``spec`` with the keys of ``table`` set. Tables merge; a list replaces a list.

    A plugin that takes another's place inherits only the options that it has, and a weight prior
    that takes no covariates inherits no kernels.
    """
    settings = flattened(table)
    result = override(spec, settings)
    for kind in ("likelihood", "weights"):
        if kind in spec and kind in result:
            result[kind] = _successor(kind, spec[kind], result[kind], kind)
    if "kernels" in spec and "kernels" not in settings:
        kernels = kernel_tables(result)
        for index, (old, new) in enumerate(zip(kernel_tables(spec), kernels, strict=False)):
            kernels[index] = _successor("kernel", old, new, f"kernels.{index}")
        result["kernels"] = kernels
    if _name(weights := result.get("weights")):
        blind = not Traits.of(structure.plugin_class("weights", weights, "weights")).covariates
        if blind and not any(key.startswith("kernels") for key in settings):
            result["kernels"] = []
    return result


def _name(plugin: Any) -> Any:
    table = structure.plugin_table(plugin)
    return table.get("name") if isinstance(table, Mapping) else None


def _successor(kind: str, old: Any, new: Any, place: str) -> Any:
    inherited = structure.plugin_table(old)
    if not (isinstance(new, Mapping) and isinstance(inherited, Mapping)):
        return new
    if _name(new) in (None, _name(old)):
        return new
    cls = structure.plugin_class(kind, new, place)
    known = {"name", *(field.alias for field in (attrs.fields(cls) if attrs.has(cls) else ()))}
    return {
        key: value for key, value in new.items() if key in known or inherited.get(key) is not value
    }


def anchored(table: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The ``[study]`` table with its relative paths, at any depth, taken from ``folder``."""

    def absolute(key: str, value: Any) -> Any:
        if isinstance(value, Mapping):
            return anchored(value, folder)
        if str(key).removeprefix("data.") in _PATH_KEYS:
            return with_absolute_paths({"path": value}, folder)["path"]
        return value

    return {key: absolute(key, value) for key, value in table.items()}


def as_toml_types(value: Any) -> Any:
    """A spec in TOML's types, with each plugin instance as its table and no rows in memory."""
    if hasattr(value, "name") and (isinstance(value, type) or attrs.has(type(value))):
        value = structure.plugin_table(value)
    if isinstance(value, Mapping):
        kept = {k: v for k, v in value.items() if not isinstance(v, pd.DataFrame | None)}
        return {str(key): as_toml_types(each) for key, each in kept.items()}
    if isinstance(value, list | tuple):
        return [as_toml_types(each) for each in value]
    return structure.unstructure(value)


# In a folder of replicates, the files that are data.
_SUFFIXES = (".csv", ".tsv", ".gz", ".xlsx", ".parquet", ".h5ad", ".h5")


@attrs.frozen(eq=False)
class Replicate:
    """A source of rows, and the recipe for them before any variant.

    Attributes:
        truth, specs: for a draw from the prior, what was drawn, and each variant's whole recipe.
    """

    name: str
    source: Any
    spec: Spec
    truth: "Truth | None" = None
    specs: Mapping[str, Spec] = attrs.field(factory=dict)


@attrs.frozen(eq=False, kw_only=True)
class Truth:
    """For each input row, where they are known: its label, its true log density and its time.

    Attributes:
        quantities: those of a draw from the prior, each with a uniform number to break ties.
    """

    labels: Array | None = None
    log_density: Array | None = None
    time: Array | None = None
    quantities: Mapping[str, tuple[float, float]] = attrs.field(factory=dict)


def replicates(dataset: DataSet, base: Spec, data: Any) -> Iterator[Replicate]:
    """From the first that is given of ``files``, ``data.path``, ``data`` and ``simulation``.

    Replicate r of a simulation has the seed r, and the simulation's recipe fills in the study's.
    """
    options = dataset.options

    def spec_over(defaults: Spec) -> Spec:
        return layered(layered(defaults, base), dataset.settings)

    spec = spec_over(simulate(options.simulation, 1)[1] if options.simulation else {})
    source = structure.as_table(spec.get("data", {}), "data").get("path")
    if "data.path" not in dataset.settings and data is not None:
        source = data
    if options.files:
        for name, path in list(_files(options.files).items())[: options.replicates]:
            yield Replicate(name, path, spec)
    elif source is not None:
        if (options.replicates or 1) > 1 and not options.simulation:
            raise ChdpError("replicates needs a simulation or files. To repeat fits, list seeds.")
        yield Replicate("1", source, spec)
    elif options.simulation:
        for seed in range(1, (options.replicates or 1) + 1):
            table, defaults = simulate(options.simulation, seed)
            yield Replicate(str(seed), table, spec_over(defaults))
    else:
        raise ChdpError("There are no rows. Give data.path, study.files or study.simulation.")


def _files(entries: tuple[str, ...]) -> dict[str, str]:
    """By name, the files that each entry stands for: itself, a folder's, or a pattern's."""
    paths: list[str] = []
    for path in map(Path, entries):
        if path.is_dir():
            found = [each for each in path.glob("[!.]*") if each.suffix.lower() in _SUFFIXES]
            found = [path] if any(path.glob("matrix.mtx*")) else found
        else:
            found = [path] if path.exists() else list(path.parent.glob(path.name))
        if not found:
            raise ChdpError(f"files: there is no data file at {path}.")
        paths += in_natural_order({str(each) for each in found})
    by_stem = {Path(path).stem: path for path in paths}
    return by_stem if len(by_stem) == len(set(paths)) else {path: path for path in paths}


def read_truth(replicate: Replicate, options: DataSetOptions) -> Truth:
    """The columns that are named must exist. A simulation's are used wherever they are found."""
    named = [name for name in (options.labels, options.true_log_density, options.time) if name]
    reading = replicate.spec.get("data", {})
    try:
        table = read_table(replicate.source, named, **{**reading, "path": None})
        labels = options.labels or (LABELS if LABELS in table else None)
        density = options.true_log_density or (
            TRUE_LOG_DENSITY if TRUE_LOG_DENSITY in table else None
        )
        return Truth(
            labels=table.labels(labels) if labels else None,
            log_density=table.numbers(density) if density else None,
            time=table.measures(options.time) if options.time else None,
        )
    except ChdpError:
        if named:
            raise
        return Truth()  # A bare count matrix is no table.


# The columns in which a simulation tells each row's cluster and its log density.
LABELS, TRUE_LOG_DENSITY = "truth", "true_log_density"


def simulate(name: str, seed: int) -> tuple[pd.DataFrame, Spec]:
    """One replicate: its table, and the spec of a model that suits it."""
    return installed().offer("chdp_simulations", name, "simulation")(seed)
