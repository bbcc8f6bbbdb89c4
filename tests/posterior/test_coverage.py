"""Over data simulated from the model, intervals cover the truth at their nominal rate."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from chdp_core import State
from chdp_core.fits import Fit
from chdp_core.posterior import hpd
from chdp_core.recipe.job import Job, prepare
from chdp_core.runs.start import start_state
from tests.posterior.toys import as_dataset

REPLICATES, WARMUP, DRAWS = 70, 100, 400
# The shortest interval of a few hundred dependent draws falls short by up to about this much.
SHORTFALL = 0.02

# Groups a and b are fitted; group c is simulated with them and never seen.
FRAME = pd.DataFrame(
    {
        "y": np.linspace(-3, 3, 45),
        "x": np.tile(np.linspace(0, 1, 15), 3),
        "g": np.repeat(["a", "b", "c"], 15),
    }
)
SPEC = {
    "data": {"response": ["y"], "group": "g"},
    "likelihood": {"name": "gaussian", "coef_variance": 9, "cov_dof": 8, "cov_scale": 6},
    "weights": {"components": 2, "alpha_prior": [8, 2], "alpha_0_prior": [8, 2]},
    "kernels": [{"name": "gaussian", "covariate": "x"}],
    "sampler": {"seed": 1},
}
CHECKED = np.array([2, 7, 12, 17, 22, 27, 32, 37, 42])
SEEN = CHECKED < 30


def replicates(rng):
    """The true state over three groups, and a job with the same priors on the first two."""
    whole = prepare(SPEC, FRAME)
    part = whole.model.likelihood
    while True:
        truth = State.from_prior(whole.model, rng)
        y = part.plugin.simulate(rng, part.data, truth["z"], truth.params(part))
        data = prepare(SPEC, FRAME.assign(y=y[:, 0])[:30]).data
        yield truth, Job.rebuild(whole.recipe, data)


def sample(rng, job, model):
    state, scheduler, kept = start_state(model, rng, WARMUP), job.scheduler(model), []
    for _ in range(WARMUP + DRAWS):
        scheduler.run(rng, state)
        kept.append(State(model, {key: state[key] for key in model.variables}))
    return as_dataset(model, [kept[WARMUP:]])


def covered(draws, truth):
    """For the 95% and the 50% interval: the share that cover, in seen groups and in the new one."""
    ends = [hpd(draws, probability) for probability in (0.95, 0.5)]
    inside = [(lower <= truth) & (truth <= upper) for lower, upper in ends]
    return [[each[SEEN].mean(), each[~SEEN].mean()] for each in inside]


def assert_nominal(shares):
    shares, nominal = np.array(shares), np.array([[0.95], [0.5]])
    rate, error = shares.mean(axis=0), shares.std(axis=0) / np.sqrt(len(shares))
    print(f"coverage {rate.round(3).tolist()} ± {error.round(3).tolist()}")
    assert (rate >= nominal - SHORTFALL - 3.5 * error).all(), (rate, error)
    assert (rate <= nominal + 3.5 * error).all(), (rate, error)


@pytest.mark.slow
def test_weights_given_the_true_partition():
    rng, shares = np.random.default_rng(0), []
    for truth, job in replicates(rng):
        z = truth["z"][:30]
        if z.min() == z.max():  # The refit would have one component. Selecting on z is harmless.
            continue
        refit = sample(rng, job, job.model.given(z)).assign(partition=("obs", z))
        fit = Fit(xr.DataTree.from_dict({"refit": refit}), job)
        weights = fit.predict_weights(FRAME.iloc[CHECKED]).values[0, :, :, 0]
        shares.append(covered(weights, np.exp(truth["log_probability"][CHECKED, 0])))
        if len(shares) == REPLICATES:
            break
    assert_nominal(shares)


@pytest.mark.exhaustive
def test_means_from_the_full_posterior():
    rng, shares = np.random.default_rng(0), []
    for _, (truth, job) in zip(range(REPLICATES), replicates(rng), strict=False):
        fit = Fit(xr.DataTree.from_dict({"posterior": sample(rng, job, job.model)}), job)
        part = truth.model.likelihood
        centres = part.plugin.mean(part.data, truth.params(part))
        mean = (np.exp(truth["log_probability"])[..., None] * centres).sum(axis=1)
        draws = fit.predict_mean(FRAME.iloc[CHECKED]).values[0, :, :, 0]
        shares.append(covered(draws, mean[CHECKED, 0]))
    assert_nominal(shares)
