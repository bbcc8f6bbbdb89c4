"""C-HDP for a study with replicates: each sample is centred on its row of the design."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import (
    Array,
    ChdpError,
    Data,
    Derivation,
    Model,
    Params,
    State,
    Stats,
    Step,
    Update,
    Variable,
    hookimpl,
    moves,
)
from chdp_core.numerics import Gamma, LogDirichlet, LogGamma, Normal
from chdp_plugins.designs import Design, categories_in, columns_in, plain_values
from chdp_plugins.options import positive
from chdp_plugins.weights.chdp import Chdp
from chdp_plugins.weights.gamma import GammaWeights, gamma_prior, move_hierarchy
from chdp_plugins.weights.total_shape import TotalShape

__all__ = ["DesignWeights"]

_FAMILY, _PRIOR = "design weights", ("variables", "log_weights")


@attrs.frozen(kw_only=True, slots=False, getstate_setstate=True)
class DesignWeights(GammaWeights):
    """q_jd ~ Gamma(α p_j exp(x_d β_j), 1), where x_d is the sample's centred row of the design.

    The gaussian, spatial and spline kernels are centred on x_d too.

    Attributes:
        components: J, the most clusters there can be.
        alpha_0_prior: Gamma shape and rate of α₀; a large α₀ means many clusters.
        alpha_prior: the same for α; a large α means that replicates are alike.
        effect_sd: the prior deviation of β, for a category or two deviations of a number.
        formula, samples: filled in from ``data.design`` and the rows.
    """

    name: ClassVar[str] = "design"
    default_for: ClassVar[tuple[str, ...]] = ("a design",)
    derivation: ClassVar[Derivation] = Derivation(_FAMILY, updates=_PRIOR, reshare=_PRIOR)
    alpha_prior: tuple[float, float] = attrs.field(
        default=(1.0, 0.05), converter=gamma_prior, validator=positive
    )
    effect_sd: float = attrs.field(default=1.5, validator=positive)
    formula: str | None = None
    samples: Any = None

    reshare = Chdp.reshare
    global_params = Chdp.global_params

    @classmethod
    def example(cls) -> Self:
        few: dict[str, Any] = {"alpha_prior": (4.0, 1.0), "alpha_0_prior": (6.0, 1.0)}
        return cls(components=3, formula="dose", samples={"dose": [0.0, 1.0]}, **few)

    def with_design(self, formula: str) -> Self:
        return (
            self if formula == self.formula else attrs.evolve(self, formula=formula, samples=None)
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """Until the rows are seen, it is not known which of the formula's are the samples'."""
        return tuple(columns_in(self.formula)) if self.formula and not self.samples else ()

    @property
    def text_columns(self) -> list[str]:
        return categories_in(self.formula) if self.formula else []

    @property
    def group_columns(self) -> tuple[str, ...]:
        return tuple(self.samples or ())

    def resolve(self, data: Data, priors: str) -> Self:
        if not self.formula:
            raise ChdpError("These weights need a formula: --design (data.design).")
        _, first, place = np.unique(data.group, return_index=True, return_inverse=True)
        columns = {name: data.columns[name] for name in self.group_columns or self.columns}
        own = {k: v[first] for k, v in columns.items() if np.array_equal(v, v[first][place])}
        if not own:
            raise ChdpError(f"No column of {self.formula!r} is constant within the samples.")
        return attrs.evolve(self, samples={k: list(plain_values(v)) for k, v in own.items()})

    @cached_property
    def _design(self) -> Design:
        return Design(self.formula or "", self.samples)

    def design_terms(self, data: Data) -> dict[str, Array]:
        columns = {name: plain_values(each) for name, each in data.group_columns.items()}
        return self._design.standard(self._design.rows(columns))

    def variables(self, data: Data) -> list[Variable]:
        size, x = self.components, np.column_stack(list(data.design.values()))

        def weights(p: Params) -> LogGamma:
            shape = p["alpha"] * np.exp(p["log_p"] + x @ p["effect"].T)
            return LogGamma(np.maximum(shape, moves.SMALLEST_SHAPE))

        effect, terms = Normal(0.0, self.effect_sd), {"term": list(data.design)}
        return [
            Variable("alpha_0", (), Gamma(*self.alpha_0_prior), hyper=True),
            Variable("alpha", (), Gamma(*self.alpha_prior), hyper=True),
            Variable("log_p", "component", lambda p: LogDirichlet(p["alpha_0"] / size), hyper=True),
            Variable("effect", ("component", "term"), effect, hyper=True, coords=terms),
            Variable("log_q", ("group", "component"), weights),
        ]

    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> dict[str, Any]:
        """No effects."""
        start = Chdp.start(self, rng, data, z, params)  # type: ignore[arg-type]
        return start | {"effect": np.zeros_like(params["effect"])}

    def updates(self, sweep: str) -> list[Update]:
        return [DesignConcentrations(), TotalShape()]


@attrs.frozen
class DesignConcentrations:
    """``concentrations``, where each sample's shapes have the further factors exp(x_d β_j)."""

    name: ClassVar[str] = "design_concentrations"
    stage: ClassVar[moves.Stage] = moves.Stage.CONCENTRATIONS

    def steps(self, model: Model) -> Iterator[Step]:
        if not (moves.parts_in(model, _FAMILY) and moves.has_gamma_weights(model)):
            return
        x = np.array(list(model.weights.data.design.values()))

        def run(rng: Generator, state: State) -> Stats:
            factors = np.exp(state["effect"] @ x)
            rates = (factors * np.logaddexp(0.0, moves.log_exposure(state)).T).sum(axis=1)
            counts = np.ascontiguousarray(state["counts"].T)
            return move_hierarchy(rng, state, counts, rates, factors)

        reads, writes = [*moves.shape_keys(model), *moves.XI_READS], ["alpha", "alpha_0", "log_p"]
        yield Step(self.name, run, reads=reads, writes=writes, integrates_out=["log_q"])


@hookimpl
def chdp_updates() -> list[type]:
    return [DesignConcentrations, TotalShape]


@hookimpl
def chdp_weight_priors() -> list[type]:
    return [DesignWeights]
