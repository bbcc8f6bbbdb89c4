"""States that last: the recipe's ``[sticky]``. It also has the names of ``chdp_core.serial``."""

from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self, cast

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, ChdpError, Data, Model, Params, State, Step, Update, Variable, hookimpl
from chdp_core.moves import Stage, over
from chdp_core.numerics import Beta, log_sum_exp
from chdp_core.traits import IsOrdered, Traits
from chdp_plugins.allocations.sticky.markov import Paths
from chdp_plugins.allocations.sticky.spells import steps_on_spells
from chdp_plugins.time_order import GAP, Links, previous_rows, warn_of_disorder

__all__ = ["GAP", "Links", "links_of", "log_odds", "paths_of", "previous_rows", "warn_of_disorder"]


def _beta_prior(_: Any, field: Any, value: tuple[float, float]) -> None:
    if not all(0 < each < np.inf for each in value):
        raise ChdpError(f"must be two numbers above zero, a Beta's a and b; got {value!r}.")


def links_of(model: Model) -> Links:
    """Of a sticky model's rows."""
    assert model.sticky
    return model.data.cached(model.sticky.plugin.links)


def paths_of(state: State) -> Paths:
    """Of a sticky model's state: ``draw(rng)``, ``smoothed`` and each row's ``log_density``."""
    return cast(Paths, state.model.law(state, state["log_likelihood"]))


def log_odds(state: State, rows: Array | slice = slice(None)) -> Array:
    """(·, J) log q_jd K_ij, up to a constant for each of these rows."""
    return state.model.log_odds(state, rows)


@attrs.frozen(kw_only=True)
class Sticky:
    """P(z_t = j | z_(t−1) = k) = κ_k 1[j = k] + (1 − κ_k) p_jd(x_t). κ is the variable ``stay``.

    Attributes:
        time: the column that orders each group's rows. Default: the likelihood's, or else none.
        stay_prior: a and b of κ_k ~ Beta(a, b).
    """

    name: ClassVar[str] = "sticky"
    time: str | None = None
    stay_prior: tuple[float, float] = attrs.field(default=(1.0, 1.0), validator=_beta_prior)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.time,) if self.time else ()

    def following(self, likelihood: Any) -> Self:
        """With the likelihood's own order, if it has one."""
        if (ordered := Traits.of(likelihood).get(IsOrdered)) is None:
            return self
        if self.time not in (None, ordered.time_column()):
            raise ChdpError(
                f"sticky.time is {self.time!r}, but the {likelihood.name} likelihood orders the "
                "rows itself. Name the time among the likelihood's keys instead."
            )
        return attrs.evolve(self, time=ordered.time_column())

    def check_model(self, model: Model) -> None:
        """Refuse a model that cannot be sticky, and warn if its rows seem out of order."""
        for part in (part for part in model.weighting if over(part, "obs")):
            raise ChdpError(
                f"With --sticky only some rows use the weights, "
                f"so {part} cannot have a variable for each row."
            )
        held = np.asarray(model.fixed.get("stay", 0.0), dtype=float)
        if not ((held >= 0) & (held < 1)).all():
            raise ChdpError(f"sampler.fixed.stay must be at least 0 and below 1, but is {held}.")
        if not links_of(model).linked.any():
            raise ChdpError(
                "No row follows another of its group, so no state can last. "
                "Check the group column, or leave out --sticky."
            )
        if self.time is None and not model.likelihood.traits.has(IsOrdered):
            warn_of_disorder(model.data, "--sticky", "sticky.time")

    def variables(self, data: Data) -> list[Variable]:
        return [Variable("stay", ("component",), Beta(*self.stay_prior))]

    def links(self, data: Data) -> Links:
        return Links.of(data, self.time)

    def law(self, data: Data, params: Params, log_odds: Array, log_likelihood: Array) -> Paths:
        return Paths(data.cached(self.links), params["stay"], log_odds, log_likelihood)

    def updates(self, sweep: str) -> list[Update]:
        return [Stays()]

    def adapted(self, update: Update, model: Model) -> Iterable[Step]:
        if Traits.of(update).knows_sticky:
            return update.steps(model)
        return steps_on_spells(update, model)


@attrs.frozen
class Stays:
    """Gibbs for ``stayed``, which rows kept their state without a draw from the weights; then κ.

    A row in the state k of the row before stayed with the probability κ_k / (κ_k + (1 − κ_k) p_k).
    """

    name: ClassVar[str] = "stays"
    stage: ClassVar[Stage] = Stage.SEARCH
    knows_sticky: ClassVar[bool] = True

    def steps(self, model: Model) -> Iterator[Step]:
        if model.sticky is None:
            return
        prior: Any = model.sticky.variables["stay"].prior
        order, linked = links_of(model)
        before, after = np.roll(order, 1)[linked], order[linked]
        learned = [] if "stay" in model.fixed else ["stay"]

        def run(rng: Generator, state: State) -> None:
            last = state["z"][before]
            stayed = _draw_stayed(rng, state, after, last)
            state["stayed"] = np.bincount(after, stayed, len(order))
            if learned:
                stays, leaves = (np.bincount(last, n, model.components) for n in (stayed, ~stayed))
                state["stay"] = Beta(prior.a + stays, prior.b + leaves).draw(rng, stays.shape)

        reads = ["z", "stay", "log_weights", "log_kernel"]
        yield Step(self.name, run, reads=reads, writes=["stayed", *learned])


def _draw_stayed(rng: Generator, state: State, rows: Array, last: Array) -> Array:
    """The probability is at least κ, so few rows need their weights."""
    stay, uniform = state["stay"][last], rng.random(len(rows))
    stayed = state["z"][rows] == last
    unsure = np.flatnonzero(stayed & (uniform >= stay))
    logits, stay = log_odds(state, rows[unsure]), stay[unsure]
    entry = np.exp(logits[np.arange(len(unsure)), last[unsure]] - log_sum_exp(logits))
    stayed[unsure] = uniform[unsure] * (stay + (1 - stay) * entry) < stay
    return stayed


@hookimpl
def chdp_allocations() -> list[type]:
    return [Sticky]


@hookimpl
def chdp_updates() -> list[type]:
    return [Stays]
