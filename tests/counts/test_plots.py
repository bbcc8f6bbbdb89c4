"""The figures and report sections of count fits."""

import attrs
import numpy as np
import pytest
from matplotlib.figure import Figure

import chdp_core as chdp
from chdp_plugins.likelihoods import counts
from chdp_plugins.report.counts import plots
from chdp_plugins.report.counts.sections import chdp_report_sections

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning", "error::RuntimeWarning")
SHORT = {"chains": 1, "warmup": 20, "draws": 10, "thin": 1, "refit_draws": 10, "seed": 1}
SIMULATION = counts.paper_simulation(3)


def fitted(data, **options):
    return chdp.fit(data, jobs=1, progress=False, **SHORT, **options)


@pytest.fixture(scope="module")
def fit():
    data = attrs.evolve(SIMULATION.data, responses=("$x_1$", *SIMULATION.data.responses[1:]))
    return fitted(data, covariates=["t"], likelihood="baynorm", components=4)


def test_heatmaps_show_the_estimates_under_plain_names(fit):
    ax, genes = Figure().subplots(), ["$x_1$", "gene90"]
    assert plots.plot_markers(fit, genes, relative=False, ax=ax) is ax
    expected = fit.trace["refit"]["log_mean"].sel(response=genes).mean(("chain", "draw"))
    np.testing.assert_allclose(ax.images[0].get_array(), expected.T, atol=1e-5)
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"\$x_1\$", "gene90"]
    ax = plots.plot_latent_counts(fit, genes, observed=True, ax=Figure().subplots())
    shown = np.expm1(ax.images[0].get_array()).sum(axis=1)
    np.testing.assert_allclose(shown, fit.data.y[:, [0, 89]].sum(axis=0))


def test_the_default_heatmap_shows_only_true_markers(fit):
    ax = plots.plot_markers(fit, ax=Figure().subplots())
    shown = {label.get_text() for label in ax.get_yticklabels()}
    assert len(shown) == 40
    assert shown.isdisjoint(fit.data.responses[70:])


def test_expression_has_a_curve_for_each_group(fit):
    lines = plots.plot_expression(fit, "gene3", ax=Figure().subplots()).lines
    curves = counts.expression_curves(fit, "gene3")
    np.testing.assert_allclose(np.ravel([line.get_ydata() for line in lines]), curves["mean"])


def test_an_unknown_cluster_is_named(fit):
    with pytest.raises(chdp.ChdpError, match="cluster must be one of 1, 2, 3"):
        plots.plot_tail_probabilities(counts.tail_probabilities(fit), cluster=9)


@pytest.mark.parametrize(
    ("options", "figures"),
    [
        ({"likelihood": "baynorm", "covariates": ["t"], "components": 4}, 8),
        ({"likelihood": "baynorm", "covariates": ["stage", "t"], "components": 3}, 8),
        ({"likelihood": "negative_binomial", "components": 1}, 5),
    ],
)
def test_every_figure_of_the_report_draws(options, figures):
    t = SIMULATION.data.columns["t"]
    columns = {"t": t, "stage": np.where(t < 0.5, "early", "late").astype(object)}
    columns = {name: columns[name] for name in options.get("covariates", ())}
    data = attrs.evolve(SIMULATION.data, columns=columns).take(np.arange(0, 500, 4))
    sections = chdp_report_sections(fitted(attrs.evolve(data, row=np.arange(125)), **options))
    drawn = [plot for section in sections for plot in section.figures]
    assert len(drawn) == figures
    for plot in drawn:
        plot.draw(figure := Figure())
        assert all(ax.has_data() for ax in figure.axes)
