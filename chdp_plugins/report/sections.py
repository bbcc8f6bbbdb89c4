"""report.html: the order of its sections."""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from os import PathLike

import attrs
import pandas as pd

from chdp_core import Fit, Level, hookimpl
from chdp_core.registry import installed
from chdp_plugins.analyses.metaclusters.verdict import hides_clusters
from chdp_plugins.report import figures, findings, trace_plots
from chdp_plugins.report.map_plots import map_figures
from chdp_plugins.report.page import Section, failure, write_page
from chdp_plugins.report.profiles import profile_section
from chdp_plugins.report.states import states_section
from chdp_plugins.report.style import covariates, largest_groups, maps, nouns
from chdp_plugins.report.weight_plots import weight_table
from chdp_plugins.wording import counted, listed

_MOST_COVARIATES = 4
_CONVERGENCE = (
    "Quantities that do not depend on how the clusters are numbered. R-hat should be 1.05 or "
    "less, and the effective sample sizes (ESS) 100 or more."
)


def _partition(fit: Fit, level: Level) -> Section:
    row, _ = nouns(fit)
    caption = (
        f"{level.title()}s are numbered by size. Certainty is the mean probability that a "
        f"{level}'s {row}s belong to it."
    )
    if level == "metacluster" and len(fit.outliers):
        caption += " Means leave out the outliers."
    table = findings.cluster_table(fit, level)
    if "over-represented in" in table:
        caption += f" A {level} is over-represented in a group that supplies clearly more of its "
        caption += f"{row}s than the group's size would suggest"
        caption += ", unless the covariates account for that." if covariates(fit) else "."
    plots = [*figures.partition_figures(fit, level), *figures.row_figures(fit, level)]
    if fit.summarised and fit.partition(level).any():
        plots.append(trace_plots.probability_figure(fit, level))
    return Section(f"{level.title()}s", figures=plots, tables={caption: table})


def _tree(fit: Fit, level: Level) -> Section | None:
    """With the clusters themselves, if the rest of the report shows unions of them."""
    clusters = fit.tree.clusters - len(fit.tree.strays)
    if clusters < 2:
        return None
    plots = [figures.tree_figure(fit)]
    caption = "Three levels of the tree. For another's results: chdp cut DIR --metaclusters K"
    shown = {caption: findings.level_table(fit)}
    if level == "metacluster" and clusters > fit.summary["n_metaclusters"]:
        plots.append(next(figures.row_figures(fit, "cluster")))
        caption = "The clusters, which have colours of their own."
        shown[caption] = findings.cluster_table(fit, "cluster")
    return Section("The tree of clusters", figures=plots, tables=shown)


def _hidden_clusters(fit: Fit, level: Level) -> Section | None:
    """The clusters' own profiles, if the chains agree on them and the headline is much coarser."""
    is_hidden = level == "metacluster" and hides_clusters(fit.summary)
    return profile_section(fit, "cluster") if is_hidden else None


def _weights(fit: Fit, level: Level, curves: Callable[[str | None], pd.DataFrame]) -> Section:
    row, response = nouns(fit)
    names = covariates(fit)
    event = "enters it, if it does not simply stay" if fit.model.sticky else "belongs to it"
    text = (
        f"A {level}'s weight is the chance that a {row} {event}, knowing the {row}'s group"
        f"{' and covariates' if names else ''} but not its {response}s."
    )
    if len(names) > _MOST_COVARIATES:
        text += f" Only the first {_MOST_COVARIATES} of the {len(names)} covariates are shown."
    mapped = [pair for pair in maps(fit) if pair[0] in names[: _MOST_COVARIATES + 1]]
    lone = [name for name in names[:_MOST_COVARIATES] if all(name not in pair for pair in mapped)]
    shown: list[str | None] = [*lone] if names else [None]
    plots = [plot for pair in mapped for plot in map_figures(fit, pair, level)]
    plots += [
        plot
        for name in shown
        for plot in figures.weight_figures(fit, name, curves(name), name == shown[0], level)
    ]
    return Section("Weights", text, [*plots, *figures.density_figures(fit)])


def _checks(fit: Fit) -> Section:
    plots = [figures.similarity_figure(fit), figures.replicates_figure(fit)]
    if fit.recipe.consensus is None:
        plots.append(figures.trace_figure(fit))
        plots += trace_plots.trace_figures(fit) if fit.summarised else []
    return Section("Checks", figures=plots)


def _details(fit: Fit) -> Section:
    model = fit.model
    kernels = [f"a {part.plugin.name} kernel on {part.plugin.covariate}" for part in model.kernels]
    parts = [
        f"the {model.likelihood.plugin.name} likelihood",
        f"{model.weights.plugin.name} weights",
    ]
    if model.allocation:
        parts += [
            "sticky states" if model.sticky else f"the {model.allocation.plugin.name} allocation"
        ]
    text = (
        f"The model has {listed(parts + kernels, 8)}, with room for "
        f"{counted(model.components, 'cluster')}. The clusters' weights and parameters "
    )
    if fit.clustering.by_refit:
        text += "come from a second run that holds the clustering fixed, and leave out its doubt."
    else:
        text += "come from all the draws, with each draw's components matched to the clusters."
    if versions := json.loads(fit.trace.attrs.get("versions", "{}")):
        text += f"\n\nRun with {', '.join(f'{name} {each}' for name, each in versions.items())}."
    shown = {
        "The settings, rounded; recipe.toml has them in full.": findings.recipe_table,
        _CONVERGENCE: findings.convergence_table,
        "The updates of a sweep, after warm-up.": findings.update_table,
    }
    if fit.recipe.consensus:
        del shown[_CONVERGENCE]
    return Section("Model and sampler", text, tables={k: make(fit) for k, make in shown.items()})


def _guarded(
    title: str, make: Callable[[], Section | Iterable[Section] | None]
) -> Iterator[Section]:
    """The sections that ``make`` gives and, if it fails, one that says why."""
    try:
        made = make()
        yield from [made] if isinstance(made, Section) else made or ()
    except Exception as error:
        yield Section(title, warnings=[failure(f"the section {title!r}", error)])


@hookimpl
def chdp_report_sections(fit: Fit) -> Iterator[Section]:
    """Those of every fit. The plugins' own go between the results and the checks."""
    groups = largest_groups(fit, figures.MOST_PANELS)
    level = fit.levels.leading
    curves = partial(weight_table, fit, groups, level=level)
    opening: dict[str, Callable] = {
        "What was found": partial(findings.found, fit, level),
        "Whether to trust it": partial(findings.trust, fit, level),
        "Consensus": lambda: trace_plots.consensus_section(fit) if fit.recipe.consensus else None,
        "States over time": lambda: states_section(fit, level) if fit.model.sticky else None,
        f"{level.title()}s": partial(_partition, fit, level),
        "Profiles": partial(profile_section, fit, level),
        "The tree of clusters": partial(_tree, fit, level),
        "The clusters' profiles": partial(_hidden_clusters, fit, level),
        "Weights": partial(_weights, fit, level, curves),
    }
    closing = {"Checks": partial(_checks, fit), "Model and sampler": partial(_details, fit)}
    for place, makers in ((-1, opening), (1, closing)):
        for title, make in makers.items():
            own = -2 if title in list(opening)[:2] else place  # Effects go right after these.
            yield from (attrs.evolve(each, place=own) for each in _guarded(title, make))


def write_report(fit: Fit, path: str | PathLike[str]) -> None:
    """Write the report on a fit, as one HTML file that opens offline.

    A section or figure that fails is replaced by the reason, with a warning.

    Args:
        fit: the fitted model.
        path: the file.
    """
    sections: list[Section] = []
    for origin, hook in installed().implementations("chdp_report_sections"):
        sections += _guarded(f"From {origin}", partial(hook, fit))
    write_page(path, "chdp report", sorted(sections, key=lambda each: getattr(each, "place", 0)))
