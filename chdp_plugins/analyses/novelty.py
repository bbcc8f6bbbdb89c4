"""The analysis "novelty": which rows are unlike every fitted kind.

The fitted rows and the new ones are placed together by the likelihood's features, whitened within
the fitted clusters. A row's *outlier factor* is its mean distance to the nearest fitted rows, over
the same for those rows (after Breunig et al. 2000). Its *score* is the mean factor of itself and
its nearest rows, fitted or new, because a few like cells show what one noisy cell cannot.

Each third of the fitted rows is in turn scored as if it were new. A row is novel if at most the
share ``rate`` of those score as high, so about that share of ordinary new rows are called novel.
"""

import attrs
import numpy as np
from scipy import sparse

from chdp_core import Array, Data, Fit
from chdp_core.data import dense
from chdp_core.numerics import features
from chdp_core.recipe import structure
from chdp_core.recipe.job import Job
from chdp_core.runs.start import first_of_each
from chdp_plugins.analyses.neighbours import nearest, thinned, whitened
from chdp_plugins.options import positive

# The most fitted rows to compare with, and the new rows at a time.
_FITTED, _NEW = 2000, 2000
_FOLDS = 3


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


class Novelty:
    """Called with prepared rows, says whether each row is novel."""

    def __init__(self, fit: Fit) -> None:
        self._model, self._options = fit.model, novelty_options(fit.job)
        z = fit.point_partition()
        taken = [thinned(z, _FITTED)]
        # Features may allow for a batch or a category, and so need some rows of each.
        texts = (each for each in fit.model.data.columns.values() if each.dtype.kind == "O")
        taken += [np.flatnonzero(first_of_each(each, _FITTED)) for each in texts]
        self._places = np.unique(np.concatenate(taken))
        self._z = z[self._places]

    def __call__(self, rows: Data) -> Array:
        fitted, found = self._model.data.take(self._places), []
        if len(fitted) < _FOLDS:
            return np.zeros(len(rows), dtype=bool)
        if rows.responses != fitted.responses:
            fitted = attrs.evolve(fitted, y=fitted.y[:, np.isin(fitted.responses, rows.responses)])
        for block in np.array_split(np.arange(len(rows)), -(-len(rows) // _NEW)):
            points = features(self._model, _stacked(fitted, rows.take(block)))
            found.append(novel_among(points, self._z, self._options))
        return np.concatenate(found)
