"""``chdp inspect``: all that a fit would read, column by column."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from chdp_core import ChdpError
from chdp_core.data import is_missing
from chdp_core.errors import diverted, first_few
from chdp_core.recipe.job import Job, prepare
from chdp_core.recipe.options import DataOptions
from chdp_core.recipe.spec import override, spec_from_arguments
from chdp_core.recipe.structure import build
from chdp_plugins.designs import columns_in
from chdp_plugins.readers.overview import described, overview
from chdp_plugins.readers.sources import WATCHED, Opened, Opener

_MOST_COLUMNS = 300
# The arguments of a fit that say how it runs, and not what it reads.
_OF_RUNS = ("data", "out", "jobs", "scheduler", "trace_only", "overwrite", "settings")


def _roles(job: Job, opened: Opened) -> Iterator[tuple[str, str]]:
    """Each name that the recipe uses, with its role."""
    options, table = job.recipe.data, opened.table
    yield from ((name, "response") for name in opened.responses)
    for role in ("group", "batch", "labels", "id", "series"):
        yield from ((name, role) for name in table.parts(getattr(options, role) or ""))
    yield from ((name, "design") for name in (columns_in(options.design) if options.design else ()))
    kernels = {name: part.plugin.name for part in job.model.kernels for name in part.columns}
    yield from ((name, f"covariate ({kernel})") for name, kernel in kernels.items())
    yield from ((name, "") for name in job.data.columns)


def _columns(opened: Opened, job: Job | None) -> Iterator[str]:
    table, roles = opened.table, dict[str, list[str]]()
    for name, role in _roles(job, opened) if job else ():
        if name in table:
            roles.setdefault(table.true_name(name), []).append(role)
    texts = {table.true_name(name) for name in job.data.categories} if job else ()
    lines = [("column", "role", "missing", "values")]
    for name in table.names[:_MOST_COLUMNS]:
        role = ", ".join(filter(None, roles.get(name, ["left out"]))) or "predictor"
        is_label = any(each in role for each in ("group", "batch", "labels", "series", "categ"))
        is_label |= name in texts
        try:
            with diverted():
                values = table.labels(name) if is_label else table.values(name)
            facts = f"{is_missing(values).sum():,}", described(values)
        except ChdpError as error:
            facts = "", f"unreadable: {error}"
        shown = "".join([name, *(f" [{each}]" for each in table.aliases(name)[:1])])
        lines.append((shown.replace("\n", " ")[:50], role if job else "", *facts))
    widths = np.max([[*map(len, line)] for line in lines], axis=0)
    for line in lines if table.names else ():
        yield "  " + "  ".join(map(str.ljust, line, widths)).rstrip()
    if len(table.names) > _MOST_COLUMNS:
        yield f"  and {len(table.names) - _MOST_COLUMNS:,} more columns"
    for matrix in opened.matrices[:1]:
        yield f"  A matrix of {len(matrix.responses):,} columns: {first_few(matrix.responses)}"


def inspection(arguments: Mapping[str, Any]) -> tuple[list[str], ChdpError | None]:
    """The lines to print, warnings among them; and the error that a fit would stop with."""
    given = {key: value for key, value in arguments.items() if key not in _OF_RUNS}
    spec = override(spec_from_arguments(**given), arguments["settings"])
    job, refusal, notes = None, None, list[str]()
    token = WATCHED.set(seen := list[Opened]())
    try:
        with diverted(notes.append):
            job = prepare(spec)
            for analysis in job.recipe.analyses().values():
                if analysis.check:
                    analysis.check(job)
    except ChdpError as error:
        refusal = error
    finally:
        WATCHED.reset(token)
    if refusal and not (seen and seen[-1].responses):  # It may have been tried as a count matrix.
        with suppress(ChdpError), diverted(notes.append):
            options = build(DataOptions, spec["data"], "data")
            seen.append(Opener(options.path, options).open())
    lines = [overview(job)] if job else []
    for opened in seen[-1:]:
        lines += [*opened.table.facts(), *_columns(opened, job)]
    if job:
        lines.append(f"The likelihood would be {job.recipe.likelihood.name}.")
    elif seen and not (seen[-1].is_matrix or seen[-1].responses or "group" in spec["data"]):
        lines, refusal = [*lines, f"A fit needs --response, or would stop with: {refusal}"], None
    return [*lines, *(f"Warning: {note}" for note in dict.fromkeys(notes))], refusal
