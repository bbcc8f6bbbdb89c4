"""Running chains on a Dask cluster."""

from typing import Any

from chdp_core import ChdpError, hookimpl
from chdp_core.runs.tasks import Workers


@hookimpl
def chdp_executors(scheduler: Any) -> Workers:
    """For a scheduler's address, or a ``Client``."""
    try:
        from chdp_plugins.executors.cluster import DaskCluster  # Dask is optional.
    except ImportError as error:
        raise ChdpError(
            f"Running on a Dask scheduler needs the 'dask' extra of chdp-framework ({error})."
        ) from error
    return DaskCluster(scheduler)
