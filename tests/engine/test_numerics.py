import numpy as np
import pytest
from numba import njit
from scipy import special, stats

from chdp_core import State, numerics
from tests.support import small_model

LAWS = [
    (numerics.Normal(1.0, 2.0), stats.norm(1, 2)),
    (numerics.LogNormal(0.5, 0.7), stats.lognorm(0.7, scale=np.exp(0.5))),
    (numerics.Gamma(2.5, 4.0), stats.gamma(2.5, scale=0.25)),
    (numerics.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
    (numerics.Beta(2.0, 5.0), stats.beta(2, 5)),
    (numerics.Uniform(-1.0, 3.0), stats.uniform(-1, 4)),
    (numerics.LogGamma(0.3), stats.loggamma(0.3)),
]


@pytest.mark.parametrize(("ours", "theirs"), LAWS)
def test_a_distribution_matches_scipy(ours, theirs):
    draws = ours.draw(np.random.default_rng(0), (5000,))
    np.testing.assert_allclose(ours.log_density(draws), theirs.logpdf(draws), atol=1e-10)
    assert stats.kstest(draws, theirs.cdf).pvalue > 1e-4
    domain, free = ours.domain, ours.domain.to_free(draws)
    np.testing.assert_allclose(domain.from_free(free), draws, atol=1e-12)
    slope = (domain.from_free(free + 1e-5) - domain.from_free(free - 1e-5)) / 2e-5
    np.testing.assert_allclose(domain.log_jacobian(draws), np.log(slope), atol=1e-5)


def test_log_gamma_draws_do_not_underflow():
    draws = numerics.LogGamma(1e-3).draw(np.random.default_rng(0), (20000,))
    assert np.isfinite(draws).all()
    assert abs(draws.mean() - special.digamma(1e-3)) < 4 * draws.std() / np.sqrt(len(draws))


def test_log_dirichlet_is_the_density_of_the_log_ratios():
    shapes = np.array([0.5, 2.0, 3.0])
    draws = numerics.LogDirichlet(shapes).draw(np.random.default_rng(0), (100, 3))
    expected = stats.dirichlet(shapes).logpdf(np.exp(draws).T) + draws.sum(axis=1)
    np.testing.assert_allclose(numerics.LogDirichlet(shapes).log_density(draws), expected)


def test_fast_exp_and_log_have_double_precision():
    exp, log = numerics.fast_exp, numerics.fast_log

    @njit
    def both(x, y):
        return [exp(value) for value in x], [log(value) for value in y]

    x = np.concatenate([np.linspace(-708, 709, 5001), np.linspace(-1e-3, 1e-3, 100)])
    y = np.exp(x[x > -706])
    exps, logs = both(x, y)
    np.testing.assert_allclose(exps, np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(logs, np.log(y), rtol=1e-15)
    assert exp(-np.inf) == 0
    assert np.isnan(exp(np.nan))


def test_accept_counts_non_finite_ratios_apart():
    taken, tally = numerics.accept(np.random.default_rng(0), [1.0, -np.inf, np.nan, np.inf])
    assert taken.tolist() == [True, False, False, False]
    assert tally == (1, 4, 2)


def test_the_adaptive_walk_learns_the_covariance_in_warm_up_only():
    rng = np.random.default_rng(0)
    state = State.from_prior(small_model(), rng, warmup=1)
    seen = rng.multivariate_normal([3, 4], [[4, -1.5], [-1.5, 1]], 200)
    for value in seen:
        numerics.haario_learn(state, "walk", np.tile(value, (20000, 1)))
    state.sweep = 1
    numerics.haario_learn(state, "walk", np.full((20000, 2), 1e6))
    steps = numerics.haario_step(rng, state, "walk", np.zeros((20000, 2)))
    expected = 2.4**2 / 2 * (np.cov(seen.T) + 0.01 * np.eye(2))
    np.testing.assert_allclose(np.cov(steps.T), expected, rtol=0.05)


def test_kmeans_separates_blobs_and_survives_ties():
    rng = np.random.default_rng(0)
    truth = np.repeat([0, 1, 2], 30)
    labels = numerics.kmeans(rng, 50.0 * truth[:, None] + rng.normal(size=(90, 2)), 3)
    assert len(set(zip(truth, labels, strict=True))) == len(set(labels)) == 3
    assert not numerics.kmeans(rng, np.ones((5, 2)), 4).any()
