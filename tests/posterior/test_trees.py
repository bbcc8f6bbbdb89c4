"""Trees over partitions that are given, so that only the rule is under test."""

import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

from chdp_core import ChdpError, Data
from chdp_core.posterior import adjusted_rand_index
from chdp_plugins.analyses.metaclusters.contact import Contact
from chdp_plugins.analyses.metaclusters.fusing import Separate, grow
from chdp_plugins.analyses.metaclusters.sample import Sample
from chdp_plugins.analyses.metaclusters.tree import Tree
from chdp_plugins.analyses.metaclusters.valleys import Valley
from chdp_plugins.analyses.metaclusters.verdict import verdict_of
from tests.posterior.toys import Bare
from tests.support import small_model

ROWS = 5000


class Blind(Bare):
    """Only the default features of a likelihood matter here."""

    takes_missing = True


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


def tree(points, z, rule=None, allocations=None, kinds=None):
    names = tuple(map(str, range(points.shape[1])))
    data = Data(y=points, responses=names, group=0 * z, groups=("all",), kinds=kinds, partial=True)
    model = small_model(data, likelihood=Blind(), kernels=[])
    allocations = z[None] if allocations is None else allocations
    return grow(rule or Contact(), Sample.of(model, z, allocations, ()))


def kinds(points, z):
    grown = tree(points, z)
    return grown.cut(grown.default, np.bincount(z))[z]


@pytest.mark.parametrize("rule", [Contact(), Valley()], ids=lambda rule: rule.name)
@pytest.mark.parametrize("shape", SHAPES)
def test_one_population_of_any_shape_is_one(shape, rule):
    points = SHAPES[shape](np.random.default_rng(0))
    assert tree(points, pieces(points), rule).default == 1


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


def test_a_thin_half_circle_is_mostly_one():
    arcs = (arc(np.random.default_rng(seed)) for seed in range(10))
    assert np.mean([tree(points, pieces(points)).default == 1 for points in arcs]) > 0.5


@pytest.mark.parametrize("responses", [1, 2, 10])
@pytest.mark.parametrize("rows", [8, 15])
def test_a_kind_with_fewer_rows_than_neighbours_is_kept(rows, responses):
    z = np.repeat([0, 1], [400, rows])
    points = np.random.default_rng(0).normal(size=(len(z), responses))
    points[:, 0] += 12 * z
    assert tree(points, z).default == 2


@pytest.mark.parametrize("wild", [1e3, 1e12])
def test_a_wild_value_inside_a_cluster_merges_no_kinds(wild):
    z = np.arange(450) % 3
    points = np.random.default_rng(0).normal(size=(450, 2)) + np.array([[0, 0], [6, 0], [0, 6]])[z]
    points[7, 0] = wild
    assert tree(points, z).default == 3


@pytest.mark.parametrize("own_cluster", [False, True])
def test_rows_whose_telling_cell_is_blank_close_no_gap(own_cluster):
    rng, kind = np.random.default_rng(0), np.arange(600) % 2
    points, blank = rng.normal(size=(600, 2)) + [20, 0] * kind[:, None], rng.random(600) < 0.4
    points[blank, 0] = np.nan
    allocations = np.where(blank, rng.integers(2, size=(40, 600)), kind)
    z = np.where(blank, 2 * own_cluster, kind)
    grown = tree(points, z, allocations=allocations)
    assert grown.cut(grown.default, np.bincount(z))[:2].tolist() in ([0, 1], [1, 0])
    assert grown.default == 2


def test_labels_overrule_the_gaps():
    """Clusters 0 and 1 are halves of one blob. 2, 3 and the lone row 4 lie apart."""
    rng, z = np.random.default_rng(0), np.append(np.arange(400) % 4, 4)
    points = rng.normal(size=(401, 2)) + np.array([[0, 0], [0, 0], [9, 0], [0, 9], [9, 9]])[z]
    known = np.full(401, None)
    known[[0, 1, 2, 400]] = "a", "b", "b", "c"
    grown = tree(points, z, kinds=known)
    assert grown.cut(grown.default, np.bincount(z)).tolist() == [1, 0, 0, 2, 3]
    assert not len(grown.strays)


def test_the_rule_separate_keeps_every_cluster():
    assert (
        tree(np.random.default_rng(0).normal(size=(90, 2)), np.arange(90) % 3, Separate()).default
        == 3
    )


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


def said(gaps, sizes=(50, 50, 50, 50), count=None, agree=()):
    """Of four clusters that fuse in their order, when the chains ``agree`` on some levels."""
    grown = Tree([[0, 1], [2, 3], [0, 2]], gaps)
    count = count or grown.default
    results = {name: {"agree": name in agree} for name in ("clusters", "metaclusters")}
    return verdict_of(
        {
            "n_clusters": 4,
            "cluster_sizes": sizes,
            "n_metaclusters": count,
            "metacluster_sizes": np.bincount(grown.cut(count, sizes), sizes),
            "cut": {"default": grown.default, **grown.levels},
            "diagnostics": {"results": results},
        }
    )


BOTH = ("clusters", "metaclusters")


def test_a_cut_is_clear_only_if_no_gap_is_near_it_and_the_chains_agree():
    assert said([0, 0.8, 0.9], agree=BOTH).startswith("The cut is clear; a coarse level has 2 and")
    assert "close call: a coarse level has 1" in said([0, 0.15, 0.2], agree=BOTH)
    assert "close call" in said([0.1, 0.8, 0.9], agree=BOTH)
    assert "clear" not in said([0, 0.8, 0.9])
    assert "default one has 3" in said([0, 0.8, 0.9], count=4)


def test_a_collapse_is_never_clear_and_names_clusters_that_the_chains_agree_on():
    assert "clear" not in said([0, 0, 0], agree=["metaclusters"])
    assert "agree on 4 clusters" not in said([0, 0, 0], agree=["metaclusters"])
    assert "agree on 4 clusters" in said([0, 0, 0], agree=BOTH)
    assert "agree on 4 clusters" in said([0, 0, 0], sizes=(900, 30, 30, 30), agree=BOTH)
