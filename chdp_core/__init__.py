"""Covariate-dependent hierarchical Dirichlet process mixtures.

Names are imported on first use, so that ``chdp --help`` does not wait for NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from chdp_core.machine import allow_hdf5_without_locks, ensure_compiler_cache

if TYPE_CHECKING:
    from chdp_core.data import Array, Data
    from chdp_core.errors import ChdpError, ChdpWarning, suggestion, warn
    from chdp_core.fits import Fit, Level
    from chdp_core.hookspecs import Analysis, Evidence, Measure, hookimpl
    from chdp_core.model import Model, Part
    from chdp_core.protocols import (
        Allocation,
        ComponentLikelihood,
        ComponentPosterior,
        Distribution,
        Kernel,
        Params,
        Quantity,
        Stats,
        Step,
        Update,
        Variable,
        WeightPrior,
    )
    from chdp_core.registry import register
    from chdp_core.runs.api import fit, load, resume, run, summarise
    from chdp_core.state import State
    from chdp_core.traits import Derivation

__all__ = [
    "Allocation",
    "Analysis",
    "Array",
    "ChdpError",
    "ChdpWarning",
    "ComponentLikelihood",
    "ComponentPosterior",
    "Data",
    "Derivation",
    "Distribution",
    "Evidence",
    "Fit",
    "Kernel",
    "Level",
    "Measure",
    "Model",
    "Params",
    "Part",
    "PriorDraws",
    "Quantity",
    "State",
    "Stats",
    "Step",
    "Study",
    "Update",
    "Variable",
    "WeightPrior",
    "compare",
    "draw_prior",
    "effects",
    "fit",
    "hookimpl",
    "load",
    "register",
    "resume",
    "run",
    "suggestion",
    "summarise",
    "warn",
]

ensure_compiler_cache()
allow_hdf5_without_locks()  # HDF5 reads its setting once, when it is loaded.

# The modules that hold the names, with those that are quick to load first.
_ENGINE = ("errors", "hookspecs", "protocols", "traits", "model", "state", "registry")
_HOMES = (*_ENGINE, "fits", "runs.api")


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'chdp_core' has no attribute {name!r}")
    if name in ("PriorDraws", "Study", "compare", "draw_prior", "effects"):
        point = "chdp_core.effects" if name == "effects" else "chdp_core.studies"
        return getattr(import_module("chdp_core.registry").provided(point), name)
    homes = (import_module(f"chdp_core.{home}") for home in _HOMES)
    return next(getattr(home, name) for home in homes if hasattr(home, name))


def __dir__() -> list[str]:
    return __all__
