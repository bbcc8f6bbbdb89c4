"""Whether the results can be trusted, and what to do if not."""

from chdp_core.posterior.diagnostics.summary import Diagnostics, diagnose
from chdp_core.posterior.diagnostics.traces import convergence, invariant_traces

__all__ = ["Diagnostics", "convergence", "diagnose", "invariant_traces"]
