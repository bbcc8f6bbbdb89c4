"""Conformance checks for plugin authors: ``check(MyKernel)`` is a whole test."""

from chdp_core.testing.suite import Result, check, check_named, run_checks

__all__ = ["Result", "check", "check_named", "run_checks"]
