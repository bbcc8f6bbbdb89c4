"""Counts without capture efficiencies. This module also registers what both count models share."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import attrs

from chdp_core import Update, hookimpl
from chdp_plugins.likelihoods.counts import markers
from chdp_plugins.likelihoods.counts.analyses.fits import is_count_fit
from chdp_plugins.likelihoods.counts.analyses.ranking import ranked_table
from chdp_plugins.likelihoods.counts.model.likelihood import CountLikelihood
from chdp_plugins.likelihoods.counts.updates.allocation import HoldoutSearch
from chdp_plugins.likelihoods.counts.updates.genes import (
    BatchFactors,
    ExpressionLaplace,
    ExpressionWalk,
    TrendCollapsed,
    TrendGibbs,
)
from chdp_plugins.likelihoods.counts.updates.occupied import OccupiedOnly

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
        batches = self._batch_updates(BatchFactors())
        if sweep == "paper":
            return [TrendGibbs(), ExpressionWalk(), *batches]
        return [HoldoutSearch(), ExpressionLaplace(), *batches, TrendCollapsed(), OccupiedOnly()]


@hookimpl
def chdp_tables(fit: Any) -> Mapping[str, Any] | None:
    if not is_count_fit(fit):
        return None
    return {"markers.csv": markers(fit), "ranked_markers.csv": ranked_table(fit)}


@hookimpl
def chdp_report_sections(fit: Any) -> Iterable[Any] | None:
    if not is_count_fit(fit):
        return None
    from chdp_plugins.likelihoods.counts.analyses.sections import (
        count_sections,  # It needs matplotlib.
    )

    return count_sections(fit)


@hookimpl
def chdp_likelihoods() -> Iterable[type]:
    return [NegativeBinomial]


@hookimpl
def chdp_updates() -> Iterable[type]:
    return [
        BatchFactors,
        ExpressionLaplace,
        ExpressionWalk,
        HoldoutSearch,
        OccupiedOnly,
        TrendCollapsed,
        TrendGibbs,
    ]
