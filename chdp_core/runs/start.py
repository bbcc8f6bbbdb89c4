"""Where a chain starts."""

import attrs
import numpy as np
from numpy.random import Generator

from chdp_core.model import Model
from chdp_core.numerics import features, kmeans
from chdp_core.scheduler import Scheduler
from chdp_core.state import State

# Sweeps with the starting allocation held, so that the first allocation does not forget it.
_SETTLING_SWEEPS = 25


def start_state(
    model: Model, rng: Generator, warmup: int, initial_clusters: int | None = None
) -> State:
    """A k-means allocation (J centres by default) with the other variables fitted to it."""
    z = model.fixed.get("z")
    if z is None:
        clusters = min(initial_clusters or model.components, model.components)
        z = kmeans(rng, features(model, model.data), clusters)
    held = attrs.evolve(model, fixed={**model.fixed, "z": z})
    settling = State.from_prior(held, rng, warmup=_SETTLING_SWEEPS)
    for part in model.parts:
        if hasattr(part.plugin, "start"):
            better = part.plugin.start(rng, part.data, settling["z"], settling.params(part))
            free = {name: better[name] for name in better if part.key(name) not in model.fixed}
            settling.write(part, free)
    scheduler = Scheduler(held)
    for _ in range(_SETTLING_SWEEPS):
        scheduler.run(rng, settling)
    return State(model, {key: np.array(settling[key]) for key in model.variables}, warmup)
