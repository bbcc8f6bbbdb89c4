"""The priors that learn what clusters share, against every allocation of five rows, enumerated.

Each subset's evidence is in closed form given the shared variables, which are averaged over
independent draws from their priors as the manual states them. Nothing here uses the package's own
densities. A run must give every co-clustering probability within 0.02.
"""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln, logsumexp, multigammaln

import chdp_core as chdp
from chdp_plugins.analyses.diagnostics.traces import convergence

SLOW, RARE = pytest.mark.slow, pytest.mark.exhaustive
Y = np.array([[-1.2, -0.7], [-0.8, -1.1], [0.3, 0.5], [1.4, 0.9], [1.0, -0.6]])
COMPONENTS, ALPHA_0, DRAWS = 3, 2.0, 200_000

SHARED = {
    "name": "gaussian",
    "covariance": "shared",
    "coef_mean": 0.0,
    "coef_variance": 2.0,
    "cov_scale": (1.0, 0.5),
    "cov_factor_range": (0.05, 2.0),
    "cov_strength_range": (1.0, 50.0),
    "coef_factor_range": (0.3, 5.0),
    "resolution": 0.0,
}
FACTOR = {
    "name": "factor",
    "factors": 1,
    "centre": 0.0,
    "variance": (1.0, 0.5),
    "volume_shape": 3.0,
    "noise_range": (0.05, 2.0),
    "strength_range": (0.1, 5.0),
    "separation_range": (0.3, 5.0),
    "resolution": 0.0,
}


def log_uniform(rng, bounds, *shape):
    return np.exp(rng.uniform(*np.log(bounds), (DRAWS, *shape)))


def log_det(matrices):
    return np.linalg.slogdet(matrices)[1]


def shared_prior(rng):
    """A function from rows to their log evidence in each draw; the log of a learned variance."""
    omega, nu = 3 + log_uniform(rng, SHARED["cov_strength_range"], 2).T
    factor = log_uniform(rng, SHARED["cov_factor_range"], 2)
    spread = SHARED["coef_variance"] * log_uniform(rng, SHARED["coef_factor_range"])
    bartlett = np.zeros((DRAWS, 2, 2))
    bartlett[:, [0, 1], [0, 1]] = np.sqrt(rng.chisquare(nu[:, None] - [0, 1]))
    bartlett[:, 1, 0] = rng.standard_normal(DRAWS)
    root = np.sqrt(factor * SHARED["cov_scale"] / nu[:, None])[..., None] * bartlett
    scale = omega[:, None, None] * (root @ root.mT)

    def evidence(y):
        count, total = len(y), y.sum(axis=0)
        after = scale + y.T @ y - np.outer(total, total) / (count + 1 / spread)[:, None, None]
        return (
            multigammaln((omega + count) / 2, 2)
            - multigammaln(omega / 2, 2)
            + (omega * log_det(scale) - (omega + count) * log_det(after)) / 2
            - np.log1p(count * spread)
            - count * np.log(np.pi)
        )

    return evidence, np.log(factor[:, 0])


def factor_prior(rng):
    """The same. A cluster's rows, end to end, are multivariate t."""
    noise = log_uniform(rng, FACTOR["noise_range"], 2)
    psi = noise * FACTOR["variance"]
    loadings = rng.normal(0, np.sqrt(psi * log_uniform(rng, FACTOR["strength_range"], 1)))
    spread = log_uniform(rng, FACTOR["separation_range"], 1) / rng.exponential(size=(DRAWS, 2))
    within = loadings[:, :, None] * loadings[:, None] + psi[..., None] * np.eye(2)
    between, shape = (psi * spread)[..., None] * np.eye(2), FACTOR["volume_shape"]

    def evidence(y):
        count = len(y)
        cov = np.kron(np.eye(count), within) + np.kron(np.ones((count, count)), between)
        squares = np.linalg.solve(cov, y.ravel()) @ y.ravel()
        constant = gammaln(shape + count) - gammaln(shape) - count * np.log(2 * np.pi * shape)
        return constant - log_det(cov) / 2 - (shape + count) * np.log1p(squares / (2 * shape))

    return evidence, np.log(noise[:, 0])


def enumerated(prior):
    """The co-clustering probabilities, and the posterior mean of the learned log variance."""
    evidence, learned = prior(np.random.default_rng(0))
    subsets = {rows: evidence(Y[list(rows)]) for rows in product([False, True], repeat=len(Y))}
    allocations = np.array(list(product(range(COMPONENTS), repeat=len(Y))))
    masses, means = [], []
    for z in allocations:
        members = z == np.arange(COMPONENTS)[:, None]
        joint = sum(subsets[tuple(rows)] for rows in members)
        masses.append(logsumexp(joint) + gammaln(members.sum(1) + ALPHA_0 / COMPONENTS).sum())
        means.append(np.average(learned, weights=np.exp(joint - joint.max())))
    chances = np.exp(masses - logsumexp(masses))
    return np.tensordot(chances, allocations[:, None] == allocations[..., None], 1), chances @ means


@pytest.mark.parametrize(
    ("likelihood", "prior", "variable", "repeated"),
    [
        pytest.param(SHARED, shared_prior, "cov_factor", ["normal_gibbs"] * 4, marks=SLOW),
        pytest.param(FACTOR, factor_prior, "noise", [], marks=RARE),
    ],
    ids=["shared", "factor"],
)
def test_a_run_finds_the_enumerated_posterior(likelihood, prior, variable, repeated):
    """``repeated`` updates bring the mean's Monte Carlo error under a third of its tolerance."""
    together, mean = enumerated(prior)
    fit = chdp.fit(
        pd.DataFrame(Y, columns=["a", "b"]),
        ["a", "b"],
        likelihood=likelihood,
        weights="ddp",
        components=COMPONENTS,
        fixed={"alpha_0": ALPHA_0},
        add=repeated,
        **{"chains": 1, "warmup": 200, "draws": 15_000, "seed": 1},
        **{"jobs": 1, "trace_only": True, "progress": False},
    )
    draws = fit.trace["posterior"]
    z = draws["z"].values[0]
    np.testing.assert_allclose((z[:, None] == z[..., None]).mean(axis=0), together, atol=0.02)
    learned = np.log(draws[variable].values[..., 0])
    assert learned.std() / np.sqrt(convergence(learned)["ess"]) < 0.05 / 3
    assert learned.mean() == pytest.approx(mean, abs=0.05)
