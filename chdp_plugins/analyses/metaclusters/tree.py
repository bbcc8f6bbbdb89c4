"""The order in which clusters fuse, and cuts through it."""

from collections.abc import Callable, Iterable, Iterator
from itertools import combinations
from typing import Any, Self

import attrs
import numpy as np
import xarray as xr

from chdp_core import Array, ChdpError

# The default cut fuses until the smallest gap left is deeper than this.
GAP = 0.125
# Stands for the gap where the second cluster of a fusion is a stray. No real one is so low.
STRAY = -1.0
# The coarse and the fine level are the cuts at these gaps.
COARSE, FINE = 0.3, 0.05
# A stray is a cluster of one row, or of at most so many and at most this share of all.
_STRAY_ROWS = 4
_STRAY_SHARE = 0.05


def strays_among(z: Array) -> Array:
    """(K,) whether each cluster of a partition is too small to be a kind of row."""
    sizes = np.bincount(z)
    is_stray = sizes <= np.clip(_STRAY_SHARE * len(z), 1, _STRAY_ROWS)
    is_stray[sizes.argmax()] = False
    return is_stray


def closest_first(
    unions: Iterable[tuple[int, ...]], gap: Callable[..., float]
) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """The two unions of clusters that have the smallest gap, which then fuse, again and again."""
    left = sorted(unions)
    while len(left) > 1:
        halves = min(combinations(left, 2), key=lambda pair: gap(*pair))
        yield halves
        left = sorted({*left, tuple(sorted(halves[0] + halves[1]))} - {*halves})


def _as_pairs(pairs: Any) -> Array:
    return np.array(pairs, dtype=int).reshape(-1, 2)


@attrs.frozen(eq=False)
class Tree:
    """K − 1 fusions of K clusters, which count from 0.

    Attributes:
        pairs: (K − 1, 2) a cluster of each of the two unions that fuse.
        gaps: (K − 1,) the gap between them; ``STRAY`` for a stray, and those go first.
        about: what a metacluster is, to follow "a metacluster is"; empty if that is not recorded.
    """

    pairs: Array = attrs.field(converter=_as_pairs)
    gaps: Array = attrs.field(converter=np.asarray)
    about: str = ""

    def __attrs_post_init__(self) -> None:
        count = self.clusters
        fits = len(self.pairs) == count - 1 and np.isin(self.pairs, range(count)).all()
        if not fits or self.cut(1, np.ones(count)).any():
            raise ChdpError("A Tree needs a pair for each gap, and must join all the clusters.")

    @classmethod
    def stored_in(cls, dataset: xr.Dataset) -> Self:
        gaps = dataset["fusion_gap"]
        return cls(dataset["fusion_pair"].values, gaps.values, gaps.attrs.get("about", ""))

    def to_dataset(self) -> xr.Dataset:
        arrays = {
            "fusion_pair": (("fusion", "side"), self.pairs),
            "fusion_gap": ("fusion", self.gaps, {"about": self.about}),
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
        return self.count_at(GAP)

    def count_at(self, gap: float) -> int:
        """The number of metaclusters if every gap up to this one is bridged."""
        return 1 + int(np.count_nonzero(self.heights > gap))

    @property
    def levels(self) -> dict[str, Any]:
        """The numbers of metaclusters at the coarse and the fine level, and if the cut is clear.

        It is clear if both give the same count. Each differs from the default where it can.
        """
        coarse, default, fine = map(self.count_at, (COARSE, GAP, FINE))
        most = self.clusters - len(self.strays)
        return {
            "coarse": min(coarse, max(default - 1, 1)),
            "fine": max(fine, min(default + 1, most)),
            "clear": coarse == fine,
        }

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
