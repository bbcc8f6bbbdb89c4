"""The rival weight priors and the spline kernel, against every allocation of five rows.

The chance of an allocation is averaged over independent draws of the weights, from the priors as
the manual states them. Nothing here uses the package's own densities.
"""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import BSpline

import chdp_core as chdp
from chdp_plugins.weights.common_atoms import CommonAtoms
from chdp_plugins.weights.pitman_yor import PitmanYor
from chdp_plugins.weights.stick_breaking import StickBreaking

Y, X = np.array([-1.2, -0.6, 0.3, 1.4, 0.9]), np.array([0.0, 0.9, 0.4, 0.1, 1.0])
GROUP, J, DRAWS = np.array([0, 0, 1, 1, 0]), 3, 200_000
BASIS = BSpline.design_matrix(X, np.arange(-3, 5), 3).toarray()
LIKELIHOOD = {"name": "gaussian", "covariance": "free", "resolution": 0.0}
LIKELIHOOD |= {"coef_mean": 0.0, "coef_variance": 2.0, "cov_dof": 6.0, "cov_scale": 3.0}


def broken(sticks):
    sticks[..., -1] = 1
    return sticks * np.cumprod(np.insert(1 - sticks[..., :-1], 0, 1, axis=-1), axis=-1)


def gammas(rng, shape, size):
    """Weights in proportion to Gamma draws along the last axis, which tiny shapes leave finite."""
    logs = np.log(rng.gamma(shape + 1, size=size)) + np.log(rng.random(size)) / (shape + 1e-300)
    return np.exp(logs - logs.max(axis=-1, keepdims=True))


def two_levels(rng, sd, spread_scale):
    """(draws, rows, J, terms) each row's own group's coefficients."""
    mean = sd * rng.standard_normal((DRAWS, 1, J, sd.shape[-1]))
    spread = np.sqrt(spread_scale / rng.gamma(2, size=(DRAWS, 1, 1, 1)))
    return rng.normal(mean, spread, (DRAWS, 2, J, sd.shape[-1]))[:, GROUP]


def pitman_yor(rng):
    alpha_0, alpha = rng.gamma([2, 4], size=(DRAWS, 2)).T[..., None]
    shares = broken(rng.beta(0.6, alpha_0 + 0.4 * np.arange(1, J + 1)))
    return gammas(rng, (alpha * shares)[:, None], (DRAWS, 2, J))[:, GROUP]


def common_atoms(rng):
    omega = gammas(rng, rng.gamma(3, size=(DRAWS, 1, 1)) / J, (DRAWS, 2, J))
    classes = rng.random((DRAWS, 2)) < rng.beta(0.5, 0.5, (DRAWS, 1))
    return np.take_along_axis(omega, classes[:, GROUP, None].astype(int), axis=1)


def stick_breaking(rng):
    sd = np.insert(np.sqrt(2 / rng.gamma(2, size=(DRAWS, 1, 1, 1))).repeat(4, -1), 0, 1, axis=-1)
    terms = np.insert(BASIS, 0, 1, axis=1)
    return broken(stats.norm.cdf(np.einsum("sijb,ib->sij", two_levels(rng, sd, 0.25), terms)))


def spline(rng):
    coef = two_levels(rng, np.full(4, 3.0), 0.5)
    kernel = np.exp(np.einsum("sijb,ib->sij", coef, BASIS) - coef.max(axis=-1))
    return common_atoms(rng) * kernel


def evidence(y):
    """Of one cluster's rows, which are multivariate t."""
    shape = 3.0 / 6.0 * (np.eye(len(y)) + 2.0)
    return stats.multivariate_t(shape=shape, df=6).pdf(y) if len(y) else 1.0


ATOMS = CommonAtoms(components=J, classes=2, alpha_0_prior=(3, 1))
CASES = {
    pitman_yor: {"weights": PitmanYor(discount=0.4, alpha_0_prior=(2, 1), alpha_prior=(4, 1))},
    common_atoms: {"weights": ATOMS},
    stick_breaking: {"weights": StickBreaking(splines=4), "covariates": "x"},
    spline: {"weights": ATOMS, "covariates": {"name": "spline", "covariate": "x", "splines": 4}},
}


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
@pytest.mark.parametrize("prior", CASES, ids=lambda prior: prior.__name__)
def test_a_run_finds_the_enumerated_posterior(prior):
    weights = prior(np.random.default_rng(0))
    weights /= weights.sum(axis=-1, keepdims=True)
    allocations = np.array(list(product(range(J), repeat=len(Y))))
    mass = [
        weights[:, np.arange(len(Y)), z].prod(axis=1).mean()
        * np.prod([evidence(Y[z == j]) for j in range(J)])
        for z in allocations
    ]
    together = np.average(allocations[:, None] == allocations[..., None], axis=0, weights=mass)
    first = np.average(allocations == 0, axis=0, weights=mass)
    fit = chdp.fit(
        pd.DataFrame({"y": Y, "x": X, "g": GROUP}),
        "y",
        "g",
        likelihood=LIKELIHOOD,
        components=J,
        **CASES[prior],
        **{"chains": 1, "warmup": 200, "draws": 12_000, "thin": 1, "seed": 1},
        **{"jobs": 1, "trace_only": True, "progress": False},
    )
    z = fit.trace["posterior"]["z"].values[0]
    np.testing.assert_allclose((z[:, None] == z[..., None]).mean(axis=0), together, atol=0.03)
    if prior in (pitman_yor, stick_breaking):  # The order of the components matters.
        np.testing.assert_allclose((z == 0).mean(axis=0), first, atol=0.03)
