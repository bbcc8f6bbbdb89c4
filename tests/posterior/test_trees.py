"""Trees over partitions that are given, so that only the rule is under test."""

import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

from chdp_core import ChdpError
from chdp_core.posterior import adjusted_rand_index
from chdp_plugins.analyses.metaclusters.fusing import grow
from chdp_plugins.analyses.metaclusters.separations import Sample
from chdp_plugins.analyses.metaclusters.tree import GAP, verdict

ROWS = 5000


def banana(rng):
    x = rng.normal(size=ROWS)
    return np.column_stack([x, x**2 + rng.normal(0, 0.5, ROWS)])


def arc(rng):
    angle = rng.uniform(0, np.pi, ROWS)
    return np.column_stack([np.cos(angle), np.sin(angle)]) + rng.normal(0, 0.1, (ROWS, 2))


SHAPES = {
    "skewed": lambda rng: rng.lognormal(0, 0.7, (ROWS, 3)),
    "heavy-tailed": lambda rng: rng.normal(size=(ROWS, 3)) / rng.chisquare(3, (ROWS, 1)) ** 0.5,
    "flat": lambda rng: rng.random((ROWS, 2)),
    "banana": banana,
}


def pieces(points, count=6):
    return np.unique(GaussianMixture(count, random_state=0).fit_predict(points), return_inverse=1)[
        1
    ]


def tree(points, z):
    return grow(Sample((points - points.mean(axis=0)) / points.std(axis=0), z, np.bincount(z)))


def cut(default, bridged, left):
    return {"default": default, "gap_bridged": bridged, "gap_left": left}


def kinds(points, z):
    grown = tree(points, z)
    return grown.cut(grown.default, np.bincount(z))[z]


@pytest.mark.parametrize("shape", SHAPES)
def test_one_population_of_any_shape_is_one(shape):
    points = SHAPES[shape](np.random.default_rng(0))
    assert tree(points, pieces(points)).default == 1


@pytest.mark.parametrize("shape", SHAPES)
def test_a_rare_population_that_lies_apart_is_kept(shape):
    points = SHAPES[shape](np.random.default_rng(1))
    rare = np.arange(ROWS) < 0.02 * ROWS
    points[rare, 0] -= 15 * points[:, 0].std()
    z = np.zeros(ROWS, dtype=int)
    z[~rare] = 1 + pieces(points[~rare])
    found = kinds(points, z)
    assert found.max() == 1
    assert np.array_equal(found == 1, rare)


def test_a_thin_half_circle_is_mostly_one_and_never_clearly_two():
    """All rests on the links between neighbours here, and a chance dip in any one cuts the arc."""
    arcs = (arc(np.random.default_rng(seed)) for seed in range(10))
    deepest = np.array([tree(points, pieces(points)).heights[-1] for points in arcs])
    assert (deepest <= GAP).mean() > 0.5
    assert all("close call" in verdict(2, cut(2, 0.0, gap)) for gap in deepest)


@pytest.mark.parametrize(
    ("spread", "apart", "count"), [(1, 2.5, 1), (1, 4, 2), (3, 4, 2), (0, 1, 2)]
)
def test_a_valley_needs_contrast_if_the_likelihood_asks(spread, apart, count):
    """Two clusters lie side by side with an empty valley between, each long in one direction."""
    rng, z = np.random.default_rng(0), np.arange(600) % 2
    points = rng.normal(0, 0.1, (600, 5))
    points[:, :2] += np.column_stack([rng.normal(0, spread, 600), apart * z])
    units = points.std(axis=0)
    sample = Sample(points / units, z, np.bincount(z), units=units, least_contrast=3.1)
    assert grow(sample).default == count


def test_many_dimensions_invent_no_gap_between_small_clusters():
    rng = np.random.default_rng(0)
    assert tree(rng.normal(size=(60, 35)), np.arange(60) % 3).default == 1


def test_a_stray_joins_the_nearest_kind_until_the_cut_is_finer_than_any_gap():
    z = np.repeat([0, 1, 2], [60, 50, 1])
    points = np.random.default_rng(0).normal(size=(111, 2)) + np.array([[0, 0], [9, 0], [20, 9]])[z]
    grown = tree(points, z)
    assert grown.strays.tolist() == [2]
    assert grown.default == 2
    assert grown.cut(2, np.bincount(z)).tolist() == [0, 1, 1]
    assert grown.cut(3, np.bincount(z)).tolist() == [0, 1, 2]


@pytest.mark.parametrize("rows", [9, 100])
def test_one_wild_value_does_not_decide_a_strays_kind(rows):
    z = np.repeat([0, 1, 2], [rows, rows, 1])
    for seed in range(5):
        points = np.random.default_rng(seed).normal(size=(len(z), 2))
        points += np.array([[0, 0], [12, 0], [0, 9999]])[z]
        assert tree(points, z).pairs[0].tolist() == [0, 2]


@pytest.mark.parametrize(("mixing", "count"), [(0.0, 2), (0.4, 1)])
def test_a_small_cluster_that_the_draws_often_absorb_is_no_kind(mixing, count):
    z = np.repeat([0, 1], [80, 12])
    points = np.random.default_rng(0).normal(size=(92, 2)) + 7 * z[:, None]
    together = np.array([[1, mixing], [mixing, 1]])
    assert grow(Sample(points, z, np.bincount(z), together=together)).default == count


def test_cuts_are_nested_and_numbered_by_size():
    rng = np.random.default_rng(0)
    truth = rng.choice(4, 800, p=[0.1, 0.2, 0.3, 0.4])
    points = rng.normal(size=(800, 2)) + np.array([[0, 0], [7, 0], [0, 20], [9, 20]])[truth]
    z = 2 * truth + (points[:, 1] > 20 * (truth > 1))
    grown, sizes = tree(points, z), np.bincount(z)
    assert adjusted_rand_index(kinds(points, z), truth) == 1
    for count in range(1, 8):
        coarse, fine = grown.cut(count, sizes), grown.cut(count + 1, sizes)
        assert len(set(zip(coarse, fine, strict=True))) == count + 1 == fine.max() + 1
        assert (np.diff(np.bincount(fine, sizes)) <= 0).all()
    with pytest.raises(ChdpError, match="from 1 to 8"):
        grown.checked(9)


def test_one_cluster_is_one_metacluster():
    grown = tree(np.random.default_rng(0).normal(size=(9, 1)), np.zeros(9, dtype=int))
    assert (grown.default, grown.margins(1)) == (1, (None, None))


@pytest.mark.parametrize(
    ("count", "bridged", "left", "said"),
    [
        (3, 0.0, 0.8, "is clear"),
        (3, 0.0, 0.15, "close call: 2 would"),
        (3, 0.11, 0.8, "close call: 4 would"),
        (5, 0.0, 0.0, "default one has 3"),
    ],
)
def test_the_verdict(count, bridged, left, said):
    assert said in verdict(count, cut(3, bridged, left))
