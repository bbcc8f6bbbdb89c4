"""Helpers that several test folders use."""

from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def shared(relative):
    """A file among the data sets kept beside the checkout; skips the test if it is absent."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"../shared/{relative} is not distributed with the project")
    return path
