"""The sweeps ``default`` and ``paper``."""

from chdp_core import Model, Update, hookimpl
from chdp_plugins.stages import Stage
from chdp_plugins.updates.allocate import Allocate
from chdp_plugins.updates.augmentation import Rescale, Weights, Xi
from chdp_plugins.updates.generic import Metropolis
from chdp_plugins.updates.refresh import KernelRefresh
from chdp_plugins.updates.search import ClusterSearch
from chdp_plugins.updates.split_merge import BirthDeath, SplitMerge


@hookimpl
def chdp_sweep(name: str, model: Model) -> list[Update] | None:
    """The shared updates, each plugin's own, and the generic one for the variables left over."""
    if name not in ("default", "paper"):
        return None
    updates: list[Update] = [Xi(), Weights(), Allocate()]
    for part in model.parts:
        own = part.plugin.updates(name) if hasattr(part.plugin, "updates") else ()
        updates += [update for update in own if update not in updates]
    served = set(model.fixed) | {
        key
        for update in updates
        for step in update.steps(model)
        if model.fixed.keys().isdisjoint(step.writes + step.integrates_out)
        and not getattr(update, "supplementary", False)
        for key in step.writes
    }
    if name == "default":
        extras: list[Update] = [
            ClusterSearch(),
            BirthDeath(),
            Rescale(),
            KernelRefresh(),
            SplitMerge(),
        ]
        updates += [extra for extra in extras if extra.name not in [u.name for u in updates]]
    staged = [(getattr(update, "stage", Stage.COMPONENTS), update) for update in updates]
    for stage, parts in (
        (Stage.COMPONENTS, [model.likelihood]),
        (Stage.KERNELS, model.kernels),
        (Stage.HYPERPARAMETERS, [model.weights]),
    ):
        left = tuple(key for part in parts for key in part.keys.values() if key not in served)
        if left:
            staged.append((stage, Metropolis(left, collapse=name == "default")))
    return [update for _, update in sorted(staged, key=lambda pair: pair[0])]
