"""The sweeps ``default`` and ``paper``."""

from chdp_core import Model, Update, hookimpl
from chdp_core.moves import in_stages, over, own_updates, unserved
from chdp_core.traits import HasGradient, Starts
from chdp_plugins.updates.allocate import Allocate
from chdp_plugins.updates.generic import AllocationWalk, Metropolis
from chdp_plugins.updates.kinds import KnownKinds
from chdp_plugins.updates.laplace.components import components_of
from chdp_plugins.updates.laplace.moves import Elliptical, Hamiltonian
from chdp_plugins.updates.laplace.posterior import FittedStart
from chdp_plugins.updates.search import ClusterSearch
from chdp_plugins.updates.split_merge import BirthDeath, SplitMerge, can_screen
from chdp_plugins.updates.swap import Swap
from chdp_plugins.updates.weights import KernelRefresh, Rescale, Weights, Xi

_BOLD_MOVES = (ClusterSearch(), BirthDeath(), Rescale(), KernelRefresh(), SplitMerge())
# Sweeps that the walk skips beside elliptical or hamiltonian, which miss only new clusters.
_RESTS = 7
_SELDOM = 0.02


@hookimpl
def chdp_sweep(name: str, model: Model) -> list[Update] | None:
    """The shared updates, each plugin's own, and the generic one for the variables left over."""
    if name not in ("default", "paper"):
        return None
    updates: list[Update] = [Xi(), Weights(), Allocate()]
    updates += [update for update in own_updates(model, name) if update not in updates]
    if name == "default":
        brought = {update.name for update in updates}
        updates += [_as_needed(move, model) for move in _BOLD_MOVES if move.name not in brought]
        if model.steps_of(Swap()):
            updates.append(Swap())
    left = unserved(model, updates)
    shaped = _shaped_moves(model, left) if name == "default" else []
    walk = Metropolis(rests=_RESTS if shaped else 0)
    updates += [*shaped, *walk.covering(model, left, name)]
    if model.allocation and (left := unserved(model, updates)):
        updates.append(AllocationWalk(tuple(left)))
    if model.data.kinds is not None:
        updates.append(KnownKinds())
    return in_stages(updates)


def _as_needed(move: Update, model: Model) -> Update:
    """With no kernels, screened splits do nearly all of birth_death's work."""
    is_spare = isinstance(move, BirthDeath) and can_screen(model) and not model.factors
    return BirthDeath(probability=_SELDOM) if is_spare else move


def _shaped_moves(model: Model, left: list[str]) -> list[Update]:
    """For a likelihood that has no update of its own for any of its components' variables."""
    components = set(over(model.likelihood, "component")) <= set(left) and components_of(model)
    if not components:
        return []
    traits = model.likelihood.traits
    move: Update = Hamiltonian() if traits.has(HasGradient) else Elliptical()
    return [move] if traits.has(Starts) else [FittedStart(), move]
