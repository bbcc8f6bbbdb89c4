"""A data set's replicates, and the columns that only the study sees."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import attrs
import pandas as pd

from chdp_core import Array, ChdpError
from chdp_core.recipe.rows import in_natural_order
from chdp_core.recipe.spec import Spec
from chdp_core.recipe.structure import as_table
from chdp_core.registry import installed
from chdp_plugins.readers.sources import read_table
from chdp_plugins.studies.design import DataSet, DataSetOptions, layered

# In a folder of replicates, the files that are data.
_SUFFIXES = (".csv", ".tsv", ".gz", ".xlsx", ".parquet", ".h5ad", ".h5")


@attrs.frozen(eq=False)
class Replicate:
    """A source of rows, and the recipe for them before any variant."""

    name: str
    source: Any
    spec: Spec


@attrs.frozen(eq=False, kw_only=True)
class Truth:
    """For each input row, where they are known: its label, its true log density and its time."""

    labels: Array | None = None
    log_density: Array | None = None
    time: Array | None = None


def replicates(dataset: DataSet, base: Spec, data: Any) -> Iterator[Replicate]:
    """From the first that is given of ``files``, ``data.path``, ``data`` and ``simulation``.

    Replicate r of a simulation has the seed r, and the simulation's recipe fills in the study's.
    """
    options = dataset.options

    def spec_over(defaults: Spec) -> Spec:
        return layered(layered(defaults, base), dataset.settings)

    spec = spec_over(simulate(options.simulation, 1)[1] if options.simulation else {})
    source = as_table(spec.get("data", {}), "data").get("path")
    if "data.path" not in dataset.settings and data is not None:
        source = data
    if options.files:
        for name, path in list(_files(options.files).items())[: options.replicates]:
            yield Replicate(name, path, spec)
    elif source is not None:
        if (options.replicates or 1) > 1 and not options.simulation:
            raise ChdpError("replicates needs a simulation or files. To repeat fits, list seeds.")
        yield Replicate("1", source, spec)
    elif options.simulation:
        for seed in range(1, (options.replicates or 1) + 1):
            table, defaults = simulate(options.simulation, seed)
            yield Replicate(str(seed), table, spec_over(defaults))
    else:
        raise ChdpError("There are no rows. Give data.path, study.files or study.simulation.")


def _files(entries: tuple[str, ...]) -> dict[str, str]:
    """By name, the files that each entry stands for: itself, a folder's, or a pattern's."""
    paths: list[str] = []
    for path in map(Path, entries):
        if path.is_dir():
            found = [each for each in path.glob("[!.]*") if each.suffix.lower() in _SUFFIXES]
            found = [path] if any(path.glob("matrix.mtx*")) else found
        else:
            found = [path] if path.exists() else list(path.parent.glob(path.name))
        if not found:
            raise ChdpError(f"files: there is no data file at {path}.")
        paths += in_natural_order({str(each) for each in found})
    by_stem = {Path(path).stem: path for path in paths}
    return by_stem if len(by_stem) == len(set(paths)) else {path: path for path in paths}


def read_truth(replicate: Replicate, options: DataSetOptions) -> Truth:
    """The columns that are named must exist. A simulation's are used wherever they are found."""
    named = [name for name in (options.labels, options.true_log_density, options.time) if name]
    reading = replicate.spec.get("data", {})
    try:
        table = read_table(replicate.source, named, **{**reading, "path": None})
        labels = options.labels or (LABELS if LABELS in table else None)
        density = options.true_log_density or (
            TRUE_LOG_DENSITY if TRUE_LOG_DENSITY in table else None
        )
        return Truth(
            labels=table.labels(labels) if labels else None,
            log_density=table.numbers(density) if density else None,
            time=table.measures(options.time) if options.time else None,
        )
    except ChdpError:
        if named:
            raise
        return Truth()  # A bare count matrix is no table.


# The columns in which a simulation tells each row's cluster and its log density.
LABELS, TRUE_LOG_DENSITY = "truth", "true_log_density"


def simulate(name: str, seed: int) -> tuple[pd.DataFrame, Spec]:
    """One replicate: its table, and the spec of a model that suits it."""
    return installed().offer("chdp_simulations", name, "simulation")(seed)
