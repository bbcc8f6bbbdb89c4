"""The linear model that the three normal likelihoods are; they differ in the design matrix."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, Literal, Self

import attrs
import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag

from chdp_core import Array, ChdpError, Data, Derivation, Params, Quantity, Update, Variable
from chdp_core.numerics import InverseWishart, MatrixNormal, filled, rounding_step
from chdp_core.traits import Traits, Turns
from chdp_plugins.likelihoods.batches.prior import EFFECT, Batched
from chdp_plugins.likelihoods.normal import collapsed, loops, screen, updates
from chdp_plugins.likelihoods.normal.priors import (
    LogUniform,
    known_values,
    least_squares,
    residual_covariance,
    tie_width,
    unrounded,
    within_variances,
)
from chdp_plugins.likelihoods.normal.sharing import Sharing
from chdp_plugins.options import numbers, sized, with_defaults

# J₀, the paper's guess at the number of clusters among which Φ₀ shares the pooled covariance out.
_CLUSTER_GUESS = 5
# Tied rows would drive the learned factor of Φ₀ to zero.
_LEAST_FACTOR = 0.01
# A response's variance within clusters, as a share of its pooled variance.
_WITHIN_RANGE = (1e-6, 2.0)
# Bounds of the factor on V₀ = 100. Below the lower, duplicate clusters would go unpenalised.
_COEF_FACTOR_RANGE = (0.01, 100.0)
_MODEL = ("log_density", "variables")


def covariance(name: str, value: Any, size: int) -> Array:
    """A positive-definite matrix from itself, its diagonal, or a multiple of the identity."""
    full = np.ndim(value) == 2
    matrix = sized(name, value, (size, size)) if full else np.diag(sized(name, value, (size,)))
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ChdpError(f"likelihood.{name} must be positive definite.") from None
    if not np.allclose(matrix, matrix.T, atol=0):
        raise ChdpError(f"likelihood.{name} must be symmetric.")
    return matrix


def _thin(responses: int) -> int | None:
    """With more responses, small clusters take longer to come and go."""
    return 2 if responses > 3 else None


@attrs.frozen(kw_only=True)
class LinearNormal(Batched):
    """y ~ Normal(L_jᵀx, Σ_j), L_j ~ MatrixNormal(L₀, V₀, Σ_j), Σ_j ~ InverseWishart(ω₀, Φ₀).

    With batches, this is the model of the responses less their batch's shift.
    """

    derivation: ClassVar[Derivation] = Derivation(
        "normal",
        updates=_MODEL,
        component_posterior=_MODEL,
        split_in_turn=_MODEL,
        start=_MODEL,
        impute=_MODEL,
        mean=("simulate",),
        with_batch=(*_MODEL, "simulate"),
    )
    defaults: ClassVar[Mapping[str, Any]] = {"sampler.thin": _thin}
    # Whether the paper's prior for Φ₀ is the whole pooled covariance.
    _paper_pools: ClassVar[bool] = False
    coef_mean: Any = attrs.field(default=None, converter=numbers)
    coef_variance: Any = attrs.field(default=None, converter=numbers)
    cov_dof: float | None = None
    cov_scale: Any = attrs.field(default=None, converter=numbers)
    cov_factor_range: Any = attrs.field(default=None, converter=numbers)
    resolution: Any = attrs.field(default=None, converter=numbers)
    jitter_seed: int | None = None
    covariance: Literal["shared", "free"] | None = None
    cov_strength_range: Any = attrs.field(default=None, converter=numbers)
    coef_factor_range: Any = attrs.field(default=None, converter=numbers)

    def regressors(self, data: Data) -> tuple[Data, Array]:
        """The rows that can be modelled, and their predictors other than the intercept."""
        return data, np.empty((len(data), 0))

    def regressor_names(self, data: Data) -> list[str]:
        return []

    def lag_columns(self, data: Data) -> Array:
        """(P, G) which predictor is which response at an earlier time, and so shifts with it."""
        return np.zeros((data.extras["design"].shape[1], len(data.responses)))

    def unshifted(self, data: Data, params: Params) -> Data:
        """The rows as the average batch would have them. The last result is kept."""
        if self.batches_in_force is None:
            return data

        def compute() -> Data:
            shift = self.row_shifts(data, params)
            design = data.extras["design"] - shift @ self.lag_columns(data).T
            return attrs.evolve(data, y=data.y - shift, extras={"design": design})

        return self._remembered(data, compute, params[EFFECT])

    def whitened_rows(self, data: Data, params: Params) -> updates.Whitened:
        """Exact steps draw any missing cells first. Starts and probes make do with rough ones."""
        return self.unshifted(self._filled(data), params).cached(self.whiten)

    def prepare(self, data: Data, fitting: bool) -> Data:
        """Add the design matrix. When fitting, spread rounded responses over their intervals."""
        if fitting:
            data = unrounded(data, self.resolution, self.jitter_seed)
        data, x = self.regressors(data)
        return attrs.evolve(data, extras={"design": np.column_stack([np.ones(len(data)), x])})

    def resolve(self, data: Data, priors: str) -> Self:
        """Priors that follow the data's units and offsets, unless they are the paper's."""
        rows = self.prepare(filled(data), fitting=False)
        design, size = rows.extras["design"], len(data.responses)
        kind = self.covariance or ("shared" if self._leaves_prior_open(priors) else "free")
        found: dict[str, Any] = {"covariance": kind, "coef_variance": 100.0, "resolution": 0.0}
        if self._saved_by_1_0 and np.any(self.resolution):
            found["jitter_seed"] = 0
        if self.coef_mean is None:
            found["coef_mean"] = least_squares(design, rows.y)
        if priors != "paper":
            variance = design.var(axis=0)
            found["coef_variance"] = 100.0 / np.where(variance > 0, variance, 1.0)
        if kind == "shared":
            found |= self._shared_defaults(rows, data)
        else:
            found |= {"cov_dof": size + 2.0} | self._free_defaults(rows, data, priors)
        resolved = with_defaults(self.knowing_batches(rows), **found)
        resolved.hyperparameters(rows)
        return resolved

    @property
    def _saved_by_1_0(self) -> bool:
        """That release filled in all of these keys, and had no ``covariance``."""
        keys = self.coef_mean, self.coef_variance, self.cov_dof, self.cov_scale, self.resolution
        return self.covariance is None and None not in keys

    def _leaves_prior_open(self, priors: str) -> bool:
        """Neither the user nor the paper states a prior on Σ, and no subclass has its own model."""
        stated = (self.cov_dof, self.cov_scale, self.cov_factor_range) != (None, None, None)
        return priors != "paper" and not stated and Traits.of(self).family is not None

    def _shared_defaults(self, rows: Data, data: Data) -> dict[str, Any]:
        if self.cov_dof is not None:
            raise ChdpError(
                'A shared covariance learns cov_dof. Drop it, or set covariance="free".'
            )
        found: dict[str, Any] = {
            "cov_factor_range": _WITHIN_RANGE,
            # At twice the rows, the prior outweighs any cluster's own.
            "cov_strength_range": (1.0, max(2.0 * len(rows), 100.0)),
            "coef_factor_range": _COEF_FACTOR_RANGE,
        }
        if self.cov_scale is None:
            pooled = residual_covariance(rows.extras["design"], rows.y, data.responses)
            found["cov_scale"] = pooled.diagonal()
            found["resolution"] = list(map(tie_width, known_values(data.y)))
        return found

    def _free_defaults(self, rows: Data, data: Data, priors: str) -> dict[str, Any]:
        if self.cov_scale is not None:
            return {}
        size = len(data.responses)
        pooled = residual_covariance(rows.extras["design"], rows.y, data.responses)
        if priors == "paper":
            share = 1 if self._paper_pools else _CLUSTER_GUESS ** (2 / size)
            return {"cov_scale": pooled / share}
        return {
            "cov_scale": pooled,
            "cov_factor_range": (_LEAST_FACTOR, size + 2.0),
            "resolution": list(map(rounding_step, known_values(data.y))),
        }

    def sharing(self, data: Data) -> Sharing:
        """The priors above the clusters, for ``covariance = "shared"``."""
        options = ("cov_factor_range", "cov_strength_range", "coef_factor_range")
        ranges = [LogUniform.between(option, getattr(self, option)) for option in options]
        return Sharing(self.hyperparameters(data)[3].diagonal(), *ranges)

    def hyperparameters(self, data: Data) -> tuple[Array, Array, float, Array]:
        """L₀ (P, G), V₀ (P, P), ω₀ and Φ₀ (G, G)."""
        predictors, size = data.extras["design"].shape[1], len(data.responses)
        dof = size + 2.0 if self.covariance == "shared" else self.cov_dof  # If shared, a stand-in.
        if dof is None or not dof > size - 1:
            raise ChdpError(
                f"likelihood.cov_dof must exceed {size - 1}, as there are {size} responses."
            )
        return (
            sized("coef_mean", self.coef_mean, (predictors, size)),
            covariance("coef_variance", self.coef_variance, predictors),
            float(dof),
            covariance("cov_scale", self.cov_scale, size),
        )

    def variables(self, data: Data) -> list[Variable | Quantity]:
        mean, rows, dof, scale = self.hyperparameters(data)
        predictors = {"predictor": ["intercept", *self.regressor_names(data)]}
        above = []
        if self.covariance == "shared":
            above = self.sharing(data).variables(data.responses)
        elif self.cov_factor_range is not None:
            prior = LogUniform.between("cov_factor_range", self.cov_factor_range)
            above = [Variable("cov_factor", (), prior, hyper=True)]

        def cov(params: Params) -> InverseWishart:
            if self.covariance == "shared":
                learned = len(scale) + 1 + float(params["cov_sharing"])
                return InverseWishart(learned, learned * params["cov_shared"])
            return InverseWishart(dof, params["cov_factor"] * scale if above else scale)

        def coef(params: Params) -> MatrixNormal:
            if self.covariance == "shared":
                root = np.linalg.cholesky(rows)
                return MatrixNormal(mean, root * params["coef_factor"] @ root.T, params["cov"])
            return MatrixNormal(mean, rows, params["cov"])

        square = ("component", "response", "response_2")
        return [
            *(attrs.evolve(each, coords={**predictors, **each.coords}) for each in above),
            Variable("cov", square, cov, coords={"response_2": data.responses}),
            Variable("coef", ("component", "predictor", "response"), coef, coords=predictors),
            *self._batch_variables(),
        ]

    def start(self, rng: Generator, data: Data, z: Array, params: Params) -> Params:
        shifts = self._first_shifts(data)
        if self.covariance != "shared":
            return shifts
        whitened = self.whitened_rows(data, shifts)
        size, predictors = len(params["cov"]), len(whitened.coef_root)
        within = within_variances(whitened.table[:, predictors:], z)
        above = self.sharing(data).start(within, predictors)
        given = whitened.given(above)
        return shifts | above | given.draw(rng, *given.posterior(z, size))

    def log_density(self, data: Data, params: Params) -> Array:
        data, coef, cov = self.unshifted(data, params), params["coef"], params["cov"]
        if not data.has_gaps:
            return loops.normal_log_density(data.cached(_side_by_side), coef, cov)
        precision, log_determinant = np.linalg.inv(cov), np.linalg.slogdet(cov)[1]
        return loops.marginal_log_density(
            data.y, data.extras["design"], coef, precision, log_determinant
        )

    def impute(self, rng: Generator, data: Data, z: Array, params: Params) -> Array:
        rows, y, missing = self.unshifted(data, params), data.y.copy(), np.isnan(data.y)
        precision, noise = np.linalg.inv(params["cov"]), rng.standard_normal(missing.sum())
        y[missing] = loops.drawn_cells(
            rows.y, rows.extras["design"], z, params["coef"], precision, noise
        )
        y[missing] += np.broadcast_to(self.row_shifts(data, params), y.shape)[missing]
        return y

    def mean(self, data: Data, params: Params) -> Array:
        means = np.swapaxes(self.unshifted(data, params).extras["design"] @ params["coef"], 0, 1)
        return means + self.row_shifts(data, params)[:, None] if self.batches_in_force else means

    def simulate(self, rng: Generator, data: Data, z: Array, params: Params) -> Array:
        y = rng.standard_normal((len(data), len(data.responses)))
        design = self.unshifted(data, params).extras["design"]
        for j, root in enumerate(np.linalg.cholesky(params["cov"])):
            rows = z == j
            y[rows] = design[rows] @ params["coef"][j] + y[rows] @ root.T
        return y + self.row_shifts(data, params)

    def features(self, data: Data) -> Array:
        """The residuals of the pooled fit, and more faintly the predictors, in their own sds."""
        data = self.unshifted(self._filled(data), self._first_shifts(data))
        design = data.extras["design"]
        residual = data.y - design @ least_squares(design, data.y)
        points = np.hstack([residual, design[:, 1:] - design[:, 1:].mean(axis=0)])
        sd = points.std(axis=0)
        sd[len(data.responses) :] *= 2
        return points / np.where(sd > 0, sd, 1.0)

    def whiten(self, data: Data) -> updates.Whitened:
        mean, rows, dof, scale = self.hyperparameters(data)
        design, root = data.extras["design"], np.linalg.cholesky(rows)
        prior = block_diag(np.eye(len(root)), scale)
        table = np.ascontiguousarray(np.hstack([design @ root, data.y - design @ mean]))
        return updates.Whitened(table, mean, root, dof, prior, np.linalg.cholesky(prior))

    def component_posterior(
        self, data: Data, params: Params, rows: Array
    ) -> updates.ExactPosterior:
        return updates.ExactPosterior(self.whitened_rows(data, params).given(params), rows)

    def split_in_turn(self, data: Data, params: Params, rows: Array, turns: Turns) -> float:
        whitened = self.whitened_rows(data, params).given(params)
        prior = whitened.inverse_root, float(whitened.dof), len(data.responses)
        return collapsed.split_in_turn(tuple(turns), whitened.table, rows, prior)[0]

    @property
    def screens(self) -> bool:
        """The screen takes the posterior to be exact, which a subclass's own need not be."""
        names = "component_posterior", "split_in_turn"
        return all(getattr(type(self), name) is getattr(LinearNormal, name) for name in names)

    def screen_pairs(self, data: Data, params: Params) -> Callable[..., Any]:
        """``screen.first_to_pass`` on these rows. It is for ``split_merge`` alone."""
        whitened = self.whitened_rows(data, params).given(params)
        table, size = whitened.table @ whitened.inverse_root.T, len(data.responses)
        return partial(screen.first_to_pass, table=table, dof=float(whitened.dof), g=size)

    def updates(self, sweep: str) -> list[Update]:
        given_z = [updates.NormalGibbs(), *self._batch_updates(updates.NormalShifts())]
        return given_z if sweep == "paper" else [*given_z, updates.NormalReallocate()]


def _side_by_side(data: Data) -> Array:
    return np.ascontiguousarray(np.hstack([data.extras["design"], data.y]))


@attrs.frozen(kw_only=True)
class CentredNormal(LinearNormal):
    """Centring makes the default prior, and so the result, the same for any offset of the data."""

    predictor_centre: Any = attrs.field(default=None, converter=numbers)

    def raw_regressors(self, data: Data) -> tuple[Data, Array]:
        """As ``regressors``, before the centre is taken off."""
        raise NotImplementedError

    def regressors(self, data: Data) -> tuple[Data, Array]:
        data, x = self.raw_regressors(data)
        return data, x - sized("predictor_centre", self.predictor_centre or 0.0, x.shape[1:])

    def resolve(self, data: Data, priors: str) -> Self:
        """A prior on the coefficients that the user or the paper states is for a centre of 0."""
        centre = self.predictor_centre
        if centre is None:
            stated = priors == "paper" or (self.coef_mean, self.coef_variance) != (None, None)
            centre = 0.0 if stated else np.mean(self.raw_regressors(data)[1], axis=0)
        return LinearNormal.resolve(attrs.evolve(self, predictor_centre=centre), data, priors)
