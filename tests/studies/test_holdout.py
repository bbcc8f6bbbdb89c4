"""What is held out, and that none of it reaches the fit."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import chdp_core as chdp
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import override
from chdp_plugins.studies.design import Truth, simulate
from chdp_plugins.studies.trials import Trial, attempt, held_out, split
from tests.studies.small import recipe, rows

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
SPEC = recipe(study=None, sampler__seed=5)


def held_out_density(kind, spec, data, held):
    trial = Trial(key="", part=kind, spec=spec, source="rows", held=held)
    outcome = attempt({"rows": (data, Truth())}, trial)
    assert not outcome.error
    return outcome.log_density


@pytest.mark.parametrize("dated", [False, True])
def test_the_future_is_the_end_of_each_group_whatever_the_order_of_the_rows(dated):
    table = rows()
    time = pd.to_datetime(table["x"] * 1e6, unit="s") if dated else table["x"]
    held = held_out("future", None, prepare(SPEC, table).data, 0.25, time.to_numpy())
    np.testing.assert_array_equal(held, table.groupby("g")["x"].rank() > 30)


def test_a_row_with_no_time_is_refused():
    table = rows()
    time = table["x"].where(table.index != 7).to_numpy()
    with pytest.raises(chdp.ChdpError, match="row 7"):
        held_out("future", None, prepare(SPEC, table).data, 0.25, time)


@pytest.mark.parametrize("kind", ["rows", "group", "future"])
def test_the_density_is_that_of_a_separate_fit_to_the_other_rows(kind):
    table = rows()
    table.loc[3, "y"] = np.nan
    data = prepare(SPEC, table).data
    held = held_out(kind, np.random.default_rng(1), data, 0.3, table["x"].to_numpy())
    assert kind != "group" or set(table["g"][held]).isdisjoint(table["g"][~held])
    fit = chdp.run(SPEC, data=table[~held], trace_only=True, jobs=1, progress=False)
    expected = logsumexp(fit.log_density(table[held]).values[0], axis=0) - np.log(20)
    np.testing.assert_allclose(held_out_density(kind, SPEC, data, held), expected, rtol=1e-9)


@pytest.mark.parametrize("time", [None, "t"])
def test_a_lagged_fit_never_bridges_a_held_out_row(time):
    table, spec = simulate("var", 1)
    spec = override(spec, {"likelihood.time": time, "likelihood.predictor_centre": 0.0})
    data = prepare(spec, table).data
    # With most rows gone, a step of two is the usual one, and the times alone show no gap.
    held = (data.position % 2 == 1) & (data.position > 20)
    model = split("rows", spec, data, held)[0].model
    np.testing.assert_array_equal(model.data.position, 2 * list(range(1, 21)))
    np.testing.assert_array_equal(model.data.extras["design"][:, 1:], data.y[model.data.row - 1])


def test_a_lagged_row_is_predicted_from_its_true_predecessor():
    table, spec = simulate("var", 1)
    sampler = {"chains": 1, "warmup": 20, "draws": 20, "seed": 1}
    spec = override(spec, {"sampler": sampler, "kernels": []})
    data = prepare(spec, table).data
    held = held_out("future", None, data, 0.2, table["t"].to_numpy())
    fit = chdp.run(spec, data=table[~held], trace_only=True, jobs=1, progress=False)
    expected = logsumexp(fit.log_density(table).values[0], axis=0)[held] - np.log(20)
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(held_out_density("future", spec, data, held), expected, rtol=1e-9)
