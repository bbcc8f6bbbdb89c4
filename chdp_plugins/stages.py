"""The order of the built-in sweeps."""

from enum import IntEnum, auto


class Stage(IntEnum):
    """Where an update runs. One without a ``stage`` is COMPONENTS: nothing is integrated out."""

    SEARCH = auto()
    COMPONENTS = auto()
    AUGMENT = auto()  # ξ is drawn, and holds until MARGINAL.
    KERNELS = auto()  # q may be integrated out from here to WEIGHTS.
    SLICE = auto()
    TRUNCATED = auto()
    SPLIT = auto()
    CONCENTRATIONS = auto()
    WEIGHTS = auto()
    HYPERPARAMETERS = auto()
    MARGINAL = auto()  # z may be integrated out.
    ALLOCATE = auto()
