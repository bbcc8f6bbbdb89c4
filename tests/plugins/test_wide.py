"""The default prior of the normal family, and the factor likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, wishart

import chdp_core as chdp
from chdp_core.numerics import Wishart
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_plugins.likelihoods.factor import Factor
from tests.support import small_model

SHORT = {"chains": 1, "warmup": 100, "draws": 30, "seed": 1, "jobs": 1, "progress": False}


def blobs(responses, rows):
    """Four, every two 8 sd apart, with each column in a unit of its own."""
    rng = np.random.default_rng(0)
    axes, labels = np.linalg.qr(rng.normal(size=(responses, 4)))[0].T, np.arange(rows) % 4
    y = axes[labels] * 8 / 2**0.5 + rng.normal(size=(rows, responses))
    return pd.DataFrame(y * 10 ** rng.uniform(-2, 3, responses)).add_prefix("y"), labels


def resolved(responses, **options):
    table, _ = blobs(responses, 80)
    return prepare(spec_from_arguments(response=list(table), **options), table).recipe.likelihood


@pytest.mark.parametrize(("responses", "rows"), [(20, 200), (50, 300), (500, 400)])
def test_round_blobs_are_found_in_many_dimensions(responses, rows):
    table, labels = blobs(responses, rows)
    fit = chdp.fit(table, list(table), trace_only=True, **SHORT)
    assert fit.score(labels, level="metacluster")["ari"] >= 0.95


@pytest.mark.parametrize(("responses", "coins"), [(4, 3), (50, 10)])
def test_columns_of_coin_flips_do_not_divide_the_kinds(responses, coins):
    table, labels = blobs(responses, 300)
    flips = np.random.default_rng(1).random((300, coins)) < 0.3
    table = table.join(pd.DataFrame(flips.astype(int)).add_prefix("coin"))
    fit = chdp.fit(table, list(table), trace_only=True, **SHORT)
    assert fit.score(labels, level="metacluster")["ari"] >= 0.95


@pytest.mark.parametrize(
    ("options", "covariance"),
    [
        ({}, "shared"),
        ({"priors": "paper"}, "free"),
        ({"likelihood": {"name": "gaussian", "cov_dof": 9}}, "free"),
        ({"likelihood": {"name": "gaussian", "cov_scale": 2.0}}, "free"),
    ],
)
def test_a_stated_prior_keeps_its_meaning(options, covariance):
    assert resolved(5, **options).covariance == covariance


def test_only_a_wide_table_with_an_open_prior_gets_factors():
    assert resolved(30).name == "gaussian"
    assert resolved(31).name == "factor"
    assert resolved(31, priors="paper").name == "gaussian"
    assert resolved(31, likelihood={"name": "gaussian", "covariance": "shared"}).name == "gaussian"


def test_a_shared_covariance_refuses_degrees_of_freedom():
    with pytest.raises(chdp.ChdpError, match="learns cov_dof"):
        resolved(5, likelihood={"name": "gaussian", "covariance": "shared", "cov_dof": 9})


def test_the_factor_density_matches_scipy():
    part = small_model(likelihood=Factor(factors=1, strength_range=(0.5, 2.0))).likelihood
    params = part.draw(np.random.default_rng(0))
    noise = np.diag(params["noise"] * part.plugin.variance)
    shared = params["loadings"] @ params["loadings"].T + noise
    expected = [
        multivariate_normal(mean, volume * shared).logpdf(part.data.y)
        for mean, volume in zip(params["mean"], params["volume"], strict=True)
    ]
    np.testing.assert_allclose(part.plugin.log_density(part.data, params).T, expected)


def test_the_wishart_matches_scipy():
    scale = np.array([[2.0, 0.5], [0.5, 1.0]])
    draws = Wishart(5.5, scale).draw(np.random.default_rng(0), (20_000, 2, 2))
    expected = wishart(5.5, scale).logpdf(np.moveaxis(draws[:5], 0, -1))
    np.testing.assert_allclose(Wishart(5.5, scale).log_density(draws[:5]), expected)
    np.testing.assert_allclose(draws.mean(axis=0), 5.5 * scale, atol=0.2)


@pytest.mark.parametrize("responses", [4, 40])
def test_a_saved_recipe_repeats_the_run(responses, tmp_path):
    table, _ = blobs(responses, 60)
    table.to_csv(tmp_path / "t.csv", index=False)
    short = SHORT | {"warmup": 10, "draws": 5, "trace_only": True}
    first = chdp.fit(tmp_path / "t.csv", list(table), out=tmp_path / "run", **short)
    again = chdp.run(tmp_path / "run" / "recipe.toml", jobs=1, trace_only=True, progress=False)
    assert again.trace["posterior"].to_dataset().equals(first.trace["posterior"].to_dataset())
