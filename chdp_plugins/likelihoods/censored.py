"""The censored normal likelihood, for detection limits and for times to an event."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import log_ndtr, ndtr, ndtri_exp

import chdp_core as chdp
from chdp_core import Array, ChdpError, Data, Model, Params, State, Step
from chdp_core.moves import parts_in
from chdp_core.numerics import Gamma, InverseGamma, Normal
from chdp_plugins.likelihoods.normal.priors import Located
from chdp_plugins.options import positive
from chdp_plugins.transforms import on_scale

__all__ = ["Censored"]


def _limits(value: Any) -> Any:
    if value is None or isinstance(value, Mapping):
        return value and {str(name): float(each) for name, each in value.items()}
    return float(value)


@attrs.frozen(kw_only=True)
class Censored(Located):
    """Within a cluster the responses are independent normals, of which some are only bounded.

    μ_jg ~ Normal(centre_g, 4 variance_g) and σ²_jg ~ InverseGamma(a, a s_g). The clusters share
    s_g ~ Exponential(mean variance_g / 2), which is ``typical``.

    Attributes:
        limit: a value at or under it is only known to be so. One for all, or a table by response.
        transform: filled in from ``data.transform``, since the limits are in the input's units.
        event: a column that is 0 where the first response is only known to exceed its value.
        sharing: a, which says how alike the clusters' variances are.
        centre, variance: of each response. Default: its pooled mean and variance.
        resolution: the step that each response was rounded to. Default: 0.
    """

    name: ClassVar[str] = "censored"
    derivation: ClassVar[chdp.Derivation] = chdp.Derivation(
        "censored", updates=("log_density", "variables"), mean=("simulate",)
    )
    limit: Any = attrs.field(default=None, converter=_limits)
    transform: str | None = None
    event: str | None = None
    sharing: float = attrs.field(default=5.0, validator=positive)

    @classmethod
    def example(cls) -> Self:
        return cls(event="event")

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.event,) if self.event else ()

    @property
    def uncensored(self) -> dict[str, float]:
        return dict.fromkeys(self.columns, 1.0)

    def with_transform(self, transform: str | None) -> Self:
        return attrs.evolve(self, transform=transform)

    def resolve(self, data: Data, priors: str) -> Self:
        if self.limit is None and self.event is None:
            raise ChdpError(
                "The censored likelihood needs a detection limit, as in --set likelihood.limit=0, "
                "or a column of events, as in --set likelihood.event=died."
            )
        for name in {*self.limit} - {*data.responses} if isinstance(self.limit, dict) else ():
            raise ChdpError(f"likelihood.limit names {name!r}, which is not among the responses.")
        for g in np.flatnonzero((self.bounds(data)[1] != 0).all(axis=0)):
            raise ChdpError(
                f"Every value of {data.responses[g]!r} is censored: it is under likelihood.limit, "
                "or its event was not seen."
            )
        return Located.resolve(attrs.evolve(self, resolution=self.resolution or 0.0), data, priors)

    def limits(self, data: Data) -> Array:
        """(G,) −∞ for a response that has none."""
        given = self.limit
        if not isinstance(given, dict):
            given = {} if given is None else dict.fromkeys(data.responses, given)
        stated = np.array([given.get(name, np.nan) for name in data.responses])
        return np.nan_to_num(on_scale(stated, self.transform), nan=-np.inf, neginf=-np.inf)

    def bounds(self, data: Data) -> tuple[Array, Array]:
        """(n, G) each value or its bound; and −1 if the truth is under that, 1 if over, or 0."""
        side = -1 * (data.y <= self.limits(data))
        if self.event:
            events = data.columns[self.event]
            if events.dtype.kind == "O":
                events = np.char.lower(events.astype(str))
                events = np.select([events == "true", events == "false"], [1, 0], -1)
            for value in data.columns[self.event][~np.isin(events, (0, 1))][:1]:
                raise ChdpError(
                    f"The column {self.event!r} must be 1 where the event was seen and 0 where it "
                    f"was not, but has {value}. If those are the labels of such codes, set "
                    f"data.types.{self.event}=number."
                )
            side[events == 0, 0] = 1
        return np.where(side < 0, self.limits(data), data.y), side

    def variables(self, data: Data) -> list[chdp.Variable]:
        (centre, variance), each = self.units(data), ("component", "response")

        def prior(params: Params) -> InverseGamma:
            return InverseGamma(self.sharing, self.sharing * params["typical"])

        return [
            chdp.Variable("typical", ("response",), Gamma(1.0, 2 / variance), hyper=True),
            chdp.Variable("variance", each, prior),
            chdp.Variable("mean", each, Normal(centre, 2 * np.sqrt(variance))),
        ]

    def log_density(self, data: Data, params: Params) -> Array:
        (y, side), origin = data.cached(self.bounds), self.units(data)[0]
        mean, variance, seen = params["mean"] - origin, params["variance"], side == 0
        exact = np.where(seen, y - origin, 0.0)
        table = exact @ (mean / variance).T - np.square(exact) @ (0.5 / variance).T
        table -= seen @ (mean**2 / variance + np.log(2 * np.pi * variance)).T / 2
        mean, sd = params["mean"], np.sqrt(variance)
        if (side < 0).any():
            under = log_ndtr((self.limits(data) - mean) / sd)
            table += (side < 0) @ np.where(np.isfinite(self.limits(data)), under, 0.0).T
        over = side[:, 0] > 0
        table[over] += log_ndtr((mean[:, 0] - y[over, :1]) / sd[:, 0])
        return table

    def simulate(self, rng: Generator, data: Data, z: Array, params: Params) -> Array:
        """Times are simulated uncensored, whatever the event column says."""
        y = rng.normal(params["mean"][z], np.sqrt(params["variance"][z]))
        return np.maximum(y, self.limits(data))

    def mean(self, data: Data, params: Params) -> Array:
        """A value under its limit counts as that."""
        mean, sd = params["mean"], np.sqrt(params["variance"])
        gap = np.maximum((self.limits(data) - mean) / sd, -40)
        return mean + sd * (gap * ndtr(gap) + np.exp(Normal(0.0, 1.0).log_density(gap)))

    def features(self, data: Data) -> Array:
        y = data.cached(self.bounds)[0]
        return (y - y.mean(axis=0)) / np.sqrt(self.units(data)[1])

    def updates(self, sweep: str) -> list[chdp.Update]:
        return [CensoredGibbs()]


@attrs.frozen
class CensoredGibbs:
    """Gibbs for μ_j and σ²_j, given true values that are drawn here and forgotten; and then s.

    The empty components are left out of the draw of s, and then drawn from their prior.
    """

    name: ClassVar[str] = "censored_gibbs"

    def steps(self, model: Model) -> Iterator[Step]:
        for part in parts_in(model, "censored"):
            writes = ["mean", "variance", *{"typical"}.difference(model.fixed)]
            yield Step(self.name, _run, reads=["z", *part.keys], writes=writes)


def _run(rng: Generator, state: State) -> None:
    part: Any = state.model.likelihood
    params, z, plugin = state.params(part), state["z"], part.plugin
    y, side = state.data.cached(plugin.bounds)
    y, hidden = y.copy(), np.nonzero(side)
    mean, sd = (params[name][z[hidden[0]], hidden[1]] for name in ("mean", "variance"))
    sd = -side[hidden] * np.sqrt(sd)
    depth = log_ndtr((y[hidden] - mean) / sd) - rng.standard_exponential(len(sd))
    y[hidden] = mean + sd * ndtri_exp(depth)

    member = 1.0 * (z == np.arange(part.components)[:, None])
    sizes, prior = member.sum(axis=1, keepdims=True), part.variables["mean"].prior
    precision = sizes / params["variance"] + prior.sd**-2
    centre = prior.mean + member @ (y - prior.mean) / params["variance"] / precision
    state["mean"] = rng.normal(centre, precision**-0.5)
    shape, used = plugin.sharing, sizes[:, 0] > 0
    if "typical" not in state.model.fixed:
        prior = part.variables["typical"].prior
        rate = prior.rate + shape * (1 / params["variance"][used]).sum(axis=0)
        state["typical"] = Gamma(prior.shape + shape * used.sum(), rate).draw(rng, rate.shape)
    scale = shape * state["typical"] + member @ np.square(y - state["mean"][z]) / 2
    state["variance"] = InverseGamma(shape + sizes / 2, scale).draw(rng, scale.shape)


@chdp.hookimpl
def chdp_likelihoods() -> list[type]:
    return [Censored]


@chdp.hookimpl
def chdp_updates() -> list[type]:
    return [CensoredGibbs]
