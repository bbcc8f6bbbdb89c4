"""What an update's author needs: weights integrated out, plates, and a place in the sweep."""

from chdp_core.moves.augmentation import (
    SMALLEST_SHAPE,
    XI_READS,
    KernelTarget,
    gamma_shape,
    has_gamma_weights,
    log_exposure,
    log_normaliser,
    other_kernels,
    shape_keys,
)
from chdp_core.moves.loops import sum_exposure, sum_own, take_side, weigh_rows
from chdp_core.moves.plates import (
    PLATES,
    choose,
    component,
    coupled,
    is_discrete,
    over,
    parents,
    parts_in,
    separable,
    with_components,
)
from chdp_core.moves.sweeps import Occasional, in_stages, on_complete_rows, own_updates, unserved
from chdp_core.registry import forwarding
from chdp_core.scheduler import named_sweep
from chdp_core.traits import Stage

__all__ = [
    "PLATES",
    "SMALLEST_SHAPE",
    "XI_READS",
    "Conjugate",
    "ConjugateGibbs",
    "KernelTarget",
    "Occasional",
    "Stage",
    "choose",
    "component",
    "coupled",
    "gamma_shape",
    "has_gamma_weights",
    "in_stages",
    "is_discrete",
    "log_exposure",
    "log_normaliser",
    "named_sweep",
    "on_complete_rows",
    "other_kernels",
    "over",
    "own_updates",
    "parents",
    "parts_in",
    "separable",
    "shape_keys",
    "sum_exposure",
    "sum_own",
    "take_side",
    "unserved",
    "weigh_rows",
    "with_components",
]

# A plugin provides Conjugate and ConjugateGibbs.
__getattr__ = forwarding(__name__)
