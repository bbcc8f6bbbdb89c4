"""Counts without capture efficiencies. This module also registers what both count models share."""

from collections.abc import Iterable, Sequence
from typing import ClassVar

import attrs

from chdp_core import Update, hookimpl
from chdp_plugins.likelihoods.counts.model.likelihood import CountLikelihood
from chdp_plugins.likelihoods.counts.updates import conditionals
from chdp_plugins.likelihoods.counts.updates.allocation import HoldoutSearch, OccupiedOnly

__all__ = ["NegativeBinomial"]


@attrs.frozen(kw_only=True)
class NegativeBinomial(CountLikelihood):
    """Negative binomial counts, y_cg ~ NB(μ_jg, φ_jg), for rows that were all sampled alike.

    The variance is μ + μ²/φ; log μ is normal, and log φ is normal about a trend in log μ. For
    single cells, whose sequencing depths differ, use ``baynorm``.

    In the paper: Section 3.3, "Component-specific Likelihood"; the priors are in Appendix A.1,
    "Prior Specification".
    """

    name: ClassVar[str] = "negative_binomial"

    def updates(self, sweep: str) -> Sequence[Update]:
        batches = self._batch_updates(conditionals.BatchFactors())
        if sweep == "paper":
            return [conditionals.TrendGibbs(), conditionals.ExpressionWalk(), *batches]
        return [
            HoldoutSearch(),
            conditionals.ExpressionLaplace(),
            *batches,
            conditionals.TrendCollapsed(),
            OccupiedOnly(),
        ]


@hookimpl
def chdp_likelihoods() -> Iterable[type]:
    return [NegativeBinomial]


@hookimpl
def chdp_updates() -> Iterable[type]:
    return [
        conditionals.BatchFactors,
        conditionals.ExpressionLaplace,
        conditionals.ExpressionWalk,
        HoldoutSearch,
        OccupiedOnly,
        conditionals.TrendCollapsed,
        conditionals.TrendGibbs,
    ]
