"""The Student-t likelihood."""

from chdp_core import hookimpl
from chdp_plugins.likelihoods.student.likelihood import StudentT
from chdp_plugins.likelihoods.student.updates import StudentGibbs

__all__ = ["StudentT"]


@hookimpl
def chdp_likelihoods() -> list[type]:
    return [StudentT]


@hookimpl
def chdp_updates() -> list[type]:
    return [StudentGibbs]
