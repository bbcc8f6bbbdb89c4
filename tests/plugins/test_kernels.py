import attrs
import numpy as np
import pytest

from chdp_core import ChdpError, ChdpWarning, State
from chdp_plugins.kernels.categorical import CategoricalKernel
from chdp_plugins.kernels.gaussian import GaussianKernel
from chdp_plugins.kernels.periodic import PeriodicKernel
from tests.support import small_data, small_model


def with_x(x):
    return attrs.evolve(small_data(len(x)), columns={"x": np.asarray(x)})


DAYS = np.datetime64("2020-01-01", "ns") + np.arange(24) * np.timedelta64(1, "D")


def test_a_constant_covariate_is_refused_and_a_skewed_one_is_pointed_out():
    with pytest.raises(ChdpError, match="'x' is the same in every row"):
        small_model(with_x(np.ones(24)))
    with pytest.warns(ChdpWarning, match="'x' is heavily skewed"):
        small_model(with_x(np.append(np.linspace(0, 1, 99), 1e4)))


def test_the_gaussian_kernel_reports_in_the_users_units():
    model = small_model(with_x(np.linspace(100, 300, 24)))
    state = State.from_prior(model, np.random.default_rng(0))
    drawn, x, group = state.draw(), model.data.columns["x"][:, None], model.data.group
    expected = -0.5 * ((x - drawn["x_peak"][group]) / drawn["x_width"][group]) ** 2
    np.testing.assert_allclose(state["log_kernel"], expected)


def test_a_range_may_be_dates():
    kernel = GaussianKernel(covariate="x", range=["2020-01-01", "2020-01-11"])
    np.testing.assert_allclose(kernel.encode(DAYS), np.arange(24) / 10)


@pytest.mark.parametrize("period", [7, "1 week", "168 hours"])
def test_a_known_period_repeats_in_the_users_units(period):
    model = small_model(with_x(DAYS), kernels=[PeriodicKernel(covariate="x", period=period)])
    state = State.from_prior(model, np.random.default_rng(0))
    np.testing.assert_allclose(state["log_kernel"][:10], state["log_kernel"][14:], atol=1e-9)
    np.testing.assert_allclose(state.draw()["x_period"], 7)


def test_a_period_in_words_needs_dates():
    with pytest.raises(ChdpError, match="holds numbers, not dates"):
        small_model(kernels=[PeriodicKernel(covariate="x", period="1 year")])


@pytest.mark.parametrize("period", [3.3, 41.0, 180.0])
def test_the_default_prior_sits_on_the_period_despite_opposite_phases_and_a_trend(period):
    data = with_x(np.sort(np.random.default_rng(0).uniform(0, 500, 2000)))
    x = data.columns["x"]
    data.y[:, 0] += np.sin(2 * np.pi * x / period + np.pi * data.group) + x / 100
    kernel = PeriodicKernel(covariate="x").resolve(data, "default")
    assert np.exp(kernel.log_period.mean) * kernel.span == pytest.approx(period, rel=0.05)


def test_a_category_first_seen_at_prediction_is_named_unless_listed():
    new = np.array(["s"], dtype=object)
    with pytest.raises(ChdpError, match="'kind' has the category 's'"):
        CategoricalKernel(covariate="kind").resolve(small_data(), "default").encode(new)
    assert CategoricalKernel(covariate="kind", levels=["p", "s"]).encode(new) == 1
