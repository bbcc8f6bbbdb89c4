"""What the likelihoods share in allowing for batches."""

from collections.abc import Iterable, Mapping
from typing import Any

from chdp_core import hookimpl
from chdp_plugins.likelihoods.batches.effects import batch_effects, batch_section
from chdp_plugins.likelihoods.batches.prior import BatchShrinkage, batches_of

__all__ = ["batch_effects"]


@hookimpl
def chdp_updates() -> Iterable[type]:
    return [BatchShrinkage]


@hookimpl
def chdp_tables(fit: Any) -> Mapping[str, Any] | None:
    return {"batch_effects.csv": batch_effects(fit)} if batches_of(fit.model) else None


@hookimpl
def chdp_report_sections(fit: Any) -> Iterable[Any] | None:
    return [batch_section(fit)] if batches_of(fit.model) else None
