"""The normal family's default priors, which learn how far the clusters share a covariance.

With G responses, S the diagonal of the pooled covariance and each range log-uniform:

    Σ_j ~ InverseWishart(ω, ω Ψ),        ω = G + 1 + ``cov_sharing``,
    Ψ   ~ Wishart(ν, diag(d) S / ν),     ν = G + 1 + ``cov_diagonality``,   d = ``cov_factor``,
    L_j ~ MatrixNormal(L₀, diag(v) V₀, Σ_j),                                v = ``coef_factor``.

Ψ, ``cov_shared``, is the covariance within a typical cluster. A large ω ties the clusters to it and
a small one frees them; a large ν makes it diagonal. Given these, each cluster is conjugate.

Every step here conditions on the K occupied components alone. The empty ones are integrated out,
so the caller must draw all components afresh afterwards.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, Self

import attrs
import numpy as np
from numpy.random import Generator
from scipy.special import gammainc, gammaincinv, gammaln

from chdp_core import Array, ChdpError, Data, Params, Variable, warn
from chdp_core.numerics import Domain, Wishart, interval, rounding_step
from chdp_plugins.likelihoods.normal import loops
from chdp_plugins.options import numbers, positive, sized

# Below this mass between the bounds, inverting the Gamma distribution function loses its digits.
_LEAST_MASS = 1e-9

# A residual this small, beside its response's spread, is rounding error.
_EXACT = 1e-6
# A value that this share of the rows have is a point mass, and is spread over this many sds.
_POINT_MASS, _POINT_WIDTH = 0.05, 0.1
# No one's data were drawn with this seed. With theirs, the jitter would echo a covariate.
JITTER_SEED = 0x5EED_0F_C4D9_2B71


@attrs.frozen
class LogUniform:
    """Density ∝ 1 / x between two positive bounds."""

    low: float
    high: float

    @classmethod
    def between(cls, option: str, bounds: Any) -> "LogUniform":
        """From the value of a recipe's key."""
        if np.shape(bounds) != (2,) or not 0 < bounds[0] < bounds[1]:
            raise ChdpError(f"likelihood.{option} must be [low, high], both above zero.")
        return cls(*bounds)

    @property
    def domain(self) -> Domain:
        return interval(self.low, self.high)

    def draw(self, rng: Generator, shape: tuple[int, ...]) -> Array:
        return self.low * (self.high / self.low) ** rng.random(shape)

    def log_density(self, value: Array) -> Array:
        inside = (value >= self.low) & (value <= self.high)
        return np.where(inside, -np.log(value * np.log(self.high / self.low)), -np.inf)

    def inside(self, value: Any) -> Array:
        """The nearest value that is clear of the bounds, for a start."""
        margin = min(1.01, (self.high / self.low) ** 0.25)
        return np.clip(value, self.low * margin, self.high / margin)

    def draw_rate(self, rng: Generator, shape: float, rate: Any, current: Array) -> Array:
        """Each x given a likelihood x^shape exp(−rate · x): a truncated Gamma.

        Where the bounds leave it too little mass to invert, a Metropolis step from ``current``.
        Which of the two is taken does not depend on ``current``.
        """
        rates, values = np.ravel(rate), np.array(current, dtype=float).ravel()
        below, above = gammainc(shape, rates * self.low), gammainc(shape, rates * self.high)
        easy = above - below > _LEAST_MASS
        drawn = gammaincinv(shape, rng.uniform(below[easy], above[easy])) / rates[easy]
        values[easy] = np.clip(drawn, self.low, self.high)
        if not easy.all():
            values[~easy] = self._walk(rng, shape, rates[~easy], values[~easy])
        return values.reshape(np.shape(current))

    def draw_variance(self, rng: Generator, shape: float, scale: Any, current: Array) -> Array:
        """Each x given a likelihood x^−shape exp(−scale / x). 1 / x is log-uniform too."""
        inverse = LogUniform(1 / self.high, 1 / self.low)
        return np.clip(1 / inverse.draw_rate(rng, shape, scale, 1 / current), self.low, self.high)

    def _walk(self, rng: Generator, shape: float, rate: Array, current: Array) -> Array:
        """Step lengths range from 1 down to 1 / shape, the width of the mass against a bound."""
        step = rng.standard_normal(len(rate)) * shape ** -rng.random(len(rate))
        moved = current * np.exp(step)
        taken = shape * step - rate * (moved - current) > -rng.standard_exponential(len(rate))
        return np.where(taken & (self.low < moved) & (moved < self.high), moved, current)


# What the default priors take from the data.


def least_squares(design: Array, y: Array) -> Array:
    """(P, G) coefficients, for a design whose first column is the intercept."""
    x = design[:, 1:]
    sd = x.std(axis=0)
    sd[sd == 0] = 1.0
    slopes = np.linalg.lstsq((x - x.mean(axis=0)) / sd, y - y.mean(axis=0))[0] / sd[:, None]
    return np.vstack([y.mean(axis=0) - x.mean(axis=0) @ slopes, slopes])


def known_values(y: Array) -> list[Array]:
    """Each response's values, without the missing ones."""
    return [column[~np.isnan(column)] for column in y.T]


def require_variation(columns: Iterable[Array], names: Sequence[str]) -> None:
    for name, column in zip(names, columns, strict=True):
        if np.ptp(column) == 0:
            raise ChdpError(
                f"The response {name!r} is {column[0]:g} in every modelled row, so it cannot tell "
                "clusters apart. Leave it out."
            )


def within_variances(values: Array, z: Array) -> Array:
    """(G,) the variance within the clusters of ``z``, drawn a little toward that of all rows."""
    sizes = np.bincount(z)
    centres = (z == np.arange(len(sizes))[:, None]) @ values / np.maximum(sizes, 1)[:, None]
    squares = np.square(values - centres[z]).sum(axis=0) + values.var(axis=0)
    return squares / (len(z) - np.count_nonzero(sizes) + 1)


def residual_covariance(design: Array, y: Array, names: Sequence[str]) -> Array:
    """The covariance about the least-squares fit. Refuses responses that make it singular."""
    require_variation(y.T, names)
    (rows, predictors), sd = design.shape, y.std(axis=0)
    if rows - predictors < len(names):
        warn(
            f"{rows} rows are too few to estimate the covariance of {len(names)} responses, so "
            "the prior takes them as uncorrelated and will shape the result. Consider fewer "
            "responses, such as leading principal components."
        )
        return np.diag(sd**2)
    residual = y - design @ least_squares(design, y)
    triangle = np.linalg.qr(residual / sd, mode="r") / np.sqrt(rows)
    exact = np.abs(triangle.diagonal()) < _EXACT
    if exact.any():
        index = exact.argmax()
        share = np.linalg.lstsq(triangle[:index, :index], triangle[:index, index])[0]
        sources = ", ".join(repr(names[k]) for k in np.flatnonzero(np.abs(share) > 1e-3).tolist())
        raise ChdpError(
            f"The response {names[index]!r} is a duplicate or exact linear function of "
            f"{sources or 'the predictors'}, so the responses have no joint density. Leave it out."
        )
    return residual.T @ residual / (rows - predictors)


def tie_width(column: Array) -> float:
    """``rounding_step``, but never 0 for a response with a point mass.

    A cluster on that one value would otherwise drive a learned variance to zero. A yes or no is
    spread until its two values meet, or it would halve every cluster whatever else the rows show.
    """
    values, counts = np.unique(column, return_counts=True)
    if len(values) == 2 and len(column) > 2:
        return float(values[1] - values[0])
    heavy = counts.max() >= max(_POINT_MASS * len(column), 3)
    return rounding_step(column) or float(heavy * _POINT_WIDTH * column.std())


def unrounded(data: Data, resolution: Any, seed: int | None) -> Data:
    """The rows with each rounded response spread over its interval."""
    steps = sized("resolution", resolution or 0.0, (len(data.responses),))
    if not steps.any():
        return data
    rng = np.random.default_rng(JITTER_SEED if seed is None else seed)
    spread = rng.uniform(-0.5, 0.5, data.y.shape)
    return attrs.evolve(data, y=data.y + steps * spread)


@attrs.frozen(kw_only=True, slots=False)  # So that it can stand beside another base.
class Located:
    """Its keys have a value for each numeric response. Rounded ones are spread over their steps."""

    centre: Any = attrs.field(default=None, converter=numbers)
    variance: Any = attrs.field(default=None, converter=numbers, validator=positive)
    resolution: Any = attrs.field(default=None, converter=numbers)

    def resolve(self, data: Data, priors: str) -> Self:
        columns = known_values(data.y[:, data.numeric])
        if self.variance is None:
            require_variation(columns, [data.responses[g] for g in data.numeric])
        found: dict[str, Any] = {
            "centre": np.mean,
            "variance": np.var,
            "resolution": tie_width,
        }
        wanted = [key for key in found if getattr(self, key) is None]
        return attrs.evolve(self, **{key: list(map(found[key], columns)) for key in wanted})

    def units(self, data: Data) -> tuple[Array, Array]:
        shape = data.numeric.shape
        return sized("centre", self.centre, shape), sized("variance", self.variance, shape)

    def prepare(self, data: Data, fitting: bool) -> Data:
        steps = np.zeros(len(data.responses))
        steps[data.numeric] = sized("resolution", self.resolution or 0.0, data.numeric.shape)
        return unrounded(data, tuple(steps), None) if fitting else data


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
