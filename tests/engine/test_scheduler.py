import numpy as np
import pytest

from chdp_core import ChdpError, State
from chdp_core.scheduler import Scheduler
from tests.support import small_model

GENERIC = ["xi", "metropolis", "weights", "allocate"]


def run(model, scheduler, sweeps=20):
    rng = np.random.default_rng(0)
    state = State.from_prior(model, rng, warmup=10)
    tables = [scheduler.run(rng, state) for _ in range(sweeps)]
    return state, np.array(tables)


def test_a_listed_sweep_runs_in_the_order_given():
    scheduler = Scheduler(small_model(), GENERIC)
    assert [scheduler.names[0], *scheduler.names[-2:]] == ["xi", "weights", "allocate"]
    _, tables = run(small_model(), Scheduler(small_model(), GENERIC))
    accepted, proposed = tables[..., 0].sum(), tables[..., 1].sum()
    assert 0 < accepted < proposed
    assert (tables[..., 3] > 0).all()


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        (GENERIC[:-1], "No update in the sweep writes 'z'"),
        (["xi", "metropolis", "allocate"], r"'allocate' reads 'log_q' after 'metropolis:x_"),
        (["allocate", "xi", "metropolis"], "integrates 'log_q' out and no later update redraws"),
        (GENERIC[1:], "reads 'log_xi', .* no earlier update draws"),
        (["xi", "rescale", *GENERIC[1:]], "reads 'log_xi' after 'rescale'"),
        ([*GENERIC, "gaussian_marginal"], "'gaussian_marginal:x' integrates 'z' out"),
        ([*GENERIC, "period_jump"], "'period_jump' does not apply"),
        (["alocate"], "Did you mean 'allocate'"),
        ("papr", "Did you mean 'paper'"),
    ],
)
def test_an_invalid_sweep_is_refused_with_the_culprit(sweep, message):
    with pytest.raises(ChdpError, match=message):
        Scheduler(small_model(), sweep)


def test_a_warm_up_step_does_not_count_as_updating_a_variable():
    with pytest.raises(ChdpError, match="writes 'z'"):
        Scheduler(small_model(), ["cluster_search", *GENERIC[:-1]])


@pytest.mark.parametrize("sweep", ["default", "paper"])
@pytest.mark.parametrize("key", ["alpha", "log_q", "x_log_bandwidth", "x_centre_spread"])
def test_a_fixed_variable_stays_while_the_others_move(key, sweep):
    model = small_model(fixed={key: 0.5})
    start = State.from_prior(model, np.random.default_rng(0))
    state, _ = run(model, Scheduler(model, sweep), 60)
    assert (state[key] == 0.5).all()
    assert all((state[other] != start[other]).any() for other in set(model.variables) - {key, "z"})


def test_updates_can_be_dropped_and_added():
    names = Scheduler(small_model(), drop=["split_merge"], add=["normal_gibbs"]).names
    assert "split_merge" not in names
    assert names[0] == "normal_gibbs"
    assert "normal_gibbs (2)" in names
