"""What a run says of its cut through the tree, from the entries of summary.json."""

from collections.abc import Mapping
from typing import Any

import numpy as np

# The headline is much coarser than the clusters if under this share of the pairs of rows that it
# puts together are in one cluster.
_MUCH_COARSER = 0.5


def _agree(summary: Mapping[str, Any], result: str) -> bool:
    return summary["diagnostics"]["results"].get(result, {"agree": True})["agree"]


def _pairs(sizes: list[int]) -> float:
    return float(np.square(sizes, dtype=float).sum())


def hides_clusters(summary: Mapping[str, Any]) -> bool:
    """Whether the metaclusters are much coarser than clusters that the chains agree on."""
    together = _pairs(summary["cluster_sizes"]) / _pairs(summary["metacluster_sizes"])
    is_one = summary["n_metaclusters"] == 1 and summary["cut"]["fine"] > 1
    return _agree(summary, "clusters") and (together < _MUCH_COARSER or is_one)


def verdict_of(summary: Mapping[str, Any]) -> str:
    count, cut = summary["n_metaclusters"], summary["cut"]
    if count != cut["default"]:
        return f"This cut was asked for; the default one has {cut['default']}."
    levels = [
        f"a {name} level has {cut[name]}" for name in ("coarse", "fine") if cut[name] != count
    ]
    offer = f"{' and '.join(levels)} (chdp cut)"
    if not cut["clear"]:
        said = f"The cut is a close call: {offer}."
    elif count == 1 and levels:
        said = f"No gap parts the clusters; {offer}."
    elif hides_clusters(summary) or not _agree(summary, "metaclusters"):
        said = f"The gaps at this cut are wide{f'; {offer}' if levels else ''}."
    else:
        said = f"The cut is clear{f'; {offer}' if levels else ''}."
    if not _agree(summary, "metaclusters"):
        said += " The chains do not agree on these metaclusters."
    if hides_clusters(summary):
        said += (
            f" The chains agree on {summary['n_clusters']} clusters, which are much finer, so look "
            "at those too."
        )
    return said
