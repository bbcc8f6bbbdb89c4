"""A fit in a few lines, for a terminal and for a notebook."""

from collections.abc import Mapping
from html import escape
from typing import Any, TypeAlias

from chdp_core.data import Array
from chdp_core.errors import first_few, printable
from chdp_core.inputs import Job
from chdp_core.posterior.diagnostics.traces import rhat_in_words
from chdp_core.posterior.metaclusters.wording import verdict_of

Facts: TypeAlias = list[tuple[str, str]]

_TITLE = "chdp fit"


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
    rows = f"{len(model.data):,}"
    if left_out := len(data) - len(model.data):
        rows += f" ({left_out:,} more not modelled)"
    if data.subsample:
        rows += f", a subsample of {data.subsample.total:,}"
    plugins = f"{model.likelihood.plugin.name} likelihood, {model.weights.plugin.name} weights"
    plugins += ", sticky states" if model.sticky else ""
    chains, draws = n_clusters.shape
    found = [
        (f"{row.title()}s", rows),
        (f"{response.title()}s", f"{len(data.blocks):,}: {first_few(data.blocks)}"),
        ("Groups", f"{len(data.groups):,}: {first_few(data.groups)}"),
        ("Covariates", first_few(kernels) or "none"),
        ("Model", f"{plugins}, J = {model.components}"),
        ("Draws", f"{chains:,} × {draws:,} (chains × draws)"),
    ]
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
