"""Naming plugins, supplying examples, and what a failure looks like."""

import attrs
import pytest

from chdp_core import ChdpError
from chdp_core.registry import installed
from chdp_core.testing import check, check_named, run_checks, suite
from tests.conformance import planted


@attrs.frozen
class NeedsOption(planted.Waiting):
    unit: float


@attrs.frozen
class HasExample(NeedsOption):
    @classmethod
    def example(cls):
        return cls(unit=1.0)


@attrs.frozen
class Crashes(planted.Waiting):
    def log_density(self, data, params):
        return 1 / 0


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("gaussian", ["GaussianKernel", "Gaussian"]),
        ("kernel:gaussian", ["GaussianKernel"]),
        ("allocate", ["Allocate"]),
    ],
)
def test_a_name_means_every_plugin_that_has_it(name, expected, monkeypatch):
    monkeypatch.setattr(suite, "run_checks", lambda cls: [cls.__name__])
    assert list(check_named(name)) == expected


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("gausian", "Did you mean 'gaussian'"),
        ("kernal:gaussian", "Did you mean 'kernel'"),
        ("weights:gaussian", "No weights plugin named 'gaussian'"),
    ],
)
def test_unknown_names_are_refused_at_once(name, words):
    with pytest.raises(ChdpError, match=words):
        check_named(name)


def test_bad_options_are_refused():
    with pytest.raises(ChdpError, match="Did you mean 'geweke'"):
        check(planted.Waiting, only=["gewecke"])
    with pytest.raises(ChdpError, match="effort"):
        check(planted.Waiting, effort=0)
    with pytest.raises(AssertionError, match="None of the checks"):
        check(planted.Waiting, only=["bounded"])


def test_required_options_come_from_an_example():
    with pytest.raises(AssertionError, match=r"classmethod example\(\)"):
        check(NeedsOption)
    check(HasExample, only=["shapes"])
    check(NeedsOption(unit=2.0), only=["shapes"])


def test_an_update_that_serves_no_model_says_so():
    with pytest.raises(AssertionError, match="applies to no model that was tried"):
        check(planted.exact_draw)


def test_a_crash_is_a_failure_with_its_place_and_ends_the_checks():
    *earlier, last = run_checks(Crashes)
    assert [result.passed for result in earlier] == [True]
    assert (last.plugin, last.name, last.passed) == ("likelihood waiting", "shapes", False)
    assert last.detail.startswith("ZeroDivisionError: division by zero (test_interface.py, line")


def test_checking_registers_nothing():
    before = list(installed().entries)
    check(planted.Tent, only=["saving"])
    assert installed().entries == before
