"""The factor likelihood, for tables with many responses."""

from chdp_core import hookimpl
from chdp_plugins.likelihoods.factor.likelihood import Factor
from chdp_plugins.likelihoods.factor.updates import FactorGibbs, FactorShifts

__all__ = ["Factor"]


@hookimpl
def chdp_likelihoods() -> list[type]:
    return [Factor]


@hookimpl
def chdp_updates() -> list[type]:
    return [FactorGibbs, FactorShifts]
