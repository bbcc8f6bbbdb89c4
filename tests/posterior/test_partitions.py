"""The search for a point partition, and the measures that compare partitions."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform
from scipy.stats import entropy
from sklearn.metrics import adjusted_rand_score, mutual_info_score

from chdp_core import ChdpError
from chdp_core.posterior import (
    adjusted_rand_index,
    credible_ball,
    expected_loss,
    point_partition,
    similarity_matrix,
    variation_of_information,
)
from chdp_plugins.analyses.partitions import loops, point
from chdp_plugins.analyses.partitions.comparison import by_size, partition_distances
from chdp_plugins.analyses.partitions.losses import Items, compact, loss_table

LOSSES = pytest.mark.parametrize("loss", ["vi", "binder"])


def plain_loss(a, b, loss):
    if loss == "binder":
        return ((a[:, None] == a) != (b[:, None] == b)).mean()
    return entropy(np.bincount(a)) + entropy(np.bincount(b)) - 2 * mutual_info_score(a, b)


@cache
def all_partitions(rows):
    found = [[0]]
    for _ in range(rows - 1):
        found = [[*labels, k] for labels in found for k in range(max(labels) + 2)]
    return np.array(found)


def noisy_draws(rng, count, rows, clusters, noise):
    """Draws about two modes, with some labels replaced at random and all of them permuted."""
    first = rng.integers(clusters, size=rows)
    second = np.where(rng.random(rows) < 0.3, rng.integers(clusters, size=rows), first // 2)
    draws = np.where(rng.random((count, 1)) < 0.55, first, second)
    stray = rng.random(draws.shape) < noise * rng.random(rows)
    draws = np.where(stray, rng.integers(clusters, size=draws.shape), draws)
    return np.array([rng.permutation(clusters)[labels] for labels in draws])


def linkage_cuts(draws):
    return cut_tree(linkage(squareform(1 - similarity_matrix(draws)), "average")).T


@LOSSES
def test_distances_match_the_plain_formula(loss):
    rng = np.random.default_rng(0)
    first, second = rng.integers(4, size=(3, 30)), rng.integers(7, size=(5, 30))
    plain = [[plain_loss(a, b, loss) for b in second] for a in first]
    np.testing.assert_allclose(partition_distances(first, second, loss), plain, atol=1e-12)


@LOSSES
def test_merging_identical_rows_keeps_the_loss(loss):
    rng = np.random.default_rng(1)
    draws = rng.integers(3, size=(6, 8))[:, rng.integers(8, size=50)]
    items = Items.of(compact(draws), loss)
    labels = rng.integers(3, size=(1, len(items)), dtype=np.int16)
    assert len(items) <= 8
    assert items.expected(labels)[0] == pytest.approx(
        expected_loss(labels[0, items.item], draws, loss)
    )


@LOSSES
def test_moves_report_the_change_in_loss(loss):
    rng = np.random.default_rng(2)
    items = Items.of(compact(noisy_draws(rng, 5, 60, 3, 0.5)), loss)
    labels, everyone = np.full(len(items), -1, np.int16), np.arange(len(items))
    tables = np.zeros((5, 3, 10), np.int32)
    arrays = labels, items.histories, items.weight, items.f, np.zeros(10, np.int64), tables
    loops.move(everyone, rng.integers(4, size=len(items), dtype=np.int16), *arrays)
    before = items.expected(labels[None])[0]
    change = loops.reallocate(everyone, *arrays)
    assert change < 0
    assert items.expected(labels[None])[0] - before == pytest.approx(change)


@LOSSES
def test_merge_costs_are_the_differences_between_cuts(loss):
    rng = np.random.default_rng(3)
    draws, tree = noisy_draws(rng, 9, 20, 4, 0.5), linkage(rng.random((20, 2)), "average")
    costs = loops.merge_costs(compact(draws), tree[:, :2].astype(np.int64), loss_table(loss, 20))
    plain = partition_distances(cut_tree(tree).T, draws, loss).sum(axis=1)
    np.testing.assert_allclose(costs, np.diff(plain), atol=1e-12)


@LOSSES
def test_the_search_matches_exhaustive_search(loss):
    rng = np.random.default_rng(4)
    for _ in range(60):
        rows, count = rng.integers(2, 10), rng.integers(1, 25)
        draws = noisy_draws(rng, count, rows, rng.integers(2, 6), rng.uniform(0, 2))
        least = partition_distances(all_partitions(rows), draws, loss).mean(axis=1).min()
        assert expected_loss(point_partition(draws, loss), draws, loss) <= least + 1e-12


@LOSSES
@pytest.mark.parametrize("noise", [0.05, 0.5, 1.5])
def test_the_search_is_no_worse_than_any_draw_or_linkage_cut(loss, noise):
    draws = noisy_draws(np.random.default_rng(5), 60, 150, 6, noise)
    rivals = partition_distances(np.concatenate([draws, linkage_cuts(draws)]), draws, loss)
    found = point_partition(draws, loss, restarts=1)
    assert expected_loss(found, draws, loss) <= rivals.mean(axis=1).min() + 1e-12


@LOSSES
def test_the_starts_are_the_best_cut_and_the_best_draw(loss, monkeypatch):
    rng = np.random.default_rng(6)
    draws = compact(noisy_draws(rng, 512, 40, 5, 0.6))
    cut = point._best_cut(draws, loss, 40)
    best = partition_distances(linkage_cuts(draws), draws, loss).mean(axis=1).min()
    assert expected_loss(cut, draws, loss) == pytest.approx(best)

    items, each = Items.of(draws, loss), partition_distances(draws, draws, loss).mean(axis=1)
    assert items.expected(point._best_draw(rng, items, 40)[None])[0] == pytest.approx(each.min())
    monkeypatch.setattr(point, "_ROUND_LABELS", 1)  # Now the draws must race.
    assert items.expected(point._best_draw(rng, items, 40)[None])[0] <= np.quantile(each, 0.02)


def test_a_cluster_too_small_for_the_sample_of_rows_is_found(monkeypatch):
    monkeypatch.setattr(point, "_SAMPLE_ROWS", 50)
    rng = np.random.default_rng(7)
    truth = np.repeat([0, 1, 2], [3000, 2000, 3])
    draws = np.where(rng.random((40, 5003)) < 0.02, rng.integers(2, size=(40, 5003)), truth)
    np.testing.assert_array_equal(point_partition(draws), truth)


def test_the_search_repeats_ignores_labels_and_numbers_by_size():
    draws = noisy_draws(np.random.default_rng(8), 40, 80, 5, 0.8)
    found = point_partition(draws, seed=3)
    np.testing.assert_array_equal(found, point_partition(100 - draws.reshape(2, 20, 80), seed=3))
    assert (np.diff(np.bincount(found)) <= 0).all()
    assert by_size(np.array([7, 5, 5, 9])).tolist() == [1, 0, 0, 2]


def test_limits_on_the_number_of_clusters():
    singletons = np.arange(30)[None]
    assert point_partition(singletons).max() == 29
    assert point_partition(singletons, max_clusters=4).max() == 3
    assert point_partition(np.zeros((3, 5))).tolist() == [0] * 5
    assert point_partition([[0]]).tolist() == [0]
    with pytest.raises(ChdpError, match="Did you mean 'binder'"):
        point_partition(singletons, "bindr")


def test_ari_and_vi_match_scikit_learn_and_skip_missing_labels():
    rng = np.random.default_rng(9)
    a = rng.integers(4, size=200_000)
    b = np.where(rng.random(len(a)) < 0.3, rng.integers(5, size=len(a)), a)
    assert adjusted_rand_index(a, b) == pytest.approx(adjusted_rand_score(a, b))
    assert variation_of_information(a, b) == pytest.approx(plain_loss(a, b, "vi"))
    assert adjusted_rand_index(["x", "x", None, "y"], pd.array([1, 1, 1, 2], "Int64")) == 1
    assert adjusted_rand_index([0, 0], [1, 1]) == adjusted_rand_index([0], [1]) == 1
    assert variation_of_information([0] * 5, range(5), normalised=True) == pytest.approx(1)
    with pytest.raises(ChdpError, match="differ in length"):
        adjusted_rand_index([1, 2], [1])


def test_similarity_matches_the_plain_formula_block_by_block():
    draws = noisy_draws(np.random.default_rng(10), 300, 70, 4, 0.5)
    plain = (draws[:, :, None] == draws[:, None, :]).mean(axis=0)
    np.testing.assert_allclose(similarity_matrix(draws), plain)
    np.testing.assert_allclose(
        similarity_matrix(draws, [3, 1], [4, 5, 1]), plain[[3, 1]][:, [4, 5, 1]]
    )
    with pytest.raises(ChdpError, match="block"):
        similarity_matrix(np.zeros((1, 100_000), np.int8))


def test_the_credible_ball_holds_its_share_and_has_the_right_bounds():
    centre, merged, split = [0, 0, 0, 1, 1, 2], [0, 0, 0, 1, 1, 1], [0, 0, 3, 1, 4, 2]
    draws = np.array([centre] * 80 + [merged] * 10 + [split] * 6 + [[0] * 6] * 4)
    ball = credible_ball(centre, draws)
    assert ball.radius == pytest.approx(variation_of_information(centre, split))
    assert adjusted_rand_index(ball.upper, merged) == 1
    assert (
        adjusted_rand_index(ball.lower, split) == adjusted_rand_index(ball.horizontal, split) == 1
    )
    assert credible_ball(centre, draws, 0.8).radius == pytest.approx(0)
