"""One component's posterior: the compiled statistics, the Laplace fit and its weights."""

import attrs
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import gammaln, logsumexp

from chdp_plugins.likelihoods.counts.model.laplace import (
    GenePosterior,
    as_params,
    as_theta,
)
from chdp_plugins.likelihoods.counts.model.prior import GenePrior
from tests.counts.plain import count_data, exact_log_pmf, random_cells, scipy_log_pmf

PRIOR = GenePrior(1.0, 6.0, 0.8, 0.2, 0.3, 0.0)


def log_joint(y, capture, theta, prior=PRIOR, log_pmf=scipy_log_pmf):
    """(G,) log p(θ) + Σ_c log f(y_c | θ)."""
    likelihood = log_pmf(y, np.exp(theta[0]) * capture[:, None], np.exp(theta[1])).sum(axis=0)
    mean = stats.norm.logpdf(theta[0], prior.centre, np.sqrt(prior.variance))
    trend = stats.norm.logpdf(theta[1], prior.trend_at(theta[0]), np.sqrt(prior.trend_variance))
    return likelihood + mean + trend


def posterior_of(y, capture, prior=PRIOR, rows=None):
    rows = np.arange(len(y)) if rows is None else rows
    return GenePosterior(count_data(y), prior, capture, rows)


def without_parameters(y, capture):
    return (y * np.log(capture)[:, None] - gammaln(y + 1)).sum(axis=0)


@pytest.mark.parametrize("cells", [1, 5, 300])
@pytest.mark.parametrize("spread", [0.0, 0.6, 2.0])
def test_the_tally_gives_the_exact_posterior(cells, spread):
    y, theta, capture = random_cells(0, cells + 3, 37, spread)
    y[:, 2] = 0
    rows, prior = np.arange(3, cells + 3), attrs.evolve(PRIOR, b2=-0.05)
    theta = np.random.default_rng(1).normal(theta, 1.5)
    fast = posterior_of(y, capture, prior, rows).log_target(theta)
    fast += without_parameters(y[rows], capture[rows])
    np.testing.assert_allclose(fast, log_joint(y[rows], capture[rows], theta, prior), rtol=1e-8)


@pytest.mark.parametrize("log_mean", [-40.0, 3.0, 40.0])
@pytest.mark.parametrize("log_dispersion", [-40.0, 40.0])
def test_the_tally_at_extreme_parameters(log_mean, log_dispersion):
    y, _, capture = random_cells(2, 40, 3)
    y[0, 0] = 60_000
    theta = np.array([[log_mean] * 3, [log_dispersion] * 3])
    fast = posterior_of(y, capture).log_target(theta) + without_parameters(y, capture)
    expected = log_joint(y, capture, theta, log_pmf=np.vectorize(exact_log_pmf))
    np.testing.assert_allclose(fast, expected, rtol=1e-8)


@pytest.mark.parametrize("cells", [2, 400])
def test_newton_finds_each_mode(cells):
    y, _, capture = random_cells(3, cells, 12)
    y[:, 0], y[:, 1], y[0, 1], y[:, 2] = 0, 0, 30_000, np.round(50 * capture)
    mode = posterior_of(y, capture).mode
    for gene in range(12):

        def loss(theta, counts=y[:, [gene]]):
            return -log_joint(counts, capture, theta[:, None])[0]

        best = minimize(loss, mode[:, gene], method="Nelder-Mead", options={"xatol": 0.01})
        assert loss(mode[:, gene]) - best.fun < 0.1


@pytest.mark.parametrize("cells", [1, 60])
def test_weighted_draws_reproduce_the_posterior(cells):
    """E_g[w] is the evidence and E_g[wθ] the mean only if draw and log_weight describe one g."""
    y, _, capture = random_cells(4, cells, 1)
    posterior, rng = posterior_of(y, capture), np.random.default_rng(4)
    axis = np.linspace(-14, 14, 351)
    grid = np.reshape(np.meshgrid(axis, axis), (2, -1))
    joint = log_joint(y, capture, grid)
    evidence = logsumexp(joint) + 2 * np.log(axis[1] - axis[0])
    draws = [posterior.draw(rng) for _ in range(4000)]
    weights = np.exp([posterior.log_weight(draw) - evidence for draw in draws])
    theta = np.array([as_theta(draw)[:, 0] for draw in draws]).T

    def moments(values):
        return np.array([np.ones(values.shape[1]), *values, *values**2, values[0] * values[1]])

    terms = moments(theta) * weights
    errors = terms.mean(axis=1) - moments(grid) @ np.exp(joint - logsumexp(joint))
    assert (np.abs(errors) < 4 * terms.std(axis=1) / np.sqrt(len(draws))).all()
    assert weights.max() < 10
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.2)


def test_log_fit_is_the_density_at_the_mode():
    y, _, capture = random_cells(5, 30, 9)
    posterior, others = posterior_of(y, capture, rows=np.arange(20)), np.array([29, 3, 21])
    mean, dispersion = np.exp(posterior.mode)
    expected = scipy_log_pmf(y[others], mean * capture[others, None], dispersion).sum(axis=1)
    np.testing.assert_allclose(posterior.log_fit(others), expected, rtol=1e-9)


def test_no_rows_give_the_prior():
    posterior = posterior_of(np.ones((2, 5000)), np.ones(2), rows=np.arange(0))
    log_mean, log_dispersion = theta = as_theta(posterior.draw(np.random.default_rng(6)))
    assert posterior.log_evidence == posterior.log_weight(as_params(theta)) == 0
    assert stats.kstest(log_mean, stats.norm(1, np.sqrt(6)).cdf).pvalue > 1e-4
    residuals = (log_dispersion - 0.2 - 0.3 * log_mean) / np.sqrt(0.8)
    assert stats.kstest(residuals, stats.norm.cdf).pvalue > 1e-4
    assert np.isfinite(posterior.log_fit(np.arange(2))).all()
