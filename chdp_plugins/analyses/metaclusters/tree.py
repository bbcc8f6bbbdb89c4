"""The order in which clusters fuse, and cuts through it."""

from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np
import xarray as xr

from chdp_core import Array, ChdpError

# The default cut fuses until the smallest gap left is deeper than this.
GAP = 0.125
# Stands for the gap where the second cluster of a fusion is a stray. No real one is so low.
STRAY = -1.0


def _as_pairs(pairs: Any) -> Array:
    return np.array(pairs, dtype=int).reshape(-1, 2)


@attrs.frozen(eq=False)
class Tree:
    """K − 1 fusions of K clusters, which count from 0.

    Attributes:
        pairs: (K − 1, 2) a cluster of each of the two unions that fuse.
        gaps: (K − 1,) the gap between them; ``STRAY`` for a stray, and those go first.
    """

    pairs: Array = attrs.field(converter=_as_pairs)
    gaps: Array = attrs.field(converter=np.asarray)

    def __attrs_post_init__(self) -> None:
        count = self.clusters
        fits = len(self.pairs) == count - 1 and np.isin(self.pairs, range(count)).all()
        if not fits or self.cut(1, np.ones(count)).any():
            raise ChdpError("A Tree needs a pair for each gap, and must join all the clusters.")

    @classmethod
    def stored_in(cls, dataset: xr.Dataset) -> Self:
        return cls(dataset["fusion_pair"].values, dataset["fusion_gap"].values)

    def to_dataset(self) -> xr.Dataset:
        arrays = {
            "fusion_pair": (("fusion", "side"), self.pairs),
            "fusion_gap": ("fusion", self.gaps),
        }
        return xr.Dataset(arrays, {"fusion": np.arange(len(self.gaps)), "side": [0, 1]})

    @property
    def clusters(self) -> int:
        return len(self.gaps) + 1

    @property
    def strays(self) -> Array:
        return self.pairs[self.gaps == STRAY, 1]

    @property
    def heights(self) -> Array:
        """(K − 1,) the deepest gap that each fusion, or one before it, has bridged; at least 0."""
        return np.maximum.accumulate(np.fmax(self.gaps, 0.0))

    @property
    def default(self) -> int:
        """The number of metaclusters that the default cut leaves."""
        return 1 + int(np.count_nonzero(self.heights > GAP))

    def checked(self, count: Any) -> int:
        whole = isinstance(count, int | np.integer) and not isinstance(count, bool)
        if not whole or not 1 <= count <= self.clusters:
            raise ChdpError(
                f"The number of metaclusters must be a whole number from 1 to {self.clusters}, the "
                f"number of clusters, but is {count!r}."
            )
        return int(count)

    def cut(self, count: int, sizes: Array) -> Array:
        """(K,) each cluster's metacluster, from 0 by their numbers of rows."""
        if len(sizes) != self.clusters:
            raise ChdpError(f"The tree has {self.clusters} clusters, and the fit {len(sizes)}.")
        union = np.arange(self.clusters)
        for first, second in self.pairs[: self.clusters - count]:
            union[union == union[second]] = union[first]
        order = np.argsort(-np.bincount(union, sizes, self.clusters), kind="stable")
        return np.argsort(order)[union]

    def margins(self, count: int) -> tuple[float | None, float | None]:
        """The deepest gap that the cut bridges and the next one, which it leaves; None if none."""
        made = self.clusters - count
        bridged = float(self.heights[made - 1]) if made > len(self.strays) else None
        measured = count > 1 and made >= len(self.strays)
        return bridged, float(max(self.gaps[made], 0.0)) if measured else None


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
