"""Options, empirical priors and the start."""

import numpy as np
import pytest

from chdp_core import ChdpError
from chdp_plugins.likelihoods.baynorm import BayNorm
from chdp_plugins.likelihoods.counts import paper_simulation, simulate_counts
from chdp_plugins.likelihoods.counts.model.empirical import _moment_estimates
from chdp_plugins.likelihoods.negative_binomial import NegativeBinomial
from tests.counts import cells
from tests.counts.plain import count_data


@pytest.fixture(scope="module")
def one_cluster():
    """log μ ~ Normal(3, 1) and log φ ~ Normal(−1 + 0.5 log μ, 0.25); group b is twice as deep."""
    rng = np.random.default_rng(0)
    group, log_mean = np.arange(1200) % 2, rng.normal(3, 1, 300)
    dispersion = np.exp(rng.normal(0.5 * log_mean - 1, 0.5))
    capture = rng.beta(8, 192, 1200) * (1 + group)
    mean = np.exp(log_mean) * capture[:, None]
    y = rng.negative_binomial(dispersion, dispersion / (dispersion + mean))
    return count_data(y, group), log_mean, capture


def test_default_priors_recover_the_truth(one_cluster):
    data, log_mean, capture = one_cluster
    plugin = BayNorm().resolve(data, "default")
    a, b = np.transpose(plugin.capture_prior)
    np.testing.assert_allclose(a / (a + b), [0.04, 0.08], rtol=0.04)
    a, b = np.transpose(BayNorm(capture_mean=0.3).resolve(data, "default").capture_prior)
    np.testing.assert_allclose(a / (a + b), 0.3, rtol=1e-4)
    assert np.corrcoef(plugin.capture_estimates(data), capture)[0, 1] > 0.97
    assert plugin.log_mean_centre == pytest.approx(log_mean.mean(), abs=0.05)
    assert plugin.trend_mean[1] == pytest.approx(0.5, abs=0.12)


def test_paper_priors_follow_baynorm(one_cluster):
    data = one_cluster[0]
    plugin, y = BayNorm().resolve(data, "paper"), data.y.toarray()
    depth = y.sum(axis=1)
    capture = 0.06 * depth / np.array([depth[::2].mean(), depth[1::2].mean()])[data.group]
    for group, (a, b) in enumerate(plugin.capture_prior):
        variance = a * b / (a + b) ** 2 / (a + b + 1)
        assert a / (a + b) == pytest.approx(0.06, rel=1e-4)
        assert 4 * variance == pytest.approx(capture[group::2].var() + 0.01, rel=1e-4)
        assert 1 < a < 2
    log_mean = np.log((y / capture[:, None]).mean(axis=0))
    assert plugin.log_mean_centre == 0
    assert plugin.log_mean_variance == pytest.approx(np.mean(log_mean**2), rel=1e-4)
    residual = plugin.trend_scale / (plugin.trend_shape - 1)
    assert plugin.trend_shape == pytest.approx(residual**2 + 2, rel=1e-4)
    assert plugin.trend_mean[1] == pytest.approx(0.5, abs=0.15)


def test_paper_moments_are_those_of_the_normalised_counts():
    rng = np.random.default_rng(0)
    capture = rng.uniform(0.9, 0.99, 500)
    y = np.column_stack([rng.negative_binomial([0.5, 8], [0.1, 0.5], (500, 2)), np.full(500, 3)])
    mean, variance = (y / capture[:, None]).mean(axis=0), (y / capture[:, None]).var(axis=0)
    dispersion = mean**2 / (variance - mean)
    assert dispersion[2] < 0 < dispersion[0] < dispersion[1]
    found = np.exp(_moment_estimates(count_data(y, np.zeros(500, int)), capture))
    np.testing.assert_allclose(found, [mean, dispersion[[0, 1, 0]]])


@pytest.mark.parametrize("priors", ["default", "paper"])
@pytest.mark.parametrize("plugin", [BayNorm(trend_degree=2), NegativeBinomial()])
def test_resolving_twice_changes_nothing(one_cluster, plugin, priors):
    resolved = plugin.resolve(one_cluster[0], priors)
    assert resolved.resolve(one_cluster[0], priors) == resolved
    assert len(resolved.trend_mean) == (plugin.trend_degree or 1) + 1


def test_a_given_variance_keeps_the_papers_centre(one_cluster):
    plugin = NegativeBinomial(log_mean_variance=2, trend_mean=[0, 1, 0])
    resolved = plugin.resolve(one_cluster[0], "default")
    assert (resolved.log_mean_centre, resolved.trend_degree) == (0, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend_degree": 3}, "1 or 2"),
        ({"trend_degree": 2, "trend_mean": [0, 1]}, "needs 3 numbers"),
        ({"trend_mean": [np.nan, 1]}, "finite"),
        ({"log_mean_variance": 0}, "log_mean_variance"),
        ({"capture_mean": 1.5}, "between 0 and 1"),
        ({"capture_prior": [1, -1]}, "two positive shapes"),
        ({"capture_prior": [[1, 2], [3]]}, "two positive shapes"),
        ({"capture_prior": [[2, 3]] * 3}, "3 pairs, but there are 2 groups"),
        ({"capture_prior": [2, 3], "capture_mean": 0.1}, "not both"),
    ],
)
def test_bad_options_are_named(one_cluster, options, message):
    with pytest.raises(ChdpError, match=message):
        BayNorm(**options).resolve(one_cluster[0], "default")


def test_features_are_repeatable_principal_components():
    simulation = simulate_counts(300, 400, 3, seed=1)
    points = BayNorm().features(simulation.data)
    np.testing.assert_array_equal(points, BayNorm().features(simulation.data))
    y = simulation.data.y.toarray()
    logs = np.log1p(y * np.median(y.sum(axis=1)) / y.sum(axis=1, keepdims=True))
    left, scales, _ = np.linalg.svd(logs - logs.mean(axis=0), full_matrices=False)
    # Three clusters span two components, which stand clear of the noise.
    np.testing.assert_allclose(np.abs((left.T @ points).diagonal()[:2]), scales[:2], rtol=0.01)
    np.testing.assert_allclose(points[:, -1], np.log(y.sum(axis=1)))


def test_simulations_have_the_sizes_asked_for():
    simulation = simulate_counts(1000, 200, 3, sizes=[49, 49, 2], density=0.3)
    np.testing.assert_array_equal(np.bincount(simulation.truth), [490, 490, 20])
    assert simulation.data.y.nnz / 200_000 == pytest.approx(0.3, abs=0.01)
    third = paper_simulation(3)
    assert third.data.y.shape == (500, 100)
    assert {*third.truth[:200]} == {0, 1}
    assert {*third.truth[200:]} == {0, 2}


def test_only_a_recipe_that_leaves_the_means_prior_open_gets_baselines():
    data = simulate_counts(60, 30, 2).data
    assert BayNorm().resolve(data, "default").gene_spread == 1
    assert BayNorm().resolve(data, "paper").gene_spread == 0
    assert BayNorm(log_mean_variance=2.0).resolve(data, "default").gene_spread == 0


@pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
def test_genes_that_do_not_differ_get_small_spreads_and_hide_no_type():
    """Twenty of 1,500 genes tell two types apart. Under one prior for all, they do not pay."""
    adata = cells.cells(cells.raised(2, 1500, 10, 5), [[0.5, 0.5]], 160)
    options = {"chains": 1, "components": 4, "draws": 10, "trace_only": True}
    fit = cells.fitted(adata, **options)
    assert fit.score(adata.obs["kind"])["ari"] > 0.95
    spread = np.exp(fit.trace["posterior"]["log_spread_of_mean"]).mean(("chain", "draw")).values
    assert np.median(spread[:20]) > 5 * np.median(spread[20:])
    assert fit.trace["posterior"]["spread_shape_of_mean"].max() < 0.15
    common = cells.fitted(adata, likelihood={"gene_spread": 0}, **options)
    assert common.point_partition().max() == 0
