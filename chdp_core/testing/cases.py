"""The tiny model in which a plugin is checked, and the rows that are made up for it."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator
from scipy.sparse import csr_array

from chdp_core import traits
from chdp_core.data import Array, Data
from chdp_core.errors import ChdpError, diverted
from chdp_core.model import Model, Part
from chdp_core.protocols import Update
from chdp_core.recipe.structure import build_plugin
from chdp_core.registry import BUILT_IN, installed
from chdp_core.scheduler import Scheduler
from chdp_core.state import State

_ROWS = 12
_LEVELS = ("low", "middle", "high")


def laid_out(likelihood: Any, y: Array) -> Any:
    """Dense responses as this likelihood takes them."""
    return csr_array(y.astype(np.int32)) if traits.Traits.of(likelihood).sparse else y


def missing_as_in(data: Data, y: Any) -> Any:
    """New responses, missing where those of ``data`` are."""
    return np.where(np.isnan(data.y), np.nan, y) if data.has_gaps else y


def as_codes(data: Data, y: Array) -> Array:
    """(n, ·) with one column for each response of the input; a category's holds its number."""
    return np.column_stack(
        [
            y[:, own] @ np.arange(own.stop - own.start) if name in data.categories else y[:, own]
            for name, own in data.blocks.items()
        ]
    )


def from_codes(data: Data, codes: Array) -> Array:
    """The reverse. A row is NaN throughout a response whose code is."""
    blocks = []
    for name, column in zip(data.blocks, codes.T[..., None], strict=True):
        levels = np.arange(len(data.categories.get(name, ())))
        blocks.append(
            np.where(np.isnan(column), np.nan, column == levels) if len(levels) else column
        )
    return np.hstack(blocks)


def _first_responses(rng: Generator, counts: bool, shape: tuple[int, int]) -> Iterator[Array]:
    """Of the usual kind, and then within narrower supports."""
    y = rng.negative_binomial(3, 0.5, shape).astype(float) if counts else rng.normal(size=shape)
    yield y
    yield y + 1 if counts else np.exp(y)
    yield 1.0 * (y > np.median(y)) if counts else 1 / (1 + np.exp(y))


def stock_rows(
    plugins: Sequence[Any], allocation: Any, groups: int, responses: int, rows: int
) -> Iterator[Data]:
    """Rows to resolve a likelihood, a weight prior and some kernels on, the usual ones first."""
    likelihood, weights, *kernels = plugins
    flags, rows = traits.Traits.of(likelihood), max(rows, 4 * groups)
    rng = np.random.default_rng(0)
    candidates = list(_first_responses(rng, flags.counts, (rows, responses)))
    steps = 10.0 + np.arange(rows) + rng.uniform(-0.1, 0.1, rows)
    text = np.array(_LEVELS, dtype=object)[np.arange(rows) % 3]
    columns = dict.fromkeys(flags.columns, steps)
    for name in (weighting := traits.Traits.of(weights)).columns:
        columns.setdefault(name, rng.permutation(text if name in weighting.text_columns else steps))
    for name in weighting.group_columns:
        is_text = name in weighting.text_columns
        columns[name] = (text if is_text else steps - 10)[np.arange(rows) % groups % 2]
    for kernel in kernels:
        for name in traits.columns_of(kernel):
            columns.setdefault(
                name, rng.permutation(text if traits.Traits.of(kernel).categorical else steps)
            )
    if linking := allocation and traits.Traits.of(allocation):
        plugins = [*plugins, allocation]
        columns |= {
            name: text if name in linking.text_columns else steps for name in linking.columns
        }
    for y in candidates:
        names, categories = [f"y{g + 1}" for g in range(responses)], {}
        if flags.takes_missing and responses > 1:
            y[::3, 0] = y[1::6, -1] = np.nan
        if flags.takes_text:
            last = names.pop()
            categories, names = {last: _LEVELS}, [*names, *(f"{last}={each}" for each in _LEVELS)]
            y = np.hstack([y[:, :-1], (text[:, None] == np.array(_LEVELS)) + 0 * y[:, -1:]])
        data = Data(
            y=laid_out(likelihood, y),
            responses=tuple(names),
            categories=categories,
            group=np.arange(rows) % groups,
            groups=tuple(f"group {d + 1}" for d in range(groups)),
            columns=columns,
        )
        for plugin in plugins:
            if particular := traits.Traits.of(plugin).get(traits.HasExampleData):
                data = particular.example_data(data)
        whole = {name: np.full(len(data), value, float) for name, value in flags.uncensored.items()}
        yield attrs.evolve(data, columns={**data.columns, **whole})


SWEEPS = ("default", "paper")
_GROUPS, _COMPONENTS = 2, 3
_OTHER_RESPONSES = (1, 3, 5)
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
    "allocation": {"name": "sticky", "stay_prior": [2.0, 2.0]},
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
        return plugin(**_NEEDED.get(traits.kind_of(plugin), {}))
    except TypeError as error:
        raise ChdpError(
            f"{plugin.__name__} cannot be made from its defaults ({error}). Check an instance, or "
            "give the class a classmethod example() that returns one."
        ) from None


def redraw_responses(rng: Generator, state: State) -> None:
    part = state.model.likelihood
    y = part.plugin.simulate(rng, state.data, state["z"], state.params(part))
    state.replace_responses(missing_as_in(state.data, y))


def _draw_finite(model: Model) -> Any:
    """Responses from a prior draw of the likelihood, laid out as the model's own are."""
    part, data, rng = model.likelihood, model.data, np.random.default_rng(0)
    for _ in range(20):  # A vague prior may overflow.
        z = rng.integers(model.components, size=len(data))
        y = part.plugin.simulate(rng, data, z, part.draw(rng))
        if type(y) is type(data.y) and y.shape == data.y.shape and np.isfinite(y.sum()):
            return missing_as_in(data, y)
    raise ChdpError("The likelihood simulates no finite responses.")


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
    allocation: Any = None
    sweep: str = "default"
    effort: float = 1.0
    groups: int = _GROUPS
    responses: int = 2
    rows: int = _ROWS

    @classmethod
    def around(cls, plugin: Any, companions: Sequence[Any], sticky: bool = False) -> Self:
        """Fill the gaps with stock plugins or, for an update, with the first that it serves."""
        given = [instance(each) for each in (plugin, *companions)]
        if traits.kind_of(plugin) != "update":
            return cls._of(given, sticky)
        for extra in _hosts(plugin, {traits.kind_of(each) for each in given}):
            for lasting in sorted({sticky, sticky or traits.Traits.of(given[0]).knows_sticky}):
                with suppress(Exception):  # It may assume a model of its own kind.
                    case = cls._of([*given, *map(instance, extra)], lasting)
                    if case.model.steps_of(case.plugin):
                        return case
        case = cls._of(given, sticky)
        case.model.steps_of(case.plugin)  # An error of its own says more than ours.
        raise ChdpError(
            f"The update {plugin.name!r} applies to no model that was tried. Pass the plugins "
            "that it serves after it, as in check(update, likelihood, kernel)."
        )

    @classmethod
    def _of(cls, plugins: Sequence[Any], sticky: bool) -> Self:
        def chosen(kind: str) -> list[Any]:
            return [each for each in plugins if traits.kind_of(each) == kind]

        def or_stock(kind: str) -> list[Any]:
            providers = {kind: {_STOCK[kind]["name"]: BUILT_IN}}
            return chosen(kind) or [build_plugin(kind, _STOCK[kind], kind, providers)]

        weights = or_stock("weights")[0]
        flags = traits.Traits.of(weights)
        takes_kernel = flags.covariates and not flags.has(traits.TakesCovariates)
        kernels = or_stock("kernel") if takes_kernel else chosen("kernel")
        return cls(
            plugin=plugins[0],
            likelihood=or_stock("likelihood")[0],
            weights=weights,
            kernels=tuple(kernels),
            updates=tuple(chosen("update")),
            allocation=or_stock("allocation")[0] if sticky or chosen("allocation") else None,
        )

    @property
    def kind(self) -> str:
        return traits.kind_of(self.plugin)

    @cached_property
    def data(self) -> Data:
        """The first stock rows that the plugins resolve on. The model's responses are others."""
        plugins = (self.likelihood, self.weights, *self.kernels)
        sizes = self.groups, self.responses, self.rows
        for data in stock_rows(plugins, self.allocation, *sizes):
            with suppress(Exception), np.errstate(all="ignore"):
                _draw_finite(self._bound(data, self))
                return data
        return next(stock_rows(plugins, self.allocation, *sizes))

    def _bound(self, data: Data, source: Any) -> Model:
        with diverted():  # Warnings about data that we made up.
            plugins = source.likelihood, source.weights, source.kernels
            allocation = source.allocation
            if allocation and (
                follows := traits.Traits.of(allocation).get(traits.FollowsLikelihood)
            ):
                allocation = follows.following(source.likelihood)
            return Model.build(data, *plugins, sticky=allocation)

    def build(self, data: Data, source: Any = None) -> Model:
        """The model of these plugins, or of those of ``source``, a recipe, on responses that its
        likelihood has simulated unless an ``example_data`` has chosen them."""
        model = self._bound(data, source or self)
        if any(part.traits.has(traits.HasExampleData) for part in model.parts):
            return model
        with suppress(Exception), np.errstate(all="ignore"):  # The checks will say what is wrong.
            return model.on(attrs.evolve(model.data, y=_draw_finite(model)))
        return model

    def resized(self) -> Iterator["Case"]:
        """With each other number of responses that a likelihood under test can be run on."""
        for count in _OTHER_RESPONSES if self.kind == "likelihood" else ():
            other = attrs.evolve(self, responses=count)
            try:
                with np.errstate(all="ignore"):
                    state = joint_draw(np.random.default_rng(0), other.model)
                    state["log_likelihood"]
            except Exception:  # Its options, or its model, may be for two alone.
                continue
            if state.data.y.shape == other.model.data.y.shape != self.model.data.y.shape:
                yield other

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
        elif plugin := self.part.traits.get(traits.BringsUpdates):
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
        if traits.Traits.of(entry.cls).has(traits.TakesBatch):
            with suppress(ChdpError):  # It may have no defaults.
                yield [instance(entry.cls).with_batch("batch")]


def _with_update(model: Model, scheduler: Scheduler, update: Update) -> Scheduler:
    """Put an update where its namesake stood, or else in the first place that is valid."""
    present = [each for each in scheduler.updates if model.steps_of(each)]
    names = [each.name for each in present]
    others = [each for each in present if each.name != update.name]
    errors = []
    for place in (names.index(update.name) if update.name in names else 0, *range(len(others) + 1)):
        try:
            return Scheduler(model, [*others[:place], update, *others[place:]])
        except ChdpError as error:
            errors.append(error)
    raise errors[0]
