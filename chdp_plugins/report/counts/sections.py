"""The report's sections on a count fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from chdp_core import Fit, hookimpl
from chdp_plugins.analyses.counts import marker_genes
from chdp_plugins.analyses.counts.checks import predictive_checks
from chdp_plugins.analyses.counts.expression import expression_curves, is_count_fit
from chdp_plugins.likelihoods.counts.model.marker_options import marker_options
from chdp_plugins.report.counts import plots
from chdp_plugins.report.counts.cell_plots import top_genes
from chdp_plugins.report.page import Plot, Section
from chdp_plugins.report.style import largest_groups, panels

_REPLICATES = 40
# The counts that the checks simulate, in all.
_SIMULATED = 12_000_000


@hookimpl
def chdp_report_sections(fit: Fit) -> Iterator[Section] | None:
    return _sections(fit) if is_count_fit(fit) else None


def _sections(fit: Fit) -> Iterator[Section]:
    tails = marker_genes.tail_probabilities(fit)
    called = tails[tails["marker"]]
    genes = marker_genes.leading_genes(fit, 42, called)
    level: Any = "metacluster" if fit.partition().any() else "cluster"
    yield _cells(fit, level)
    if fit.partition(level).any():
        yield _ranked(fit, level)
    yield _markers(fit, tails, genes)
    yield _expression(fit, genes, marker_genes.leading_genes(fit, 6, called))
    yield _checks(fit)


def _cells(fit: Fit, level: str) -> Section:
    data, group = fit.model.data, fit.recipe.data.group or "group"
    colourings = [level, *[group] * (len(data.groups) > 1)]
    colourings += [name for name in data.columns if name != group][: 4 - len(colourings)]

    def draw(figure: Figure) -> None:
        points = plots.embedding(fit)
        axes = panels(figure, len(colourings), columns=2, height=3.6)
        for ax, by in zip(axes, colourings, strict=True):
            plots.plot_embedding(fit, by, points=points, ax=ax).set_box_aspect(0.9)

    source = "The picture came with the data."
    if not data.embedding:
        source = "The picture is made from the principal components of the log counts"
        source += ", less the batch effects." if fit.recipe.data.batch else "."
    caption = f"Each point is a cell; of thousands, a sample is shown. {source}"
    return Section("The cells", figures=[Plot(caption, draw)])


def _ranked(fit: Fit, level: str) -> Section:
    ranked, options = marker_genes.ranked_markers(fit, level), marker_options(fit.recipe.analysis)
    text = (
        f"These genes are higher in one {level} than in all the other cells, by more than "
        f"{np.exp(options.ranked_mean):.1f}-fold, at an expected false discovery rate of "
        f"{options.fdr:g} given the clusters. Those that rise most, in most of its cells, come "
        "first. ranked_markers.csv has them all, with intervals, for both levels."
    )
    lines = []
    for number, own in ranked.groupby(level):
        first = own[own["marker"]].head(8)
        folds = zip(first["gene"], np.exp(first["log_fold_change"]), strict=True)
        names = ", ".join(f"{gene} (×{fold:,.{int(fold < 10)}f})" for gene, fold in folds)
        lines.append((number, own["marker"].sum(), names))
    table = pd.DataFrame(lines, columns=[level, "markers", "the first, with their fold changes"])
    genes = top_genes(ranked, level)
    dots = Plot(
        "The top markers. A dot's area is the share of cells that express the gene, and its colour "
        "the mean expression as a share of the gene's highest.",
        lambda figure: plots.plot_dots(fit, genes, level=level, ax=figure.subplots()),
        1.6 + 0.24 * len(table) + 0.055 * min(max(map(len, genes)), 24),
    )
    return Section("Marker genes", text, [dots], {f"Each {level}'s markers": table})


def _markers(fit: Fit, tails: pd.DataFrame, genes: list[str]) -> Section:
    if tails.empty:
        return Section("Marker genes", "There is one cluster, so no gene sets clusters apart.")
    options, called = marker_options(fit.recipe.analysis), tails[tails["marker"]]
    overall = called.loc[called["scope"] == "global", "parameter"]
    table, clusters = _local_markers(called), fit.point_partition().max() + 1
    text = (
        "A global marker is a gene that differs by more than a threshold between some two "
        f"clusters. Of {len(fit.data.responses):,} genes, {(overall == 'mean').sum():,} are global "
        f"markers of the mean (threshold: {np.exp(options.global_mean):.1f}-fold) and "
        f"{(overall == 'dispersion').sum():,} of the dispersion (threshold: "
        f"{np.exp(options.global_dispersion):.1f}-fold).\n\n"
        "A local marker sets one cluster apart from every other (threshold for the mean: "
        f"{np.exp(options.local_mean):.1f}-fold), so a cluster with a close neighbour has few. "
        f"Clusters that have any: {len(table)} of {clusters}. Each list has an expected false "
        f"discovery rate of at most {options.fdr:g}, given the clusters. markers.csv has them."
    )

    def heatmaps(figure: Figure) -> None:
        axes = figure.subplots(1, 2, sharey=True)
        for ax, parameter in zip(axes, ("mean", "dispersion"), strict=True):
            plots.plot_markers(fit, genes, parameter, ax=ax)

    def probabilities(figure: Figure) -> None:
        for ax, parameter in zip(figure.subplots(1, 2), ("mean", "dispersion"), strict=True):
            plots.plot_tail_probabilities(tails, parameter, ax=ax)

    figures = [
        Plot(
            "The genes that each cluster raises most. Red is above the gene's average over the "
            "clusters, blue below.",
            heatmaps,
            _height(genes),
        ),
        Plot(
            "Each gene's probability of a large change between its two most different clusters. "
            "Red genes are called.",
            probabilities,
            3,
        ),
    ]
    caption = "Each cluster's number of local markers, and the first of those that it raises"
    return Section(
        "Global and local markers", text, figures, {caption: table} if len(table) else {}
    )


def _local_markers(called: pd.DataFrame) -> pd.DataFrame:
    lines = []
    for cluster, local in called[called["scope"] == "local"].groupby("cluster"):
        of_mean = local[local["parameter"] == "mean"]
        raised = of_mean.loc[of_mean["log_fold_change"] > 0, "gene"]
        lines.append((cluster, len(of_mean), len(local) - len(of_mean), ", ".join(raised.head(8))))
    return pd.DataFrame(lines, columns=["cluster", "of the mean", "of the dispersion", "raised"])


def _height(genes: list[str]) -> float:
    return max(2.8, 1 + 0.115 * len(genes))


def _expression(fit: Fit, genes: list[str], few: list[str]) -> Section:
    captured = "capture_efficiency" in fit.model.variables
    along = next(iter(fit.model.covariates), None)
    along = None if along == fit.recipe.data.group else along

    def cells(figure: Figure) -> None:
        axes = figure.subplots(1, 1 + captured, squeeze=False, sharey=True)[0]
        for ax, observed in zip(axes, (True, False), strict=False):
            plots.plot_latent_counts(fit, genes, observed=observed, ax=ax)

    def curves(figure: Figure) -> None:
        table = expression_curves(fit, few, along=along, limit=200)
        for ax, gene in zip(panels(figure, len(few)), few, strict=True):
            plots.plot_expression(fit, gene, along, curves=table, ax=ax)

    def parameters(figure: Figure) -> None:
        axes = figure.subplots(1, 1 + captured, squeeze=False)[0]
        for ax, plot in zip(axes, (plots.plot_trend, plots.plot_capture), strict=False):
            plot(fit, ax=ax)

    counts = "The counts of the leading genes in each cell."
    trend = (
        "Dispersion against mean, a point for each gene and cluster. About 95% should lie between "
        "the dashed lines; if the cloud bends away from the line, set likelihood.trend_degree = 2."
    )
    text = ""
    if captured:
        counts += " On the right, the estimated counts before capture."
        trend += " On the right, each cell's capture efficiency. Colours are clusters."
        text = (
            "Only a share of a cell's transcripts is counted: its capture efficiency. The latent "
            "count is the number it is estimated to have had. The prior sets the overall level "
            "(likelihood.capture_mean), so read latent counts relative to each other."
        )
    figures = [
        Plot(counts, cells, _height(genes)),
        Plot("A new cell's expected expression, with 95% intervals.", curves),
        Plot(trend, parameters, 3.2),
    ]
    return Section("Expression", text, figures)


def _checks(fit: Fit) -> Section:
    data = fit.model.data
    count = min(len(data.responses), max(20, _SIMULATED // (_REPLICATES * len(data))))
    by_total = np.argsort(data.y.sum(axis=0), kind="stable")
    spread = by_total[np.linspace(0, len(by_total) - 1, count).astype(int)]
    checks = predictive_checks(fit, [data.responses[g] for g in spread], replicates=_REPLICATES)
    p_values = checks["p_value"].values
    extreme = np.sum(np.abs(p_values - 0.5) > 0.475) / np.isfinite(p_values).sum()
    groups = largest_groups(fit, 2)

    def densities(figure: Figure) -> None:
        axes = iter(panels(figure, 4 * len(groups), columns=4, height=2.2))
        for group in groups:
            for statistic in ("mean_log", "sd_log", "dropout"):
                plots.plot_gene_check(checks, statistic, group, ax=next(axes))
            plots.plot_gene_relation(checks, group=group, ax=next(axes))

    text = (
        f"{checks.sizes['replicate']} data sets were simulated from the fit, for {count:,} genes "
        "that span the range of expression, with each dispersion drawn afresh from the trend. "
        f"{extreme:.0%} of the predictive p-values of genes in groups lie outside 0.025 to 0.975. "
        "Up to about 5% is expected of a model that fits"
    )
    if extreme > 0.1:
        text += (
            ", so this one misses something about those genes, such as extra zeros or a "
            "dispersion far from the trend. The function predictive_checks names them."
        )
    else:
        text += ", so these checks show no serious fault."
    caption = "The data (red) should look like the simulated data (grey)."
    return Section("Does the model fit the counts?", text, [Plot(caption, densities)])
