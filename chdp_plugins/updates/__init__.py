"""The steps that serve every model, the two sweeps, and the starts."""

from chdp_core import hookimpl
from chdp_plugins.conjugate import ConjugateGibbs
from chdp_plugins.updates.allocate import Allocate
from chdp_plugins.updates.generic import AllocationWalk, Metropolis
from chdp_plugins.updates.kinds import KnownKinds
from chdp_plugins.updates.laplace.moves import Elliptical, Hamiltonian
from chdp_plugins.updates.laplace.posterior import FittedStart
from chdp_plugins.updates.search import ClusterSearch
from chdp_plugins.updates.split_merge import BirthDeath, SplitMerge
from chdp_plugins.updates.starts import chdp_starts as chdp_starts
from chdp_plugins.updates.swap import Swap
from chdp_plugins.updates.sweeps import chdp_sweep as chdp_sweep
from chdp_plugins.updates.weights import KernelRefresh, Rescale, Weights, Xi

__all__: list[str] = []


@hookimpl
def chdp_updates() -> list[type]:
    return [
        Allocate,
        AllocationWalk,
        BirthDeath,
        ClusterSearch,
        ConjugateGibbs,
        Elliptical,
        FittedStart,
        Hamiltonian,
        KernelRefresh,
        KnownKinds,
        Metropolis,
        Rescale,
        SplitMerge,
        Swap,
        Weights,
        Xi,
    ]
