"""The categorical kernel."""

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.random import Generator

import chdp_core as chdp
from chdp_core import Array, Data, Model, Params, Part, State, Stats, Step, moves
from chdp_core.numerics import LogDirichlet, LogGamma, accept, log_sum_exp
from chdp_plugins.options import as_levels, distinct, level_codes, positive

__all__ = ["CategoricalKernel"]


@attrs.frozen(kw_only=True)
class CategoricalKernel:
    """Each cluster has a probability for each category: K(x = l) = ρ_jdl.

    In the paper: Section 3.2, "Examples of Kernels for Dependent Weights".

    Attributes:
        covariate: the column's name.
        concentration: γ in ρ_j ~ Dirichlet(γ, …, γ).
        pooling: κ in ρ_jd ~ Dirichlet(κ ρ_j). Default: twice the number of categories.
        levels: the categories. Default: those in the data. List any that appear only later.
    """

    name: ClassVar[str] = "categorical"
    default_for: ClassVar[tuple[str, ...]] = ("text",)
    derivation: ClassVar[chdp.Derivation] = chdp.Derivation(
        "categorical kernel", updates=("log_kernel", "variables", "shapes")
    )
    categorical: ClassVar[bool] = True
    covariate: str
    concentration: float = attrs.field(default=1.0, validator=positive)
    pooling: float | None = attrs.field(default=None, validator=positive)
    levels: Any = attrs.field(default=None, converter=as_levels)

    def resolve(self, data: Data, priors: str) -> Self:
        column = data.columns[self.covariate]
        levels = self.levels or as_levels(distinct(column)) or ()
        if self.levels is None and len(levels) == 1:
            chdp.warn(
                f"The covariate {self.covariate!r} has one category, so it changes no weight."
            )
        if self.levels is None and len(levels) > max(100, len(column) / 2):
            raise chdp.ChdpError(
                f"The covariate {self.covariate!r} has {len(levels)} categories in {len(column)} "
                "rows, too many to learn a weight for each. If it holds numbers or dates, use "
                "the gaussian kernel; if it names the rows, leave it out."
            )
        return attrs.evolve(self, levels=levels, pooling=self.pooling or 2.0 * len(levels))

    def encode(self, column: Array) -> Array:
        return level_codes(column, self.levels, self.covariate)

    def variables(self, data: Data) -> list[chdp.Variable]:
        return [
            chdp.Variable(
                "log_rho_mean",
                ("component", "level"),
                LogDirichlet(self.concentration),
                hyper=True,
                coords={"level": self.levels},
            ),
            chdp.Variable(
                "log_rho", ("group", "component", "level"), lambda p: LogDirichlet(self.shapes(p))
            ),
        ]

    def shapes(self, params: Params) -> Array:
        """(J, L) κ ρ_j."""
        return np.maximum(self.pooling * np.exp(params["log_rho_mean"]), moves.SMALLEST_SHAPE)

    def log_kernel(self, x: Array, group: Array, params: Params) -> Array:
        return params["log_rho"][group, :, x]

    def global_params(self, params: Params) -> Params:
        return {"log_rho": params["log_rho_mean"][None]}

    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> Params:
        flat = -np.log(len(self.levels))
        return {name: np.full_like(value, flat) for name, value in params.items()}

    def updates(self, sweep: str) -> list[chdp.Update]:
        # The paper gives no steps for this kernel, so its sweep uses adaptive Metropolis.
        return [] if sweep == "paper" else [CategoricalGamma()]


@attrs.frozen
class CategoricalGamma:
    """Draws g_l = q ρ_l, which given z and ξ are independent Gammas but for a factor q^(a − κ).

    Where a < κ, an auxiliary Gamma(κ − a, q) absorbs that factor and the draw is Gibbs. Where
    a > κ, the factor is the acceptance ratio.
    """

    name: ClassVar[str] = "categorical_gamma"
    stage: ClassVar[moves.Stage] = moves.Stage.HYPERPARAMETERS

    def steps(self, model: Model) -> Iterator[Step]:
        if not moves.has_gamma_weights(model):
            return
        for part in moves.parts_in(model, "categorical kernel"):
            yield Step(
                f"{self.name}:{part.plugin.covariate}",
                partial(_draw, part),
                reads=[*moves.XI_READS, *model.weights.keys, *part.keys.values()],
                writes=["log_q", part.key("log_rho")],
            )


def _draw(part: Part, rng: Generator, state: State) -> Stats:
    params = state.params(part)
    log_q = state["log_q"]
    groups, size, levels = params["log_rho"].shape
    stratum = part.data.group * levels + part.x
    rest = moves.other_kernels(state, part)
    rest = np.zeros((len(stratum), 1)) if rest is None else rest
    log_exposure = moves.sum_exposure(rest, state["log_xi"], stratum, groups * levels)
    log_exposure = log_exposure.reshape(groups, levels, -1).swapaxes(1, 2)
    counts = np.bincount(stratum * size + state["z"], minlength=groups * levels * size)
    counts = counts.reshape(groups, levels, size).swapaxes(1, 2)

    # Rates and draws are taken relative to the current q, which may be far too small to hold.
    excess = moves.gamma_shape(state) - part.plugin.pooling
    log_auxiliary = LogGamma(np.maximum(-excess, moves.SMALLEST_SHAPE)).draw(rng, log_q.shape)
    log_auxiliary[..., excess >= 0] = -np.inf
    log_rate = np.logaddexp(0.0, log_exposure) + log_q[..., None]
    log_rate = np.logaddexp(log_rate, log_auxiliary[..., None])
    log_g = LogGamma(part.plugin.shapes(params) + counts).draw(rng, counts.shape) - log_rate
    growth = log_sum_exp(log_g)
    taken, stats = accept(rng, np.maximum(excess, 0.0) * growth)
    state["log_q"] = np.where(taken, log_q + growth, log_q)
    log_rho = np.where(taken[..., None], log_g - growth[..., None], params["log_rho"])
    state[part.key("log_rho")] = log_rho
    return stats


@chdp.hookimpl
def chdp_kernels() -> list[type]:
    return [CategoricalKernel]


@chdp.hookimpl
def chdp_updates() -> list[type]:
    return [CategoricalGamma]
