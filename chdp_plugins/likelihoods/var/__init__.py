"""The vector autoregression of lag one, and its analyses."""

from chdp_core import hookimpl
from chdp_plugins.likelihoods.var.likelihood import Var

__all__ = ["Var"]


@hookimpl
def chdp_likelihoods() -> list[type]:
    return [Var]
