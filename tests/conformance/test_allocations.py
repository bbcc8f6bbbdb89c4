"""An allocation that gives nothing but its law is sampled exactly."""

from typing import ClassVar

import attrs
import pytest

from chdp_core import Variable
from chdp_core.numerics import LogNormal
from chdp_core.testing import check, run_checks
from chdp_plugins.updates.generic import AllocationWalk
from tests.conformance import stock

Together = pytest.importorskip("chdp_example", reason="it is not installed").Together


@attrs.frozen(kw_only=True)
class Tempered(Together):
    """It has a variable of its own."""

    name: ClassVar[str] = "tempered"

    def variables(self, data):
        return [Variable("power", (), LogNormal(0.0, 0.7))]

    def law(self, data, params, log_odds, log_likelihood):
        return super().law(data, params, params["power"] * log_odds, log_likelihood)


@pytest.mark.exhaustive
def test_an_allocation_with_a_variable():
    check(Tempered)


@pytest.mark.exhaustive
def test_the_walk_alone():
    check(AllocationWalk, Tempered, stock.CATEGORY, only=["audit", "geweke"])


@attrs.frozen(kw_only=True)
class Careless(Together):
    """Its draws ignore the responses."""

    def law(self, data, params, log_odds, log_likelihood):
        law = super().law(data, params, log_odds, log_likelihood)
        return attrs.evolve(law, smoothed=law.predicted)


@pytest.mark.exhaustive
def test_a_wrong_law_is_caught():
    (result,) = run_checks(Careless, only=["geweke"])
    assert not result.passed
