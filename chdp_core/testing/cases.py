"""The tiny model in which a plugin is checked."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from chdp_core.data import Array, Data
from chdp_core.errors import ChdpError, diverted
from chdp_core.inputs.recipe.structure import build_plugin
from chdp_core.model import Model, Part
from chdp_core.protocols import Update, Variable
from chdp_core.registry import BUILT_IN, installed
from chdp_core.scheduler import Scheduler
from chdp_core.state import State
from chdp_core.traits import BringsUpdates, HasExampleData, TakesBatch, Traits, kind_of

SWEEPS = ("default", "paper")
_ROWS, _GROUPS, _COMPONENTS = 12, 2, 3
# The rest of the model. Under these priors clusters overlap and rows move, which gives power.
_STOCK: dict[str, dict[str, Any]] = {
    "likelihood": {"name": "gaussian", "coef_variance": 2.0, "cov_dof": 6.0, "cov_scale": 3.0},
    "weights": {
        "name": "chdp",
        "components": _COMPONENTS,
        "alpha_prior": [4.0, 1.0],
        "alpha_0_prior": [6.0, 1.0],
    },
    "kernel": {"name": "gaussian", "covariate": "x"},
}
_NEEDED: dict[str, dict[str, Any]] = {
    "kernel": {"covariate": "x"},
    "weights": {"components": _COMPONENTS},
}


def instance(plugin: Any) -> Any:
    """An instance as it is; for a class, its ``example()`` or its defaults."""
    if not isinstance(plugin, type):
        return plugin
    if hasattr(plugin, "example"):
        return plugin.example()
    try:
        return plugin(**_NEEDED.get(kind_of(plugin), {}))
    except TypeError as error:
        raise ChdpError(
            f"{plugin.__name__} cannot be made from its defaults ({error}). Check an instance, or "
            "give the class a classmethod example() that returns one."
        ) from None


def laid_out(likelihood: Any, y: Array) -> Any:
    """Dense responses as this likelihood takes them."""
    return csr_array(y.astype(np.int32)) if Traits.of(likelihood).sparse else y


def along(variable: Variable, dim: str, index: int | slice) -> tuple[Any, ...]:
    """The index that applies ``index`` to one of a variable's dimensions."""
    return (*[slice(None)] * variable.dims.index(dim), index)


def redraw_responses(rng: Generator, state: State) -> None:
    part = state.model.likelihood
    state.replace_responses(part.plugin.simulate(rng, state.data, state["z"], state.params(part)))


def joint_draw(rng: Generator, model: Model, warmup: int = 0) -> State:
    """Variables from the prior, and responses given them."""
    state = State.from_prior(model, rng, warmup)
    redraw_responses(rng, state)
    return state


@attrs.frozen(eq=False, slots=False, kw_only=True)
class Case:
    """The plugin under test among its companions, all as yet unresolved.

    Attributes:
        updates: those to put into the sweep, each in the place of any of its name.
        effort: multiplies the number of draws in the statistical checks.
    """

    plugin: Any
    likelihood: Any
    weights: Any
    kernels: tuple[Any, ...]
    updates: tuple[Update, ...]
    sweep: str = "default"
    effort: float = 1.0
    groups: int = _GROUPS

    @classmethod
    def around(cls, plugin: Any, companions: Sequence[Any]) -> Self:
        """Fill the gaps with stock plugins or, for an update, with the first that it serves."""
        given = [instance(each) for each in (plugin, *companions)]
        if kind_of(plugin) != "update":
            return cls._of(given)
        for extra in _hosts(plugin, {kind_of(each) for each in given}):
            with suppress(Exception):  # It may assume a model of its own kind.
                case = cls._of([*given, *map(instance, extra)])
                if list(case.plugin.steps(case.model)):
                    return case
        case = cls._of(given)
        list(case.plugin.steps(case.model))  # An error of its own says more than ours.
        raise ChdpError(
            f"The update {plugin.name!r} applies to no model that was tried. Pass the plugins "
            "that it serves after it, as in check(update, likelihood, kernel)."
        )

    @classmethod
    def _of(cls, plugins: Sequence[Any]) -> Self:
        def chosen(kind: str) -> list[Any]:
            return [each for each in plugins if kind_of(each) == kind]

        def or_stock(kind: str) -> list[Any]:
            providers = {kind: {_STOCK[kind]["name"]: BUILT_IN}}
            return chosen(kind) or [build_plugin(kind, _STOCK[kind], kind, providers)]

        weights = or_stock("weights")[0]
        kernels = or_stock("kernel") if Traits.of(weights).covariates else chosen("kernel")
        return cls(
            plugin=plugins[0],
            likelihood=or_stock("likelihood")[0],
            weights=weights,
            kernels=tuple(kernels),
            updates=tuple(chosen("update")),
        )

    @property
    def kind(self) -> str:
        return kind_of(self.plugin)

    @cached_property
    def data(self) -> Data:
        """Two responses, and every column that the plugins ask for."""
        rng, rows = np.random.default_rng(0), max(_ROWS, 4 * self.groups)
        counts = Traits.of(self.likelihood).counts
        y = rng.negative_binomial(3, 0.5, (rows, 2)) if counts else rng.normal(size=(rows, 2))
        steps = 10.0 + np.arange(rows) + rng.uniform(-0.1, 0.1, rows)
        columns = dict.fromkeys(Traits.of(self.likelihood).columns, steps)
        for kernel in self.kernels:
            text = np.array(["low", "middle", "high"], dtype=object)[np.arange(rows) % 3]
            column = text if Traits.of(kernel).categorical else steps
            columns.setdefault(kernel.covariate, rng.permutation(column))
        data = Data(
            y=laid_out(self.likelihood, y.astype(float)),
            responses=("y1", "y2"),
            group=np.arange(rows) % self.groups,
            groups=tuple(f"group {d + 1}" for d in range(self.groups)),
            columns=columns,
        )
        for plugin in (self.likelihood, self.weights, *self.kernels):
            if particular := Traits.of(plugin).get(HasExampleData):
                data = particular.example_data(data)
        return data

    def build(self, data: Data, source: Any = None) -> Model:
        """The model of these plugins, or of those of ``source``, a recipe."""
        source = source or self
        with diverted():  # Warnings about data that we made up.
            return Model.build(data, source.likelihood, source.weights, source.kernels)

    @cached_property
    def model(self) -> Model:
        return self.build(self.data)

    def part_of(self, model: Model) -> Part:
        """The plugin under test, unless it is an update."""
        return model.kernels[0] if self.kind == "kernel" else getattr(model, self.kind)

    @property
    def part(self) -> Part:
        return self.part_of(self.model)

    def sweeps(self) -> list[str]:
        """The built-in sweeps that are worth running for this plugin."""
        if self.kind == "update":
            for sweep in SWEEPS:
                if self.plugin.name in [u.name for u in Scheduler(self.model, sweep).updates]:
                    return [sweep]
        elif plugin := self.part.traits.get(BringsUpdates):
            default, paper = (list(plugin.updates(sweep)) for sweep in SWEEPS)
            if default != paper:
                return list(SWEEPS)
        return ["default"]

    def scheduler(self, model: Model) -> Scheduler:
        scheduler = Scheduler(model, self.sweep)
        for update in self.updates:
            scheduler = _with_update(model, scheduler, update)
        return scheduler


def _hosts(update: Any, taken: set[str]) -> Iterator[list[Any]]:
    """Ways to complete an update's model: with its own package's plugins before any others."""
    yield []
    package = update.__module__.partition(".")[0]
    entries = [entry for entry in installed().entries if entry.kind not in taken]
    own = [entry for entry in entries if entry.cls.__module__.partition(".")[0] == package]
    yield from ([entry.cls] for entry in own)
    yield list({entry.kind: entry.cls for entry in own}.values())
    yield from ([entry.cls] for entry in entries if entry not in own)
    for entry in entries:
        if Traits.of(entry.cls).has(TakesBatch):
            with suppress(ChdpError):  # It may have no defaults.
                yield [instance(entry.cls).with_batch("batch")]


def _with_update(model: Model, scheduler: Scheduler, update: Update) -> Scheduler:
    """Put an update where its namesake stood, or else in the first place that is valid."""
    present = [each for each in scheduler.updates if list(each.steps(model))]
    names = [each.name for each in present]
    others = [each for each in present if each.name != update.name]
    errors = []
    for place in (names.index(update.name) if update.name in names else 0, *range(len(others) + 1)):
        try:
            return Scheduler(model, [*others[:place], update, *others[place:]])
        except ChdpError as error:
            errors.append(error)
    raise errors[0]
