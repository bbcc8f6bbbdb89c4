"""Tables that describe a point partition."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import betainc

from chdp_core.data import Array


def cluster_table(
    rows: Array, ids: Array | None, groups: Array, modelled: Array, found: Mapping[str, Array]
) -> pd.DataFrame:
    """row, id and group of some input rows, then what was ``found`` for the ``modelled`` ones."""
    table = pd.DataFrame({"row": rows, "id": rows if ids is None else ids, "group": groups})
    for name, values in found.items():
        table[name] = pd.Series(values, modelled, "Int64" if values.dtype.kind == "i" else float)
    return table


def share_table(
    names: Sequence[str], group: Array, z: Array, probability: float, worth: float = 1.0
) -> pd.DataFrame:
    """cluster, group, size, share, of_cluster, expected, representation.

    ``share`` is of the group's rows and ``of_cluster`` of the cluster's; ``expected`` is the
    group's part of all rows. A cluster is "over" or "under"-represented in a group if the
    Jeffreys interval for ``of_cluster`` lies wholly above or below ``expected``, else "stable".
    In that interval, a row counts as ``worth`` independent ones.
    """
    clusters, groups = int(z.max()) + 1, len(names)
    size = np.bincount(z * groups + group, minlength=clusters * groups).reshape(-1, groups)
    total, in_group = size.sum(axis=1, keepdims=True), size.sum(axis=0)
    expected = np.broadcast_to(in_group / len(z), size.shape)
    of_cluster, tail = size / total, (1 - probability) / 2
    below = betainc(worth * size + 0.5, worth * (total - size) + 0.5, expected)
    calls = [(below < tail) & (of_cluster > expected), (below > 1 - tail) & (of_cluster < expected)]
    return pd.DataFrame(
        {
            "cluster": np.repeat(np.arange(1, clusters + 1), groups),
            "group": np.tile(np.array(names, dtype=object), clusters),
            "size": size.ravel(),
            "share": (size / np.where(in_group > 0, in_group, np.nan)).ravel(),
            "of_cluster": of_cluster.ravel(),
            "expected": expected.ravel(),
            "representation": np.select(calls, ["over", "under"], "stable").ravel(),
        }
    )
