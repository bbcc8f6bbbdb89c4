"""The normal family's default priors, which learn how far the clusters share a covariance.

With G responses, S the diagonal of the pooled covariance and each range log-uniform:

    Σ_j ~ InverseWishart(ω, ω Ψ),        ω = G + 1 + ``cov_sharing``,
    Ψ   ~ Wishart(ν, diag(d) S / ν),     ν = G + 1 + ``cov_diagonality``,   d = ``cov_factor``,
    L_j ~ MatrixNormal(L₀, diag(v) V₀, Σ_j),                                v = ``coef_factor``.

Ψ, ``cov_shared``, is the covariance within a typical cluster. A large ω ties the clusters to it and
a small one frees them; a large ν makes it diagonal. Given these, each cluster is conjugate.

Each step conditions on the K occupied components alone. The empty ones are integrated out, so the
caller must then draw all afresh.

1. ν by Metropolis, with Ψ integrated out.
2. Ψ from its Wishart conditional, with ν + Kω degrees of freedom and the inverse scale
   ν diag(d S)⁻¹ + ω Σ_j Σ_j⁻¹.
3. Each d and each v from its inverse-gamma, or by Metropolis if that draw is out of range.
4. ω by Metropolis, with every L_j and Σ_j integrated out.
"""

import math
from collections.abc import Collection

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core import Array, Params, Variable
from chdp_core.numerics import Wishart, compiled
from chdp_plugins.likelihoods.normal.loops import cholesky, solve_lower
from chdp_plugins.likelihoods.normal.priors import LogUniform

_compiled = compiled(error_model="numpy")
_inner = compiled(error_model="numpy", no_cpython_wrapper=True)

NAMES = ("coef_factor", "cov_factor", "cov_diagonality", "cov_shared", "cov_sharing")
# Rows that lie exactly on a plane would drive Ψ to a singular matrix. The posterior is restricted
# to where each response keeps this share of its pooled variance, given the responses before it.
_LEAST_VARIANCE = 1e-10
# The Metropolis steps on log ω and log ν have random lengths between these two, since wide tables
# pin them down more tightly.
_STEPS, _LONGEST, _SHORTEST = 4, 2.5, 0.1


@attrs.frozen(eq=False)
class Sharing:
    """The priors above the clusters, and the steps on their variables."""

    variances: Array
    cov_factor: LogUniform
    strength: LogUniform
    coef_factor: LogUniform

    def dof(self, strength: Array | float) -> float:
        return len(self.variances) + 1 + float(strength)

    def variables(self, responses: tuple[str, ...]) -> list[Variable]:
        square, coords = ("response", "response_2"), {"response_2": responses}
        return [
            Variable("coef_factor", ("predictor",), self.coef_factor, hyper=True),
            Variable("cov_factor", ("response",), self.cov_factor, hyper=True),
            Variable("cov_diagonality", (), self.strength, hyper=True),
            Variable("cov_shared", square, self._shared_prior, hyper=True, coords=coords),
            Variable("cov_sharing", (), self.strength, hyper=True),
        ]

    def start(self, within: Array, predictors: int) -> dict[str, Array]:
        """Nearly tied and diagonal, at the variances ``within`` the starting clusters.

        Clusters are then cheap, and warm-up merges more surely than it splits.
        """
        factor = self.cov_factor.inside(within / self.variances)
        strong = self.strength.inside(self.strength.high / 10)
        return {
            "coef_factor": np.full(predictors, self.coef_factor.inside(2 * self.coef_factor.low)),
            "cov_factor": factor,
            "cov_diagonality": strong,
            "cov_shared": np.diag(factor * self.variances),
            "cov_sharing": strong,
        }

    def given_components(
        self, rng: Generator, params: Params, coef: Array, cov: Array, free: Collection[str]
    ) -> dict[str, Array]:
        """New v, ν, Ψ and d, given the occupied ``cov`` and their whitened ``coef``."""
        new, (count, _, size) = dict(params), coef.shape
        precision, squares = _precision_sums(coef, cov)
        if "coef_factor" in free:
            current = new["coef_factor"]
            new["coef_factor"] = self.coef_factor.draw_variance(
                rng, count * size / 2, squares / 2, current
            )
        # The Σ_j give Ψ the likelihood |Ψ|^(Kω / 2) exp(−tr(ω Σ_j⁻¹ Ψ) / 2).
        omega = self.dof(new["cov_sharing"])
        diagonality, shared = _move_shared(
            rng,
            float(new["cov_diagonality"]),
            new["cov_shared"],
            (count * omega, omega * precision),
            (new["cov_factor"] * self.variances, _LEAST_VARIANCE * self.variances),
            self._bounds,
            ("cov_diagonality" in free, "cov_shared" in free),
        )
        new |= {"cov_diagonality": np.array(diagonality), "cov_shared": shared}
        if "cov_factor" in free:
            half = self.dof(diagonality) / 2
            scale = half * shared.diagonal() / self.variances
            new["cov_factor"] = self.cov_factor.draw_variance(rng, half, scale, new["cov_factor"])
        return new

    def draw_sharing(self, rng: Generator, params: Params, roots: Array, counts: Array) -> Array:
        """ω with every component integrated out, from the clusters' present factors and sizes."""
        sharing, shared = float(params["cov_sharing"]), params["cov_shared"]
        return np.array(_move_sharing(rng, sharing, shared, roots, counts, self._bounds))

    @property
    def _bounds(self) -> tuple[float, float]:
        return float(self.strength.low), float(self.strength.high)

    def _shared_prior(self, params: Params) -> Wishart:
        dof = self.dof(params["cov_diagonality"])
        return Wishart(dof, np.diag(params["cov_factor"] * self.variances / dof))


@_compiled
def _precision_sums(coef: Array, cov: Array) -> tuple[Array, Array]:
    """Σ_j Σ_j⁻¹ (G, G), and for each row l of the coefficients, Σ_j l_j Σ_j⁻¹ l_jᵀ (P,)."""
    size, predictors, responses = coef.shape
    precision, squares = np.zeros((responses, responses)), np.zeros(predictors)
    for j in range(size):
        inverse = solve_lower(cholesky(cov[j]), np.eye(responses))
        for k in range(responses):
            for g in range(k + 1):
                for h in range(k + 1):
                    precision[g, h] += inverse[k, g] * inverse[k, h]
            for a in range(predictors):
                standard = 0.0
                for g in range(k + 1):
                    standard += inverse[k, g] * coef[j, a, g]
                squares[a] += standard**2
    return precision, squares


@_inner
def _log_gamma(dof: float, size: int) -> float:
    """log Γ_G(dof / 2), but for a constant."""
    total = 0.0
    for g in range(size):
        total += math.lgamma((dof - g) / 2)
    return total


@_inner
def _half_log_determinant(matrix: Array) -> float:
    root, total = cholesky(matrix), 0.0
    for g in range(len(root)):
        total += math.log(root[g, g])
    return total


@_inner
def _proposed(rng: Generator, value: float, bounds: tuple[float, float]) -> float:
    """A step on the log, where the prior is flat. One that leaves the bounds stays put."""
    length = _LONGEST * (_SHORTEST / _LONGEST) ** rng.random()
    new = value * math.exp(length * rng.standard_normal())
    return new if bounds[0] < new < bounds[1] else value


@_inner
def _inverse_scale(nu: float, precision: Array, diagonal: Array) -> Array:
    """That of Ψ's Wishart conditional."""
    result = precision.copy()
    for g in range(len(diagonal)):
        result[g, g] += nu / diagonal[g]
    return result


@_inner
def _log_diagonality(
    nu: float, shared: Array, evidence: tuple[float, Array], diagonal: Array, integrate: bool
) -> float:
    """The log-likelihood of ν, with Ψ integrated out or else given Ψ."""
    (dof, precision), size = evidence, len(diagonal)
    total = -_log_gamma(nu, size)
    for g in range(size):
        total += nu / 2 * math.log(nu / diagonal[g])
        if not integrate:
            total -= nu / 2 * (shared[g, g] / diagonal[g] + math.log(2))
    if not integrate:
        return total + nu * _half_log_determinant(shared)
    log_root = _half_log_determinant(_inverse_scale(nu, precision, diagonal))
    return total + _log_gamma(nu + dof, size) - (nu + dof) * log_root


@_inner
def _draw_wishart(rng: Generator, dof: float, inverse_scale: Array) -> Array:
    """With Bartlett's T and the inverse scale's factor R, it is FᵀF for F = Tᵀ R⁻¹."""
    size = len(inverse_scale)
    inverse_root = solve_lower(cholesky(inverse_scale), np.eye(size))
    factor, result = np.zeros((size, size)), np.zeros((size, size))
    for a in range(size):
        for b in range(a + 1):
            chance = 2 * rng.standard_gamma((dof - a) / 2) if a == b else rng.standard_normal()
            entry = math.sqrt(chance) if a == b else chance
            for c in range(a + 1):
                factor[b, c] += entry * inverse_root[a, c]
    for k in range(size):
        for a in range(size):
            for b in range(size):
                result[a, b] += factor[k, a] * factor[k, b]
    return result


@_compiled
def _move_shared(
    rng: Generator,
    diagonality: float,
    shared: Array,
    evidence: tuple[float, Array],
    variances: tuple[Array, Array],
    bounds: tuple[float, float],
    free: tuple[bool, bool],
) -> tuple[float, Array]:
    """ν with Ψ integrated out, and then Ψ from its conditional; each only if it is ``free``.

    ``variances`` are the prior's diagonal and the least that Ψ may keep. The pair is a reversible
    proposal for the unrestricted posterior, so refusing a Ψ that keeps less leaves the restricted
    one invariant.
    """
    (diagonal, least), base, value = variances, len(shared) + 1.0, diagonality
    current = _log_diagonality(base + value, shared, evidence, diagonal, free[1])
    for _ in range(_STEPS if free[0] else 0):
        new = _proposed(rng, value, bounds)
        proposed = _log_diagonality(base + new, shared, evidence, diagonal, free[1])
        if proposed - current > math.log(rng.random()):
            value, current = new, proposed
    if not free[1]:
        return value, shared
    nu = base + value
    drawn = _draw_wishart(rng, nu + evidence[0], _inverse_scale(nu, evidence[1], diagonal))
    root = cholesky(drawn)
    for g in range(len(root)):
        if root[g, g] ** 2 < least[g]:
            return diagonality, shared
    return value, drawn


@_inner
def _log_sharing(change: float, omega: float, shared: Array, scales: Array, counts: Array) -> float:
    """The log-likelihood of ω + ``change``, where the clusters' posterior ``scales`` are for ω."""
    size, new, scale = len(shared), omega + change, np.empty_like(shared)
    each = new * (_half_log_determinant(shared) + size / 2 * math.log(new)) - _log_gamma(new, size)
    total = len(counts) * each
    for j, count in enumerate(counts):
        for g in range(size):
            for h in range(g + 1):
                scale[g, h] = scales[j, g, h] + change * shared[g, h]
        total += _log_gamma(new + count, size) - (new + count) * _half_log_determinant(scale)
    return total


@_compiled
def _move_sharing(
    rng: Generator,
    sharing: float,
    shared: Array,
    roots: Array,
    counts: Array,
    bounds: tuple[float, float],
) -> float:
    size, value = len(shared), sharing
    p, omega = roots.shape[1] - size, size + 1 + sharing
    scales = np.zeros((len(counts), size, size))
    for j in range(len(counts)):
        for g in range(size):
            for h in range(g + 1):
                for k in range(h + 1):
                    scales[j, g, h] += roots[j, p + g, p + k] * roots[j, p + h, p + k]
    current = _log_sharing(0.0, omega, shared, scales, counts)
    for _ in range(_STEPS):
        new = _proposed(rng, value, bounds)
        proposed = _log_sharing(new - sharing, omega, shared, scales, counts)
        if proposed - current > math.log(rng.random()):
            value, current = new, proposed
    return value
