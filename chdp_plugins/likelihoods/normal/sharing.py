"""The prior that learns how far the clusters share a covariance.

With G responses, S the diagonal of the pooled covariance and each range log-uniform:

    Σ_j ~ InverseWishart(ω, ω Ψ),        ω = G + 1 + ``cov_sharing``,
    Ψ   ~ Wishart(ν, diag(d) S / ν),     ν = G + 1 + ``cov_diagonality``,   d = ``cov_factor``,
    L_j ~ MatrixNormal(L₀, diag(v) V₀, Σ_j),                                v = ``coef_factor``.

Ψ, ``cov_shared``, is the covariance within a typical cluster. A large ω ties the clusters to it and
a small one frees them; a large ν makes it diagonal. Given these, each cluster is conjugate.

Every step here conditions on the K occupied components alone. The empty ones are integrated out,
so the caller must draw all components afresh afterwards.
"""

from collections.abc import Callable, Collection

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from chdp_core import Array, Params, Variable
from chdp_core.numerics import Wishart
from chdp_plugins.likelihoods.normal import loops
from chdp_plugins.likelihoods.normal.priors import LogUniform

NAMES = ("coef_factor", "cov_factor", "cov_diagonality", "cov_shared", "cov_sharing")
# Rows that lie exactly on a plane would drive Ψ to a singular matrix. The posterior is restricted
# to where each response keeps this share of its pooled variance, given the responses before it.
_LEAST_VARIANCE = 1e-10
# Lengths of the Metropolis steps on log ω and log ν. Wide tables pin them down more tightly.
_STEPS = (2.0, 0.6, 0.15)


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
        precision, squares = loops.precision_sums(coef, cov)
        if "coef_factor" in free:
            current = new["coef_factor"]
            new["coef_factor"] = self.coef_factor.draw_variance(
                rng, count * size / 2, squares / 2, current
            )
        # The Σ_j give Ψ the likelihood |Ψ|^(Kω / 2) exp(−tr(ω Σ_j⁻¹ Ψ) / 2).
        omega = self.dof(new["cov_sharing"])
        evidence = count * omega, omega * precision
        if "cov_shared" in free:
            new |= self._draw_shared(rng, new, *evidence, "cov_diagonality" in free)
        elif "cov_diagonality" in free:
            new["cov_diagonality"] = self._walk(
                rng, new["cov_diagonality"], lambda each: self._log_shared_prior(new, each)
            )
        if "cov_factor" in free:
            half = self.dof(new["cov_diagonality"]) / 2
            scale = half * new["cov_shared"].diagonal() / self.variances
            new["cov_factor"] = self.cov_factor.draw_variance(rng, half, scale, new["cov_factor"])
        return new

    def _shared_prior(self, params: Params) -> Wishart:
        dof = self.dof(params["cov_diagonality"])
        return Wishart(dof, np.diag(params["cov_factor"] * self.variances / dof))

    def _log_shared_prior(self, params: Params, diagonality: float) -> float:
        prior = self._shared_prior({**params, "cov_diagonality": np.array(diagonality)})
        return float(prior.log_density(params["cov_shared"]))

    def _draw_shared(
        self, rng: Generator, params: Params, dof: float, precision: Array, move_diagonality: bool
    ) -> dict[str, Array]:
        """ν with Ψ integrated out, and then Ψ from its Wishart conditional.

        The pair is a reversible proposal for the unrestricted posterior, so refusing a Ψ outside
        the restriction leaves the restricted one invariant.
        """
        diagonal, size = params["cov_factor"] * self.variances, len(self.variances)

        def inverse_scale(nu: float) -> Array:
            return precision + np.diag(nu / diagonal)

        def log_evidence(diagonality: float) -> float:
            nu = self.dof(diagonality)
            log_root = np.log(loops.cholesky(inverse_scale(nu)).diagonal()).sum()
            constants = _log_gamma(nu + dof, size) - _log_gamma(nu, size)
            return constants + nu / 2 * np.log(nu / diagonal).sum() - (nu + dof) * log_root

        diagonality = params["cov_diagonality"]
        if move_diagonality:
            diagonality = self._walk(rng, diagonality, log_evidence)
        nu = self.dof(diagonality)
        inverse_root = loops.solve_lower(loops.cholesky(inverse_scale(nu)), np.eye(size))
        standard = Wishart(nu + dof, np.eye(size)).draw(rng, (size, size))
        shared = inverse_root.T @ standard @ inverse_root
        shared = (shared + shared.T) / 2
        if np.any(loops.cholesky(shared).diagonal() ** 2 < _LEAST_VARIANCE * self.variances):
            return {}
        return {"cov_diagonality": diagonality, "cov_shared": shared}

    def draw_sharing(self, rng: Generator, params: Params, scatter: Array, counts: Array) -> Array:
        """ω with every component integrated out.

        ``scatter`` (K, G, G) holds what each cluster's rows add to the scale ω Ψ.
        """
        shared, size = params["cov_shared"], len(self.variances)
        log_root = np.log(loops.cholesky(shared).diagonal()).sum()

        def log_evidence(sharing: float) -> float:
            omega = self.dof(sharing)
            before = omega * (log_root + size / 2 * np.log(omega)) - _log_gamma(omega, size)
            after = (omega + counts) @ loops.log_root_sums(scatter, omega * shared)
            return len(counts) * before + _log_gamma(omega + counts, size) - after

        return self._walk(rng, params["cov_sharing"], log_evidence)

    def _walk(self, rng: Generator, value: Array, log_target: Callable[[float], float]) -> Array:
        """Metropolis on a log, where the prior is flat. Lengths are random, so it is reversible."""
        current = log_target(float(value))
        for length in rng.permutation(_STEPS):
            proposal = value * np.exp(length * rng.standard_normal())
            if self.strength.low < proposal < self.strength.high:
                proposed = log_target(float(proposal))
                if proposed - current > -rng.standard_exponential():
                    value, current = proposal, proposed
        return value


def _log_gamma(dof: Array | float, size: int) -> float:
    """Σ log Γ_G(dof / 2) over the values of ``dof``, but for a constant."""
    return gammaln(np.subtract.outer(dof, np.arange(size)) / 2).sum()
