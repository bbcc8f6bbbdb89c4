"""Marker genes, latent counts, expression curves and predictive checks."""

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import chdp_core as chdp
from chdp_plugins.analyses.counts.marker_genes import called
from chdp_plugins.likelihoods import counts

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
SIMULATION = counts.paper_simulation(3)
OPTIONS = {
    "likelihood": {"name": "baynorm", "capture_mean": 0.6},
    "components": 6,
    "chains": 1,
    "warmup": 40,
    "draws": 60,
    "thin": 1,
    "refit_draws": 60,
    "seed": 1,
    "jobs": 1,
    "progress": False,
}


@pytest.fixture(scope="module")
def fit():
    analysis = {"markers": {"local_mean": 1.0}}
    return chdp.fit(SIMULATION.data, covariates=["t"], analysis=analysis, **OPTIONS)


def test_calls_hold_the_expected_false_discovery_rate():
    probability = np.array([1.0, 0.1, 0.98, 0.9, 0.9, 0.7, 0.0])
    assert called(probability, 0.05).tolist() == [1, 0, 1, 0, 0, 0, 0]  # The tie would give 0.055.
    assert called(probability, 0.06).tolist() == [1, 0, 1, 1, 1, 0, 0]
    assert called(probability, 0.06, "paper").tolist() == [1, 0, 1, 0, 0, 0, 0]  # 0.22 / 2.42
    assert called(np.append(np.ones(100), [0.67, 0.66]), 0.05).sum() == 101
    assert not called(np.array([0.8, 0.2]), 0.05).any()


def test_the_70_true_markers_are_called_and_no_others(fit):
    assert fit.score(SIMULATION.truth)["ari"] == 1
    table = fit.tables()["markers.csv"].query("scope == 'global'")
    for _, rows in table.groupby("parameter"):
        assert sorted(rows["gene"]) == sorted(SIMULATION.data.responses[:70])
    assert len(table) == 140
    assert (table["log_fold_change"] > 2.5).all()


def test_tail_probabilities_follow_their_definition(fit):
    draws = fit.trace["refit"]["log_mean"].values[0]
    gaps = np.abs(draws[:, :, None] - draws[:, None])
    table = counts.tail_probabilities(fit, global_mean=6.0).query("parameter == 'mean'")

    def column(query, name="probability"):
        return table.query(query).set_index("gene").loc[list(fit.data.responses), name]

    np.testing.assert_allclose(column("scope == 'global'"), (gaps > 6).mean(0).max((0, 1)))
    local = "scope == 'local' and cluster == 2"
    np.testing.assert_allclose(column(local), (gaps[:, 1, [0, 2]] > 1.0).mean(0).min(0))
    change = (draws[:, 1] - draws[:, column(local, "versus") - 1, np.arange(100)]).mean(axis=0)
    np.testing.assert_allclose(column(local, "log_fold_change"), change, atol=1e-5)


def test_latent_counts_are_the_mean_of_the_unthinned_count(fit):
    state = next(fit.states(refit=True, limit=1))
    latent = counts.latent_counts(fit, ["gene90", "gene2"], limit=1)
    total = np.arange(5000)
    for cell, (place, gene) in [(0, (0, 89)), (1, (1, 1)), (499, (0, 89)), (300, (1, 1))]:
        mean, phi = (
            np.exp(state[k][state["z"][cell], gene]) for k in ("log_mean", "log_dispersion")
        )
        weights = stats.nbinom.pmf(total, phi, phi / (phi + mean))
        weights *= stats.binom.pmf(fit.data.y[cell, gene], total, state["capture_efficiency"][cell])
        assert latent.values[cell, place] == pytest.approx(total @ weights / weights.sum(), 1e-5)


def test_results_go_back_into_the_anndata(fit):
    pytest.importorskip("anndata")
    adata = SIMULATION.to_anndata()
    fit.annotate(adata)
    np.testing.assert_array_equal(adata.layers["chdp_latent_counts"], counts.latent_counts(fit))


def test_expression_curves_are_predictive_means_before_capture(fit):
    curves = counts.expression_curves(fit, ["gene7", "gene80"], points=9)
    assert list(curves) == ["gene", "group", "t", "mean", "lower", "upper"]
    assert len(curves) == 2 * 2 * 9
    own = curves[curves["gene"] == "gene7"]
    group = pd.Index(fit.data.groups).get_indexer(own["group"])
    rows = attrs.evolve(fit.data.take(np.arange(18)), group=group, columns={"t": own["t"].values})
    a, b = np.transpose(fit.recipe.likelihood.capture_prior)[:, group]
    captured = fit.predict_mean(rows, responses=["gene7"]).mean(("chain", "draw")).values[:, 0]
    np.testing.assert_allclose(own["mean"], captured * (a + b) / a, rtol=1e-4)
    assert (curves["lower"] < curves["upper"]).all()


def test_checks_pass_a_true_model(fit):
    checks = counts.predictive_checks(fit, replicates=30)
    y = fit.data.y.toarray()[200:]
    expected = np.log1p(y).mean(0), np.log1p(y).std(0), np.log(y.mean(0)), (y == 0).mean(0)
    np.testing.assert_allclose(checks["observed"].sel(group="b"), expected)
    # Predictive p-values are conservative: at most twice as many as if uniform lie in a tail.
    assert (np.abs(checks["p_value"] - 0.5) > 0.475).mean() < 0.1
    assert checks["cluster_p_value"].notnull().all(("discrepancy", "gene")).sum() == 4


def test_checks_expose_a_gene_with_extra_zeros():
    y = SIMULATION.data.y.toarray()
    y[::3, 99] = 0
    data = attrs.evolve(SIMULATION.data, y=sparse.csr_array(y), columns={})
    fit = chdp.fit(data, **OPTIONS | {"components": 3, "draws": 10})
    checks = counts.predictive_checks(fit, "gene100", replicates=40)
    assert (checks["p_value"].sel(discrepancy="dropout") < 0.05).all()


def test_mistakes_are_named(fit):
    with pytest.raises(chdp.ChdpError, match="Did you mean 'gene7'"):
        counts.latent_counts(fit, "Gene7")
    with pytest.raises(chdp.ChdpError, match="Did you mean 'local_mean'"):
        counts.markers(fit, local_means=1)
    with pytest.raises(chdp.ChdpError, match=r"analysis\.markers\.fdr must be between 0 and 1"):
        chdp.fit(SIMULATION.data, analysis={"markers": {"fdr": 5}}, trace_only=True, **OPTIONS)
