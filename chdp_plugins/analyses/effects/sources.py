"""The effects of a design on a fit's metaclusters, on labelled rows, or on counts by sample."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd

from chdp_core import Array, ChdpError, Fit, warn
from chdp_core.data import Reason, is_missing, typical_rows
from chdp_core.errors import diverted, first_few
from chdp_core.files import located, reading, spare_inputs
from chdp_core.recipe import structure
from chdp_core.recipe.job import Job
from chdp_core.recipe.options import DataOptions
from chdp_core.recipe.rows import distinct, in_natural_order, indices
from chdp_core.recipe.spec import is_path, override
from chdp_core.runs.folder import WORK, RunFolder
from chdp_core.runs.results import open_fit
from chdp_plugins.analyses.effects.changes import Census, Changes, Rows, design_of, effect_options
from chdp_plugins.analyses.effects.sentences import sentences
from chdp_plugins.analyses.effects.states import unions_of
from chdp_plugins.analyses.export import spare_study, write_csv
from chdp_plugins.analyses.streaming import require_unclaimed
from chdp_plugins.designs import columns_in
from chdp_plugins.options import group_names
from chdp_plugins.readers.samples import design_columns, needed_columns
from chdp_plugins.readers.sources import Opener
from chdp_plugins.readers.tables.column import folded
from chdp_plugins.readers.tables.sheets import Sheets
from chdp_plugins.wording import counted

# The draws of the clustering that its doubt is taken from.
_DRAWS = 24
_MOST_KINDS = 500
_NEEDS_LABELS = "For a table with a row for each cell, name its column of kinds with --labels."


def effects(
    source: Any,
    design: str | None = None,
    group: str | Sequence[str] | None = None,
    labels: str | None = None,
    *,
    metadata: Any = None,
    data: Any = None,
    settings: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Which kinds change with a design, with the sample as the unit.

    Args:
        source: a ``Fit`` or a run folder; a table of rows with ``labels``; or a table with a row
            for each sample, whose other numeric columns count the kinds.
        design: a formula such as "condition + age". A run has its own by default.
        group: the column, or the columns, that name the samples. A run has its groups by default.
        labels: the column of each row's kind.
        metadata: a sample sheet, as a path or a DataFrame.
        data: a run's input, if it was in memory and has a column that the run did not keep.
        settings: by dotted key, values for the recipe's ``[data]`` and ``[analysis.effects]``.

    Returns:
        effects.csv: a row for each term, level and kind, with ``log2_fold_change`` of the kind's
        share, its 95% interval, the ``fdr`` and the ``call``.
    """
    given = {"design": design, "group": group, "labels": labels}
    return _changes(source, given, metadata, data, settings).table.copy()


def _changes(
    source: Any, given: Mapping[str, Any], metadata: Any, data: Any, settings: Any
) -> Changes:
    if isinstance(source, str | PathLike) and RunFolder(source).holds_run:
        source = open_fit(RunFolder(source))
    keys = {f"data.{key}": value for key, value in given.items() if value is not None}
    start = {"analysis": source.recipe.analysis} if isinstance(source, Fit) else {}
    spec = override(start, keys | dict(settings or {}))
    structure.check_keys(spec, ["data", "analysis"], "")
    options = structure.build(DataOptions, spec.get("data", {}), "data")
    metadata = options.metadata if metadata is None else metadata
    if isinstance(source, Fit):
        return of_fit(source, options, spec["analysis"], metadata, data)
    if not options.design:
        raise ChdpError('Give a design, such as --design "condition + age".')
    columns = [*needed_columns(options), *filter(None, [options.labels])]
    opened = Opener(source, options, columns, metadata=metadata).open()
    table, names = opened.table, opened.files
    if options.group:
        names = table.categories(options.group, is_group=True, settled=False)
    if options.labels and names is None:
        raise ChdpError("Labelled rows need samples: name their columns with --group.")
    if names is None:
        names = np.array([f"row {row + 1}" for row in range(len(table))], object)
    samples = in_natural_order(distinct(names))
    sample = indices(names, samples)
    sheet, along = design_columns(table, sample, samples, options.design)
    if options.labels:
        census = _labelled(table, options, sample, samples, along)
    elif along:
        raise ChdpError(f"The column {next(iter(along))!r} varies within samples. {_NEEDS_LABELS}")
    else:
        census = _counted(table, options, sample, samples)
    return Changes(census, options.design, sheet, effect_options(spec.get("analysis", {})))


def _numeric(table: Sheets, options: DataOptions) -> list[str]:
    """The columns of numbers that have no other role."""
    taken = {folded(name) for name in (*needed_columns(options), options.labels or "")}
    with diverted():
        free = [name for name in table.own_names if name and folded(name) not in taken]
        return [name for name in free if not table.holds_labels(name)]


def _counts_in(table: Sheets, name: str) -> Array:
    values = table.numbers(name)
    for row in np.flatnonzero(~((values >= 0) & (values % 1 == 0)))[:1]:
        found = "no value" if np.isnan(values[row]) else f"{values[row]:g}"
        raise ChdpError(
            f"The column {name!r} has {found} in {table.place(row, name)}, which is no count. "
            "Every column of numbers that is not in the design counts a kind, unless data.response "
            f"lists the kinds. {_NEEDS_LABELS}"
        )
    return values


def _counted(table: Sheets, options: DataOptions, sample: Array, samples: Sequence[str]) -> Census:
    kinds = list(options.response or _numeric(table, options))
    counts = np.array([_counts_in(table, name) for name in kinds]).reshape(len(kinds), len(table))
    if len(kinds) > 2 and (is_total := (2 * counts == counts.sum(axis=0)).all(axis=1)).any():
        warn(f"The column {kinds.pop(is_total.argmax())!r} is the others' total, and is left out.")
        counts = np.delete(counts, is_total.argmax(), axis=0)
    if not 2 <= len(kinds) <= _MOST_KINDS:
        raise ChdpError(
            f"A table of counts needs from 2 to {_MOST_KINDS} columns of numbers, one for each "
            f"kind, and this has {len(kinds):,}. {_NEEDS_LABELS}"
        )
    if np.bincount(sample + 1)[1:].max() > 1:
        warn(f"Some samples have several rows, whose counts are added up. {_NEEDS_LABELS}")
    summed = [np.bincount(sample + 1, each, len(samples) + 1)[1:] for each in counts]
    return Census(np.array([summed]), kinds, samples)


def _labelled(
    table: Sheets,
    options: DataOptions,
    sample: Array,
    samples: Sequence[str],
    along: Mapping[str, Array],
) -> Census:
    labels = table.categories(options.labels or "", is_group=False, settled=False)
    kinds = in_natural_order(distinct(labels))
    if not 2 <= len(kinds) <= _MOST_KINDS:
        raise ChdpError(
            f"The column {options.labels!r} has {counted(len(kinds), 'label')}. Effects need from "
            f"2 to {_MOST_KINDS}."
        )
    known = (sample >= 0) & ~is_missing(labels)
    if not known.all():
        warn(f"The effects leave out {np.sum(~known):,} row(s) with no label or no sample.")
    columns = {name: values[known] for name, values in along.items()}
    rows = Rows(sample[known], indices(labels[known], kinds)[None], columns)
    counts = rows.counts((len(kinds), len(samples)))
    if counts.max() > 1:
        return Census(counts, kinds, samples, rows)
    # No sample has a kind twice, so this is a long table of counts.
    if len(numbers := list(options.response or _numeric(table, options))) != 1 or along:
        raise ChdpError(
            "The table has one row for each sample and kind, and so needs one column of counts. "
            f"Name it with data.response. It has: {first_few(numbers) or 'none'}."
        )
    counts[0, rows.kinds[0], rows.sample] = _counts_in(table, numbers[0])[known]
    return Census(counts, kinds, samples)


def _kept_table(job: Job, metadata: Any) -> Sheets:
    """What a run kept of its rows' columns."""
    data, column = job.data, job.group_column
    frame = {
        name: pd.Series([*map(values.get, data.groups), None]).to_numpy()[data.group]
        for name, values in data.sheet.items()
    }
    frame |= data.columns
    if column:
        frame.setdefault(column, group_names(data))
    typed = {k: pd.Categorical(v) if v.dtype.kind == "O" else v for k, v in frame.items()}
    rows = pd.DataFrame(typed, index=range(len(data)))
    return Opener(rows, DataOptions(group=column), metadata=metadata).open().table


def _input_table(job: Job, options: DataOptions, metadata: Any, data: Any, lacking: str) -> Sheets:
    """The same from the run's input."""
    own = attrs.evolve(job.recipe.data, group=options.group or job.recipe.data.group)
    source: Any = own.path if data is None else data
    paths = source if isinstance(source, tuple) else [source]
    if source is None or (is_path(source) and not all(Path(each).exists() for each in paths)):
        raise ChdpError(
            f"The run kept no column {lacking!r}, and its input is not at hand. It has "
            f"{first_few([*job.data.sheet, *job.data.columns], 12) or 'none'}. Give a sample sheet "
            "with --metadata, or in Python the input as data=."
        )
    is_matrix = job.model.likelihood.traits.takes_counts and not own.response
    as_counts = is_matrix or bool(own.genes_in or own.metadata)
    columns = [*needed_columns(options), *job.data.columns]
    with diverted():
        table = Opener(source, own, columns, as_counts, metadata=metadata).open().table
    taken = job.data.subsample
    rows, column = job.input_rows(job.data.row), job.recipe.data.group
    known = job.data.group >= 0
    if len(table) != (taken.total if taken else len(job.data)) or (
        column and np.any(table.labels(column)[rows][known] != group_names(job.data)[known])
    ):
        raise ChdpError("The input no longer has the rows that the run was fitted to. Restore it.")
    return table


def check_design(job: Job) -> None:
    """Refuse a design that cannot be estimated, before it costs a run."""
    effect_options(job.recipe.analysis)
    if formula := job.recipe.data.design:
        data = job.data
        with diverted():
            sheet = design_columns(_kept_table(job, None), data.group, data.groups, formula)[0]
        design_of(formula, sheet, [data.groups[d] for d in np.unique(job.model.data.group)])


def own_effects(fit: Fit) -> Changes | None:
    """The analysis "effects": those of the fit's own design."""
    if not fit.recipe.data.design:
        return None
    with diverted():  # Its warnings came before the run.
        return of_fit(fit, DataOptions(), fit.recipe.analysis)


def of_fit(
    fit: Fit,
    options: DataOptions,
    analysis: Mapping[str, Any],
    metadata: Any = None,
    data: Any = None,
) -> Changes:
    """On the metaclusters. ``options`` may have another design, and other samples."""
    job, formula = fit.job, options.design or fit.recipe.data.design
    if not formula:
        raise ChdpError('The run has no design. Give one, such as --design "condition + age".')
    if options.labels:
        raise ChdpError("A run's kinds are its metaclusters. For labels, give the table itself.")
    options = attrs.evolve(options, design=formula)
    table, rows = _kept_table(job, metadata), np.arange(len(job.data))
    lacking = [name for name in (*columns_in(formula), options.group) if name]
    lacking = [name for name in lacking if not table.has_all(name)]
    if lacking or (options.group and job.data.subsample):
        table = _input_table(job, options, metadata, data, (lacking or [options.group or ""])[0])
        rows = job.input_rows(rows)
    every = fit.clustering.assigned.groups if fit.clustering.assigned else None
    names = np.full(len(table), None, object)
    names[rows] = group_names(job.data)
    if options.group:
        every = names = table.categories(options.group, is_group=True, settled=True)
    samples = in_natural_order(distinct(names))
    sheet, along = design_columns(table, indices(names, samples), samples, formula)
    rows = rows[job.model.data.row]
    census = _drawn(fit, samples, names[rows], {k: v[rows] for k, v in along.items()}, every)
    return Changes(census, formula, sheet, effect_options(analysis))


def _drawn(
    fit: Fit, samples: Sequence[str], names: Array, along: Mapping[str, Array], every: Any
) -> Census:
    """``names`` are the modelled rows' samples, and ``every`` those of all the input rows."""
    owners, sample = fit.levels.owners("metacluster"), indices(names, samples)
    fair = typical_rows(fit.model.data, Reason.GROUP) & (sample >= 0)
    kinds = owners[np.array(list(fit.clustering.stacked.thinned(_DRAWS).placements(fair)))]
    rows = Rows(sample[fair], kinds, {name: values[fair] for name, values in along.items()})
    counts = rows.counts(shape := (owners.max() + 1, len(samples)))
    if assigned := fit.clustering.assigned:
        # Count all input rows, and scale by each draw's subsample count over the draws' mean.
        sample = indices(every, samples)
        known = (assigned.cluster >= 0) & (sample >= 0)
        whole = Rows(sample[known], owners[assigned.cluster[known]][None], {}).counts(shape)
        counts = whole * (counts + 0.5) / (counts.mean(axis=0) + 0.5)
    return Census(counts, range(1, shape[0] + 1), samples, rows, unions_of(fit))


def write_effects(
    source: Path,
    out: Path,
    given: Mapping[str, Any],
    metadata: Path | None,
    settings: Mapping[str, Any],
    *,
    overwrite: bool,
) -> list[str]:
    """``chdp effects``: write the table, and return what it says in sentences."""
    source, out = located(source), located(out)
    inputs, fit = [source, *filter(None, [metadata])], None
    if out.is_dir():
        raise ChdpError(f"{out} is a folder. Name a CSV file for the effects.")
    if (folder := RunFolder(source)).holds_run:
        require_unclaimed(out, folder, fit := open_fit(folder), inputs[1:])
    elif RunFolder(out.parent).owns(out) or WORK in out.parts:
        raise ChdpError(f"{out} is one of a run's own files. Choose another name.")
    spare_inputs([out], inputs)
    spare_study(out)
    if out.exists() and not overwrite:
        raise ChdpError(f"{out} already exists. Choose another name, or add --overwrite.")
    with reading(folder.trace if fit else source):
        changes = _changes(fit or source, given, metadata, None, settings)
    write_csv(changes.table, out)
    kinds = f"{counted(len(changes.kinds), 'kind')} ({first_few(changes.kinds, 30)})"
    said = [each.text for each in sentences(changes, "metacluster " if fit else "")]
    return [f"{counted(len(changes.samples), 'sample')} and {kinds}", *said]
