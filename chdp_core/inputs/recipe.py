"""The recipe: everything that decides a run."""

from collections.abc import Mapping
from typing import Any, Self

import attrs
import tomli_w

from chdp_core.errors import ChdpError
from chdp_core.inputs.options import ConsensusOptions, DataOptions, SamplerOptions
from chdp_core.inputs.spec import kernel_tables, parse_toml
from chdp_core.inputs.structure import (
    as_table,
    build,
    build_plugin,
    check_keys,
    plugin_table,
    unstructure,
)
from chdp_core.protocols import ComponentLikelihood, Kernel, WeightPrior


@attrs.frozen(kw_only=True)
class Recipe:
    """A checked recipe, with its plugins as instances.

    Attributes:
        priors: "default", or "paper" for the paper's hyperparameters wherever it is silent.
        consensus: None unless the run is a consensus of short chains.
        analysis: a free table for the plugins' analyses.
    """

    priors: str = "default"
    data: DataOptions = attrs.field(factory=DataOptions)
    likelihood: ComponentLikelihood
    weights: WeightPrior
    kernels: tuple[Kernel, ...] = ()
    sampler: SamplerOptions = attrs.field(factory=SamplerOptions)
    consensus: ConsensusOptions | None = None
    analysis: Mapping[str, Any] = attrs.field(factory=dict)

    @classmethod
    def from_mapping(cls, spec: Mapping[str, Any]) -> Self:
        """Check a spec that names its plugins. No data is read."""
        check_tables(spec)
        priors, consensus = spec.get("priors", "default"), spec.get("consensus", False)
        if priors not in ("default", "paper"):
            raise ChdpError(f"priors must be 'default' or 'paper', but is {priors!r}.")
        return cls(
            priors=priors,
            data=build(DataOptions, spec.get("data", {}), "data"),
            likelihood=build_plugin("likelihood", spec.get("likelihood", {}), "likelihood"),
            weights=build_plugin("weights", spec.get("weights", {}), "weights"),
            kernels=tuple(
                build_plugin("kernel", kernel, f"kernels.{index}")
                for index, kernel in enumerate(kernel_tables(spec))
            ),
            sampler=_sampler(spec.get("sampler", {})),
            consensus=None
            if consensus is None or consensus is False
            else build(ConsensusOptions, {} if consensus is True else consensus, "consensus"),
            analysis=unstructure(as_table(spec.get("analysis", {}), "analysis")),
        )

    @classmethod
    def from_toml(cls, text: str) -> Self:
        return cls.from_mapping(parse_toml(text, "The recipe"))

    def to_mapping(self) -> dict[str, Any]:
        """The recipe as a spec in TOML's own types."""
        sweep = self.sampler.sweep
        sampler = attrs.evolve(
            self.sampler,
            sweep=sweep if isinstance(sweep, str) else [_update_table(each) for each in sweep],
            add=tuple(_update_table(each) for each in self.sampler.add),
        )
        spec = unstructure(
            attrs.evolve(
                self,
                likelihood=plugin_table(self.likelihood),
                weights=plugin_table(self.weights),
                kernels=tuple(plugin_table(kernel) for kernel in self.kernels),
                sampler=sampler,
            )
        )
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


def check_tables(spec: Mapping[str, Any]) -> None:
    if "study" in spec:
        raise ChdpError("This recipe is a study: run it with chdp compare.")
    check_keys(spec, list(attrs.fields_dict(Recipe)), "")


def _update_table(update: Any) -> Any:
    table = plugin_table(update)
    return table if len(table) > 1 else table["name"]


def _sampler(table: Any) -> SamplerOptions:
    def updates(listed: Any, place: str) -> tuple[Any, ...]:
        if not isinstance(listed, list | tuple):
            raise ChdpError(f"{place} must be a name or a list of updates, but is {listed!r}.")
        return tuple(
            each if isinstance(each, str) else build_plugin("update", each, f"{place}.{index}")
            for index, each in enumerate(listed)
        )

    sampler = build(SamplerOptions, table, "sampler")
    sweep = sampler.sweep
    return attrs.evolve(
        sampler,
        sweep=sweep if isinstance(sweep, str) else updates(sweep, "sampler.sweep"),
        add=updates(sampler.add, "sampler.add"),
        fixed=unstructure(sampler.fixed),
    )
