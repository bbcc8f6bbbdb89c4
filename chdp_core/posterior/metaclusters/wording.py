"""How clear a cut is, in words."""

from collections.abc import Mapping
from typing import Any

from chdp_core.posterior.metaclusters.tree import GAP

# A gap within this of the default cut's could well have fallen on its other side.
_CLOSE = 0.1


def verdict_of(summary: Mapping[str, Any]) -> str:
    agreed = summary["diagnostics"]["results"].get("metaclusters", {"agree": True})["agree"]
    return verdict(summary["n_metaclusters"], summary["cut"], agreed=agreed)


def verdict(count: int, cut: Mapping[str, Any], *, agreed: bool = True) -> str:
    """From the number of metaclusters, summary.json's ``cut``, and whether the chains agree."""
    if count != cut["default"]:
        return f"This cut was asked for; the default one has {cut['default']}."
    rivals = []
    if cut["gap_left"] is not None and cut["gap_left"] < GAP + _CLOSE:
        rivals.append(count - 1)
    if cut["gap_bridged"] is not None and cut["gap_bridged"] > GAP - _CLOSE / 2:
        rivals.append(count + 1)
    if not rivals and not agreed:
        return "The cut is clear for these clusters, but the chains do not agree on them."
    if not rivals:
        return "The cut is clear."
    others = " or ".join(map(str, rivals))
    return f"The cut is a close call: {others} would do nearly as well (chdp cut)."
