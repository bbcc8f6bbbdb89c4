"""From a design to its cells and their trials. Every model is built here, before any is fitted."""

import hashlib
import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import attrs
import numpy as np
import pandas as pd
from scipy import sparse

from chdp_core import Array, ChdpError, Data, warn
from chdp_core.data import dense
from chdp_core.errors import noting
from chdp_core.recipe.job import Job, prepare
from chdp_core.recipe.spec import Spec, override
from chdp_core.registry import BUILT_IN, is_built_in
from chdp_core.runs.chains import Plan
from chdp_core.runs.folder import fingerprint, input_files
from chdp_plugins.studies.calibration import PRIOR, prior_replicates
from chdp_plugins.studies.design import (
    DataSet,
    Design,
    Replicate,
    Truth,
    as_toml_types,
    layered,
    read_truth,
    replicates,
)
from chdp_plugins.studies.measures import measure_origins
from chdp_plugins.studies.trials import HOLDOUTS, WHOLE, Trial, held_out, obstacle
from chdp_plugins.updates.swap import presume

OTHER_RESPONSES = (
    "It models other responses than the baseline, so its densities cannot be compared."
)
# A trial gets its rows ready read.
_NO_FILES = {"data.path": None, "data.metadata": None}


@attrs.frozen(eq=False, kw_only=True)
class Cell:
    """One variant on one replicate with one seed.

    Attributes:
        trials: by part: the fit to every row, and one for each holdout.
        notes: why a measure is left out, or is not compared.
        caveats: the warnings that reading its rows and building its model gave.
        group: (n,) each input row's.
    """

    dataset: str
    replicate: str
    variant: str
    seed: int
    trials: dict[str, Trial]
    notes: tuple[str, ...]
    caveats: tuple[str, ...]
    group: Array


@attrs.define(eq=False)
class Cells:
    """All the cells of a study, with the rows that their trials name.

    Attributes:
        task_bytes: the memory that the largest trial needs.
        measures: the origin of each, by name.
        inputs: the files that the rows came from.
    """

    cells: list[Cell] = attrs.field(factory=list)
    sources: dict[str, tuple[Data, Truth]] = attrs.field(factory=dict)
    task_bytes: float = 0.0
    measures: dict[str, str] = attrs.field(factory=measure_origins)
    inputs: list[str] = attrs.field(factory=list)
    _responses: dict[str, Any] = attrs.field(factory=dict)

    def add(self, design: Design, dataset: DataSet, replicate: Replicate) -> None:
        """The cells of one replicate. The baseline's rows and groups decide what is held out."""
        place = f"data set {dataset.name!r}, replicate {replicate.name}"
        specs, jobs, caveats = {}, {}, {variant: list[str]() for variant in design.variants}
        for variant, settings in design.variants.items():
            with _at(f"Variant {variant!r} on {place}"), noting(caveats[variant]):
                spec = replicate.specs.get(variant) or layered(replicate.spec, settings)
                specs[variant] = override(spec, {"sampler.seed": design.seeds[0]})
                job = jobs[variant] = prepare(specs[variant], replicate.source)
                if job.data.subsample:
                    raise ChdpError("A study scores every row, so it takes no data.subsample.")
                self.inputs += input_files(job.recipe)
                presume(job.model)  # A plugin that kills its process must meet only a worker.
                plan = Plan.of(job)
                size = job.footprint().memory + 2 * plan.chains * plan.draws * plan.draw_bytes
                self.task_bytes = max(self.task_bytes, size)
        with _at(f"In {place}"), noting(shared := list[str]()):
            truth = replicate.truth or read_truth(replicate, dataset.options)
            rows = jobs[design.baseline].data
            _require_comparable(jobs, rows, truth)
            masks = {seed: _masks(dataset, replicate, seed, rows, truth) for seed in design.seeds}
        for variant, job in jobs.items():
            source = self._store(job.data, truth)
            apart = [] if _same_responses(job.data, rows) else [OTHER_RESPONSES]
            if apart:
                warn(f"Variant {variant!r}: {OTHER_RESPONSES}")
            for seed, held in masks.items():
                barred = {kind: why for kind in held if (why := obstacle(kind, job))}
                spec = override(specs[variant], {"sampler.seed": seed, **_NO_FILES})
                trials = {
                    part: _trial(job, spec, source, part, mask, self.measures)
                    for part, mask in {WHOLE: None, **held}.items()
                    if part not in barred
                }
                self.cells.append(
                    Cell(
                        dataset=dataset.name,
                        replicate=replicate.name,
                        variant=variant,
                        seed=seed,
                        trials=trials,
                        notes=(*apart, *barred.values()),
                        caveats=tuple(dict.fromkeys(caveats[variant] + shared)),
                        group=rows.group,
                    )
                )

    def _store(self, data: Data, truth: Truth) -> str:
        """Keep the rows under their digest. Variants that differ only in covariates share y."""
        y = self._responses.setdefault(fingerprint(attrs.evolve(data, columns={})), data.y)
        known = [None if v is None else v.tolist() for v in (truth.labels, truth.log_density)]
        source = _digest(fingerprint(data), known)
        self.sources.setdefault(source, (attrs.evolve(data, y=y, ids=None), truth))
        return source


def plan_cells(design: Design, data: Any) -> Cells:
    cells = Cells()
    for dataset in design.datasets:
        with _at(f"Data set {dataset.name!r}"):
            listed = list(
                prior_replicates(dataset, design, data)
                if dataset.options.simulation == PRIOR
                else replicates(dataset, design.base, data)
            )
        for replicate in listed:
            cells.add(design, dataset, replicate)
    return cells


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except ChdpError as error:
        raise ChdpError(f"{place}: {error}") from error


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def _trial(
    job: Job, spec: Spec, source: str, part: str, held: Array | None, measures: dict[str, str]
) -> Trial:
    """The key covers the filled-in recipe too, so that a default that changes changes the trial."""
    filled = override(job.recipe.to_mapping(), {"data": None, "sampler.seed": None})
    providers = filled.pop("providers").values()
    if others := [item for table in providers for item in table.items() if item[1] != BUILT_IN]:
        filled["providers"] = others
    added = {name: origin for name, origin in measures.items() if not is_built_in(origin)}
    if added and held is None:
        filled["measures"] = added
    asked = as_toml_types(override(spec, {"data": None}))
    mask = None if held is None else np.packbits(held).tobytes().hex()
    key = _digest(filled, asked, source, part, mask)
    return Trial(key=key, part=part, spec=spec, source=source, held=held, measures=tuple(measures))


def _masks(
    dataset: DataSet, replicate: Replicate, seed: int, rows: Data, truth: Truth
) -> dict[str, Array]:
    options, number = dataset.options, zlib.crc32(replicate.name.encode())
    return {
        kind: held_out(
            kind,
            np.random.default_rng([seed, number, index]),
            rows,
            options.holdout_share,
            truth.time,
        )
        for index, kind in enumerate(HOLDOUTS)
        if kind in options.holdout
    }


def _require_comparable(jobs: dict[str, Job], rows: Data, truth: Truth) -> None:
    columns = [each for each in (truth.labels, truth.log_density, truth.time) if each is not None]
    if any(len(column) != len(rows) for column in columns):
        raise ChdpError(f"Its table does not have one line for each of the {len(rows):,} rows.")
    if truth.labels is not None and all(label is None for label in truth.labels):
        raise ChdpError("The column of labels is empty.")
    for variant, job in jobs.items():
        if len(job.data) != len(rows):
            raise ChdpError(
                f"The variant {variant!r} reads {len(job.data):,} rows and the baseline "
                f"{len(rows):,}. Give each its own table under study.datasets."
            )


def _same_responses(data: Data, baseline: Data) -> bool:
    """Whether they have the same values under the same names. Two layers of a file do not."""
    if set(data.responses) != set(baseline.responses):
        return False
    y = data.y[:, pd.Index(data.responses).get_indexer(baseline.responses)]
    if sparse.issparse(y) and sparse.issparse(baseline.y):
        return not (y != baseline.y).nnz
    both = data.complete() & baseline.complete()
    return np.array_equal(dense(y)[both], dense(baseline.y)[both], equal_nan=True)
