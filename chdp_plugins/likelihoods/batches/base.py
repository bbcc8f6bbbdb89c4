"""What a likelihood inherits to take ``data.batch``."""

from typing import Any, Self

import attrs
import numpy as np

from chdp_core import Array, Data, Params, Update, Variable
from chdp_core.numerics import filled
from chdp_plugins.likelihoods.batches.alignment import recentred, response_offsets
from chdp_plugins.likelihoods.batches.prior import (
    BatchEffects,
    shifts,
)
from chdp_plugins.likelihoods.batches.shrinkage import BatchShrinkage


@attrs.frozen(kw_only=True)
class Batched:
    """The base of a likelihood that takes ``data.batch``."""

    batch_effects: BatchEffects | None = None

    @property
    def _batches(self) -> BatchEffects | None:
        """The table, if it is in force."""
        return self.batch_effects if self.batch_effects and self.batch_effects.column else None

    def with_batch(self, column: str | None) -> Self:
        table = attrs.evolve(self.batch_effects or BatchEffects(), column=column, levels=None)
        return attrs.evolve(self, batch_effects=table)

    def _with_levels(self, data: Data) -> Self:
        if self._batches is None:
            return self
        return attrs.evolve(self, batch_effects=self._batches.resolve(data))

    def _codes(self, data: Data) -> Any:
        """(n,) each row's batch; None without batches."""
        return self._batches and data.cached(self._batches.codes)

    def _row_shifts(self, data: Data, params: Params) -> Array:
        """(n, G) each row's shift; without batches, (1, G) zeros."""
        if self._batches is None:
            return np.zeros((1, len(data.responses)))
        return shifts(params)[self._codes(data)]

    def _first_shifts(self, data: Data) -> dict[str, Array]:
        """The variables at ``_offsets``, if there are batches."""
        return self._batches.start(data.cached(self._offsets)) if self._batches else {}

    def _offsets(self, data: Data) -> Array:
        """(B, G) a first estimate of δ, for responses that it is added to."""
        codes, y = self._codes(data), filled(data).y
        if data.has_gaps:  # A cell that is copied from another batch would bring that one's shift.
            y = y.copy()
            for rows in (codes == code for code in np.unique(codes)):
                known = ~np.isnan(data.y[rows]).all(axis=0)
                y[rows] = np.where(known, filled(data.take(rows)).y, y[rows])
        return response_offsets(y, codes)

    def _filled(self, data: Data) -> Data:
        """``filled``, with the batches aligned while cells are copied between them."""
        return (
            data.cached(self._filled_aligned) if self._batches and data.has_gaps else filled(data)
        )

    def _filled_aligned(self, data: Data) -> Data:
        shift = data.cached(self._offsets)[self._codes(data)]
        rough = filled(attrs.evolve(data, y=data.y - shift)).y + shift
        return attrs.evolve(data, y=np.where(np.isnan(data.y), rough, data.y))

    def _memory(self, data: Data) -> dict[str, Any]:
        """For ``data.cached``: a place to keep what depends on the variables too."""
        return {}

    def _batch_variables(self) -> list[Variable]:
        return self._batches.variables() if self._batches else []

    def _batch_updates(self, shift: Update) -> list[Update]:
        """``shift`` is the likelihood's own update of δ."""
        return [shift, BatchShrinkage()] if self._batches else []

    def features_given(self, data: Data, z: Array) -> Array:
        points = data.cached(self.features)
        return recentred(points, self._codes(data), z) if self._batches else points

    def features(self, data: Data) -> Array:
        raise NotImplementedError

    def example_data(self, data: Data) -> Data:
        if self._batches is None:
            return data
        labels = np.array(["a", "b", "c"], dtype=object)[np.arange(len(data)) % 5 % 3]
        return attrs.evolve(data, columns={**data.columns, self._batches.column or "": labels})
