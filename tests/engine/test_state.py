import attrs
import numpy as np
import pytest
from scipy.special import logsumexp

from chdp_core import ChdpError, State
from chdp_plugins.kernels.categorical import CategoricalKernel
from chdp_plugins.kernels.gaussian import GaussianKernel
from tests.support import small_data, small_model


@pytest.fixture
def state():
    kernels = [GaussianKernel(covariate="x"), CategoricalKernel(covariate="kind")]
    return State.from_prior(small_model(kernels=kernels), np.random.default_rng(0))


def test_a_derived_array_is_recomputed_only_after_a_write_to_its_inputs(state):
    before = {name: state[name] for name in state.model.derived}
    state["x_centre_mean"] = state["x_centre_mean"] + 1
    assert all(state[name] is before[name] for name in before)
    state["x_centre"] = state["x_centre"] + 1
    changed = {name for name in before if state[name] is not before[name]}
    assert changed == {"log_kernel:x", "log_kernel", "log_probability", "log_mixture"}


def test_a_plugins_own_derived_array_follows_its_inputs(state):
    def largest(state):
        return np.array(state["z"].max())

    first = state.derive(largest, "z")
    assert state.derive(largest, "z") is first
    state["z"] = np.zeros_like(state["z"])
    assert state.derive(largest, "z") == 0


def test_the_weights_are_the_normalised_product_of_q_and_the_kernels(state):
    part, group = state.model.kernels[0], state.data.group
    gaussian = -((part.x[:, None] - state["x_centre"][group]) ** 2)
    gaussian /= 2 * np.exp(state["x_log_bandwidth"][group])
    logits = state["log_q"][group] + gaussian
    logits += state["kind_log_rho"][group, :, np.arange(len(group)) % 3]
    expected = logits - logsumexp(logits, axis=1, keepdims=True)
    np.testing.assert_allclose(state["log_probability"], expected, atol=1e-9)


def test_the_layout_describes_every_array_of_a_draw(state):
    layout = {key: tuple(map(len, coords.values())) for key, coords, _ in state.model.layout()}
    assert layout == {key: value.shape for key, value in state.draw().items()}


@pytest.mark.parametrize(("components", "dtype"), [(1, "int8"), (128, "int8"), (129, "int16")])
def test_z_has_the_smallest_type_that_fits(components, dtype):
    assert next(small_model(components=components).layout())[2] == dtype


def test_incomplete_rows_are_left_out_and_the_others_keep_their_place():
    data = small_data()
    data.y[2, 0], data.columns["x"][5], data.columns["kind"][6] = np.nan, np.nan, None
    rows = small_model(attrs.evolve(data)).data
    assert sorted(set(range(24)) - set(rows.row)) == [2, 5, 6]
    assert rows.position[rows.group == 0][:3].tolist() == [0, 2, 4]


def test_an_unknown_fixed_variable_is_named():
    with pytest.raises(ChdpError, match=r"Cannot fix 'alpah'.*'alpha'"):
        State.from_prior(small_model(fixed={"alpah": 1}), np.random.default_rng(0)).draw()
