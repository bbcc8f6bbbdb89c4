"""The factor likelihood: normal clusters whose covariance is a few common factors plus noise.

**The algebra.** Nothing here forms a G × G matrix.

Rows are u = (y − centre) / √ψ. In these units the covariance of cluster j is τ_j C, where
C = I + L Lᵀ and L is G × k, and its mean is Normal(0, τ_j diag(b)) a priori. The mean ū of its m
rows is then Normal(0, τ_j (C / m + diag(b))), independent of their scatter about it, and τ_j is
inverse-gamma. Both covariances are a diagonal plus k columns, so Woodbury's identity inverts them.

**The Gibbs sweep**, given the allocation.

With each row's factor scores η_i ~ Normal(0, I), drawn here and then forgotten,

    (y_i − μ_j) / √τ_j = Λ η_i + ε_i,    ε_ig ~ Normal(0, ψ_g),

so each response is a conjugate regression on the scores. The empty components are integrated out
until the last step, which draws every component with the scores integrated out.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.random import Generator
from scipy.linalg import solve_triangular
from scipy.special import gammaln

import chdp_core as chdp
from chdp_core import Array, Data, Model, Params, Part, State, Step
from chdp_core.moves import parts_in
from chdp_core.numerics import InverseGamma, Normal
from chdp_plugins.likelihoods.batches.prior import BATCH_VARIABLES, EFFECT, Batched, shift_steps
from chdp_plugins.likelihoods.components import draw_components
from chdp_plugins.likelihoods.coordinates import leading_coordinates
from chdp_plugins.likelihoods.normal.priors import Located, LogUniform, within_variances
from chdp_plugins.options import numbers, positive, with_defaults

__all__ = ["Factor"]

_MODEL = ("log_density", "variables")
_MOST_FACTORS = 12

_LOG_TWO_PI = np.log(2 * np.pi)


class LowRank:
    """The covariance diag(``diagonal``) + ``columns`` ``columns``ᵀ."""

    def __init__(self, diagonal: Array, columns: Array) -> None:
        self._diagonal = diagonal
        weighted = columns.T / diagonal
        self.root = np.linalg.cholesky(np.eye(len(weighted)) + weighted @ columns)
        # The inverse is 1 / diagonal − reductionᵀ reduction.
        self.reduction = solve_triangular(self.root, weighted, lower=True, check_finite=False)
        self.log_determinant = np.log(diagonal).sum() + 2 * np.log(self.root.diagonal()).sum()

    def solve(self, rows: Array) -> Array:
        return rows / self._diagonal - (rows @ self.reduction.T) @ self.reduction

    def squares(self, rows: Array) -> Array:
        """Each row's squared Mahalanobis length."""
        along = rows @ self.reduction.T
        return np.square(rows) @ (1 / self._diagonal) - np.square(along).sum(axis=-1)


class Whitened:
    """The rows in the units above, at one value of the noise and the loadings."""

    def __init__(self, y: Array, centre: Array, noise: Array, loadings: Array) -> None:
        self.centre = centre
        self.sd = np.sqrt(noise)
        self.rows = (y - centre) / self.sd
        self.loadings = loadings / self.sd[:, None]
        self.within = LowRank(np.ones(len(noise)), self.loadings)
        self.squares = self.within.squares(self.rows)
        # The log of the normal density's constant, in the data's units and for τ = 1.
        self.constant = -0.5 * (self.within.log_determinant + (np.log(noise) + _LOG_TWO_PI).sum())

    def log_density(self, means: Array, volume: Array, rows: Array | slice = slice(None)) -> Array:
        """(n, J) for whitened ``means`` (J, G) and τ (J,)."""
        pull = self.within.solve(means)
        distance = self.squares[rows, None] - 2 * self.rows[rows] @ pull.T + (means * pull).sum(1)
        return self.constant - 0.5 * (distance / volume + means.shape[1] * np.log(volume))


class FactorPosterior:
    """One component's exact posterior given its rows; a ``ComponentPosterior``.

    Args:
        spread: (G,) b.
        shape: of τ's prior, InverseGamma(shape, shape).
    """

    def __init__(self, whitened: Whitened, spread: Array, shape: float, rows: Array) -> None:
        self._whitened = whitened
        self._spread = spread
        self._prior = shape
        self._count = len(rows)
        self._shape = shape + len(rows) * len(spread) / 2
        self._scale = shape
        if len(rows):
            self._average = whitened.rows[rows].mean(axis=0)
            self._between = LowRank(spread + 1 / len(rows), whitened.loadings / np.sqrt(len(rows)))
            centre = len(rows) * whitened.within.squares(self._average)
            scatter = max(whitened.squares[rows].sum() - centre, 0.0)
            self._scale += float(scatter + self._between.squares(self._average)) / 2

    @cached_property
    def log_evidence(self) -> float:
        if not self._count:
            return 0.0
        whitened, size = self._whitened, len(self._spread)
        # ū has the covariance ``between`` in place of C / m.
        widening = self._between.log_determinant - whitened.within.log_determinant
        widening += size * np.log(self._count)
        before = self._prior * np.log(self._prior) - gammaln(self._prior)
        after = self._shape * np.log(self._scale) - gammaln(self._shape)
        return float(self._count * whitened.constant - widening / 2 + before - after)

    def draw(self, rng: Generator) -> Params:
        """The mean is a prior draw, moved by the gap between ū and a ū simulated from that draw."""
        whitened, volume = self._whitened, self._scale / rng.standard_gamma(self._shape)
        size, factors = whitened.loadings.shape
        mean = np.sqrt(volume * self._spread) * rng.standard_normal(size)
        if self._count:
            error = rng.standard_normal(size) + whitened.loadings @ rng.standard_normal(factors)
            gap = self._average - mean - np.sqrt(volume / self._count) * error
            mean = mean + self._spread * self._between.solve(gap)
        return {"volume": np.array(volume), "mean": whitened.centre + whitened.sd * mean}

    def log_weight(self, theta: Params) -> float:
        return self.log_evidence

    def log_fit(self, rows: Array) -> Array:
        mean = self._between.solve(self._average) if self._count else 0.0
        volume = np.array([self._scale / self._shape])
        return self._whitened.log_density((self._spread * mean)[None], volume, rows)[:, 0]


@attrs.frozen(kw_only=True)
class Factor(Located, Batched):
    """For wide tables: y ~ Normal(μ_j, τ_j (Λ Λᵀ + diag(ψ))), with k factors that clusters share.

    ψ_g is ``noise`` times the pooled variance. Λ_gh ~ Normal(0, ψ_g w_h), so that a factor which
    is not needed fades. μ_jg ~ Normal(centre_g, τ_j ψ_g b_g) and b_g ~ InverseGamma(1, β), so that
    the clusters may differ a little in many responses or much in a few.

    Attributes:
        factors: k. Default: 12, but at most a third of the responses and a tenth of the rows.
        centre: the prior mean of μ. Default: the pooled mean.
        variance: each response's unit of variance. Default: its pooled variance.
        volume_shape: a in τ_j ~ InverseGamma(a, a).
        noise_range: the bounds of the log-uniform prior of ``noise``.
        strength_range: the same for each w_h. Default: 0.01 / G to 1,000.
        separation_range: the same for β. Default: 1 / G to 1,000.
        resolution: the step that each response was rounded to, or 0. Default: found from ties.
        batch_effects: with ``data.batch``, the prior of the shift in each batch's responses.
    """

    name: ClassVar[str] = "factor"
    derivation: ClassVar[chdp.Derivation] = chdp.Derivation(
        "factor",
        updates=_MODEL,
        component_posterior=_MODEL,
        start=_MODEL,
        mean=("simulate",),
        with_batch=(*_MODEL, "simulate"),
    )
    factors: int | None = attrs.field(default=None, validator=positive)
    volume_shape: float = attrs.field(default=5.0, validator=positive)
    noise_range: Any = attrs.field(default=(1e-4, 2.0), converter=numbers)
    strength_range: Any = attrs.field(default=None, converter=numbers)
    separation_range: Any = attrs.field(default=None, converter=numbers)

    def resolve(self, data: Data, priors: str) -> Self:
        rows, size = data.y.shape
        return with_defaults(
            super().resolve(data, priors).knowing_batches(data),
            factors=max(1, min(_MOST_FACTORS, size // 3, rows // 10)),
            strength_range=(0.01 / size, 1e3),
            separation_range=(1 / size, 1e3),
        )

    def variables(self, data: Data) -> list[chdp.Variable]:
        centre, variance = self.units(data)

        def loadings(params: Params) -> Normal:
            return Normal(0.0, np.sqrt(np.outer(params["noise"] * variance, params["strength"])))

        def mean(params: Params) -> Normal:
            spread = params["noise"] * variance * params["spread"]
            return Normal(centre, np.sqrt(np.outer(params["volume"], spread)))

        def ranged(name: str, dims: tuple[str, ...], **more: Any) -> chdp.Variable:
            prior = LogUniform.between(f"{name}_range", getattr(self, f"{name}_range"))
            return chdp.Variable(name, dims, prior, **more)

        factors = {"factor": range(self.factors or 0)}
        return [
            ranged("noise", ("response",)),
            ranged("strength", ("factor",), hyper=True, coords=factors),
            chdp.Variable("loadings", ("response", "factor"), loadings, dtype="float32"),
            ranged("separation", (), hyper=True),
            chdp.Variable(
                "spread", ("response",), lambda p: InverseGamma(1.0, p["separation"]), hyper=True
            ),
            chdp.Variable(
                "volume", ("component",), InverseGamma(self.volume_shape, self.volume_shape)
            ),
            chdp.Variable("mean", ("component", "response"), mean),
            *self._batch_variables(),
        ]

    def whiten(self, data: Data, params: Params) -> Whitened:
        """The last result is kept, since a search fits hundreds of clusters at the same values."""
        noise, loadings = params["noise"], params["loadings"]

        def compute() -> Whitened:
            centre, variance = data.cached(self.units)
            return Whitened(self.unshifted(data, params), centre, noise * variance, loadings)

        return self._remembered(data, compute, noise, loadings, params.get(EFFECT, ()))

    def unshifted(self, data: Data, params: Params) -> Array:
        """The responses as the average batch would have them."""
        return data.y - self.row_shifts(data, params) if self.batches_in_force else data.y

    def log_density(self, data: Data, params: Params) -> Array:
        whitened = self.whiten(data, params)
        means = (params["mean"] - whitened.centre) / whitened.sd
        return whitened.log_density(means, params["volume"])

    def simulate(self, rng: Generator, data: Data, z: Array, params: Params) -> Array:
        size, factors = params["loadings"].shape
        common = rng.standard_normal((len(z), factors)) @ params["loadings"].T
        own = rng.standard_normal((len(z), size)) * np.sqrt(params["noise"] * self.units(data)[1])
        means = params["mean"][z] + self.row_shifts(data, params)
        return means + np.sqrt(params["volume"][z, None]) * (common + own)

    def mean(self, data: Data, params: Params) -> Array:
        means = params["mean"]
        return means + self.row_shifts(data, params)[:, None] if self.batches_in_force else means

    def features(self, data: Data) -> Array:
        return leading_coordinates(self.unshifted(data, self._first_shifts(data)))

    def component_posterior(self, data: Data, params: Params, rows: Array) -> FactorPosterior:
        return FactorPosterior(self.whiten(data, params), params["spread"], self.volume_shape, rows)

    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> Params:
        """Faint factors and free means, so that the clusters get the first claim on any pattern."""
        prior: Any = {each.name: each.prior for each in self.variables(data)}
        shifts = self._first_shifts(data)
        within = within_variances(self.unshifted(data, shifts), z) / self.units(data)[1]
        size = len(within)
        start = shifts | {
            "noise": prior["noise"].inside(within),
            "strength": np.full(self.factors or 0, prior["strength"].inside(0.1 / size)),
            "loadings": np.zeros_like(params["loadings"]),
            "separation": prior["separation"].inside(0.3),
            "spread": np.full(size, 0.3),
        }
        return start | draw_components(rng, self, data, start, z, len(params["volume"]))

    def updates(self, sweep: str) -> list[chdp.Update]:
        return [FactorGibbs(), *self._batch_updates(FactorShifts())]


# The Gibbs sweep.


@attrs.frozen
class FactorGibbs:
    """Gibbs for the scores, (ψ, Λ), w, b and β, and then each component's (τ, μ)."""

    name: ClassVar[str] = "factor_gibbs"

    def steps(self, model: Model) -> Iterator[Step]:
        for part in parts_in(model, "factor"):
            writes = [key for key in part.keys if key not in BATCH_VARIABLES]
            yield Step(self.name, _draw_all, reads=["z", *part.keys], writes=writes)


@attrs.frozen
class FactorShifts:
    """Gibbs for each batch's shift, with the other batches' means held and the scores summed out.

    It draws t, to add to δ_b while t / B is added to the mean of each occupied component.
    """

    name: ClassVar[str] = "factor_shifts"

    def steps(self, model: Model) -> Iterator[Step]:
        return shift_steps(model, self.name, _draw_shifts, family="factor", location=["mean"])


def _draw_shifts(rng: Generator, state: State) -> None:
    part: Part = state.model.likelihood
    params, z, batches = state.params(part), state["z"], part.plugin.batches_in_force
    effect, mean, occupied = params[EFFECT].copy(), params["mean"].copy(), np.unique(z)
    centre, variance = state.data.cached(part.plugin.units)
    noise, loadings = params["noise"] * variance, params["loadings"]
    residuals = part.plugin.unshifted(state.data, params) - mean[z]
    batch, weights = state.data.cached(batches.codes), 1 / params["volume"]
    on_means = weights[occupied, None] / (noise * params["spread"])
    for b, (share, members) in enumerate(batches.each()):
        prior_variance = 1 / (1 / batches.variance(params) + share**2 * on_means.sum(axis=0))
        slope = share * (on_means * (centre - mean[occupied])).sum(axis=0)
        slope -= effect[b] / batches.variance(params)
        step = rng.normal(prior_variance * slope, np.sqrt(prior_variance))
        # The prior's draw, moved by the gap between the mean residual and one simulated from it.
        own = weights[z[rows := members[batch]]]
        error = rng.normal(0.0, np.sqrt(noise)) + loadings @ rng.standard_normal(len(loadings.T))
        gap = own @ residuals[rows] / own.sum() - step - error / np.sqrt(own.sum())
        total = LowRank(prior_variance + noise / own.sum(), loadings / np.sqrt(own.sum()))
        step += prior_variance * total.solve(gap)
        effect[b] += step
        mean[occupied] += share * step
        residuals[rows] -= step
    state[EFFECT], state["mean"] = effect, mean


def _draw_all(rng: Generator, state: State) -> None:
    part: Part = state.model.likelihood
    params, z = state.params(part), state["z"]
    prior: Any = {name: variable.prior for name, variable in part.variables.items()}
    occupied = np.flatnonzero(np.bincount(z))
    centre, variance = state.data.cached(part.plugin.units)
    # Σ_j (μ_jg − centre_g)² / τ_j, which is ψ_g b_g χ² with one degree of freedom a cluster.
    offsets = (1 / params["volume"][occupied]) @ np.square(params["mean"][occupied] - centre)

    scores, residuals = _draw_scores(rng, state, params)
    root = np.linalg.cholesky(scores.T @ scores + np.diag(1 / params["strength"]))
    projected = solve_triangular(root, scores.T @ residuals, lower=True, check_finite=False)
    squares = np.square(residuals).sum(axis=0) - np.square(projected).sum(axis=0)
    scale = (np.maximum(squares, 0.0) + offsets / params["spread"]) / variance / 2
    shape = (len(z) + len(occupied)) / 2
    params["noise"] = prior["noise"].draw_variance(rng, shape, scale, params["noise"])
    noise = params["noise"] * variance
    shifted = projected + np.sqrt(noise) * rng.standard_normal(projected.shape)
    params["loadings"] = solve_triangular(root.T, shifted, check_finite=False).T.copy()

    size, scale = len(noise), (1 / noise) @ np.square(params["loadings"]) / 2
    params["strength"] = prior["strength"].draw_variance(rng, size / 2, scale, params["strength"])
    scale = params["separation"] + offsets / noise / 2
    params["spread"] = scale / rng.standard_gamma(1 + len(occupied) / 2, size)
    rate = (1 / params["spread"]).sum()
    params["separation"] = prior["separation"].draw_rate(rng, size, rate, params["separation"])

    params |= draw_components(rng, part.plugin, state.data, params, z, part.components)
    state.write(part, {name: params[name] for name in params if name not in BATCH_VARIABLES})


def _draw_scores(rng: Generator, state: State, params: Params) -> tuple[Array, Array]:
    """(n, k) η given the residuals, and (n, G) those residuals."""
    part: Part = state.model.likelihood
    z, whitened = state["z"], part.plugin.whiten(state.data, params)
    y = part.plugin.unshifted(state.data, params)
    residuals = (y - params["mean"][z]) / np.sqrt(params["volume"][z, None])
    along = (whitened.within.reduction / whitened.sd) @ residuals.T
    shifted = along + rng.standard_normal(along.shape)
    return solve_triangular(whitened.within.root.T, shifted, check_finite=False).T, residuals


@chdp.hookimpl
def chdp_likelihoods() -> list[type]:
    return [Factor]


@chdp.hookimpl
def chdp_updates() -> list[type]:
    return [FactorGibbs, FactorShifts]
