"""The conjugate posterior of the normal family, and the updates that draw from it.

With V₀ = R Rᵀ, the rows are whitened to (Rᵀx, y − L₀ᵀx). The Cholesky factor [[A, 0], [B, C]] of
their scatter plus diag(I, Φ₀) then holds the whole posterior: Φ_n = C Cᵀ, and the whitened
coefficients have row precision A Aᵀ and mean A⁻ᵀBᵀ.

**Batches.** A shift δ of a batch's responses moves component j's mean by A_j δ, where A_j is the
identity less any coefficients on earlier responses. Add t to δ_b, and A_j t / B to the intercept of
each occupied component: the means move by A_j t in batch b and not at all elsewhere. The
conditional of t is normal, and a draw of it is a Gibbs step.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from chdp_core import Array, Model, Params, Part, State, Step, moves
from chdp_plugins.known_kinds import kinds_of_rows
from chdp_plugins.likelihoods.batches.prior import EFFECT, shift_steps
from chdp_plugins.likelihoods.normal import collapsed, loops, sharing
from chdp_plugins.options import positive

_LEAST_TURNS = 30


@attrs.frozen(eq=False)
class Whitened:
    """Rows and prior in the coordinates above: ``table`` (n, P + G), L₀, R, ω₀ and diag(I, Φ₀)."""

    table: Array
    coef_mean: Array
    coef_root: Array
    dof: float
    prior: Array
    prior_root: Array
    _last: dict[bytes, "Whitened"] = attrs.field(factory=dict, init=False)

    def given(self, params: Params) -> "Whitened":
        """With the prior that the variables above the clusters make. The last result is kept."""
        key = b"".join(np.asarray(params[n]).tobytes() for n in sharing.NAMES if n in params)
        if (found := self._last.get(key)) is None:
            self._last.clear()
            found = self._last[key] = self._given(params)
        return found

    def _given(self, params: Params) -> "Whitened":
        p = len(self.coef_root)
        if "cov_shared" in params:
            dof = len(self.prior) - p + 1 + float(params["cov_sharing"])
            prior = np.zeros_like(self.prior)
            prior[range(p), range(p)] = 1 / params["coef_factor"]
            prior[p:, p:] = dof * params["cov_shared"]
            return Whitened(
                self.table, self.coef_mean, self.coef_root, dof, prior, loops.cholesky(prior)
            )
        if "cov_factor" not in params:
            return attrs.evolve(self)  # A copy: caching ``self`` would make a reference cycle.
        root = self.prior_root.copy()
        root[p:, p:] *= np.sqrt(params["cov_factor"])
        return Whitened(self.table, self.coef_mean, self.coef_root, self.dof, root @ root.T, root)

    def posterior(self, z: Array, components: int) -> tuple[Array, Array]:
        """Each component's factor and number of rows."""
        return loops.posterior_roots(self.table, z, components, self.prior)[1:]

    def draw(self, rng: Generator, roots: Array, counts: Array) -> dict[str, Array]:
        responses = self.coef_mean.shape[1]
        chi_squares = 2 * rng.standard_gamma(
            (self.dof + counts[:, None] - np.arange(responses)) / 2
        )
        noise = rng.standard_normal((*roots.shape[:2], responses))
        coef, cov = loops.draw_from_roots(roots, chi_squares, noise)
        return {"coef": self.coef_mean + self.coef_root @ coef, "cov": cov}

    @cached_property
    def inverse_root(self) -> Array:
        """That of the prior's factor."""
        return loops.solve_lower(self.prior_root, np.eye(len(self.prior)))

    def log_constant(self, root: Array, count: int) -> float:
        """The log normalising constant of the posterior with this factor."""
        p, g = self.coef_mean.shape
        logs, dof = np.log(root.diagonal()), self.dof + count
        return gammaln((dof - np.arange(g)) / 2).sum() - g * logs[:p].sum() - dof * logs[p:].sum()


class ExactPosterior:
    """One component's posterior given its rows; a ``ComponentPosterior``."""

    def __init__(self, whitened: Whitened, rows: Array) -> None:
        table = whitened.table.take(rows, axis=0)
        self._whitened, self._count = whitened, len(rows)
        self._root = loops.cholesky(whitened.prior + table.T @ table)

    @cached_property
    def log_evidence(self) -> float:
        whitened = self._whitened
        return (
            whitened.log_constant(self._root, self._count)
            - whitened.log_constant(whitened.prior_root, 0)
            - self._count * whitened.coef_mean.shape[1] / 2 * np.log(np.pi)
        )

    def draw(self, rng: Generator) -> Params:
        drawn = self._whitened.draw(rng, self._root[None], np.array([self._count]))
        return {name: value[0] for name, value in drawn.items()}

    def log_weight(self, theta: Params) -> float:
        return self.log_evidence

    def log_fit(self, rows: Array) -> Array:
        whitened = self._whitened
        responses = whitened.coef_mean.shape[1]
        dof = np.full((1, responses), whitened.dof + self._count)
        coef, cov = loops.draw_from_roots(
            self._root[None], dof, np.zeros((1, len(self._root), responses))
        )
        return loops.normal_log_density(whitened.table.take(rows, axis=0), coef, cov)[:, 0]


# The updates of the components.


@attrs.frozen
class NormalGibbs:
    """Gibbs: Σ_j ~ InverseWishart(ω_n, Φ_n), then L_j ~ MatrixNormal(L_n, V_n, Σ_j).

    What the clusters' prior has to learn is drawn first, with the empty components integrated out.

    In the paper: Appendix B.3.
    """

    name: ClassVar[str] = "normal_gibbs"

    def steps(self, model: Model) -> Iterator[Step]:
        part = model.likelihood

        learned = [key for key in sharing.NAMES if key in part.keys and key not in model.fixed]

        @moves.on_complete_rows
        def run(rng: Generator, state: State) -> None:
            if "cov_shared" in part.keys:
                _learn_sharing(rng, state, learned)
            elif learned:
                state["cov_factor"] = _draw_factor(rng, state)
            whitened = _whitened(state)
            state.write(part, whitened.draw(rng, *whitened.posterior(state["z"], part.components)))

        if moves.parts_in(model, "normal"):
            yield Step(self.name, run, reads=["z", *part.keys], writes=["coef", "cov", *learned])


def _whitened(state: State) -> Whitened:
    part: Part = state.model.likelihood
    params = state.params(part)
    return part.plugin.whitened_rows(state.data, params).given(params)


def _learn_sharing(rng: Generator, state: State, learned: list[str]) -> None:
    part: Part = state.model.likelihood
    params, occupied = state.params(part), state["counts"].any(axis=0)
    prior = state.data.cached(part.plugin.sharing)
    whitened = part.plugin.whitened_rows(state.data, params)
    coef = np.linalg.inv(whitened.coef_root) @ (params["coef"][occupied] - whitened.coef_mean)
    params = prior.given_components(rng, params, coef, params["cov"][occupied], learned)
    if "cov_sharing" in learned:
        roots, counts = whitened.given(params).posterior(state["z"], part.components)
        params["cov_sharing"] = prior.draw_sharing(rng, params, roots[occupied], counts[occupied])
    state.write(part, {name: params[name] for name in learned})


def _draw_factor(rng: Generator, state: State) -> Array:
    """Its likelihood is s^(K ω₀ G / 2) exp(−s Σ_j tr(Φ₀ Σ_j⁻¹) / 2) over the K clusters."""
    part: Part = state.model.likelihood
    whitened, cov = state.data.cached(part.plugin.whiten), state["cov"][state["counts"].any(axis=0)]
    size = cov.shape[-1]
    rate = np.vdot(np.linalg.inv(cov).sum(axis=0), whitened.prior[-size:, -size:]) / 2
    prior: Any = part.variables["cov_factor"].prior
    return prior.draw_rate(rng, len(cov) * whitened.dof * size / 2, rate, state["cov_factor"])


@attrs.frozen
class NormalReallocate(moves.Occasional):
    """Gibbs for some z_i with both θ and q integrated out, and then ``normal_gibbs``.

    P(z_i = j) ∝ (N_jd + a_j) / (1 + S_jd) · K_ij · the Student predictive density. A row can thus
    found a cluster without waiting for a prior draw of θ that happens to fit it.

    Attributes:
        probability: of running in any one sweep. Default: 500 / n, and at least 0.05.
        rows: the most rows that it then picks, at random.
    """

    name: ClassVar[str] = "normal_reallocate"
    stage: ClassVar[moves.Stage] = moves.Stage.SPLIT
    rows_per_run: ClassVar[int] = 500
    keeps_kinds: ClassVar[bool] = True
    rows: int = attrs.field(default=500, validator=positive)

    def steps(self, model: Model) -> Iterator[Step]:
        part, group = model.likelihood, model.weights.data.group

        def run(rng: Generator, state: State) -> None:
            if self.due(rng, model):
                move(rng, state)

        @moves.on_complete_rows
        def move(rng: Generator, state: State) -> None:
            whitened, z = _whitened(state), state["z"].copy()
            rows = rng.choice(len(z), min(self.rows, len(z)), replace=False)
            rows = np.tile(rows, max(1, _LEAST_TURNS // len(rows)))
            rows = rows[kinds_of_rows(model.data)[rows] < 0]  # Labelled rows stay where they are.
            pull = (
                state["log_kernel"][rows]
                - np.logaddexp(0.0, moves.log_exposure(state))[group[rows]]
            )
            collapsed.reallocate(
                z,
                (rows, group[rows], pull, rng.random(len(rows))),
                (
                    state["counts"].copy(),
                    moves.gamma_shape(state) + np.zeros(state["counts"].shape),
                ),
                whitened.table,
                whitened.posterior(z, part.components),
                (whitened.prior_root, whitened.dof, len(state.data.responses)),
            )
            state["z"] = z
            state.write(part, whitened.draw(rng, *whitened.posterior(z, part.components)))

        if moves.parts_in(model, "normal") and moves.has_gamma_weights(model):
            yield Step(
                self.name,
                run,
                reads=[*moves.XI_READS, *moves.shape_keys(model), *part.keys],
                writes=["z", "coef", "cov"],
                integrates_out=["log_q"],
            )


# The update of the batches' shifts.


@attrs.frozen
class NormalShifts:
    """Gibbs for each batch's shift, with the other batches' means held."""

    name: ClassVar[str] = "normal_shifts"

    def steps(self, model: Model) -> Iterator[Step]:
        return shift_steps(model, self.name, _draw_shifts, family="normal", location=["coef"])


def _residual_sums(state: State, occupied: Array, batch: Array) -> tuple[Array, Array]:
    """By batch and occupied component: (B, K) the number of rows, and (B, K, G) Σ residuals."""
    part: Any = state.model.likelihood
    rows = part.plugin.unshifted(state.data, state.params(part))
    shape = len(part.plugin.batches_in_force.levels), len(occupied)
    cell = batch * len(occupied) + np.searchsorted(occupied, state["z"])

    def summed(values: Array) -> Array:
        columns = [np.bincount(cell, column, np.prod(shape)) for column in values.T]
        return np.stack(columns, axis=-1).reshape(*shape, -1)

    design = summed(rows.extras["design"])
    fitted = np.einsum("bkp,kpg->bkg", design, state["coef"][occupied])
    return design[..., 0], summed(rows.y) - fitted


@moves.on_complete_rows
def _draw_shifts(rng: Generator, state: State) -> None:
    part: Any = state.model.likelihood
    params, occupied = state.params(part), np.unique(state["z"])
    batches = part.plugin.batches_in_force
    effect, coef = params[EFFECT].copy(), params["coef"].copy()
    size, variance = effect.shape[1], batches.variance(params)
    sizes, residuals = _residual_sums(state, occupied, state.data.cached(batches.codes))
    prior = part.variables["coef"].given(params)
    on_intercept = np.linalg.inv(prior.rows)[0]
    carried = np.eye(size) - coef[occupied].mT @ part.plugin.lag_columns(state.data)
    pull = carried.mT @ np.linalg.inv(params["cov"][occupied])
    curvature = pull @ carried
    for b, (share, members) in enumerate(batches.each()):
        errors = residuals[members].sum(axis=0) - share * on_intercept @ (
            coef[occupied] - prior.mean
        )
        slope = np.einsum("kgh,kh->g", pull, errors) - effect[b] / variance
        weights = sizes[members].sum(axis=0) + share**2 * on_intercept[0]
        root = np.linalg.cholesky(np.tensordot(weights, curvature, 1) + np.diag(1 / variance))
        step = np.linalg.solve(root.T, np.linalg.solve(root, slope) + rng.standard_normal(size))
        effect[b] += step
        coef[occupied, 0] += share * carried @ step
        residuals[members] -= sizes[members, :, None] * (carried @ step)
    state[EFFECT], state["coef"] = effect, coef
