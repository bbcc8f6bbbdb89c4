"""Built-in plugins with moderate priors, under which a wrong sampler shows soonest."""

import attrs

from chdp_core.registry import installed
from chdp_plugins.kernels.categorical import CategoricalKernel
from chdp_plugins.kernels.gaussian import GaussianKernel, Hierarchy
from chdp_plugins.kernels.periodic import PeriodicKernel
from chdp_plugins.likelihoods.batches.prior import BatchEffects
from chdp_plugins.likelihoods.baynorm import BayNorm
from chdp_plugins.likelihoods.factor import Factor
from chdp_plugins.likelihoods.negative_binomial import NegativeBinomial
from chdp_plugins.likelihoods.regression import Regression
from chdp_plugins.likelihoods.var import Var
from chdp_plugins.weights.ddp import Ddp

GENES = {"log_mean_variance": 1.0, "log_mean_centre": 1.0, "trend_shape": 6, "trend_scale": 1.5}

BELL = GaussianKernel(covariate="x", log_bandwidth=Hierarchy(-2.5, 0.5, 5.0, 1.0))
SECOND_BELL = GaussianKernel(covariate="w")
CYCLE = PeriodicKernel(covariate="t", log_period=Hierarchy(-1.0, 0.5, 5.0, 1.0))
KNOWN_CYCLE = PeriodicKernel(covariate="t", period=5.0)
CATEGORY = CategoricalKernel(covariate="c", concentration=2.0)
DDP = Ddp(components=3, alpha_0_prior=(6.0, 1.0))
REGRESSION = Regression(
    predictors=("x",),
    coef_variance=(1.0, 0.01),
    cov_dof=6.0,
    cov_scale=3.0,
    cov_factor_range=(0.3, 3.0),
)
SHARING = Regression(
    predictors=("x",),
    covariance="shared",
    coef_variance=(1.0, 0.01),
    cov_scale=3.0,
    cov_factor_range=(0.3, 3.0),
    cov_strength_range=(2.0, 30.0),
    coef_factor_range=(0.3, 3.0),
)
SERIES = Var(coef_variance=0.3, cov_dof=6.0, cov_scale=3.0)
FACTOR = Factor(
    factors=2, noise_range=(0.3, 2.0), strength_range=(0.2, 3.0), separation_range=(0.3, 3.0)
)
COUNTS = NegativeBinomial(trend_mean=(0.5, 0.5, -0.1), **GENES)
CAPTURED = BayNorm(trend_mean=(0.5, 0.5), capture_prior=((3, 2), (4, 6)), **GENES)
BATCHES = BatchEffects(column="b", dof=8.0, scale=0.5)


def in_batches(likelihood):
    return attrs.evolve(likelihood, batch_effects=BATCHES)


def built_in(*kinds):
    """The registered classes of these kinds, so that a new one is checked without being listed."""
    return [
        entry.cls
        for entry in installed().entries
        if entry.kind in kinds and entry.cls.__module__.startswith("chdp_plugins.")
    ]


def label(value):
    """A test id for a plugin or a list of them."""
    if isinstance(value, list):
        return "+".join(map(label, value)) or "stock"
    return getattr(value, "__name__", None) or getattr(value, "name", str(value))
