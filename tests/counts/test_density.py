"""The sparse log-likelihood, its pieces and the simulator, against the plain formulas."""

import attrs
import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import integrate, sparse, stats
from scipy.special import expit, gammaln, log_expit, softmax

from chdp_plugins.likelihoods.baynorm import BayNorm
from chdp_plugins.likelihoods.counts.loops import cells as cell_loops
from chdp_plugins.likelihoods.counts.loops import index, lanes
from chdp_plugins.likelihoods.counts.model import density
from chdp_plugins.likelihoods.counts.model.density import CapturePosterior
from tests.counts.plain import count_data, exact_log_pmf, random_cells, scipy_log_pmf

seeded = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@st.composite
def problems(draw, log_mean, log_dispersion, log_capture, largest):
    cells, genes, components = (draw(st.integers(1, top)) for top in (4, 3, 3))
    counts = st.one_of(st.just(0), st.integers(0, 12), st.integers(0, largest))
    return (
        draw(arrays(np.int32, (cells, genes), elements=counts)),
        draw(arrays(float, (components, genes), elements=st.floats(*log_mean))),
        draw(arrays(float, (components, genes), elements=st.floats(*log_dispersion))),
        np.exp(draw(arrays(float, cells, elements=st.floats(*log_capture)))),
    )


def plainly(log_pmf, y, log_mean, log_dispersion, capture):
    mean = np.exp(log_mean) * capture[:, None, None]
    return log_pmf(y[:, None], mean, np.exp(log_dispersion)).sum(axis=2)


@seeded
@given(problems((-4, 16), (-14, 5), (-6, 0), 100_000))
def test_matches_scipy_wherever_scipy_keeps_its_digits(problem):
    fast = density.log_density(count_data(problem[0]), *problem[1:])
    np.testing.assert_allclose(fast, plainly(scipy_log_pmf, *problem), rtol=1e-8)


@seeded
@given(problems((-60, 60), (-60, 60), (-60, 0), 100_000))
def test_matches_the_exact_sum_at_extremes(problem):
    fast = density.log_density(count_data(problem[0]), *problem[1:])
    np.testing.assert_allclose(fast, plainly(np.vectorize(exact_log_pmf), *problem), rtol=1e-8)


@pytest.mark.parametrize("spread", [0.0, 0.6, 2.0])
def test_many_cells_genes_and_components(spread):
    y, theta, capture = random_cells(0, 150, 301, spread)
    y[3], y[:, 5] = 0, 0
    log_mean, log_dispersion = np.random.default_rng(1).normal(theta[:, None], 1, (2, 11, 301))
    log_mean[0] += 25  # Products of these would overflow unless they were cut short.
    fast = density.log_density(count_data(y), log_mean, log_dispersion, capture)
    expected = plainly(scipy_log_pmf, y, log_mean, log_dispersion, capture)
    np.testing.assert_allclose(fast, expected, rtol=1e-9)
    rows = np.array([140, 2, 77])
    some = density.log_density(count_data(y), log_mean, log_dispersion, capture, rows)
    np.testing.assert_allclose(some, fast[rows], rtol=1e-9)


def test_absurd_parameters_give_a_finite_and_negligible_density():
    log_mean, log_dispersion = np.array([[900, -900, 900, -900], [900, 900, -900, -900]])[..., None]
    values = density.log_density(count_data([[3], [70_000]]), log_mean, log_dispersion, np.ones(2))
    assert np.isfinite(values).all()
    assert (values < -70).all()


@pytest.mark.parametrize("width", [0.0, 1e-9, 1.0, 8.0, 60.0])
@pytest.mark.parametrize("level", [-30.0, 0.0, 30.0])
def test_interpolated_zeros_keep_relative_accuracy_over_any_range(width, level):
    rng = np.random.default_rng(2)
    log_mean, log_dispersion = rng.normal([[level], [0]], 3, (2, 13))
    log_capture = -width * rng.random(700)
    terms = np.log1p(np.exp(log_capture[:, None] + log_mean - log_dispersion))
    fast = cell_loops.zero_terms(log_capture, log_mean, log_dispersion)
    np.testing.assert_allclose(fast, terms @ np.exp(log_dispersion), rtol=1e-10)


def test_the_capture_target_and_its_rough_peak():
    y, theta, _ = random_cells(3, 9, 40)
    logit, rows = np.random.default_rng(3).normal(0, 15, (4, 16)), np.array([8, 0, 3, 4])
    a, b = shapes = np.array([[1.5, 1.5, 3, 3], [9, 9, 20, 20]])
    posterior = CapturePosterior(count_data(y), rows, theta, shapes)
    growth = np.log1p(expit(logit)[..., None] * np.exp(theta[0] - theta[1]))
    expected = (a + y[rows].sum(axis=1))[:, None] * log_expit(logit) + b[:, None] * log_expit(
        -logit
    )
    expected -= ((y[rows, None] + np.exp(theta[1])) * growth).sum(axis=2)
    np.testing.assert_allclose(posterior.log_target(logit), expected, rtol=1e-9)
    grid = np.tile(np.linspace(-8, 4, 800), (4, 1))
    weights = softmax(posterior.log_target(grid), axis=1)
    sd = np.sqrt((weights * grid**2).sum(axis=1) - (weights * grid).sum(axis=1) ** 2)
    assert (np.abs(np.log(posterior.rough_peak()[1] / sd)) < np.log(2)).all()


def test_vector_exp_and_log_are_good_to_rounding():
    @numba.njit
    def apply(x, positive):
        exp, log, log1p = x.copy(), x.copy(), x.copy()
        for slot in range(len(x) // lanes.WIDTH):
            lanes.store(exp, slot, lanes.exp(lanes.load(x, slot)))
            lanes.store(log, slot, lanes.log(lanes.load(positive, slot)))
            lanes.store(log1p, slot, lanes.log1p(lanes.load(positive, slot)))
        return exp, log, log1p

    x = np.concatenate([np.linspace(-650, 650, 8000), np.linspace(-2, 2, 8000)])
    expected = np.exp(x), np.log(np.exp(x)), np.log1p(np.exp(x))
    np.testing.assert_allclose(apply(x, np.exp(x)), expected, rtol=2e-15)


def test_the_index_holds_exactly_the_counts(monkeypatch):
    monkeypatch.setattr(index, "_CHUNK", 50)
    y, _, _ = random_cells(4, 20, 19)
    built = index.count_index(count_data(y))
    entries = built.pair_count[built.pair], built.pair_gene[built.pair], built.row_starts
    np.testing.assert_array_equal(sparse.csr_array(entries, y.shape).toarray(), y)
    from_planes = np.zeros((20, 20))
    for row, starts in enumerate(built.plane_starts):
        for bit in range(len(starts) - 1):
            np.add.at(from_planes[row], built.planes[starts[bit] : starts[bit + 1]], 2**bit)
    np.testing.assert_array_equal(from_planes[:, :19], y)
    np.testing.assert_array_equal(built.depth, y.sum(axis=1))
    np.testing.assert_allclose(built.log_factorial, gammaln(y + 1).sum(axis=1))


def test_simulated_counts_follow_the_density(monkeypatch):
    monkeypatch.setattr(density, "_CHUNK", 7_000)
    log_mean, log_dispersion = np.log([[[4.0], [20.0]], [[0.7], [5.0]]])
    z, capture = np.arange(40_000) % 2, np.tile([0.5, 0.2], 20_000)
    y = density.draw_counts(np.random.default_rng(5), log_mean, log_dispersion, capture, z)
    assert isinstance(y, sparse.csr_array)
    assert y.dtype == np.int32
    for j, (mean, dispersion) in enumerate([(2.0, 0.7), (4.0, 5.0)]):
        seen = np.bincount(np.minimum(y.toarray()[j::2, 0], 12))
        pmf = np.exp(scipy_log_pmf(np.arange(12), mean, dispersion))
        assert stats.chisquare(seen, 20_000 * np.append(pmf, 1 - pmf.sum())).pvalue > 1e-4


@pytest.mark.parametrize("genes", [1, 200])
@pytest.mark.parametrize("shapes", [(1.1, 18.0), (3.0, 2.0), (0.7, 0.8)])
def test_predictive_density_integrates_the_capture_efficiency_out(genes, shapes):
    y, theta, _ = random_cells(6, 4, genes)
    y[0], y[1] = 0, y[1] * 40  # An empty cell, and one too deep for any β below 1.
    other = np.random.default_rng(7).normal(theta, 2)
    params = dict(zip(("log_mean", "log_dispersion"), np.stack([theta, other], 1), strict=True))
    fast = BayNorm(capture_prior=shapes).log_predictive(count_data(y), params)
    t = np.linspace(-40, 40, 8001)
    prior = -shapes[0] * np.logaddexp(0, -t) - shapes[1] * np.logaddexp(0, t)
    prior -= np.log(integrate.trapezoid(np.exp(prior), t))
    for cell, j in np.ndindex(fast.shape):
        mean, phi = np.exp([params["log_mean"][j], params["log_dispersion"][j]])
        growth = np.log1p(expit(t)[:, None] * mean / phi) @ (y[cell] + phi)
        constant = gammaln(y[cell] + phi) - gammaln(phi) - gammaln(y[cell] + 1)
        joint = prior - y[cell].sum() * np.logaddexp(0, -t) - growth
        joint += np.sum(constant + y[cell] * np.log(mean / phi))
        expected = joint.max() + np.log(integrate.trapezoid(np.exp(joint - joint.max()), t))
        assert fast[cell, j] == pytest.approx(expected, abs=1e-4)


def test_an_unseen_group_gets_the_pooled_capture_prior():
    plugin = BayNorm(capture_prior=[[2, 18], [6, 14]])
    data = count_data([[1], [1], [1]], [0, 1, 2])
    known = stats.beta([2, 6], [18, 14])
    unseen = stats.beta(*plugin.cell_priors(data)[:, 2])
    assert unseen.mean() == pytest.approx(0.2)
    assert unseen.var() == pytest.approx(known.var().mean() + known.mean().var())
    means = plugin.predictive_mean(data, {"log_mean": np.log([[10.0]])})
    np.testing.assert_allclose(means.ravel(), [1, 3, 2])


def test_stored_zeros_and_float_counts_change_nothing():
    data, theta = count_data([[3, 1], [9, 20]]), np.array([[[1.0, 2.0]], [[0.0, 0.5]]])
    stored = data.y.astype(float)
    stored.data[1] = 0
    values = density.log_density(attrs.evolve(data, y=stored), *theta, np.ones(2))
    expected = plainly(scipy_log_pmf, stored.toarray(), *theta, np.ones(2))
    np.testing.assert_allclose(values, expected, rtol=1e-12)
    assert stored.nnz == 4


def test_a_capture_efficiency_of_zero_spoils_no_other_cell():
    y, theta, capture = random_cells(8, 50, 5)
    expected = plainly(scipy_log_pmf, y, *theta[:, None], capture)
    capture[0] = 0
    with np.errstate(all="ignore"):
        values = density.log_density(count_data(y), *theta[:, None], capture)
    assert not values[0, 0] > -np.inf
    np.testing.assert_allclose(values[1:], expected[1:], rtol=1e-9)
