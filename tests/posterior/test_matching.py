"""Results from the full posterior, whatever the components are numbered."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from chdp_core import ChdpError
from chdp_core.posterior import point_partition
from chdp_plugins.analyses.partitions.matching import match
from chdp_plugins.analyses.partitions.point import with_sizeable
from tests.posterior import toys
from tests.posterior.toys import prior_fit

CLUSTERS = np.repeat([0, 1, 2], [20, 19, 1])


def test_spare_components_join_the_cluster_of_their_rows():
    found = match(np.repeat([3, 0, 1], [12, 8, 20]), CLUSTERS, 5)
    assert found.owner.tolist() == [0, 1, -1, 0, -1]
    assert found.chief.tolist() == [3, 1, 1]


def test_a_small_component_keeps_its_cluster_though_most_of_its_rows_lie_outside():
    partition, drawn = np.repeat([0, 1], [90, 10]), np.repeat([0, 1, 0], [78, 20, 2])
    assert match(drawn, partition).owner.tolist() == [0, 1]


@pytest.fixture(scope="module")
def shuffled():
    """The last row is alone in 3 of 5 draws. Each draw numbers its components anew."""
    rng = np.random.default_rng(0)
    names = np.array([rng.permutation(4) for _ in range(100)])
    plain = np.where(np.arange(100)[:, None] % 5 < 3, CLUSTERS, np.minimum(CLUSTERS, 1))
    z = np.take_along_axis(names, plain, axis=1).reshape(2, 50, 40)
    return prior_fit(z=z, weights=toys.Shares(4), kernels=[]), names, plain


def test_probabilities_are_the_shares_of_the_draws(shuffled):
    np.testing.assert_allclose(shuffled[0].clusters["probability"], [1] * 39 + [0.6])


def test_weights_follow_the_components_and_leave_out_the_empty(shuffled):
    fit, names, plain = shuffled
    logs = np.take_along_axis(
        fit.trace["posterior"]["log_q"].values[:, :, 0].reshape(100, 4), names, 1
    )
    wanted = softmax(np.where(np.arange(3) <= plain[:, -1:], logs[:, :3], -np.inf), axis=1)
    found = fit.predict_weights(pd.DataFrame({"g": ["a"]}), refit=False)
    np.testing.assert_allclose(found.values.reshape(100, 3), wanted)
    np.testing.assert_allclose(fit.weight_curves().query("group == 'a'")["mean"], wanted.mean(0))
    np.testing.assert_allclose(
        fit.cluster_probabilities(pd.DataFrame({"g": ["a"]}))[0], wanted.mean(0)
    )


def test_parameters_are_those_of_the_matched_component(shuffled):
    fit, names, plain = shuffled
    mu = fit.trace["posterior"]["mu"].values.reshape(100, 4)
    wanted = np.take_along_axis(np.take_along_axis(mu, names, 1), plain[:, [0, 20, 39]], 1)
    np.testing.assert_allclose(fit.parameters("mu")["mu"].values.reshape(100, 3), wanted)
    np.testing.assert_allclose(fit.tables()["cluster_parameters.csv"]["mean"], wanted.mean(axis=0))
    with pytest.raises(ChdpError, match="no variable 'nu'"):
        fit.parameters("nu")


def allocations(rng, log_odds):
    z = rng.random((200, len(log_odds))) < expit(log_odds)
    return (z ^ (rng.random((200, 1)) < 0.5)).astype(int)


def test_overlapping_clusters_that_every_draw_holds_are_kept():
    rng = np.random.default_rng(0)
    y = rng.normal(2 * (rng.random(600) < 0.3))
    log_odds = 2 * (y - 1) + np.log(3 / 7)
    draws = allocations(rng, log_odds)
    assert point_partition(draws).max() == 0
    assert np.mean(with_sizeable(point_partition(draws), draws) == (log_odds > 0)) > 0.97


def test_twins_that_share_their_rows_at_random_are_one():
    draws = allocations(np.random.default_rng(0), np.zeros(600))
    assert with_sizeable(point_partition(draws), draws).max() == 0


def test_a_division_that_many_draws_lack_is_not_made():
    draws = allocations(np.random.default_rng(0), np.linspace(-3, 3, 600))
    draws[::2] = 0
    assert with_sizeable(point_partition(draws), draws).max() == 0


def test_the_recipe_chooses_the_loss():
    z = allocations(np.random.default_rng(0), np.linspace(-2.5, 2.5, 40)).reshape(2, 100, 40)
    fits = {loss: prior_fit(z=z, sampler={"seed": 1, "loss": loss}) for loss in ("vi", "binder")}
    assert fits["vi"].summary["n_clusters"] == 1
    np.testing.assert_array_equal(
        fits["binder"].point_partition(), point_partition(z, "binder", seed=1)
    )
    assert fits["binder"].summary["n_clusters"] > 1


def test_the_halves_of_a_divided_cluster_fuse_first():
    rng = np.random.default_rng(0)
    y = np.sort(rng.normal(size=300))
    z = np.column_stack([allocations(rng, 2 * y - 0.5), np.full((200, 100), 2)])
    frame = toys.table(400).assign(y=np.concatenate([y, rng.normal(12, 1, 100)]))
    fit = prior_fit(frame, z=z.reshape(2, 100, 400), weights=toys.Shares(4))
    assert fit.point_partition("vi").max() == 1
    assert (fit.summary["n_clusters"], fit.summary["metacluster_sizes"]) == (3, [300, 100])
