"""Counts whose batches each multiply every gene by a factor."""

import attrs
import numpy as np
import pytest
from scipy import stats

import chdp_core as chdp
from chdp_plugins.likelihoods import counts
from chdp_plugins.likelihoods.batches import batch_effects
from chdp_plugins.likelihoods.baynorm import BayNorm
from tests.counts.cells import cells, fitted, raised
from tests.counts.plain import count_data

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
SHARES = np.array([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3]])


@pytest.fixture(scope="module")
def small():
    """A model of 90 cells in three batches, a draw of its variables, and the exact densities."""
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(1, 1 / (1 + rng.lognormal(0, 1.5, 21)), (90, 21))
    batch = rng.choice(3, 90, p=[0.6, 0.35, 0.05])
    data = attrs.evolve(count_data(y), columns={"b": np.array(list("abc"), object)[batch]})
    plugin = BayNorm(capture_mean=0.3).with_batch("b").resolve(data, "default")
    params = chdp.Part(plugin, data, 9, "log_likelihood").draw(rng)
    params["batch_effect"] = effect = rng.normal(0, 1, (3, 21))

    own = (effect - effect.mean(axis=0))[batch]

    def exact(params, shifts=own):
        mean = np.exp(params["log_mean"] + shifts[:, None])
        mean *= params["capture_efficiency"][:, None, None]
        size = np.exp(params["log_dispersion"])
        return stats.nbinom.logpmf(y[:, None], size, size / (size + mean)).sum(axis=2)

    return plugin, data, params, exact


def test_the_sparse_density_is_the_plain_one(small):
    plugin, data, params, exact = small
    np.testing.assert_allclose(plugin.log_density(data, params), exact(params), rtol=1e-8)


def test_a_new_batch_is_the_average_one(small):
    plugin, data, params, exact = small
    new = attrs.evolve(data, columns={"b": np.full(90, "other", object)})
    wanted = exact(params, np.zeros((90, 21)))
    np.testing.assert_allclose(plugin.log_density(new, params), wanted, rtol=1e-8)


def test_capture_is_integrated_out_batch_by_batch(small):
    plugin, data, params, exact = small
    grid = (np.arange(400) + 0.5) / 400
    terms = [exact({**params, "capture_efficiency": np.full(90, each)}) for each in grid]
    prior = stats.beta.logpdf(grid, *np.ravel(plugin.capture_prior)) - np.log(400)
    wanted = np.logaddexp.reduce(np.array(terms) + prior[:, None, None], axis=0)
    best = np.arange(90), wanted.argmax(axis=1)  # The grid is too coarse for the others' tails.
    np.testing.assert_allclose(plugin.log_predictive(data, params)[best], wanted[best], atol=0.02)


@pytest.fixture(scope="module")
def shifted():
    adata = cells(raised(3, 150, 20, 5), SHARES, 150, shift=0.6)
    return adata, fitted(adata, group="sample", batch="sample")


def test_types_are_shared_and_one_in_a_single_batch_is_kept(shifted):
    adata, fit = shifted
    assert fit.score(adata.obs["kind"], level="metacluster")["ari"] > 0.98
    assert not any("--batch" in each for each in fit.summary["warnings"])


def test_without_the_batch_the_run_suggests_it(shifted):
    fit = fitted(shifted[0], group="sample")
    assert any("--batch sample" in each for each in fit.summary["warnings"])


def test_the_factors_are_written_out(shifted):
    adata, fit = shifted
    table = fit.tables()["batch_effects.csv"].query("batch == '2'")
    truth = np.diff(adata.uns["factors"], axis=0)[0]
    assert table.equals(batch_effects(fit).query("batch == '2'"))
    assert np.corrcoef(table["versus_first"], truth)[0, 1] > 0.97
    # A factor on every gene cannot be told from a change in capture.
    truth += np.mean(table["versus_first"] - truth)
    inside = (table["versus_first_lower"] < truth) & (truth < table["versus_first_upper"])
    assert inside.mean() > 0.85


def test_latent_counts_are_free_of_the_batch(shifted):
    adata, fit = shifted
    latent = counts.latent_counts(fit).values
    first, second = (
        latent[(adata.obs["kind"] == 1) & (adata.obs["sample"] == b)].mean(axis=0) for b in (1, 2)
    )
    assert np.log(first / second).std() < 0.2 < np.diff(adata.uns["factors"], axis=0).std()


def test_the_checks_allow_for_the_batch(shifted):
    checks = counts.predictive_checks(shifted[1], replicates=10).sel(statistic="mean_log")
    assert np.abs(checks["replicated"].mean("replicate") - checks["observed"]).mean() < 0.05
