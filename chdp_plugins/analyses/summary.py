"""The analysis "summary": what all the analyses and plugins have to say, put together."""

from collections.abc import Mapping
from functools import cached_property
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from chdp_core import Array, ChdpError, Fit
from chdp_core.errors import first_few, noting, printable
from chdp_core.files import spare_inputs
from chdp_core.recipe.job import Job
from chdp_core.registry import installed
from chdp_core.runs.folder import input_files
from chdp_plugins.analyses.diagnostics.traces import rhat_in_words
from chdp_plugins.analyses.export import annotate, as_json, write_csv, write_json
from chdp_plugins.analyses.metaclusters.verdict import verdict_of

Facts: TypeAlias = list[tuple[str, str]]


_TITLE = "chdp fit"
_MOST_PROFILES = 12


class Summary:
    def __init__(self, fit: Fit) -> None:
        self._fit = fit
        self._analyses = fit.recipe.analyses()
        self._of_tables: list[str] = []  # The warnings that making the tables gave.

    @property
    def doubts(self) -> list[str]:
        """The warnings about the results. Those given on the way to them are the fit's notes."""
        found: list[str] = []
        for name, analysis in self._analyses.items():
            if analysis.warnings:
                own = analysis.warnings(self._fit.analysis(name))
                found += [own] if isinstance(own, str) else own
        return list(dict.fromkeys(found + self._of_tables))

    @cached_property
    def _entries(self) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for name, analysis in self._analyses.items():
            own = analysis.summary(self._fit.analysis(name)) if analysis.summary else {}
            if taken := own.keys() & {*entries, "warnings", "seconds"}:
                raise ChdpError(f"The analysis {name!r} gives {min(taken)!r}, which is taken.")
            entries |= own
        seconds = self._fit.seconds
        if seconds is None:
            seconds = float(self._fit.trace["sample_stats"].dataset["seconds"].sum())
        return as_json(entries | {"warnings": [], "seconds": seconds})

    @property
    def entries(self) -> dict[str, Any]:
        """summary.json."""
        self._entries["warnings"] = list(dict.fromkeys(self._fit.notes + self.doubts))
        return self._entries

    @cached_property
    def tables(self) -> dict[str, pd.DataFrame]:
        with noting(self._of_tables):
            answers = installed().call("chdp_tables", fit=self._fit)
        tables: dict[str, pd.DataFrame] = {}
        for name, table in (item for answer in answers for item in answer.items()):
            if name in tables or Path(name).name != name or not name.endswith(".csv"):
                raise ChdpError(
                    f"A plugin offers a table called {name!r}. It must be a plain file name "
                    "that ends in .csv and that no other table has."
                )
            tables[name] = table
        return tables

    def write(self, folder: str | PathLike[str]) -> None:
        spare_inputs((Path(folder, name) for name in self.tables), input_files(self._fit.recipe))
        for name, table in self.tables.items():
            write_csv(table, Path(folder) / name)
        write_json(self.entries, Path(folder) / "summary.json")

    def annotate(self, adata: Any, key: str) -> None:
        annotate(self._fit, adata, key)

    def text(self, *, warnings: bool = True) -> str:
        return as_text(self._facts(warnings))

    def html(self) -> str:
        return as_html(self._facts(warnings=True))

    def _facts(self, warnings: bool) -> Facts:
        fit = self._fit
        entries = self.entries if fit.summarised else None
        found = facts(fit.job, fit.trace["sample_stats"].dataset["n_clusters"].values, entries)
        if entries and warnings:
            found += [("Warning", each) for each in entries["warnings"]]
        return found


def _convergence(figures: dict[str, Any]) -> str:
    said = []
    if (rhat := figures["max_rhat"]) is not None:
        said.append(f"R-hat {rhat_in_words(rhat)} at worst")
        said.append(f"ESS at least {min(figures['min_ess'], figures['min_ess_tail']):,.0f}")
    if figures["agreement"]:
        said.append(f"ARI between chains at least {figures['agreement']['least_ari']:.2f}")
    return "; ".join(said) or "not judged"


def _sizes(sizes: list[int], row: str) -> str:
    return f"{len(sizes)}, of {first_few((f'{size:,}' for size in sizes), 12)} {row}s"


def facts(job: Job, n_clusters: Array, summary: Mapping[str, Any] | None) -> Facts:
    """Without a ``summary``, only what costs nothing to find. ``n_clusters`` is (chain, draw)."""
    model, data = job.model, job.data
    row, response = model.likelihood.traits.nouns
    kernels = [f"{part.plugin.covariate} ({part.plugin.name})" for part in model.kernels]
    kernels += model.weights.columns
    rows = f"{len(model.data):,}"
    if left_out := len(data) - len(model.data):
        rows += f" ({left_out:,} more not modelled)"
    if data.subsample:
        rows += f", a subsample of {data.subsample.total:,}"
    plugins = f"{model.likelihood.plugin.name} likelihood, {model.weights.plugin.name} weights"
    if model.allocation:
        plugins += (
            ", sticky states" if model.sticky else f", {model.allocation.plugin.name} allocation"
        )
    chains, draws = n_clusters.shape
    found = [
        (f"{row.title()}s", rows),
        (f"{response.title()}s", f"{len(data.blocks):,}: {first_few(data.blocks)}"),
        ("Groups", f"{len(data.groups):,}: {first_few(data.groups)}"),
        ("Covariates", first_few(kernels) or "none"),
        ("Model", f"{plugins}, J = {model.components}"),
        ("Draws", f"{chains:,} × {draws:,} (chains × draws)"),
    ]
    if design := job.recipe.data.design:
        found.insert(3, ("Design", design))
    if batch := job.recipe.data.batch:
        found.insert(3, ("Batches", f"{len(set(model.data.columns[batch])):,}, by {batch}"))
    if summary is None:
        span = f"{n_clusters.min()} to {n_clusters.max()}"
        return [*found, ("Clusters", f"not summarised; the draws have {span}")]
    said = verdict_of(summary)
    # After a fit to a subsample, the sizes are those among all the rows, once they are known.
    sizes = {**summary, **summary.get("subsample", {})}
    if data.subsample and "metacluster_sizes" not in summary["subsample"]:
        row = f"sampled {row}"
    found.append(("Metaclusters", f"{_sizes(sizes['metacluster_sizes'], row)}. {said}"))
    lines, labels = summary["metacluster_profiles"], summary.get("metacluster_labels")
    for number, line in enumerate(lines[:_MOST_PROFILES], 1):
        name = f"{labels[number - 1] or 'A new kind'}: " if labels else ""
        found.append((f"  {number}", name + line))
    found.append(("Clusters", _sizes(sizes["cluster_sizes"], row)))
    if outliers := summary["outliers"]:
        found.append(
            ("Outliers", f"{len(outliers):,}, at row {first_few(outliers)} of clusters.csv")
        )
    found += [("Finding", each["text"]) for each in summary["findings"]]
    found.append(("Convergence", _convergence(summary["diagnostics"])))
    if note := summary["diagnostics"]["note"]:
        found.append(("Note", note))
    return found


def as_text(facts: Facts) -> str:
    lines = [f"  {name:<12} {value}" for name, value in facts]
    return printable("\n".join([_TITLE, *lines]))


def as_html(facts: Facts) -> str:
    """The classes keep a notebook from typesetting names such as ``$x_1$``."""
    left = 'style="text-align: left"'
    rows = "".join(
        f"<tr><th {left}>{name}</th><td {left}>{escape(value)}</td></tr>" for name, value in facts
    )
    return f'<table class="tex2jax_ignore mathjax_ignore"><caption>{_TITLE}</caption>{rows}</table>'
