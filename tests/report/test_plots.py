"""Each figure shows the numbers that it claims to."""

from itertools import combinations

import matplotlib.dates
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex, to_rgb
from scipy import sparse

from chdp_core import ChdpError, report
from chdp_core.report import cluster_colour, plain
from tests.posterior.toys import table
from tests.report.pages import blank, fit_with

Z = np.repeat([0, 1, 2], [30, 20, 10])
FRAME = table(60).assign(
    y2=np.arange(60.0) ** 0.5,
    y3=np.cos(np.arange(60)),
    day=pd.date_range("2020-01-01", periods=60),
    kind=np.resize(["u", "v", "w"], 60),
)
KERNELS = [("x", "gaussian"), ("day", "gaussian"), ("kind", "categorical")]


@pytest.fixture(scope="module")
def fit():
    return fit_with(FRAME, Z, ["y", "y2", "y3"], kernels=KERNELS)


@pytest.fixture(scope="module")
def simple():
    return fit_with(FRAME, Z, kernels=KERNELS[:1])


def labels(ticks):
    return [tick.get_text() for tick in ticks]


def test_thirty_colours_are_far_apart_and_more_are_distinct():
    colours = np.array([to_rgb(cluster_colour(k)) for k in range(1, 31)])
    assert min(np.linalg.norm(a - b) for a, b in combinations(colours, 2)) > 0.15
    assert len({cluster_colour(k) for k in range(1, 201)}) == 200
    with pytest.raises(ChdpError, match="numbered from 1"):
        cluster_colour(0)


def test_plain_names_reach_a_legend_and_long_ones_keep_both_ends():
    ax = blank()
    for name in ("_x", r"$\oops{$"):
        ax.plot([0], label=plain(name))
    assert len(ax.legend().get_texts()) == 2
    ax.figure.draw_without_rendering()
    assert plain("a very long name, number 12", 12) == "a very…er 12"


@pytest.mark.parametrize("along", ["x", "day"])
@pytest.mark.parametrize("scope", ["group", "global"])
def test_weight_curves_are_the_fits(fit, along, scope):
    ax = blank()
    assert report.plot_weights(fit, "b", along=along, scope=scope, clusters=[1, 3], ax=ax) is ax
    curves = fit.weight_curves(along=along, scope=scope)
    for line, cluster in zip(ax.lines, (1, 3), strict=True):
        curve = curves[curves.group.isin(["b", "global"]) & (curves.cluster == cluster)]
        np.testing.assert_array_equal(line.get_xdata(), curve[along])
        np.testing.assert_allclose(line.get_ydata(), curve["mean"])
        assert line.get_color() == cluster_colour(cluster)
    dated = isinstance(ax.xaxis.get_major_formatter(), matplotlib.dates.ConciseDateFormatter)
    assert dated == (along == "day")


def test_weights_of_categories_and_without_a_covariate(fit):
    ax = report.plot_weights(fit, along="kind", scope="new", clusters=[1, 2, 3], ax=blank())
    assert labels(ax.get_xticklabels()) == ["u", "v", "w"]
    np.testing.assert_allclose(sum(line.get_ydata() for line in ax.lines), 1)
    flat = fit_with(FRAME, Z)
    heights = [bar.get_height() for bar in report.plot_weights(flat, "b", ax=blank()).patches]
    np.testing.assert_allclose(heights, flat.weight_curves().query("group == 'b'")["mean"])


@pytest.mark.parametrize("along", ["day", "kind"])
def test_stacked_weights_reach_one(fit, along):
    layers = report.plot_weights(fit, along=along, stacked=True, ax=blank()).collections
    assert [to_hex(each.get_facecolor()[0]) for each in layers] == [*map(cluster_colour, (1, 2, 3))]
    assert layers[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(1)


def test_sizes_and_shares(fit):
    bars = report.plot_sizes(fit, ax=blank()).patches
    assert [bar.get_height() for bar in bars] == [30, 20, 10]
    assert to_hex(bars[2].get_facecolor()) == cluster_colour(3)
    ax = report.plot_shares(fit, ax=blank())
    assert labels(ax.get_yticklabels()) == ["a", "b", "all rows"]
    widths = [np.ptp(path.vertices[:, 0]) for path in ax.collections[0].get_paths()]
    np.testing.assert_allclose(widths, fit.shares().query("group == 'a'")["share"])


def test_similarity_is_blocked_by_group_and_thinned(fit):
    ax = report.plot_similarity(fit, ax=blank())
    z = np.concatenate([Z[::2], Z[1::2]])
    np.testing.assert_array_equal(ax.images[0].get_array(), z[:, None] == z)
    assert (labels(ax.get_xticklabels()), list(ax.get_xticks())) == (["a", "b"], [15, 45])
    assert report.plot_similarity(fit, limit=10, ax=blank()).images[0].get_array().shape == (10, 10)


def test_rows_carry_their_clusters_colour(fit):
    points = report.plot_rows(fit, "x", "y2", group="b", ax=blank()).collections[0]
    order = np.argsort(points.get_offsets()[:, 0])
    np.testing.assert_allclose(points.get_offsets()[order], FRAME[["x", "y2"]][1::2])
    colours = [to_hex(colour) for colour in points.get_facecolors()[order]]
    assert colours == [cluster_colour(k + 1) for k in Z[1::2]]
    assert len(report.plot_rows(fit, "kind", limit=7, ax=blank()).collections[0].get_offsets()) == 7


def test_principal_components_are_those_of_the_standardised_responses(fit):
    points = report.plot_rows(fit, "PC1", "PC2", ax=blank()).collections[0].get_offsets()
    variances = np.linalg.eigvalsh(FRAME[["y", "y2", "y3"]].corr())[:0:-1]
    np.testing.assert_allclose(np.cov(points.T, ddof=0), np.diag(variances), atol=1e-9)


def test_sparse_counts_are_not_made_dense(monkeypatch):
    genes = [f"gene{number}" for number in range(40)]
    counts = pd.DataFrame(np.random.default_rng(0).poisson(1, (60, 40)), columns=genes)
    likelihood = {"name": "negative_binomial"}
    fit = fit_with(counts.assign(g="a"), Z, genes, likelihood=likelihood)
    widths, toarray = [], sparse.csr_array.toarray
    monkeypatch.setattr(
        sparse.csr_array, "toarray", lambda y: widths.append(y.shape[1]) or toarray(y)
    )
    ax = report.plot_rows(fit, "PC1", "gene7", ax=blank())
    assert sorted(ax.collections[0].get_offsets()[:, 1]) == sorted(counts["gene7"])
    assert widths == [1]


def test_the_exact_density_is_the_fits(simple):
    line = report.plot_density(simple, at={"x": 12}, group="b", ax=blank()).lines[0]
    rows = pd.DataFrame({"y": line.get_xdata(), "x": 12, "g": "b"})
    expected = np.exp(simple.log_density(rows)).mean(("chain", "draw"))
    np.testing.assert_allclose(line.get_ydata(), expected)


def test_a_simulated_density_has_the_predictive_mean(fit):
    at = {"x": 12.0, "day": "2020-02-01", "kind": "v"}
    y, density = report.plot_density(fit, "y2", at=at, group="b", ax=blank()).lines[0].get_data()
    rows = pd.DataFrame([at | {"g": "b"}] * 500)
    draws = fit.simulate(rows, seed=5).sel(response="y2").values.reshape(20, -1)
    error = np.sqrt(draws.var(axis=1).mean() / draws.size)
    assert np.trapezoid(density, y) == pytest.approx(1, abs=0.01)
    mean = fit.predict_mean(rows[:1]).sel(response="y2").mean().item()
    assert np.average(y, weights=density) == pytest.approx(mean, abs=4 * error + np.diff(y)[0])


def test_the_mean_is_the_fits(simple):
    x, mean = report.plot_mean(simple, group="b", ax=blank()).lines[0].get_data()
    expected = simple.predict_mean(pd.DataFrame({"x": x, "g": "b"})).mean(("chain", "draw"))
    np.testing.assert_allclose(mean, expected[:, 0])


def test_checks_and_traces(fit):
    band, observed = report.plot_check(fit, "y2", group="a", ax=blank()).patches
    heights, edges, _ = observed.get_data()
    np.testing.assert_allclose(heights, np.histogram(FRAME.y2[::2], edges, density=True)[0])
    assert (band.get_data().values >= band.get_data().baseline).all()
    lines = report.plot_trace(fit, "alpha", ax=blank()).collections[0].get_segments()
    np.testing.assert_array_equal(np.array(lines)[..., 1], fit.trace["posterior"]["alpha"])


def test_without_axes_a_figure_is_made(fit):
    from matplotlib import pyplot

    ax = report.plot_sizes(fit)
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("plot", "arguments", "message"),
    [
        (report.plot_weights, {"group": "c"}, "'c' is not a group"),
        (report.plot_weights, {"along": "days"}, "Did you mean 'day'"),
        (report.plot_weights, {"clusters": [0]}, "numbered 1 to 3"),
        (report.plot_weights, {"scope": "all"}, "Unknown scope"),
        (report.plot_rows, {"y": "PC4"}, "nothing called 'PC4'"),
        (report.plot_rows, {"y": "kind"}, "holds categories"),
        (report.plot_density, {"at": {"t": 1}}, "'t' is not a column"),
        (report.plot_density, {"at": {"x": "high"}}, "not a possible value of 'x'"),
        (report.plot_density, {"at": {"x": np.nan}}, "not a possible value of 'x'"),
        (report.plot_check, {"response": "y4"}, "'y4' is not a response"),
        (report.plot_trace, {"name": "alfa"}, "Did you mean 'alpha'"),
    ],
)
def test_mistakes_are_named(fit, plot, arguments, message):
    with pytest.raises(ChdpError, match=message):
        plot(fit, ax=blank(), **arguments)
