"""Tiny models whose posteriors were found by enumerating all 729 allocations."""

import json
from pathlib import Path

import numpy as np
import pytest

import chdp_core as chdp

HERE = Path(__file__).parent
CASES = sorted(path.parent.name for path in HERE.glob("*/recipe.toml"))


def assert_matches(case, settings):
    expected = json.loads((HERE / case / "expected.json").read_text())
    fit = chdp.run(HERE / case / "recipe.toml", settings=settings, trace_only=True, progress=False)
    posterior = fit.trace["posterior"]
    z = posterior["z"].sel(obs=expected["rows"]).values
    together = (z[..., :, None] == z[..., None, :]).mean(axis=(0, 1))
    np.testing.assert_allclose(together, expected["co_clustering"], atol=0.02, rtol=0)
    for name, mean in expected["posterior_mean"].items():
        assert float(posterior[name].mean()) == pytest.approx(mean, rel=0.05)
