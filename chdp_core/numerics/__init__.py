"""What plugins build on: priors, domains, log-space draws and Markov steps."""

from chdp_core.errors import suggestion, warn
from chdp_core.model import log_sum_exp
from chdp_core.numerics.compiling import compiled
from chdp_core.numerics.covariances import COVARIANCE, InverseWishart, MatrixNormal, Wishart
from chdp_core.numerics.covariates import (
    ContinuousKernel,
    JointKernel,
    as_numbers,
    periodogram,
    searchable,
)
from chdp_core.numerics.differentiating import differentiated
from chdp_core.numerics.distributions import (
    LOG_SIMPLEX,
    POSITIVE,
    REAL,
    Beta,
    Categorical,
    Domain,
    Gamma,
    InverseGamma,
    LogDirichlet,
    LogGamma,
    LogNormal,
    Normal,
    Uniform,
    interval,
)
from chdp_core.numerics.fastmath import fast_exp, fast_log
from chdp_core.numerics.metropolis_steps import (
    accept,
    adapted_scale,
    gibbs,
    haario_learn,
    haario_step,
    metropolis,
    tune_scale,
)
from chdp_core.numerics.rough import features, filled, kmeans
from chdp_core.numerics.threads import allowed_threads
from chdp_core.numerics.ties import rounding_step

__all__ = [
    "COVARIANCE",
    "LOG_SIMPLEX",
    "POSITIVE",
    "REAL",
    "Beta",
    "Categorical",
    "ContinuousKernel",
    "Domain",
    "Gamma",
    "InverseGamma",
    "InverseWishart",
    "JointKernel",
    "LogDirichlet",
    "LogGamma",
    "LogNormal",
    "MatrixNormal",
    "Normal",
    "Uniform",
    "Wishart",
    "accept",
    "adapted_scale",
    "allowed_threads",
    "as_numbers",
    "compiled",
    "differentiated",
    "fast_exp",
    "fast_log",
    "features",
    "filled",
    "gibbs",
    "haario_learn",
    "haario_step",
    "interval",
    "kmeans",
    "log_sum_exp",
    "metropolis",
    "periodogram",
    "rounding_step",
    "searchable",
    "suggestion",
    "tune_scale",
    "warn",
]
