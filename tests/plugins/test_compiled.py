"""Each compiled loop against the plain formula."""

import numpy as np
import pytest
from scipy import special, stats

from chdp_core.moves import sum_exposure, sum_own, weigh_rows
from chdp_plugins.kernels.gaussian.marginal_loops import (
    BEND,
    MAPS,
    TILT,
    WIDEN,
    Curve,
    apply_map,
    log_likelihood,
    times_factor,
)
from chdp_plugins.kernels.marginal import Rows
from chdp_plugins.kernels.paper import allowed_centres, truncated_normal
from chdp_plugins.kernels.periodic import curves as periodic
from chdp_plugins.kernels.periodic.waves import periodic_log_kernel, resultant
from chdp_plugins.updates.split_merge import allocate_in_turn
from chdp_plugins.weights.gamma import component_term, hierarchy_term


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("spread", [1, 1000])
def test_row_and_group_sums(rng, spread):
    group, z = rng.integers(3, size=700), rng.integers(5, size=700)
    log_q, log_xi = rng.normal(0, spread, (3, 5)), rng.normal(0, spread, 700)
    log_k, log_f = rng.normal(0, spread, (2, 700, 5))
    uniform = rng.random(700)
    total, chosen = weigh_rows(log_q, group, log_k, log_f, uniform)
    logits = log_q[group] + log_k + log_f
    np.testing.assert_allclose(total, special.logsumexp(logits, axis=1))
    cumulative = special.softmax(logits, axis=1).cumsum(axis=1)
    np.testing.assert_array_equal(chosen, (cumulative < uniform[:, None]).sum(axis=1))
    for d in range(3):
        terms = (log_xi[:, None] + log_k)[group == d]
        expected = special.logsumexp(terms, axis=0)
        np.testing.assert_allclose(sum_exposure(log_k, log_xi, group, 3)[d], expected)
        own = (log_k * np.eye(5)[z])[group == d].sum(axis=0)
        np.testing.assert_allclose(sum_own(log_k, z, group, 3)[d], own)


def test_the_probabilities_of_all_allocations_in_turn_sum_to_one(rng):
    odds, group = rng.normal(size=4), np.array([0, 1, 0, 0])
    logs = [
        allocate_in_turn(np.array(sides), odds, group, np.full((2, 2), 0.3), np.empty(0))
        for sides in np.ndindex(2, 2, 2, 2)
    ]
    assert np.exp(logs).sum() == pytest.approx(1)


@pytest.mark.parametrize("spread", [1, 1000])
def test_the_marginal_likelihood_of_a_curve(rng, spread):
    x, rows = rng.random(2500), rng.normal(0, spread, (4, 2500))
    w = -1 - (x - 0.3) ** 2 / (2 * np.exp(-4)) + rows[3]
    terms = np.logaddexp(rows[0], w + rows[2]) - np.logaddexp(rows[1], w)
    found = log_likelihood(Curve(-1.0, 0.3, -4.0), Rows(x, *rows, np.empty(2500)), 7, 2400)
    assert found == pytest.approx(terms[7:2400].sum(), rel=1e-11)


@pytest.mark.parametrize("move", range(MAPS))
def test_a_marginal_proposal_is_reversible_and_has_the_stated_jacobian(move):
    curve = np.array([-1.0, 0.3, -2.0])
    moved, log_jacobian = apply_map(move, Curve(*curve), 0.4, 0.7)
    np.testing.assert_allclose(apply_map(move, moved, -0.4, 0.7).curve, curve)
    nudged = [apply_map(move, Curve(*curve + step), 0.4, 0.7).curve for step in 1e-7 * np.eye(3)]
    slopes = (np.array(nudged) - moved) / 1e-7
    assert np.log(np.linalg.det(slopes)) == pytest.approx(log_jacobian, abs=1e-5)


@pytest.mark.parametrize("move", [TILT, WIDEN, BEND])
def test_a_map_about_the_pivot_keeps_what_it_says(move):
    def height_and_slope(curve):
        slope = (curve.centre - 0.7) / np.exp(curve.log_bandwidth)
        return curve.log_q - slope * (curve.centre - 0.7) / 2, slope

    curve = Curve(-1.0, 0.3, -2.0)
    moved = apply_map(move, curve, 0.3, 0.7).curve
    kept = np.isclose(height_and_slope(moved), height_and_slope(curve))
    assert kept.tolist() == [True, move == BEND]


def test_a_common_factor_multiplies_a_curve_and_has_the_stated_jacobian():
    def log_w(curve, x):
        return curve[0] - (x - curve[1]) ** 2 / (2 * np.exp(curve[2]))

    curve, x = np.array([-1.0, 0.3, -2.0]), np.linspace(0, 1, 5)
    moved = np.array(times_factor(Curve(*curve), 2.0, -3.0))
    np.testing.assert_allclose(log_w(moved, x) - log_w(curve, x), 2 * x + 1.5 * x**2, atol=1e-12)
    nudged = [times_factor(Curve(*curve + step), 2.0, -3.0) for step in 1e-7 * np.eye(3)]
    slopes = (np.array(nudged) - moved) / 1e-7
    assert np.log(np.linalg.det(slopes)) == pytest.approx(2 * (moved[2] - curve[2]), abs=1e-5)


@pytest.mark.parametrize("move", [periodic.LEVEL, periodic.TURN, periodic.WIDEN, periodic.STRETCH])
def test_a_map_of_a_wave_is_reversible_and_keeps_volume(move):
    def mapped(wave, step):
        return np.array(periodic.apply_map(move, periodic.Wave(*wave), step, 0.6, 0.45))

    wave = np.array([-1.0, 0.3, -0.5, -2.0])
    moved = mapped(wave, 0.4)
    assert abs(moved[1]) <= 0.5
    np.testing.assert_allclose(mapped(moved, -0.4), wave)
    slopes = [(mapped(wave + step, 0.4) - moved) / 1e-7 for step in 1e-7 * np.eye(4)]
    assert np.linalg.det(slopes) == pytest.approx(1, abs=1e-5)


def test_the_allowed_centres_are_those_that_keep_every_row_under_its_ceiling(rng):
    x, ceiling, grid = rng.random(30), rng.normal(0.3, 1, (30, 2)), np.linspace(-1, 2, 3001)
    variance = np.array([[1e-4, 1e-3]])
    owner, low, high = allowed_centres(x, np.arange(30), np.array([0, 30]), ceiling, variance)
    for j in range(2):
        under = -((x - grid[:, None]) ** 2) / (2 * variance[0, j]) < ceiling[:, j]
        inside = (low[owner == j] < grid[:, None]) & (grid[:, None] < high[owner == j])
        np.testing.assert_array_equal(inside.sum(axis=1), under.all(axis=1))


@pytest.mark.parametrize("ends", [[[-np.inf, -1], [0.5, 2]], [[50, 50.01], [50.02, np.inf]]])
def test_the_normal_truncated_to_a_union(rng, ends):
    low, high = np.tile(ends, (4000, 1)).T
    draws = truncated_normal(rng, np.repeat(np.arange(4000), 2), low, high)
    whole = stats.truncnorm(ends[0][0], ends[1][1])

    def mass(x):
        return sum(whole.cdf(np.clip(x, a, b)) - whole.cdf(a) for a, b in ends)

    assert stats.kstest(draws, lambda x: mass(x) / mass(np.inf)).pvalue > 1e-4


def test_the_periodic_loops(rng):
    x, group, z = rng.normal(0, 3, 50), rng.integers(2, size=50), rng.integers(3, size=50)
    frequency, phase, sharpness = rng.uniform(0.1, 9, (3, 2, 3))
    turns = frequency[group] * x[:, None]
    expected = -sharpness[group] * np.sin(np.pi * (turns - phase[group])) ** 2
    found = periodic_log_kernel(x, group, frequency, phase, sharpness)
    np.testing.assert_allclose(found, expected, atol=1e-12)
    own = np.eye(2)[group].T @ (np.exp(2j * np.pi * turns) * np.eye(3)[z])
    np.testing.assert_allclose(resultant(x, group, z, frequency), own, atol=1e-12)


def test_the_concentrations_target():
    counts = np.array([3, 0, 8])
    expected = (special.gammaln(counts + 0.4) - special.gammaln(0.4)).sum() - 0.4 * 2.5
    assert component_term(np.log(0.4), counts, 2.5, np.empty(0)) == pytest.approx(expected)

    def plain(shapes, alpha_0):
        alpha = shapes.sum()
        density = stats.gamma(2, scale=1 / 3).logpdf(alpha) + stats.gamma(4, scale=0.2).logpdf(
            alpha_0
        )
        density += stats.dirichlet(np.full(3, alpha_0 / 3)).logpdf(shapes / alpha)
        return density - 2 * np.log(alpha) + np.log(shapes).sum() + np.log(alpha_0)

    points = [(np.array([0.2, 1.0, 3.0]), 0.7), (np.array([0.5, 0.1, 0.01]), 2.0)]
    gaps = [hierarchy_term(np.log(a), b, (2.0, 3.0, 4.0, 5.0)) - plain(a, b) for a, b in points]
    assert gaps[0] == pytest.approx(gaps[1])
