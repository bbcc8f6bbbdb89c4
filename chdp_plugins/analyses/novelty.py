"""The analysis "novelty": which rows are unlike every fitted kind.

The fitted rows and the new ones are placed together by the likelihood's features, whitened within
the fitted clusters. A row's *outlier factor* is its mean distance to the nearest fitted rows, over
the same for those rows (after Breunig et al. 2000). Its *score* is the mean factor of itself and
its nearest rows, fitted or new, because a few like cells show what one noisy cell cannot.

Each third of the fitted rows is in turn scored as if it were new. A row is novel if at most the
share ``rate`` of those score as high, so about that share of ordinary new rows are called novel.

Counts are first thinned to one depth. A row of a table is also novel if every cluster's density
there is far below what the fitted rows have, since features may hide that.
"""

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from chdp_core import Array, Data, Fit
from chdp_core.data import dense
from chdp_core.numerics import features
from chdp_core.recipe import structure
from chdp_core.recipe.job import Job
from chdp_core.runs.start import first_of_each
from chdp_plugins.analyses.neighbours import nearest, thinned, whitened
from chdp_plugins.analyses.prediction.mixture import Predictor
from chdp_plugins.options import positive

# The most fitted rows to compare with, and the new rows at a time.
_FITTED, _NEW = 2000, 2000
_FOLDS = 3
_DRAWS = 10
# A ratio of depths within this may be chance, and thinning by it would do more harm than good.
_LIKE_DEPTH = 1.25
# New cells are judged in bands of depth, each so many times deeper than the last.
_DEPTH_BAND = 3.0


@attrs.frozen(kw_only=True)
class NoveltyOptions:
    """The keys of ``[analysis.novelty]``.

    Attributes:
        rate: the share of ordinary rows that may be called novel.
        neighbours: the fitted rows that a row's distance is measured to.
        pooled: the rows whose factors a score averages.
    """

    rate: float = attrs.field(default=0.02, validator=[positive, attrs.validators.lt(1)])
    neighbours: int = attrs.field(default=15, validator=positive)
    pooled: int = attrs.field(default=10, validator=positive)


def novelty_options(job: Job) -> NoveltyOptions:
    table = job.recipe.analysis.get("novelty", {})
    return structure.build(NoveltyOptions, table, "analysis.novelty")


def _scores(points: Array, reference: int, options: NoveltyOptions) -> Array:
    """Of all the points. The first ``reference`` are those that distances are measured to."""
    distances, near = nearest(points, points[:reference], options.neighbours + 1)
    # A row is not its own neighbour, nor that of its copy.
    is_own = distances[:, :1] < 1e-4
    distance = np.where(is_own, distances[:, 1:], distances[:, :-1]).mean(axis=1)
    near = np.where(is_own, near[:, 1:], near[:, :-1])
    # Coarse values make many rows equal, and their distances zero.
    distance = np.maximum(distance, max(np.median(distance[:reference]), 1.0) / 10)
    factor = distance / distance[near].mean(axis=1)
    return factor[nearest(points, points, options.pooled)[1]].mean(axis=1)


def novel_among(points: Array, z: Array, options: NoveltyOptions) -> Array:
    """Whether each new row is novel. The points begin with the fitted rows, of clusters ``z``."""
    fitted, new = np.arange(len(z)), np.arange(len(z), len(points))
    ordinary, total = [], np.zeros(len(new))
    for fold in range(_FOLDS):
        held = np.argsort(z, kind="stable")[fold::_FOLDS]
        kept = np.setdiff1d(fitted, held)
        placed = whitened(points[np.concatenate([kept, held, new])], z[kept])
        scores = _scores(placed, len(kept), options)
        ordinary.append(scores[len(kept) : len(z)])
        total += scores[len(z) :]
    return total / _FOLDS > np.quantile(np.concatenate(ordinary), 1 - options.rate, method="higher")


def _stacked(fitted: Data, new: Data) -> Data:
    """The two sets of rows as one, with all that a likelihood's features may read."""

    def joined(name: str) -> dict[str, Array]:
        ours, theirs = getattr(fitted, name), getattr(new, name)
        return {key: np.concatenate([ours[key], theirs[key]]) for key in ours}

    if sparse.issparse(fitted.y):
        y = sparse.vstack([fitted.y, sparse.csr_array(new.y, dtype=fitted.y.dtype)], format="csr")
    else:
        y = np.vstack([fitted.y, dense(new.y)])
    return Data(
        y=y,
        responses=new.responses,
        categories=new.categories,
        partial=new.partial,
        group=np.concatenate([fitted.group, new.group]),
        groups=new.groups,
        columns=joined("columns"),
        extras=joined("extras"),
    )


def _depths(data: Data) -> Array:
    return np.maximum(np.ravel(data.y.sum(axis=1)), 1)


def _thinned(data: Data, share: float) -> Data:
    """The counts, as if that share of them had been read."""
    if share > 1 / _LIKE_DEPTH:
        return data
    y = sparse.csr_array(data.y, copy=True)
    y.data[:] = np.random.default_rng(0).binomial(y.data.astype(np.int64), share)
    y.eliminate_zeros()
    return attrs.evolve(data, y=y if sparse.issparse(data.y) else y.toarray())


class Novelty:
    """Called with prepared rows and their likeliest clusters, says whether each row is novel."""

    def __init__(self, fit: Fit) -> None:
        self._model, self._options = fit.model, novelty_options(fit.job)
        z = fit.point_partition()
        taken = [thinned(z, _FITTED)]
        # Features may allow for a batch or a category, and so need some rows of each.
        texts = (each for each in fit.model.data.columns.values() if each.dtype.kind == "O")
        taken += [np.flatnonzero(first_of_each(each, _FITTED)) for each in texts]
        self._places = np.unique(np.concatenate(taken))
        self._z, self._fit = z[self._places], fit

    def __call__(self, rows: Data, clusters: Array) -> Array | None:
        """None if too few rows were fitted to judge by."""
        fitted, found = self._model.data.take(self._places), np.zeros(len(rows), dtype=bool)
        if len(fitted) < max(self._options.neighbours, _FOLDS):
            return None
        if rows.responses != fitted.responses:
            columns = np.isin(fitted.responses, rows.responses)
            fitted = attrs.evolve(fitted, y=fitted.y[:, columns])
        depth = self._relative_depth(fitted, rows, clusters)
        bands = np.rint(np.log(depth) / np.log(_DEPTH_BAND))
        for band in (np.flatnonzero(bands == each) for each in np.unique(bands)):
            ratio = np.median(depth[band])
            reference = _thinned(fitted, ratio)
            for block in np.array_split(band, -(-len(band) // _NEW)):
                both = _stacked(reference, _thinned(rows.take(block), 1 / ratio))
                found[block] = novel_among(features(self._model, both), self._z, self._options)
        return found | self._is_improbable(fitted, rows)

    def _relative_depth(self, fitted: Data, rows: Data, clusters: Array) -> Array:
        """(n,) each row's total count over the median in its cluster; 1 for other responses."""
        if not self._model.likelihood.traits.takes_counts or fitted.has_gaps or rows.has_gaps:
            return np.ones(len(rows))
        usual = pd.Series(_depths(fitted)).groupby(self._z).median()
        return _depths(rows) / usual.to_numpy()[clusters]

    def _is_improbable(self, fitted: Data, rows: Data) -> Array:
        """(n,) whether it lies twice as far below the median density as the worst fitted row.

        Densities compare only among whole rows of known batches, and not among counts.
        """
        if self._model.likelihood.traits.takes_counts or fitted.has_gaps:
            return np.zeros(len(rows), dtype=bool)
        is_comparable = ~np.isnan(rows.y).any(axis=1)
        if batch := self._fit.recipe.data.batch:
            is_comparable &= pd.Series(rows.columns[batch]).isin(fitted.columns[batch]).to_numpy()
        least, middle = np.quantile(self._best_fit(fitted), [0, 0.5])
        return is_comparable & (self._best_fit(rows) < 2 * least - middle)

    def _best_fit(self, rows: Data) -> Array:
        """(n,) the highest log density that a cluster gives each row, in some refit draws."""
        draws = self._fit.draws(refit=True, limit=_DRAWS)
        mixtures = Predictor(draws.model, rows, self._fit.job.seed).mixtures(draws)
        return np.max([each.log_likelihood().max(axis=1) for each in mixtures], axis=0)
