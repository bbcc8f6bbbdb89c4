"""The steps that serve every model, and the two sweeps."""

from chdp_core import hookimpl
from chdp_core.moves import ConjugateGibbs
from chdp_plugins.updates.allocate import Allocate
from chdp_plugins.updates.generic import Metropolis
from chdp_plugins.updates.laplace.moves import Elliptical, Hamiltonian
from chdp_plugins.updates.laplace.posterior import FittedStart
from chdp_plugins.updates.refresh import KernelRefresh
from chdp_plugins.updates.search import ClusterSearch
from chdp_plugins.updates.split_merge import BirthDeath, SplitMerge
from chdp_plugins.updates.stays import Stays
from chdp_plugins.updates.sweeps import chdp_sweep as chdp_sweep
from chdp_plugins.updates.weights import Rescale, Weights, Xi

__all__: list[str] = []


@hookimpl
def chdp_updates() -> list[type]:
    return [
        Allocate,
        BirthDeath,
        ClusterSearch,
        ConjugateGibbs,
        Elliptical,
        FittedStart,
        Hamiltonian,
        KernelRefresh,
        Metropolis,
        Rescale,
        SplitMerge,
        Stays,
        Weights,
        Xi,
    ]
