"""Helpers that several test folders use."""

from pathlib import Path

import numpy as np
import pytest

from chdp_core import Data, Model
from chdp_plugins.kernels.gaussian import GaussianKernel
from chdp_plugins.likelihoods.gaussian import Gaussian
from chdp_plugins.weights.chdp import Chdp

ROOT = Path(__file__).parent.parent


def shared(relative):
    """A file among the data sets kept beside the checkout; skips the test if it is absent."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        pytest.skip(f"../shared/{relative} is not distributed with the project")
    return path


def small_data(rows=24, seed=0):
    """Two groups with two responses, a number ``x`` and a category ``kind``."""
    rng = np.random.default_rng(seed)
    return Data(
        y=rng.normal(size=(rows, 2)),
        responses=("u", "v"),
        group=np.arange(rows) % 2,
        groups=("a", "b"),
        columns={
            "x": np.sort(rng.random(rows)),
            "kind": np.array(["p", "q", "r"], dtype=object)[np.arange(rows) % 3],
        },
    )


def small_model(data=None, likelihood=None, kernels=None, components=3, **options):
    """A C-HDP on ``small_data``, with a Gaussian likelihood and kernel unless others are given."""
    return Model.build(
        small_data() if data is None else data,
        likelihood or Gaussian(),
        Chdp(components=components),
        [GaussianKernel(covariate="x")] if kernels is None else kernels,
        **options,
    )
