"""An example of a third-party package. The first entry point in pyproject.toml leads chdp here."""

from chdp_core import Allocation, ComponentLikelihood, Kernel, Update, WeightPrior, hookimpl
from chdp_example.allocation import Together
from chdp_example.collapsed import LaplaceJump
from chdp_example.kernel import Laplace
from chdp_example.likelihood import Poisson
from chdp_example.update import poisson_gibbs
from chdp_example.weights import StickBreaking

__all__ = ["Laplace", "LaplaceJump", "Poisson", "StickBreaking", "Together", "poisson_gibbs"]


@hookimpl
def chdp_kernels() -> list[type[Kernel]]:
    return [Laplace]


@hookimpl
def chdp_likelihoods() -> list[type[ComponentLikelihood]]:
    return [Poisson]


@hookimpl
def chdp_weight_priors() -> list[type[WeightPrior]]:
    return [StickBreaking]


@hookimpl
def chdp_updates() -> list[type[Update]]:
    return [LaplaceJump, poisson_gibbs]


@hookimpl
def chdp_allocations() -> list[type[Allocation]]:
    return [Together]
