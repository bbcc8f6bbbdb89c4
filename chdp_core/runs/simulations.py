"""Simulated data sets, which plugins offer through the hook ``chdp_simulations``."""

import pandas as pd

from chdp_core.errors import ChdpError, suggestion
from chdp_core.inputs import Spec
from chdp_core.registry import installed

# The columns in which a simulation tells each row's cluster and its log density.
LABELS, TRUE_LOG_DENSITY = "truth", "true_log_density"


def simulate(name: str, seed: int) -> tuple[pd.DataFrame, Spec]:
    """One replicate: its table, and the spec of a model that suits it."""
    offers = installed().call("chdp_simulations")
    found = [offer[name] for offer in offers if name in offer]
    if len(found) > 1:
        raise ChdpError(f"More than one plugin offers the simulation {name!r}. Remove all but one.")
    if not found:
        hint = suggestion(name, sorted(known for offer in offers for known in offer))
        raise ChdpError(f"There is no simulation named {name!r}. {hint}")
    return found[0](seed)
