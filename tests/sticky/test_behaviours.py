"""Which sticky states make one metacluster."""

import numpy as np
import pytest

from chdp_core import Data
from chdp_plugins.allocations.sticky import Sticky
from chdp_plugins.analyses.metaclusters.fusing import grow
from chdp_plugins.analyses.metaclusters.handovers import Handover
from chdp_plugins.analyses.metaclusters.sample import Sample
from tests.sticky.series import path
from tests.support import small_model


def owners(z, centres, group=None):
    """Each state's metacluster at the default cut."""
    y = np.random.default_rng(0).normal(np.asarray(centres, float)[z])[:, None]
    group = np.zeros(len(z), int) if group is None else group
    data = Data(y=y, responses=("y",), group=group, groups=tuple(map(str, set(group))))
    tree = grow(
        Handover(), Sample.of(small_model(data, kernels=[], sticky=Sticky()), z, z[None], ())
    )
    return tree.cut(tree.default, np.bincount(z))


def test_the_phases_of_a_cycle_are_one_behaviour():
    behaviour = path(np.random.default_rng(0), 6000, 3, 300)
    z = 3 * behaviour + np.arange(6000) // 8 % 3
    found = owners(z, 4 * np.arange(9)).reshape(3, 3)
    assert (found == found[:, :1]).all()
    assert len(set(found[:, 0])) == 3


@pytest.mark.parametrize("dwell", [4, 12, 30, 200])
def test_states_that_follow_each_other_by_chance_stay_apart_though_they_overlap(dwell):
    z = path(np.random.default_rng(0), 6000, 4, dwell)
    assert len(set(owners(z, np.zeros(4)))) == 4


def test_counterparts_in_other_series_are_one():
    group = np.repeat([0, 1], 2000)
    z = 2 * group + path(np.random.default_rng(0), 4000, 2, 60)
    near = owners(z, [0, 5, 0.2, 5.2], group)
    assert near[0] == near[2] != near[1] == near[3]
    assert len(set(owners(z, [0, 5, 10, 15], group))) == 4
    assert len(set(owners(z, np.zeros(4), group))) == 4  # Levels say nothing here.


@pytest.mark.parametrize("length", [4, 20])
def test_states_stay_apart_in_series_of_a_spell_or_two(length):
    z = path(np.random.default_rng(0), 3000, 3, 30)
    group = np.random.default_rng(1).permutation(3000 // length).repeat(length)
    assert len(set(owners(z, [0, 3, 6], group))) == 3


def test_a_stray_joins_the_state_around_it():
    z = np.repeat([0, 1], 500)
    z[700] = 2
    found = owners(z, [0, 5, 0])
    assert found[2] == found[1] != found[0]
