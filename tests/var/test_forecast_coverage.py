"""Over series simulated from the model, forecast intervals cover at their nominal rate."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from chdp_core import Fit, State
from chdp_core.posterior import hpd
from chdp_core.recipe.job import Job, prepare
from chdp_plugins.likelihoods.var import forecast
from tests.posterior.test_coverage import assert_nominal, sample

pytestmark = pytest.mark.exhaustive

REPLICATES, GROUPS, SEEN, AHEAD = 40, 4, 12, 5
LENGTH = SEEN + AHEAD
FRAME = pd.DataFrame(
    {
        "y1": np.sin(np.arange(GROUPS * LENGTH)),
        "y2": np.cos(np.arange(GROUPS * LENGTH) ** 2),
        "t": np.tile(np.arange(LENGTH, dtype=float), GROUPS),
        "g": np.repeat(list("abcd"), LENGTH),
    }
)
SPEC = {
    "data": {"response": ["y1", "y2"], "group": "g"},
    "likelihood": {
        "name": "var",
        "predictor_centre": [1, -1],
        "coef_mean": [[0, 0], [0.6, 0.3], [0, 0.4]],
        "coef_variance": [9, 0.03, 0.03],
        "cov_dof": 9,
        "cov_scale": [[6, 3], [3, 6]],
    },
    "weights": {"components": 2, "alpha_prior": [8, 2], "alpha_0_prior": [8, 2]},
    "kernels": [{"name": "periodic", "covariate": "t", "period": 6}],
    "sampler": {"seed": 1},
}


def simulate(rng, model):
    """(group, time, response) from a prior draw of everything."""
    truth = State.from_prior(model, rng)
    z, y = truth["z"].reshape(GROUPS, -1), np.zeros((GROUPS, LENGTH, 2))
    for d, t in np.ndindex(z.shape):
        mean = np.r_[1, y[d, t] - [1, -1]] @ truth["coef"][z[d, t]]
        y[d, t + 1] = rng.multivariate_normal(mean, truth["cov"][z[d, t]])
    return y


def test_one_and_five_steps_ahead():
    rng, whole, shares = np.random.default_rng(0), prepare(SPEC, FRAME), []
    for seed in range(REPLICATES):
        y = simulate(rng, whole.model)
        frame = FRAME.assign(y1=y[..., 0].ravel(), y2=y[..., 1].ravel())
        job = Job.rebuild(whole.recipe, prepare(SPEC, frame[frame.t < SEEN]).data)
        fit = Fit(xr.DataTree.from_dict({"posterior": sample(rng, job, job.model)}), job)
        paths, truth = forecast(fit, AHEAD, seed=seed).values[0], y[:, SEEN:]
        ends = [hpd(paths, probability) for probability in (0.95, 0.5)]
        inside = np.array([(lower <= truth) & (truth <= upper) for lower, upper in ends])
        shares.append(inside[:, :, [0, -1]].mean(axis=(1, 3)))
    assert_nominal(shares)
