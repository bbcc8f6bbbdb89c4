"""The gap between two unions of clusters, from the views of it that ``gaps`` can take."""

from functools import cache
from itertools import product

from chdp_plugins.analyses.metaclusters import valleys as gaps
from chdp_plugins.analyses.metaclusters.sample import Sample, Union
from chdp_plugins.analyses.metaclusters.tree import GAP

# A cluster with fewer rows than this is small: a valley beside it may not show.
ENOUGH_ROWS = 200
# Gaps below this are all "none", and the nearer pair goes first.
_LEAST_GAP = -0.2
# A curved population shows a valley along any straight line through the whole of it. So two unions
# are also close if two of their clusters are, which counts as this much more of a gap.
_LINK_MARGIN = 0.08
# Those two must not be small, nor a mere bridge: each has this share of its union's largest.
_LINK_SHARE = 0.3
# Among many responses, a few rows picked for being alike show a valley by chance. The draws then
# put them with a larger cluster's rows at least this often, as a share of how often those meet.
_ABSORBED = 0.25
# A gap is at most the default cut's times (contrast / least contrast) to this power.
_CONTRAST_POWER = 4


class Separations:
    """How far apart two unions are. Each answer is kept, as the search asks for it often."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self.sizes = sample.sizes
        self._along_discriminant = cache(self._find_along_discriminant)
        self._deepest = cache(self._find_deepest)
        self._in_residuals = cache(self._find_in_residuals)

    def __call__(self, *unions: Union) -> tuple[float, float]:
        """The gap, and the distance between the centres."""
        first, second = sorted(unions)
        depth, distance = self._along_discriminant(first, second)
        for one, other in map(sorted, product(self._sturdy(first), self._sturdy(second))):
            link = max(self._along_discriminant((one,), (other,))[0], 0.0) + _LINK_MARGIN
            depth = min(depth, link)
        depth = min(depth, self._deepest(first, second))
        if self._absorbs(first, second) or self._absorbs(second, first):
            depth = min(depth, 0.0)
        residual = min(self._in_residuals(*sorted(each)) for each in product(first, second))
        return max(depth, residual, _LEAST_GAP), distance

    def _find_along_discriminant(self, first: Union, second: Union) -> tuple[float, float]:
        rows, pair = self._sample.pair(first, second)
        scores = gaps.discriminant_scores(self._sample.points[rows], pair)
        return gaps.gap(scores, pair), scores[pair.side].mean() - scores[~pair.side].mean()

    def _find_deepest(self, first: Union, second: Union) -> float:
        """Thousands of genes show a valley between any two states of one type of cell."""
        sample = self._sample
        if not sample.least_contrast:
            return 1.0
        rows, pair = sample.pair(first, second)
        contrast = gaps.contrast(sample.points[rows] * sample.units, pair)
        return GAP * (contrast / sample.least_contrast) ** _CONTRAST_POWER

    def _find_in_residuals(self, first: int, second: int) -> float:
        if self._sample.conditional is None:
            return gaps.NO_GAP
        y, means = self._sample.conditional
        rows, pair = self._sample.pair((first,), (second,))
        shared = gaps.side_by_side((means[rows, first], means[rows, second]), pair.side)
        rows, pair = rows[shared], gaps.Pair(*(each[shared] for each in pair))
        if pair.side.all() or not pair.side.any():
            return gaps.NO_GAP
        lines = means[rows, first], means[rows, second]
        return gaps.gap(gaps.conditional_scores(y[rows], lines, pair), pair)

    def _absorbs(self, union: Union, small: Union) -> bool:
        together, sizes = self._sample.together, self.sizes[list(small)]
        if together is None or sizes.sum() >= ENOUGH_ROWS:
            return False
        joined = sizes @ together[list(small)] / sizes.sum() / together.diagonal()
        return any(self.sizes[k] > sizes.sum() and joined[k] > _ABSORBED for k in union)

    def _sturdy(self, union: Union) -> list[int]:
        sizes = self.sizes
        least = max(ENOUGH_ROWS, _LINK_SHARE * sizes[list(union)].max())
        return [cluster for cluster in union if sizes[cluster] >= least]
