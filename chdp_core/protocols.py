"""The four protocols and the allocation's, and the declarations that their methods return.

Implement a protocol with a frozen attrs class: its fields are the recipe's keys and its ``name``
is what a recipe calls it. ``chdp_core.traits`` has the optional abilities.

Shapes: n rows, G responses, D groups, J components.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import attrs
from numpy.random import Generator

from chdp_core.data import Array, Data

Params: TypeAlias = Mapping[str, Array]


def _names(names: Iterable[str]) -> tuple[str, ...]:
    """One name stands for a tuple of one: ``("component")`` is a common slip."""
    return (names,) if isinstance(names, str) else tuple(names)


class Distribution(Protocol):
    """A variable's prior; ``chdp_core.numerics`` has the usual ones."""

    @property
    def domain(self) -> Any:
        """The support, as a ``chdp_core.numerics.Domain``."""

    def draw(self, rng: Generator, shape: tuple[int, ...]) -> Array: ...

    def log_density(self, value: Array) -> Array:
        """Normalised and elementwise; a multivariate law drops the trailing axes it spans."""


@attrs.frozen
class Variable:
    """An unknown of the model. State, checkpoint and trace all derive from this declaration.

    Attributes:
        dims: "group" or "obs" first, then "component", then "response" or names in ``coords``.
            In a likelihood, each row and each component depends on its own slice alone. The
            variables of a kernel or a weight prior may couple the groups or the components.
        prior: a distribution, or a function from the variables declared earlier to one. If it
            draws only whole numbers, the variable is discrete.
        hyper: true if it enters only other variables' priors; a write then spares the caches.
        dtype: the type in the trace. The state is always float64.
    """

    name: str
    dims: tuple[str, ...] = attrs.field(converter=_names)
    prior: Distribution | Callable[[Params], Distribution]
    hyper: bool = attrs.field(default=False, kw_only=True)
    coords: Mapping[str, Sequence[Any]] = attrs.field(factory=dict, kw_only=True)
    dtype: str = attrs.field(default="float64", kw_only=True)

    def given(self, params: Params) -> Distribution:
        return self.prior(params) if callable(self.prior) else self.prior


@attrs.frozen
class Quantity:
    """A function of a plugin's variables to keep in the trace, such as one in the user's units."""

    name: str
    dims: tuple[str, ...] = attrs.field(converter=_names)
    compute: Callable[[Params], Array]


class Kernel(Protocol):
    """K(x | ψ_jd), between 0 and 1."""

    name: ClassVar[str]

    @property
    def covariate(self) -> str: ...

    def encode(self, column: Array) -> Array:
        """The covariate as ``log_kernel`` takes it; ``numerics.ContinuousKernel`` supplies this."""

    def variables(self, data: Data) -> Sequence[Variable | Quantity]:
        """The hierarchical prior. A new group redraws the variables with a "group" dimension."""

    def log_kernel(self, x: Array, group: Array, params: Params) -> Array:
        """(n, J) log K for the encoded covariate ``x`` (n,) and group indices ``group`` (n,)."""


class ComponentLikelihood(Protocol):
    """f(y | θ_j)."""

    name: ClassVar[str]

    def variables(self, data: Data) -> Sequence[Variable | Quantity]: ...

    def log_density(self, data: Data, params: Params) -> Array:
        """(n, J) log f(y_i | θ_j), normalised."""

    def simulate(self, rng: Generator, data: Data, z: Array, params: Params) -> Any:
        """New responses, laid out as ``data.y``, with row i drawn from component ``z[i]``."""


class ComponentPosterior(Protocol):
    """g(θ), the exact or approximate posterior of one component's variables given its rows.

    It may depend on the variables without a "component" dimension, never on those with one.
    Here θ maps each variable with a "component" dimension to one component's slice of it.
    """

    @property
    def log_evidence(self) -> float:
        """log ∫ Π f(y_i | θ) p(θ) dθ, or an approximation. Only warm-up relies on it."""

    def draw(self, rng: Generator) -> Params: ...

    def log_weight(self, theta: Params) -> float:
        """log p(θ) + Σ log f(y_i | θ) − log g(θ), exactly."""

    def log_fit(self, rows: Array) -> Array:
        """log f(y_i | θ̂) at the centre of g, for any rows. It only shapes proposals."""


class WeightPrior(Protocol):
    """The unnormalised weights q_jd."""

    name: ClassVar[str]

    @property
    def components(self) -> int: ...

    def variables(self, data: Data) -> Sequence[Variable | Quantity]:
        """The prior. A new group redraws the variables with a "group" dimension."""

    def log_weights(self, params: Params) -> Array:
        """(D, J) log q."""


class AllocationLaw(Protocol):
    """The joint law of the rows' components, at one value of all the other variables."""

    @property
    def log_density(self) -> Array:
        """(n,) terms whose sum is the log density of all the responses, with z summed out."""

    @property
    def predicted(self) -> Array:
        """(n, J) each row's probabilities before its own responses are seen."""

    @property
    def smoothed(self) -> Array:
        """(n, J) each row's probabilities, given the responses of all the rows."""

    def draw(self, rng: Generator) -> Array:
        """(n,) the components, drawn jointly given the responses of all the rows."""


class Allocation(Protocol):
    """How the rows' components depend on each other. Without one, they are independent."""

    name: ClassVar[str]

    def variables(self, data: Data) -> Sequence[Variable | Quantity]: ...

    def law(
        self, data: Data, params: Params, log_odds: Array, log_likelihood: Array
    ) -> AllocationLaw:
        """The law for some rows.

        Args:
            log_odds: (n, J) the log weights, up to a constant for each row.
            log_likelihood: (n, J), with zeros for a row whose responses are not given.
        """


class Stats(NamedTuple):
    """Proposal counts. One that was rejected for being non-finite counts in ``proposed`` too."""

    accepted: float = 0
    proposed: float = 0
    non_finite: float = 0


@attrs.frozen
class Step:
    """One Markov step on one model. ``run(rng, state)`` returns None for a Gibbs draw.

    Attributes:
        run: must take the responses from ``state.data`` and keep what it adapts in
            ``state.tuning``, changing that only while ``state.adapting``.
        reads: the variables and derived arrays it conditions on or starts from.
        writes: the variables it sets. Any other name is an auxiliary variable, which lasts until
            the sweep ends or a step that does not read it changes what it was drawn from.
        integrates_out: the variables that its target sums over.
        in_passing: those of ``writes`` that it moves only in part, so another step must serve them.
        warmup_only: it need not leave the posterior invariant, and stops when warm-up ends.
        takes_masked: it draws z or sums it out, and stays exact if ``log_likelihood`` is −∞ in
            some of the places where z is not. A step that writes such a table is left out of the
            sweep unless all that could read it say so.
    """

    name: str
    run: Callable[[Generator, Any], Stats | None]
    reads: tuple[str, ...] = attrs.field(kw_only=True, converter=_names)
    writes: tuple[str, ...] = attrs.field(kw_only=True, converter=_names)
    integrates_out: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=_names)
    in_passing: tuple[str, ...] = attrs.field(default=(), kw_only=True, converter=_names)
    warmup_only: bool = attrs.field(default=False, kw_only=True)
    takes_masked: bool = attrs.field(default=False, kw_only=True)


class Update(Protocol):
    """A named Markov move."""

    @property
    def name(self) -> str: ...

    def steps(self, model: Any) -> Iterable[Step]:
        """Its step on this ``Model``; one for each kernel it serves; none if it does not apply."""
