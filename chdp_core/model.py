"""A model: a likelihood, a weight prior and kernels, bound to data."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import cycle
from typing import Any, Generic, Self, TypeVar, cast

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core.data import Array, Data, typical_rows
from chdp_core.errors import ChdpError, suggestion
from chdp_core.protocols import (
    Allocation,
    AllocationLaw,
    ComponentLikelihood,
    Kernel,
    Params,
    Quantity,
    Step,
    Update,
    Variable,
    WeightPrior,
)
from chdp_core.traits import (
    AdaptsUpdates,
    HasRowWeights,
    Prepares,
    Resolves,
    TakesDesign,
    Traits,
    columns_of,
    kind_of,
)

Plugin = TypeVar(
    "Plugin", bound=Kernel | ComponentLikelihood | WeightPrior | Allocation, covariant=True
)

_SHARED_DIMS = ("obs", "group", "component", "response")
# What a part has cached that does not depend on its rows.
_ROW_FREE = ("traits", "declared", "variables", "keys", "direct", "memory")
STICKY = "sticky"
_ENRICHED = "(enriched rows)"


@attrs.frozen(eq=False, slots=False, getstate_setstate=True)
class Part(Generic[Plugin]):
    """One plugin within a model. It calls a variable ``name``; the state calls it ``key(name)``.

    Attributes:
        data: the rows as this plugin sees them: as one group, if the weight prior pools them.
        derived: the name of the derived array that the plugin computes.
    """

    plugin: Plugin
    data: Data
    components: int
    derived: str
    prefix: str = ""

    def __str__(self) -> str:
        kind = kind_of(self.plugin).replace("weights", "weight prior")
        return f"the {kind} {self.plugin.name!r}"

    @cached_property
    def traits(self) -> Traits:
        return Traits.of(self.plugin)

    @cached_property
    def declared(self) -> Sequence[Variable | Quantity]:
        return tuple(self.plugin.variables(self.data))

    @cached_property
    def variables(self) -> Mapping[str, Variable]:
        return {item.name: item for item in self.declared if isinstance(item, Variable)}

    @cached_property
    def quantities(self) -> Mapping[str, Quantity]:
        return {item.name: item for item in self.declared if isinstance(item, Quantity)}

    @cached_property
    def keys(self) -> Mapping[str, str]:
        """The state's key for each variable."""
        return {name: self.key(name) for name in self.variables}

    @cached_property
    def direct(self) -> Mapping[str, str]:
        """The same for the variables that the derived array depends on."""
        return {name: key for name, key in self.keys.items() if not self.variables[name].hyper}

    @cached_property
    def coords(self) -> Mapping[str, Any]:
        coords: dict[str, Any] = {
            "obs": self.data.row,
            "group": self.data.groups,
            "component": np.arange(self.components),
            "response": self.data.responses,
        }
        for variable in self.variables.values():
            coords |= variable.coords
            for dim in set(variable.dims) - set(coords):
                raise ChdpError(
                    f"The variable {variable.name!r} of {self.plugin.name!r} has the dimension "
                    f"{dim!r} but no coords for it. {suggestion(dim, coords)}"
                )
        return coords

    @cached_property
    def x(self) -> Array:
        """A kernel's encoded covariate."""
        kernel = cast(Kernel, self.plugin)
        if several := self.traits.covariate_columns:
            return kernel.encode(cast(Array, [self.data.columns[name] for name in several]))
        return kernel.encode(self.data.columns[kernel.covariate])

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The input columns that a kernel, or a weight prior, reads row by row."""
        is_kernel = kind_of(self.plugin) == "kernel"
        return columns_of(self.plugin) if is_kernel else tuple(self.traits.columns)

    @property
    def by_row(self) -> bool:
        """Whether it is a weight prior with ``log_row_weights``."""
        return self.traits.has(HasRowWeights)

    @cached_property
    def memory(self) -> dict[Any, Any]:
        """For answers about the plugin that are dear to find and do not depend on the rows."""
        return {}

    def key(self, name: str) -> str:
        return self.prefix + name

    def shape(self, name: str) -> tuple[int, ...]:
        return tuple(len(self.coords[dim]) for dim in self.variables[name].dims)

    def draw(self, rng: Generator, given: Params | None = None) -> dict[str, Array]:
        """Prior draws, by the plugin's names, of every variable that is not ``given``."""
        params = dict(given or {})
        for name, variable in self.variables.items():
            if name not in params:
                value = variable.given(params).draw(rng, self.shape(name))
                params[name] = np.asarray(value, dtype=float)
        return params

    def table(self, params: Params, data: Data | None = None) -> Array:
        """The plugin's derived array at some of its variables; a likelihood's on any ``data``."""
        plugin: Any = self.plugin
        direct = {name: params[name] for name in self.direct}
        if self.derived == "log_likelihood":
            return plugin.log_density(self.data if data is None else data, direct)
        if self.derived == "log_weights":
            return plugin.log_weights(direct)
        table = plugin.log_kernel(self.x, self.data.group, direct)
        # A kernel may have an axis of its own for the components, and the refit has fewer of them.
        is_wider = np.ndim(table) == 2 and table.shape[1] > self.components
        if is_wider and not any("component" in each.dims for each in self.declared):
            return np.ascontiguousarray(table[:, : self.components])
        return table

    def row_table(self, params: Params) -> Array:
        """(n, J) a weight prior's ``log_row_weights``."""
        direct = {name: params[name] for name in self.direct}
        return self.traits.require(HasRowWeights).log_row_weights(self.data, direct)

    def on_some(self, data: Data) -> Self:
        """This part on a subset of its rows, keeping the caches that do not depend on rows."""
        some = attrs.evolve(self, data=data)
        vars(some).update({name: getattr(self, name) for name in _ROW_FREE})
        return some

    def of_rows(self, params: Params, rows: Array) -> dict[str, Array]:
        """The variables that go with ``data.take(rows)``."""
        return {
            name: value[rows] if "obs" in self.variables[name].dims else value
            for name, value in params.items()
        }

    def log_prior(self, params: Params) -> float:
        terms = (v.given(params).log_density(params[name]) for name, v in self.variables.items())
        return float(sum(np.sum(term) for term in terms))


def resolved(plugin: Any, rows: Data, priors: str) -> Any:
    """The plugin with its data-dependent defaults filled in."""
    resolving, rows = Traits.of(plugin).get(Resolves), _with_group_columns(plugin, rows)
    result = resolving.resolve(rows, priors) if resolving else plugin
    if result is None:
        raise ChdpError(f"In {plugin.name!r}, resolve returns None. It must return the plugin.")
    return result


def _with_group_columns(plugin: Any, data: Data, fitted: Data | None = None) -> Data:
    """The rows, with each group's value of the plugin's ``group_columns``.

    A group has the value that it was fitted with, or else that of its rows. Those that have
    neither, such as the new groups of a prediction, take the others' values in turn.
    """
    found = {}
    for name in Traits.of(plugin).group_columns:
        known = {}
        if fitted is None and name in data.group_columns:
            continue
        if (column := data.columns.get(name)) is not None:
            groups, first, place = np.unique(data.group, return_index=True, return_inverse=True)
            is_new = ~np.isin(data.groups, fitted.groups if fitted else ())[data.group]
            for row in np.flatnonzero(is_new & (column != column[first][place]))[:1]:
                raise ChdpError(
                    f"The weight prior {plugin.name!r} needs one value of {name!r} for each group, "
                    f"but the group {data.groups[data.group[row]]!r} has both "
                    f"{column[first][place[row]]} and {column[row]}."
                )
            known = {data.groups[d]: value for d, value in zip(groups, column[first], strict=True)}
        if fitted is not None:
            known |= dict(zip(fitted.groups, column := fitted.group_columns[name], strict=True))
        spare = cycle(cast(Array, column) if fitted else known.values())
        values = [known[group] if group in known else next(spare) for group in data.groups]
        found[name] = np.array(values, cast(Array, column).dtype)
    data = attrs.evolve(data, group_columns=found) if found else data
    if found and (designed := Traits.of(plugin).get(TakesDesign)):
        return attrs.evolve(data, design=designed.design_terms(data))
    return data


def as_taken_by(likelihood: Any, data: Data) -> Data:
    """The rows, knowing whether those that lack some responses can be modelled."""
    partial = bool(Traits.of(likelihood).takes_missing)
    return data if data.partial == partial else attrs.evolve(data, partial=partial)


def centred(log_q: Array) -> Array:
    """(D, J) less each group's greatest, so that a hugely negative log q hides no kernel."""
    return log_q - log_q.max(axis=1, keepdims=True)


def log_sum_exp(values: Array) -> Array:
    """log Σ exp over the last axis."""
    if values.size < 200:  # One call, where the calls are what costs.
        return np.logaddexp.reduce(values, axis=-1)
    top = np.maximum(values.max(axis=-1, keepdims=True), np.finfo(float).min)
    with np.errstate(divide="ignore"):
        return np.log(np.exp(values - top).sum(axis=-1)) + top[..., 0]


@attrs.frozen
class Derived:
    """An array that the state computes from its ``inputs`` and keeps until one is written."""

    inputs: tuple[str, ...]
    compute: Callable[[Any], Array]


@attrs.frozen(eq=False, slots=False, getstate_setstate=True)
class Model:
    """p(y, z) = Π_i f(y_i | θ_z) · q_zd K(x_i | ψ_zd) / Σ_j q_jd K(x_i | ψ_jd), with z = z_i.

    Attributes:
        fixed: values, by key, of the variables that no update may change.
        allocation: how the rows' components depend on each other; None if they do not.
        stands_for: if each row stands for several, as a spell does, the original row count.
    """

    likelihood: Part[ComponentLikelihood]
    weights: Part[WeightPrior]
    kernels: tuple[Part[Kernel], ...]
    fixed: Mapping[str, Any] = attrs.field(factory=dict)
    allocation: Part | None = None
    stands_for: int | None = attrs.field(default=None, kw_only=True)
    # Whether the weights see the enriched rows as a group of their own.
    _sets_aside: bool = attrs.field(default=False, kw_only=True)

    @classmethod
    def bind(
        cls,
        data: Data,
        likelihood: ComponentLikelihood,
        weights: WeightPrior,
        kernels: Sequence[Kernel] = (),
        fixed: Mapping[str, Any] | None = None,
        sticky: Any = None,
    ) -> Self:
        """Bind resolved plugins to prepared rows. ``sticky`` may be any allocation."""
        traits = Traits.of(weights)
        if kernels and not traits.covariates:
            raise ChdpError(
                f"The weight prior {weights.name!r} takes no covariates, but there is a kernel "
                f"on {kernels[0].covariate!r}. Drop the kernel or choose another weight prior."
            )
        if traits.pooled and traits.group_columns:
            raise ChdpError(f"The weight prior {weights.name!r} is pooled, and has group_columns.")
        seen = data = _with_group_columns(weights, data)
        if traits.pooled:
            seen = attrs.evolve(data, group=np.zeros_like(data.group), groups=("all",))
        size = weights.components
        parts: list[Part[Kernel]] = []
        for number, kernel in enumerate(kernels, 1):
            label = re.sub(r"\W", "_", kernel.covariate)
            if any(part.prefix == f"{label}_" for part in parts):
                label += str(number)
            parts.append(Part(kernel, seen, size, f"log_kernel:{label}", f"{label}_"))
        return cls(
            Part(likelihood, data, size, "log_likelihood"),
            Part(weights, seen, size, "log_weights"),
            tuple(parts),
            fixed or {},
            sticky and Part(sticky, data, size, "log_mixture"),
        )

    @classmethod
    def build(
        cls,
        data: Data,
        likelihood: ComponentLikelihood,
        weights: WeightPrior,
        kernels: Sequence[Kernel] = (),
        fixed: Mapping[str, Any] | None = None,
        priors: str = "default",
        sticky: Any = None,
    ) -> Self:
        """Keep the complete rows, resolve each plugin's defaults on them, prepare and bind."""
        data = as_taken_by(likelihood, data)
        complete = data.complete()
        rows = data if complete.all() else data.take(complete)

        def resolve(plugin: Any) -> Any:
            return resolved(plugin, rows, priors)

        ready = resolve(likelihood)
        preparing = Traits.of(ready).get(Prepares)
        prepared = preparing.prepare(rows, fitting=True) if preparing else rows
        if not isinstance(prepared, Data):
            raise ChdpError(
                f"In {ready.name!r}, prepare returns {prepared!r}. It must return Data."
            )
        kernels = [resolve(kernel) for kernel in kernels]
        sticky = sticky and resolve(sticky)
        return cls.bind(prepared, ready, resolve(weights), kernels, fixed, sticky)

    def on(self, data: Data) -> Self:
        """The same plugins on other prepared rows."""
        return self._rebound(data, self.weights.plugin, {})

    def _rebound(self, data: Data, weights: WeightPrior, fixed: Mapping[str, Any]) -> Self:
        kernels = [part.plugin for part in self.kernels]
        allocation = self.allocation and self.allocation.plugin
        data = _with_group_columns(weights, data, self.data)
        model = self.bind(data, self.likelihood.plugin, weights, kernels, fixed, allocation)
        return model.with_enriched_group() if self._sets_aside else model

    def with_enriched_group(self) -> Self:
        """The model that is sampled if some rows are enriched.

        The weights and kernels see those rows as one further group. So the rows help to learn the
        components, and the real groups' weights remain those of the input.
        """
        seen = self.weights.data
        count = len(seen.groups)
        group = np.where(typical_rows(seen), seen.group, count)
        seen = attrs.evolve(seen, group=group, groups=(*seen.groups, _ENRICHED))
        seen = _with_group_columns(self.weights.plugin, attrs.evolve(seen, columns={}), self.data)
        seen = attrs.evolve(seen, columns=self.data.columns)
        fixed = dict(self.fixed)
        for part in self.weighting:
            for name, key in part.keys.items():
                dims, value = part.variables[name].dims, np.asarray(fixed.get(key))
                if dims[:1] == ("group",) and value.ndim == len(dims):
                    fixed[key] = np.resize(value, (count + 1, *value.shape[1:]))
        weights, *kernels = (attrs.evolve(part, data=seen) for part in self.weighting)
        return attrs.evolve(
            self, weights=weights, kernels=tuple(kernels), fixed=fixed, sets_aside=True
        )

    def given(self, z: Array) -> Self:
        """The model of the refit: the partition ``z`` (0-based) fixed, a component per cluster."""
        prior: Any = self.weights.plugin  # An attrs class, which a protocol cannot say.
        weights = attrs.evolve(prior, components=int(z.max()) + 1)
        kept = {key: value for key, value in self.fixed.items() if np.ndim(value) == 0}
        return self._rebound(self.data, weights, kept | {"z": z})

    @property
    def data(self) -> Data:
        return self.likelihood.data

    @property
    def components(self) -> int:
        return self.weights.components

    @property
    def parts(self) -> tuple[Part, ...]:
        return (*self.weighting, self.likelihood)

    @property
    def owners(self) -> tuple[Part, ...]:
        """All that declares variables."""
        return (*self.parts, self.allocation) if self.allocation else self.parts

    @property
    def sticky(self) -> Part | None:
        """The allocation, if it is the one that a recipe's ``[sticky]`` stands for."""
        return (
            self.allocation if self.allocation and self.allocation.plugin.name == STICKY else None
        )

    @property
    def weighting(self) -> tuple[Part, ...]:
        """The parts that make the weights p_jd(x)."""
        return (self.weights, *self.kernels)

    @property
    def covariates(self) -> tuple[str, ...]:
        """The input columns that the weights depend on, row by row."""
        return tuple(dict.fromkeys(name for part in self.weighting for name in part.columns))

    @cached_property
    def factors(self) -> tuple[str, ...]:
        """The derived arrays whose sum is ``log_kernel``."""
        own = ["log_row_weights"] if self.weights.by_row else []
        return (*own, *(part.derived for part in self.kernels))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The key of every variable; the allocation is "z"."""
        keys = ("z", *(key for part in self.owners for key in part.keys.values()))
        for key in (key for key in keys if keys.count(key) > 1 or key in self.derived):
            raise ChdpError(f"The name {key!r} is declared twice in this model. Rename one.")
        for key in set(self.fixed) - set(keys):
            raise ChdpError(f"Cannot fix {key!r}: no such variable. {suggestion(key, keys)}")
        return keys

    def steps_of(self, update: Update) -> list[Step]:
        """An update's steps on this model, as far as they are valid under its allocation."""
        if self.allocation is None or Traits.of(update).any_allocation:
            return list(update.steps(self))
        if adapting := self.allocation.traits.get(AdaptsUpdates):
            return list(adapting.adapted(update, self))
        plain = self.independent()
        return [step for step in update.steps(plain) if plain.is_of_components(step)]

    def independent(self) -> Self:
        """The same model without its allocation."""
        own = self.allocation.keys if self.allocation else ()
        fixed = {key: value for key, value in self.fixed.items() if key not in own}
        return attrs.evolve(self, allocation=None, fixed=fixed)

    def is_of_components(self, step: Step) -> bool:
        """Whether a step has nothing to do with the weights, and leaves z as it is."""
        touched = {source for name in step.reads for source in self.sources(name)} - {"z"}
        touched |= {*step.writes, *step.integrates_out}
        weighting = {key for part in self.weighting for key in part.keys.values()}
        return touched.isdisjoint(weighting | {"z"})

    def log_odds(self, state: Any, rows: Array | slice = slice(None)) -> Array:
        """(·, J) log q_jd K_ij at a ``State``, up to a constant for each of these rows."""
        logits = centred(state["log_weights"])[self.weights.data.group[rows]]
        if self.factors:
            logits += state["log_kernel"][rows]
        return logits

    def law(self, state: Any, log_likelihood: Array | None = None) -> AllocationLaw:
        """The allocation's law at a ``State``: given a (n, J) table, or else given nothing."""
        assert self.allocation
        log_odds = self.log_odds(state)
        table = np.zeros(log_odds.shape) if log_likelihood is None else log_likelihood
        params = {name: state[key] for name, key in self.allocation.direct.items()}
        return self.allocation.plugin.law(self.data, params, log_odds, table)

    def allows(self, step: Step) -> bool:
        """Whether the step leaves the fixed variables alone."""
        return self.fixed.keys().isdisjoint(step.writes + step.integrates_out)

    def layout(self) -> Iterator[tuple[str, dict[str, Any], str]]:
        """For each array in the trace: its key, the coordinate of each dimension, its dtype."""
        yield "z", {"obs": self.data.row}, np.min_scalar_type(-self.components).name
        for part in self.owners:
            for item in part.declared:
                coords = {self._dim(part, dim): part.coords[dim] for dim in item.dims}
                yield part.key(item.name), coords, getattr(item, "dtype", "float64")

    def _dim(self, part: Part, dim: str) -> str:
        if dim == "group" and part.data is not self.data:
            return "pool"
        return dim if dim in _SHARED_DIMS else part.key(dim)

    @cached_property
    def derived(self) -> Mapping[str, Derived]:
        """The derived arrays; D counts the groups that the weight prior sees.

        log_likelihood (n, J); log_weights (D, J), which is log q; log_kernel (n, J), of the product
        of the kernels and any log_row_weights; log_probability (n, J), the normalised
        log p_jd(x_i); log_mixture (n,), the row's log density with z summed out (or its term of
        the allocation's); counts (D, J), which is N_jd.
        """
        group, size = self.weights.data.group, self.components
        entries = len(self.weights.data.groups) * size

        def own(part: Part) -> Derived:
            def compute(state: Any) -> Array:
                params = {name: state[key] for name, key in part.direct.items()}
                return part.table(params, state.data)

            return Derived(tuple(part.direct.values()), compute)

        def product(state: Any) -> Array:
            factors = [state[name] for name in self.factors]
            return sum(factors[1:], factors[0]) if factors else np.zeros((len(group), size))

        def probability(state: Any) -> Array:
            logits = centred(state["log_weights"])[group] + state["log_kernel"]
            return logits - log_sum_exp(logits)[:, None]

        def mixture(state: Any) -> Array:
            if self.allocation:
                return self.law(state, state["log_likelihood"]).log_density
            return log_sum_exp(state["log_probability"] + state["log_likelihood"])

        def counts(state: Any) -> Array:
            return np.bincount(group * size + state["z"], minlength=entries).reshape(-1, size)

        linking = self.allocation.direct if self.allocation else ()
        arrays = {part.derived: own(part) for part in self.parts}
        if self.weights.by_row:
            arrays["log_row_weights"] = Derived(
                tuple(self.weights.direct),
                lambda state: self.weights.row_table(state.params(self.weights)),
            )
        return arrays | {
            "log_kernel": Derived(self.factors, product),
            "log_probability": Derived(("log_weights", "log_kernel"), probability),
            "log_mixture": Derived(("log_probability", "log_likelihood", *linking), mixture),
            "counts": Derived(("z",), counts),
        }

    def sources(self, name: str) -> set[str]:
        """A name with everything that it is derived from."""
        inputs = self.derived[name].inputs if name in self.derived else ()
        return {name}.union(*(self.sources(each) for each in inputs))
