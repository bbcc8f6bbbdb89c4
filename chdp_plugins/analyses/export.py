"""Results as CSV that a spreadsheet can safely open, as strict JSON, and in an AnnData."""

import io
import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, Data, Fit
from chdp_core.data import dense
from chdp_core.draws import spread
from chdp_core.errors import diverted
from chdp_core.files import replacing
from chdp_core.recipe.job import Job
from chdp_core.runs.folder import WORK
from chdp_core.traits import AddsToAnnData, HasLayers
from chdp_plugins.analyses.partitions.clustering import Assigned
from chdp_plugins.readers.chunks import read_rows

STUDY_RESULTS = ("results.csv", "summary.csv", "differences.csv", "results.nc", "report.html")

# The cells whose counts show whether an AnnData is the fitted one.
_COMPARED = 200
# Transformed cells match if this share have their own counts among the 10% most correlated.
_ALIKE, _FEWEST_SHARED = 0.8, 20

# What a spreadsheet would run. Signs alone, as in the genotype "+/-", compute nothing.
_FORMULA = re.compile(r"\s*(?:[=@].|[+-].*\w)", re.DOTALL)
_QUOTED = ";\t\r\n\v\f\x1c\x1d\x1e\x85\u2028\u2029"
_NUMBER = re.compile(r"\s*[+-](?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?\s*")


def spare_study(path: Path) -> None:
    """Refuse a path that is, or leads to, one of a study's results."""
    for each in (path, Path(os.path.realpath(path))):
        if each.name.casefold() in STUDY_RESULTS and (each.parent / WORK / "study").exists():
            raise ChdpError(f"{path} is among a study's results. Choose another name.")


def _plain(value: Any) -> Any:
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


class _Lines(io.StringIO):
    """The csv module quotes the cells that hold a character of its line end, and has no other way
    to name such characters. So it is given ``_QUOTED`` as the line end, which this takes off."""

    def __init__(self, file: TextIO) -> None:
        super().__init__()
        self._file = file

    def write(self, line: str) -> int:
        return self._file.write(line.removesuffix(_QUOTED) + "\n")


def write_csv(frame: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write a table as UTF-8, without its index, and with missing values empty.

    Text that a spreadsheet would run as a formula (``=A1``, ``@x``, ``+x``, ``-x``) gets an
    apostrophe in front, in cells and column names. Numbers and all other text are unchanged.
    A cell is quoted if it holds anything that some spreadsheet would end a cell or a row at.

    Args:
        frame: the table.
        path: the file.
    """
    write_parts([frame], path)


def write_parts(frames: Iterable[pd.DataFrame], path: str | PathLike[str]) -> None:
    """``write_csv`` for a table that comes some rows at a time."""
    with replacing(path) as file:
        for number, frame in enumerate(frames):
            _write_part(frame, file, header=not number)


def _write_part(frame: pd.DataFrame, file: TextIO, *, header: bool) -> None:
    safe = frame.copy(deep=False)
    for place, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(place, frame.iloc[:, place].astype(object).map(_plain))
    names = header and [_plain(str(name)) for name in frame.columns]
    safe.to_csv(_Lines(file), index=False, header=names, lineterminator=_QUOTED)


def as_json(value: Any) -> Any:
    """The value in JSON's own types, with None for every number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): as_json(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return as_json(value.tolist())
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(value: Any, path: str | PathLike[str]) -> None:
    with replacing(path) as file:
        json.dump(as_json(value), file, indent=2, ensure_ascii=False, allow_nan=False)
        file.write("\n")


def places_of(adata: Any, data: Data | Assigned) -> Array | None:
    """The input row for each of the AnnData's, by their names; None if some are not there."""
    if not hasattr(adata, "obs_names"):
        raise ChdpError(f"annotate takes an AnnData, not a {type(adata).__name__}.")
    names, ids = np.asarray(adata.obs_names, dtype=object), data.ids
    if len(names) == len(data) and (ids is None or (ids == names).all()):
        return np.arange(len(names))
    if ids is not None and pd.Index(ids).is_unique:
        places = pd.Index(ids).get_indexer(names)
        if (places >= 0).all():
            return places
    return None


def _has_other_counts(fit: Fit, adata: Any, places: Array) -> bool:
    """Cells of two samples may have the same names."""
    if not fit.model.likelihood.traits.sparse or fit.data.subsample:
        return False
    chosen = spread(len(places), _COMPARED)
    cells, fitted = adata[chosen].to_memory(copy=True), fit.data.y[places[chosen]]
    try:
        with diverted():
            some = read_rows(fit.job, cells)
    except ChdpError:
        return _are_unlike(cells, fitted, fit.data.responses)
    fitted = fitted[:, np.isin(fit.data.responses, some.responses)]
    return not np.array_equal(dense(fitted), dense(some.y))


def _are_unlike(cells: Any, counts: Any, genes: tuple[str, ...]) -> bool:
    """For values that were logged or scaled, or cut to some genes. Too few genes tell nothing."""
    columns = pd.Index(genes).get_indexer(cells.var_names)
    if cells.X is None or min(int(np.sum(columns >= 0)), len(cells)) < _FEWEST_SHARED:
        return False

    def standard(values: Array) -> Array:
        for axis in (0, 1):
            values = values - values.mean(axis, keepdims=True)
            values /= values.std(axis, keepdims=True) + 1e-12
        return values

    theirs = standard(np.nan_to_num(dense(cells.X[:, columns >= 0])))
    likeness = theirs @ standard(np.log1p(dense(counts[:, columns[columns >= 0]]))).T
    closer = (likeness > likeness.diagonal()[:, None]).mean(axis=1)
    return bool(np.mean(closer < 0.1) < _ALIKE)


def _predicted(fit: Fit, adata: Any) -> tuple[pd.DataFrame, Array]:
    """The table and the (n, K) probabilities of rows that were not fitted."""
    try:
        rows = read_rows(fit.job, adata)
    except ChdpError as error:
        raise ChdpError(
            f"The {adata.n_obs:,} rows of this AnnData are not among those that were fitted, and "
            f"cannot be taken as new ones. {error}"
        ) from None
    return fit.predictor.clusters(rows)


def as_layer(adata: Any, job: Job, matrix: Any, places: Array) -> Any:
    """A matrix over the modelled (or all) rows and the responses, laid out as ``adata.X``."""
    responses = pd.Index(job.data.responses)
    names = adata.var_names
    if len(names) == len(responses) and not names.is_unique:
        columns = np.arange(len(names))
    else:
        columns = np.where(names.duplicated(), -1, responses.get_indexer(names))
    rows = places
    if matrix.shape[0] != len(job.data):
        rows = pd.Index(job.model.data.row).get_indexer(places)
    if all(map(np.array_equal, (rows, columns), map(np.arange, matrix.shape))):
        return matrix
    layer = np.full(adata.shape, np.nan, np.float32)
    known = matrix[rows[rows >= 0]][:, columns[columns >= 0]]
    layer[np.ix_(rows >= 0, columns >= 0)] = dense(known)
    return layer


def add_clusters(adata: Any, key: str, table: pd.DataFrame, *probabilities: Array) -> None:
    """From the AnnData's rows of clusters.csv or of predictions, and each level's probabilities."""
    levels = {"cluster": "", "metacluster": "metacluster_"}
    for (level, prefix), chances in zip(levels.items(), probabilities, strict=True):
        labels = [str(number + 1) for number in range(chances.shape[1])]
        codes = table[level].fillna(0).to_numpy(dtype=int) - 1
        adata.obs[f"{key}_{level}"] = pd.Categorical.from_codes(codes, labels)
        adata.obs[f"{key}_{prefix}probability"] = table[f"{prefix}probability"].to_numpy()
        adata.obsm[f"{key}_{prefix}probabilities"] = chances
    if "label" in table:
        adata.obs[f"{key}_label"] = pd.Categorical(table["label"].to_numpy(object))
    if "novel" in table:
        adata.obs[f"{key}_novel"] = table["novel"].fillna(False).to_numpy(bool)
    elif f"{key}_novel" in adata.obs:  # Another fit left it.
        del adata.obs[f"{key}_novel"]


def storable(table: pd.DataFrame) -> pd.DataFrame:
    """The table with dates as text, and names without slashes, as an .h5ad file needs them."""
    text = [name for name, dtype in table.dtypes.items() if dtype.kind in "OM"]
    table = table.astype(dict.fromkeys(text, str)).astype(dict.fromkeys(text, object))
    return table.rename(columns=lambda name: name.replace("/", "_"))


def annotate(fit: Fit, adata: Any, key: str) -> None:
    layers, assigned = {}, fit.clustering.assigned
    places = places_of(adata, assigned or fit.data)
    if places is None or _has_other_counts(fit, adata, places):
        table, probabilities = _predicted(fit, adata)
    elif assigned:
        table, probabilities = fit.clusters.iloc[places], assigned.probabilities[places]
    else:
        table = fit.clusters.iloc[places]
        probabilities = fit.cluster_probabilities().values[places]
        plugin = fit.model.likelihood.traits.get(HasLayers)
        for name, matrix in (plugin.layers(fit) if plugin else {}).items():
            layers[f"{key}_{name}"] = as_layer(adata, fit.job, matrix, places)
    summed = probabilities @ fit.levels.membership("metacluster")
    add_clusters(adata, key, table, probabilities, summed)
    adata.layers.update(layers)
    adata.uns[key] = {
        "n_clusters": probabilities.shape[1],
        "n_metaclusters": summed.shape[1],
        "recipe": fit.recipe.to_toml(),
        "summary": json.dumps(fit.summary),
        "weights": storable(fit.weight_curves()),
        "metacluster_weights": storable(fit.weight_curves(level="metacluster")),
    }
    if adding := fit.model.likelihood.traits.get(AddsToAnnData):
        adding.add_to_anndata(fit, adata, key)
