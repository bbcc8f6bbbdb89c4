"""The Gaussian, regression and VAR likelihoods."""

import attrs
import numpy as np
import pytest
from scipy import stats

from chdp_core import ChdpError, ChdpWarning, Data
from chdp_plugins.likelihoods.gaussian import Gaussian
from chdp_plugins.likelihoods.normal import collapsed
from chdp_plugins.likelihoods.regression import Regression
from chdp_plugins.likelihoods.var import Var
from tests.support import small_data, small_model


@pytest.fixture
def part():
    return small_model(
        likelihood=Regression(predictors=["x", "kind"], covariance="free")
    ).likelihood


def test_density_and_prior_match_scipy(part):
    params, data = part.draw(np.random.default_rng(0)), part.data
    mean, rows, dof, scale = part.plugin.hyperparameters(data)
    table, scale = part.plugin.log_density(data, params), params["cov_factor"] * scale
    prior = stats.loguniform(*part.plugin.cov_factor_range).logpdf(params["cov_factor"])
    for j, (coef, cov) in enumerate(zip(params["coef"], params["cov"], strict=True)):
        residual = data.y - data.extras["design"] @ coef
        np.testing.assert_allclose(table[:, j], stats.multivariate_normal(cov=cov).logpdf(residual))
        prior += stats.invwishart(dof, scale).logpdf(cov)
        prior += stats.matrix_normal(mean, rows, cov).logpdf(coef)
    assert part.log_prior(params) == pytest.approx(prior)
    assert part.coords["predictor"] == ["intercept", "x", "kind=q", "kind=r"]


def test_the_evidence_is_the_matrix_t_density_and_the_product_of_predictives(part):
    data, (mean, rows, dof, scale) = part.data, part.plugin.hyperparameters(part.data)
    x, y = data.extras["design"][:7], data.y[:7]
    spread, residual = np.eye(7) + x @ rows @ x.T, y - x @ mean
    posterior_scale = scale + residual.T @ np.linalg.solve(spread, residual)
    # Bayes' rule at any Σ: p(y) = p(y | Σ) p(Σ) / p(Σ | y).
    expected = stats.matrix_normal(x @ mean, spread, scale).logpdf(y)
    expected += stats.invwishart(dof, scale).logpdf(scale)
    expected -= stats.invwishart(dof + 7, posterior_scale).logpdf(scale)
    assert part.plugin.component_posterior(data, {}, np.arange(7)).log_evidence == pytest.approx(
        expected
    )
    whitened = part.plugin.whiten(data)
    sides = np.zeros(6, int), np.zeros(6), np.zeros(6, int), np.ones((1, 2)), np.empty(0)
    prior, order = (whitened.inverse_root, whitened.dof, 2), np.array([0, 7, 1, 2, 3, 4, 5, 6])
    both = collapsed.split_in_turn(sides, whitened.table, order, prior)[1] - 8 * np.log(np.pi)
    other = part.plugin.component_posterior(data, {}, np.array([7])).log_evidence
    assert both == pytest.approx(expected + other)


def test_rows_are_reallocated_by_their_exact_conditionals(part):
    """Each turn uses what the earlier ones have made of the clusters, one of which empties."""
    data, rng = part.data, np.random.default_rng(0)
    whitened, z = part.plugin.whiten(data), np.arange(len(data)) % 2
    z[0] = 2
    rows, uniform = np.tile(np.arange(len(z)), 3), rng.random(3 * len(z))

    def evidence(members):
        return part.plugin.component_posterior(data, {}, np.flatnonzero(members)).log_evidence

    expected, pull = z.copy(), rng.normal(0, 3, (len(rows), 4))
    for i, own, chance in zip(rows, pull, uniform, strict=True):
        expected[i], alone = -1, np.arange(len(z)) == i
        gain = [evidence((expected == j) | alone) - evidence(expected == j) for j in range(4)]
        odds = (np.bincount(expected[~alone], minlength=4) + 0.5) * np.exp(own + gain)
        expected[i] = np.searchsorted(odds.cumsum(), chance * odds.sum())
    weights = np.bincount(z, minlength=4)[None] * 1.0, np.full((1, 4), 0.5)
    turns, prior = (rows, 0 * rows, pull, uniform), (whitened.prior_root, whitened.dof, 2)
    collapsed.reallocate(z, turns, weights, whitened.table, whitened.posterior(z, 4), prior)
    np.testing.assert_array_equal(z, expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: np.c_[y[:, 0], np.full(len(y), 7.0)], "'v' is 7 in every modelled row"),
        (lambda y: np.c_[y[:, 0], 3 - 2 * y[:, 0]], "'v' is a duplicate .* of 'u'"),
    ],
)
def test_responses_without_a_density_are_refused(change, message):
    data = small_data()
    with pytest.raises(ChdpError, match=message):
        small_model(attrs.evolve(data, y=change(data.y)))


def test_more_responses_than_rows_get_a_diagonal_prior_and_a_warning():
    y = np.random.default_rng(0).normal(size=(24, 30))
    data = attrs.evolve(small_data(), y=y, responses=tuple(map(str, range(30))))
    with pytest.warns(ChdpWarning, match="24 rows are too few"):
        scale = np.array(small_model(data).likelihood.plugin.cov_scale)
    assert np.count_nonzero(scale) == 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_dof": 1}, "cov_dof must exceed 1"),
        ({"cov_scale": -1}, "cov_scale must be positive definite"),
        ({"cov_scale": [[1, 0.5], [0, 1]]}, "cov_scale must be symmetric"),
        ({"coef_mean": [1, 2, 3]}, "coef_mean must be one number or have size 1 × 2"),
    ],
)
def test_a_bad_prior_is_named(options, message):
    with pytest.raises(ChdpError, match=message):
        small_model(likelihood=Gaussian(**options))


def series(time, group=None):
    time = np.array(time, dtype=float)
    group = np.zeros(len(time), int) if group is None else np.array(group)
    y = (time + 100 * group)[:, None]
    return Data(y=y, responses=("y",), group=group, groups=("a", "b"), columns={"t": time})


def lags(data, **options):
    plugin = Var(coef_mean=0, cov_scale=1, **options)
    rows = small_model(data, plugin, kernels=[]).data
    return dict(zip(rows.y[:, 0], rows.extras["design"][:, 1], strict=True))


def test_var_follows_each_group_when_they_are_interleaved():
    assert lags(series([0, 0, 1, 1, 2], [0, 1, 0, 1, 0])) == {1: 0, 101: 100, 2: 1}


def test_var_conditions_on_the_row_after_an_incomplete_one():
    data = series(range(6))
    data.y[2] = np.nan
    assert lags(data) == {1: 0, 4: 3, 5: 4}


def test_var_orders_by_its_time_column_and_sees_gaps_in_it():
    assert lags(series([2, 0, 1, 7, 6]), time="t") == {1: 0, 2: 1, 7: 6}
    with pytest.raises(ChdpError, match=r"Rows 2 and 3, .* same 't'"):
        lags(series([0, 1, 1]), time="t")


@pytest.mark.parametrize(
    ("time", "message"),
    [
        (range(30, 0, -1), "'t' goes backwards"),
        (np.random.default_rng(0).permutation(30), "'t' goes backwards"),
        ([*range(15), *range(20, 35)], "'t' skips ahead.*row 16"),
    ],
)
def test_var_warns_when_the_order_looks_wrong(time, message):
    with pytest.warns(ChdpWarning, match=message):
        lags(series(time))


def test_var_warns_of_shuffled_rows_without_any_clock():
    data = attrs.evolve(series(np.random.default_rng(0).permutation(400)), columns={})
    with pytest.warns(ChdpWarning, match="as if shuffled"):
        lags(data)
