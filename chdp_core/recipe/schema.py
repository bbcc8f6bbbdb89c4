"""The recipe: everything that decides a run."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import attrs
import tomli_w

from chdp_core.errors import ChdpError, warn
from chdp_core.hookspecs import Analysis
from chdp_core.model import STICKY
from chdp_core.protocols import Allocation, ComponentLikelihood, Kernel, WeightPrior
from chdp_core.recipe import structure
from chdp_core.recipe.options import ConsensusOptions, DataOptions, SamplerOptions
from chdp_core.recipe.spec import kernel_tables, parse_toml
from chdp_core.registry import BUILT_IN, KINDS, announce, installed
from chdp_core.traits import (
    FollowsLikelihood,
    TakesBatch,
    TakesCovariates,
    TakesDesign,
    Traits,
    columns_of,
)


@attrs.frozen(kw_only=True)
class Recipe:
    """A checked recipe, with its plugins as instances.

    Attributes:
        priors: "default", or "paper" for the paper's hyperparameters wherever it is silent.
        allocation: None if the rows' components are independent.
        consensus: None unless the run is a consensus of short chains.
        analysis: a free table for the plugins' analyses.
        providers: by kind and name, the distribution that each plugin came from.
    """

    priors: str = "default"
    data: DataOptions = attrs.field(factory=DataOptions)
    likelihood: ComponentLikelihood
    weights: WeightPrior
    kernels: tuple[Kernel, ...] = ()
    allocation: Allocation | None = None
    sampler: SamplerOptions = attrs.field(factory=SamplerOptions)
    consensus: ConsensusOptions | None = None
    analysis: Mapping[str, Any] = attrs.field(factory=dict)
    providers: structure.Providers = attrs.field(default=None, eq=False)

    @classmethod
    def from_mapping(cls, spec: Mapping[str, Any]) -> Self:
        """Check a spec that names its plugins. No data is read."""
        check_tables(spec)
        priors = spec.get("priors", "default")
        if priors not in ("default", "paper"):
            raise ChdpError(f"priors must be 'default' or 'paper', but is {priors!r}.")
        providers = providers_in(spec)
        data = structure.build(DataOptions, spec.get("data", {}), "data")
        likelihood = structure.build_plugin(
            "likelihood", spec.get("likelihood", {}), "likelihood", providers
        )
        allocation = allocation_in(spec)
        if allocation and (follows := Traits.of(allocation).get(FollowsLikelihood)):
            allocation = follows.following(likelihood)
        weights, kernels = _weighting(spec, providers)
        if data.design and (designed := Traits.of(weights).get(TakesDesign)):
            weights = designed.with_design(data.design)
        return cls(
            providers=providers,
            priors=priors,
            data=data,
            likelihood=_with_batch(likelihood, data.batch) if data.batch else likelihood,
            weights=weights,
            kernels=kernels,
            sampler=_sampler(spec.get("sampler", {}), providers),
            allocation=allocation,
            consensus=optional_table(ConsensusOptions, spec, "consensus"),
            analysis=structure.unstructure(
                structure.as_table(spec.get("analysis", {}), "analysis")
            ),
        )

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """The recipe that a run saved, in this release or an earlier one."""
        return cls.from_mapping(structure.migrated(parse_toml(text, "The recipe")))

    @property
    def sticky(self) -> Any:
        """The allocation, if it is that of ``[sticky]``."""
        return self.allocation if self.allocation and self.allocation.name == STICKY else None

    @property
    def covariates(self) -> list[str]:
        """The input columns that the weights depend on, row by row."""
        of_kernels = [name for kernel in self.kernels for name in columns_of(kernel)]
        return [*Traits.of(self.weights).columns, *of_kernels]

    def _classes(self) -> Iterator[type]:
        """Of the model's plugins, and of the updates that are named."""
        sampler = self.sampler
        sweep = () if isinstance(sampler.sweep, str) else sampler.sweep
        stand_ins = [each for listed in (sampler.replace or {}).values() for each in listed]
        updates = (*sweep, *sampler.add, *stand_ins)
        for each in (self.likelihood, self.weights, *self.kernels, self.allocation, *updates):
            if isinstance(each, str):
                yield from (entry.cls for entry in installed().named("update", each))
            else:
                yield type(each)

    def with_providers(self) -> Self:
        """Remember whose plugins these are, and say so where one hides a built-in."""
        providers: dict[str, dict[str, str]] = {}
        for cls in self._classes():
            if entry := installed().entry_of(cls):
                providers.setdefault(entry.kind, {})[entry.name] = entry.provider
                rivals = {each.provider for each in installed().named(entry.kind, entry.name)}
                if entry.provider != BUILT_IN and BUILT_IN in rivals:
                    announce(f"{entry.kind} plugin", entry.name, entry.origin)
        # If the recipe has [providers], only the analyses listed there replace built-in ones.
        asked = self.providers or {"analysis": installed().stand_ins("chdp_analyses")}
        for name, provider in asked.get("analysis", {}).items():
            providers.setdefault("analysis", {})[name] = provider
            if provider != BUILT_IN:
                announce("analysis", name, provider)
        return attrs.evolve(self, providers=providers)

    def analyses(self) -> dict[str, Analysis]:
        """The installed ones, by name. A built-in gives way only where ``providers`` says so."""
        return installed().analyses((self.providers or {}).get("analysis", {}))

    def to_mapping(self) -> dict[str, Any]:
        """The recipe as a spec in TOML's own types."""
        sweep = self.sampler.sweep
        sampler = attrs.evolve(
            self.sampler,
            sweep=sweep if isinstance(sweep, str) else [_update_table(each) for each in sweep],
            add=tuple(_update_table(each) for each in self.sampler.add),
            replace={
                name: [_update_table(each) for each in listed]
                for name, listed in (self.sampler.replace or {}).items()
            }
            or None,
        )
        # The batches are named once, under [data].
        likelihood = _with_batch(self.likelihood, None) if self.data.batch else self.likelihood
        spec = structure.unstructure(
            attrs.evolve(
                self,
                likelihood=structure.plugin_table(likelihood),
                weights=structure.plugin_table(self.weights),
                kernels=tuple(structure.plugin_table(kernel) for kernel in self.kernels),
                allocation=self.allocation and structure.plugin_table(self.allocation),
                sampler=sampler,
            )
        )
        if self.sticky:
            spec = {STICKY if key == "allocation" else key: value for key, value in spec.items()}
            del spec[STICKY]["name"]
        return {key: value for key, value in spec.items() if value}

    def to_toml(self) -> str:
        """Text that ``from_toml`` reads back to an equal recipe; floats keep every digit."""
        try:
            return tomli_w.dumps(self.to_mapping())
        except TypeError as error:
            raise ChdpError(
                f"The recipe cannot be saved: {error}. A plugin's fields must be numbers, text, "
                "dates, lists of these, or attrs classes of these."
            ) from None


TABLES = [*attrs.fields_dict(Recipe), STICKY]  # The keys at the top of a recipe.


def check_tables(spec: Mapping[str, Any]) -> None:
    if "study" in spec:
        raise ChdpError("This recipe is a study: run it with chdp compare.")
    structure.check_keys(spec, TABLES, "")


def optional_table(cls: type, spec: Mapping[str, Any], key: str) -> Any:
    """None if it is absent or false; true stands for an empty one."""
    table = spec.get(key)
    if table is None or table is False:
        return None
    return structure.build(cls, {} if table is True else table, key)


def allocation_in(spec: Mapping[str, Any]) -> Any:
    """The plugin of ``[allocation]``, or of ``[sticky]``, which is short for one of that name."""
    named, sticky = spec.get("allocation"), spec.get(STICKY)
    if named in (None, False, "independent", {"name": "independent"}):
        if sticky is None or sticky is False:
            return None
        return optional_table(
            structure.plugin_class("allocation", STICKY, STICKY, providers_in(spec)), spec, STICKY
        )
    if sticky is not None and sticky is not False:
        raise ChdpError("The recipe has both [sticky] and [allocation]. A model takes one of them.")
    return structure.build_plugin("allocation", named, "allocation", providers_in(spec))


def providers_in(spec: Mapping[str, Any]) -> structure.Providers:
    tables = structure.as_table(spec.get("providers", {}), "providers")
    structure.check_keys(tables, [*KINDS, "analysis"], "providers")
    return {kind: structure.as_table(table, f"providers.{kind}") for kind, table in tables.items()}


def _weighting(spec: Mapping[str, Any], providers: structure.Providers) -> tuple[Any, tuple]:
    """The weight prior and the kernels. One that takes the covariates itself leaves no kernels."""
    weights = structure.build_plugin("weights", spec.get("weights", {}), "weights", providers)
    kernels = tuple(
        structure.build_plugin("kernel", kernel, f"kernels.{index}", providers)
        for index, kernel in enumerate(kernel_tables(spec))
    )
    if not kernels or (taking := Traits.of(weights).get(TakesCovariates)) is None:
        return weights, kernels
    for kernel in (each for each in kernels if not hasattr(each, "default_for")):
        warn(
            f"The weight prior {weights.name!r} takes the covariate {kernel.covariate!r} itself, "
            f"so the {kernel.name} kernel is not used."
        )
    columns = [name for kernel in kernels for name in columns_of(kernel)]
    text = [kernel.covariate for kernel in kernels if Traits.of(kernel).categorical]
    return taking.with_covariates(columns, text), ()


def _with_batch(likelihood: Any, column: str | None) -> Any:
    if plugin := Traits.of(likelihood).get(TakesBatch):
        return plugin.with_batch(column)
    raise ChdpError(
        f"The likelihood {likelihood.name!r} cannot allow for batches, as it has no with_batch "
        "that suits its model. Leave out --batch (data.batch), or choose another likelihood."
    )


def _update_table(update: Any) -> Any:
    table = structure.plugin_table(update)
    return table if len(table) > 1 else table["name"]


def _sampler(table: Any, providers: structure.Providers) -> SamplerOptions:
    def update(value: Any, place: str) -> Any:
        """A name stays a name, unless more than one plugin has it."""
        if isinstance(value, str) and len(installed().named("update", value)) < 2:
            return value
        return structure.build_plugin("update", value, place, providers)

    def updates(listed: Any, place: str) -> tuple[Any, ...]:
        if not isinstance(listed, list | tuple):
            raise ChdpError(f"{place} must be a name or a list of updates, but is {listed!r}.")
        return tuple(update(each, f"{place}.{index}") for index, each in enumerate(listed))

    sampler = structure.build(SamplerOptions, table, "sampler")
    sweep = sampler.sweep
    replace = {
        name: updates(new if isinstance(new, list | tuple) else [new], f"sampler.replace.{name}")
        for name, new in (sampler.replace or {}).items()
    }
    return attrs.evolve(
        sampler,
        sweep=sweep if isinstance(sweep, str) else updates(sweep, "sampler.sweep"),
        add=updates(sampler.add, "sampler.add"),
        replace=replace or None,
        fixed=structure.unstructure(sampler.fixed),
    )
