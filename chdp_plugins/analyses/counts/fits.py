"""What every analysis of a count fit starts from."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from chdp_core import Array, ChdpError, Fit
from chdp_core.numerics import suggestion
from chdp_plugins.likelihoods.counts.model.likelihood import CountLikelihood

Genes: TypeAlias = str | Sequence[str] | None


def is_count_fit(fit: Fit) -> bool:
    return isinstance(fit.model.likelihood.plugin, CountLikelihood)


def count_likelihood(fit: Fit) -> CountLikelihood:
    plugin = fit.model.likelihood.plugin
    if not isinstance(plugin, CountLikelihood):
        raise ChdpError(
            "This analysis needs a fit with the likelihood 'baynorm' or 'negative_binomial'; "
            f"this one has {plugin.name!r}."
        )
    return plugin


def gene_columns(fit: Fit, genes: Genes) -> tuple[Array, list[str]]:
    """The columns and names of the genes asked for; of all, by default."""
    count_likelihood(fit)
    known = fit.model.data.responses
    names = [genes] if isinstance(genes, str) else list(known if genes is None else genes)
    column = {name: place for place, name in enumerate(known)}
    for name in names:
        if name not in column:
            hint = suggestion(str(name), known)
            raise ChdpError(f"{name!r} is not among the fitted genes. {hint}")
    if not names:
        raise ChdpError("The list of genes is empty. Name at least one.")
    return np.array([column[name] for name in names]), names


def refit_draws(fit: Fit, name: str, limit: int | None = None) -> Array:
    """(draws, ...) one variable of the refit, in which component k is cluster k + 1."""
    return np.array([state[name].astype(np.float32) for state in fit.states(True, limit)])
