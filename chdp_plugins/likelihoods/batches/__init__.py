"""What the likelihoods share in allowing for batches. ``batch_effects`` loads when it is named."""

from chdp_core import hookimpl
from chdp_core.registry import forwarding
from chdp_plugins.likelihoods.batches.prior import BatchShrinkage

__getattr__ = forwarding(__name__)


@hookimpl
def chdp_updates() -> list[type]:
    return [BatchShrinkage]
