"""An example of a third-party package. The entry point in pyproject.toml leads chdp here."""

from chdp_core import hookimpl
from chdp_example.kernel import Laplace
from chdp_example.likelihood import Poisson
from chdp_example.update import poisson_gibbs
from chdp_example.weights import StickBreaking

__all__ = ["Laplace", "Poisson", "StickBreaking", "poisson_gibbs"]


@hookimpl
def chdp_kernels() -> list[type]:
    return [Laplace]


@hookimpl
def chdp_likelihoods() -> list[type]:
    return [Poisson]


@hookimpl
def chdp_weight_priors() -> list[type]:
    return [StickBreaking]


@hookimpl
def chdp_updates() -> list[type]:
    return [poisson_gibbs]
