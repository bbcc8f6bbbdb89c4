"""``data.subsample``: the rows to fit, of an input that has too many.

Each row has a random rank. The sample takes the first rows of every group and category, so that
small ones are kept; then the first of each rare kind; and then the first of all the rest.

The weights are given a row's group and covariates, so extra rows of those mislead nobody. Any other
row that a uniform sample would not have reached is *enriched*, and must not inform the weights.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import attrs
import numpy as np
from numpy.random import Generator
from scipy import sparse

from chdp_core import hookimpl
from chdp_core.data import Array, Data, Reason, Subsample, group_names
from chdp_core.errors import ChdpError, diverted, warn
from chdp_core.model import as_taken_by
from chdp_core.recipe.job import Read, Wanted
from chdp_core.recipe.schema import Recipe
from chdp_core.runs.start import first_of_each
from chdp_core.traits import Traits, columns_of
from chdp_plugins.readers import chunks
from chdp_plugins.readers.rare import ENOUGH, Sketch
from chdp_plugins.readers.sources import Opener, Pick

Reading: TypeAlias = Callable[[Sequence[Pick] | None], Read]

# The rows that are looked through for rare kinds, and the share of the sample that those may take.
_STRANGEST, _RARE_SHARE = 3000, 0.1


class _Survey:
    """What one pass over the input keeps: each row's labels, and the strangest rows."""

    def __init__(self, sketch: Sketch) -> None:
        self.sketch = sketch
        self.labels: dict[str | None, list[Array]] = {}
        self.complete: list[Array] = []
        self.rows, self.scores = np.empty(0, dtype=np.int64), np.empty(0)
        self.y: Any = None

    def add(self, first: int, data: Data) -> None:
        texts = {name: each for name, each in data.columns.items() if each.dtype.kind == "O"}
        self.labels.setdefault(None, []).append(group_names(data))
        for name, column in texts.items():
            self.labels.setdefault(name, []).append(column)
        self.complete.append(data.complete())
        if not len(places := np.flatnonzero(self.complete[-1])):
            return
        scores = self.sketch.strangeness(data.y[places])
        best = np.argsort(-scores, kind="stable")[:_STRANGEST]
        stack = sparse.vstack if sparse.issparse(data.y) else np.vstack
        y = data.y[places[best]] if self.y is None else stack([self.y, data.y[places[best]]])
        rows = np.append(self.rows, first + places[best])
        scores = np.append(self.scores, scores[best])
        kept = np.argsort(-scores, kind="stable")[:_STRANGEST]
        self.rows, self.scores, self.y = rows[kept], scores[kept], y[kept]


def _given_to_weights(recipe: Recipe) -> set[str | None]:
    """The columns that the weights are a function of. None stands for the group."""
    columns: set[str | None] = {name for kernel in recipe.kernels for name in columns_of(kernel)}
    return columns if Traits.of(recipe.weights).pooled else columns | {None}


def _choose(
    rng: Generator, survey: _Survey, ranked: Array, count: int, given: set[str | None]
) -> tuple[Array, Array, int]:
    """The rows, the ``Reason`` for each, and how many are there for rare kinds."""
    ranked = ranked[np.concatenate(survey.complete)[ranked]]
    wanted, reason = np.zeros(len(ranked), dtype=bool), np.full(len(ranked), Reason.OTHER, np.int8)
    for name, labels in survey.labels.items():
        first = first_of_each(np.concatenate(labels)[ranked], count // len(survey.labels))
        wanted |= first
        if name in given:
            reason[first] = Reason.GIVEN
        elif name is None:
            reason[first] = Reason.GROUP
    if wanted.sum() > count:
        raise ChdpError(
            f"data.subsample is {count:,}, but {wanted.sum():,} rows are needed to keep every "
            "group and category. Raise it."
        )
    room, added = min(int(_RARE_SHARE * count), count - wanted.sum()), 0
    for places in survey.sketch.rare_kinds(rng, survey.y):
        first = np.flatnonzero(np.isin(ranked, survey.rows[places]))[:ENOUGH]
        new = first[~wanted[first] & (first >= count)]
        if (~wanted[first]).sum() <= room:
            room, added = room - (~wanted[first]).sum(), added + len(new)
            wanted[first] = True
            reason[first[:1]] = Reason.GIVEN  # With no row, its weight would be taken for zero.
    taken = np.zeros(len(ranked), dtype=bool)
    taken[np.argsort(~wanted, kind="stable")[:count]] = True
    reason[np.logical_and.accumulate(taken)] = Reason.UNIFORM
    order = np.argsort(ranked[taken])
    return ranked[taken][order], reason[taken][order], added


def read_subsample(read: Reading, opener: Opener | None, count: int, seed: int) -> Read:
    """``read(picks)`` gives the rows picked, or all of them."""
    parts = chunks.on_disk(opener) if opener else None
    whole = None
    if parts is None or sum(part.size for part in parts) <= count:
        whole = read(None)
        if len(whole[1]) <= count:
            return whole
        parts = chunks.in_memory(whole[1])

    def take(rows: Array) -> Read:
        if whole:
            recipe, data, place = whole
            return recipe, chunks.renumbered(data.take(rows)), lambda i, c: place(rows[i], c)
        picks = [part.pick(rows) for part in parts]
        try:
            return read([pick for pick in picks if len(pick.rows)])
        except ChdpError as error:
            # Its row is one of the sample. Whole chunks will show which of the file it is.
            for part in parts if chunks.ROW_NUMBER.search(str(error)) else ():
                with part.picked() as pick:
                    read([pick])
            raise

    rng, total = np.random.default_rng([seed, 6]), sum(part.size for part in parts)
    ranked = rng.permutation(total)
    with diverted():  # The chosen rows will give the warnings.
        recipe, pilot, _ = take(np.sort(ranked[:count]))
        pilot = as_taken_by(recipe.likelihood, pilot)
        if not pilot.complete().any():
            return take(np.sort(ranked[:count]))
        survey = _Survey(Sketch.of(rng, pilot.take(pilot.complete())))
        for part in parts:
            survey.add(part.first, as_taken_by(recipe.likelihood, part.read(recipe, pilot)))
    rows, reasons, added = _choose(rng, survey, ranked, count, _given_to_weights(recipe))
    if incomplete := total - sum(each.sum() for each in survey.complete):
        warn(f"{incomplete:,} of the {total:,} input rows are incomplete, and are not sampled.")
    recipe, data, place = take(rows)
    sample = attrs.evolve(data, subsample=Subsample(rows, total, added), taken_for=reasons)
    return recipe, sample, place


@hookimpl
def chdp_rows(wanted: Wanted) -> Read:
    """All the rows that the readers give, or a subsample of them."""
    options, opener = wanted.options, None
    if not isinstance(wanted.source, Data):
        needs = wanted.columns, wanted.as_counts, options.response or (), wanted.metadata
        opener = Opener(wanted.source, options, *needs)

    def read(picks: Sequence[Pick] | None) -> Read:
        return wanted.assemble(opener.open(picks) if opener else wanted.source)

    if not options.subsample:
        return read(None)
    return read_subsample(read, opener, options.subsample, wanted.seed)
