"""Which groups, rows and responses a figure shows."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, Data, Fit
from chdp_core.errors import suggestion
from chdp_core.fits import Level


def _find(kind: str, name: str, known: Sequence[str]) -> int:
    if str(name) not in known:
        raise ChdpError(f"{name!r} is not a {kind} of this fit. {suggestion(str(name), known)}")
    return known.index(str(name))


def largest_groups(fit: Fit, most: int = 12) -> list[str]:
    """The names of at most ``most`` groups, those with most modelled rows, in their own order."""
    data = fit.model.data
    sizes = np.bincount(data.group, minlength=len(data.groups))
    return [data.groups[d] for d in np.sort(np.argsort(-sizes, kind="stable")[:most]) if sizes[d]]


def nouns(fit: Fit) -> tuple[str, str]:
    """What this fit's users call a row and a response."""
    return fit.model.likelihood.traits.nouns


def group_index(fit: Fit, group: str | None) -> int:
    """A group's place in ``fit.data.groups``; None stands for the largest."""
    return _find("group", largest_groups(fit, 1)[0] if group is None else group, fit.data.groups)


def response_index(fit: Fit, response: str | None) -> int:
    """A response's place in ``fit.data.responses``; None stands for the first."""
    return 0 if response is None else _find("response", response, fit.data.responses)


def cluster_numbers(
    fit: Fit, clusters: Sequence[int] | None = None, level: Level = "cluster"
) -> list[int]:
    """The numbers given, checked; None stands for all."""
    count = int(fit.partition(level).max()) + 1
    numbers = list(range(1, count + 1)) if clusters is None else np.atleast_1d(clusters).tolist()
    for number in (number for number in numbers if number not in range(1, count + 1)):
        raise ChdpError(f"There is no {level} {number!r}: this fit's are numbered 1 to {count}.")
    return numbers


def sample_rows(fit: Fit, most: int, group: str | None = None) -> Array:
    """Places in ``fit.model.data``, in a fixed random order, so that no cluster hides another."""
    data = fit.model.data
    places = np.arange(len(data))
    if group is not None:
        places = np.flatnonzero(data.group == group_index(fit, group))
    return np.random.default_rng(0).choice(places, min(most, len(places)), replace=False)


def covariates(fit: Fit) -> list[str]:
    """The columns that have a kernel, but for the group's own."""
    names = dict.fromkeys(name for part in fit.model.kernels for name in part.columns)
    return [name for name in names if name != fit.job.group_column]


def maps(fit: Fit) -> list[tuple[str, str]]:
    """The columns of each continuous kernel on two, as they go across and up."""
    pairs = [
        p.columns for p in fit.model.kernels if len(p.columns) == 2 and not p.traits.categorical
    ]
    return [(b, a) if re.match(r"(?i)lat|north|y$", a) else (a, b) for a, b in pairs]


def covariate_or_first(fit: Fit, name: str | None) -> str | None:
    names = covariates(fit)
    return next(iter(names), None) if name is None else names[_find("covariate", name, names)]


def commonest(labels: Array, most: int) -> list[str]:
    return sorted(pd.Series(labels).value_counts().index[:most])


def leading_responses(data: Data, most: int) -> Array:
    """The first columns of a table, numbers first; of a sparse matrix, those of largest total."""
    if isinstance(data.y, np.ndarray):
        return pd.unique(np.append(data.numeric, np.arange(len(data.responses))))[:most]
    return np.argsort(-data.y.sum(axis=0), kind="stable")[:most]


def rows_stand_alone(fit: Fit) -> bool:
    """False under sticky states, or a likelihood that conditions on other rows."""
    return not fit.job.rows_are_linked
