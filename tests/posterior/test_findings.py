"""The tests behind the findings keep their rates, whether or not rows depend on each other."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import binom

from chdp_core import Data
from chdp_plugins.analyses.findings.scores import Scores
from chdp_plugins.analyses.findings.significance import RATE, Significance, strongest_cycle


def effects(kind, rng, x=None, order=slice(None)):
    """For (groups, rows) kinds 5 sd apart, along the time x."""
    group, t = np.indices(kind.shape).reshape(2, -1)
    y = rng.normal(5 * kind.ravel())
    second = expit(5 * (y - 2.5))
    names = tuple(map(str, range(len(kind))))
    columns = {"x": t.astype(float) if x is None else x}
    data = Data(y=y[:, None], responses=("y",), group=group, groups=names, columns=columns)
    scores = Scores(data.take(order), np.column_stack([1 - second, second])[order])
    return Significance(scores, {"x": np.nan if x is None else None}, 0)


def found(tests):
    each = tests.of_groups(RATE), tests.of_covariate("x", RATE), tests.of_cycle("x", RATE)
    return [bool(effect.columns.any()) for effect in each]


def spells(rng, shape=(3, 200)):
    return (rng.integers(2, size=(shape[0], 1)) + (rng.random(shape) < 1 / 20).cumsum(axis=1)) % 2


NULLS = {
    "independent": lambda rng: effects(rng.random((3, 100)) < 0.4, rng),
    "spells": lambda rng: effects(spells(rng), rng),
    "short series": lambda rng: effects(spells(rng, (10, 40)), rng),
    "uneven times": lambda rng: effects(
        spells(rng), rng, np.sort(rng.random((3, 200))).ravel(), rng.permutation(600)
    ),
    "shuffled spells": lambda rng: effects(spells(rng), rng, order=rng.permutation(600)),
}


@pytest.mark.parametrize("null", NULLS)
def test_false_findings_are_rare(null):
    counts = np.sum([found(NULLS[null](np.random.default_rng(seed))) for seed in range(60)], axis=0)
    assert counts.max() <= binom.ppf(0.99, 60, 0.05)


def test_a_rare_cluster_among_small_groups_is_no_finding():
    runs = (
        effects(rng.random((50, 6)) < 0.03, rng) for rng in map(np.random.default_rng, range(40))
    )
    assert sum(tests.of_groups(RATE).columns.any() for tests in runs) <= binom.ppf(0.99, 40, 0.05)


GROUP, TIME = np.indices((3, 200))
TRUE = {
    "groups": (0.2 + 0.25 * GROUP, [True, False, False]),
    "trend": (expit(TIME / 50 - 2), [False, True, False]),
    "opposite trends": (expit((TIME / 50 - 2) * (GROUP - 1)), [False, True, False]),
    "step": (1.0 * (TIME > 100), [False, True, False]),
    "one bump": (0.05 + 0.9 * np.exp(-(((TIME - 100) / 30) ** 2)), [False, True, False]),
    "cycle": (expit(2 * np.sin(2 * np.pi * TIME / 30 + GROUP)), [False, False, True]),
}


@pytest.mark.parametrize("name", TRUE)
def test_plain_effects_are_found(name):
    (weight, wanted), rngs = TRUE[name], map(np.random.default_rng, range(5))
    each = [found(effects(rng.random(weight.shape) < weight, rng)) for rng in rngs]
    assert (np.mean(each, axis=0) > 0.5).tolist() == wanted


def test_three_years_of_one_series_show_their_period():
    rng = np.random.default_rng(0)
    kind = rng.random((1, 1095)) < expit(3 * np.sin(np.arange(1095) * 2 * np.pi / 365))
    effect = effects(kind, rng).of_cycle("x", RATE)
    assert effect.columns.all()
    assert effect.period == pytest.approx(365, rel=0.05)


@pytest.mark.parametrize(
    ("shares", "matters"), [([1, 1, 1, 9, 9, 9], True), ([1, 9, 5, 1, 9, 6], False)]
)
def test_a_covariate_of_the_groups_is_tested_across_them(shares, matters):
    rng, treatment = np.random.default_rng(0), np.repeat(np.array(["a", "b"], object), 300)
    tests = effects(rng.random((6, 100)) < np.c_[shares] / 10, rng, treatment)
    assert tests.of_groups(RATE).columns.all()
    assert tests.of_covariate("x", RATE).columns.all() == matters


def test_covariates_that_go_hand_in_hand_are_found_together():
    rng = np.random.default_rng(0)
    x = rng.random(400)
    second = 1.0 * (rng.random(400) < x)
    data = Data(
        y=x[:, None],
        responses=("y",),
        group=np.zeros(400, int),
        groups=("a",),
        columns={"x": x, "w": 2 * x},
    )
    tests = Significance(
        Scores(data, np.column_stack([1 - second, second])), {"x": None, "w": None}, 0
    )
    assert not tests.of_covariate("x", RATE).columns.any()
    assert tests.of_covariates(["x", "w"], RATE).columns.all()


def test_a_narrow_pulse_has_its_own_period_and_not_a_half():
    rng = np.random.default_rng(0)
    assert effects(TIME % 25 < 3, rng).of_cycle("x", RATE).period == pytest.approx(25, rel=0.02)


def test_a_cluster_that_a_series_all_but_lacks_does_not_hide_the_period():
    x = np.arange(300.0)
    absent = 1e-200 * np.random.default_rng(0).random(len(x))
    chances = np.column_stack([x % 30 < 15, absent])
    cycle = strongest_cycle(x, [np.arange(len(x))], chances)
    assert cycle.period == pytest.approx(30, rel=0.02)


def test_a_table_sorted_by_kind_is_not_taken_for_a_series():
    rng = np.random.default_rng(0)
    kind = np.sort(rng.random((3, 100)) < [[0.3], [0.5], [0.7]], axis=1)
    assert effects(kind, rng, x=rng.random(300)).of_groups(RATE).columns.all()


def test_the_order_of_rows_without_a_time_changes_nothing():
    rng = np.random.default_rng(0)
    kind, x = spells(rng), rng.random(600)
    orders = slice(None), rng.permutation(600)
    given, shuffled = (effects(kind, np.random.default_rng(1), x, order) for order in orders)
    assert found(given) == found(shuffled)
    assert not given.ordered


def test_groups_that_cover_successive_ranges_of_a_covariate_are_not_blamed_for_it():
    rng = np.random.default_rng(0)
    x = GROUP + rng.random(GROUP.shape)
    tests = effects(rng.random(x.shape) < expit(2 * x - 3), rng, x.ravel())
    assert found(tests)[:2] == [False, True]


def test_a_table_sorted_by_kind_and_year_shows_no_effect_of_the_year():
    rng = np.random.default_rng(0)
    kind = np.tile(np.arange(120) >= 60, (2, 1)) ^ (rng.random((2, 120)) < 0.04)
    tests = effects(kind, rng, x=np.arange(240.0) // 20 % 3)
    assert not tests.of_covariate("x", RATE).columns.any()
    assert tests.dependence(np.full((240, 2), 0.5)) == 1


def test_the_dependence_is_measured():
    rng, halves = np.random.default_rng(0), np.full((6000, 2), 0.5)
    assert effects(rng.random((3, 2000)) < 0.5, rng).dependence(halves) == 1
    # (1 + ρ) / (1 − ρ) with ρ = 0.9. The grid of ρ is coarse.
    assert effects(spells(rng, (3, 2000)), rng).dependence(halves) == pytest.approx(19, rel=0.35)
