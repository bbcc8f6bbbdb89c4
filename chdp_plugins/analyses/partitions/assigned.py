"""Every input row's clusters, after a fit to a subsample: the trace's group ``assigned``."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
import pandas as pd
import xarray as xr

from chdp_core import Array, Data
from chdp_core.data import group_names

GROUP = "assigned"
# Probabilities are kept as whole numbers out of this, which pack well.
_WHOLE = 10_000


@attrs.frozen(eq=False)
class Assigned:
    """Some consecutive input rows.

    Attributes:
        groups, ids: (n,) text; a group is "" where it is missing.
        cluster: (n,) from 0; −1 for a row that cannot be predicted.
        parts: (n, K) the probabilities, out of ``_WHOLE``.
    """

    groups: Array
    ids: Array | None
    cluster: Array
    parts: Array

    @classmethod
    def of(cls, data: Data, probabilities: Array, cluster: Array | None = None) -> Self:
        """By default each row takes its likeliest cluster."""
        parts = np.rint(np.nan_to_num(probabilities) * _WHOLE).astype(np.uint16)
        if cluster is None:
            cluster = np.where(parts.any(axis=1), parts.argmax(axis=1), -1)
        return cls(group_names(data, ""), data.ids, cluster.astype(np.int16), parts)

    @classmethod
    def joined(cls, stretches: Sequence[Self], fitted: Self, rows: Array) -> Self:
        """The ``fitted`` rows, which are these input ``rows``, keep what the fit found for them."""
        groups, cluster, parts = (
            np.concatenate([getattr(each, name) for each in stretches])
            for name in ("groups", "cluster", "parts")
        )
        named = [each.ids for each in stretches if each.ids is not None]
        ids = np.concatenate(named) if len(named) == len(stretches) else None
        cluster[rows], parts[rows] = fitted.cluster, fitted.parts
        return cls(groups, ids, cluster, parts)

    @classmethod
    def stored_in(cls, stored: xr.Dataset) -> Self:
        groups = stored["group"].values.astype(object)[stored["group_index"].values]
        ids = stored["id"].values.astype(object) if "id" in stored else None
        return cls(groups, ids, stored["cluster"].values, stored["probability"].values)

    def to_dataset(self) -> xr.Dataset:
        index, names = pd.factorize(self.groups)
        arrays = {
            "group_index": ("row", index),
            "cluster": ("row", self.cluster),
            "probability": (("row", "component"), self.parts, {"out_of": _WHOLE}),
        }
        named = {} if self.ids is None else {"id": ("row", self.ids)}
        return xr.Dataset(arrays | named, {"group": np.asarray(names, dtype=object)})

    def __len__(self) -> int:
        return len(self.cluster)

    @property
    def probabilities(self) -> Array:
        """(n, K), with NaN for a row that has no cluster."""
        return np.where(self.cluster[:, None] < 0, np.nan, self.parts / _WHOLE)
