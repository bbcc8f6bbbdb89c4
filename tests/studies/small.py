"""A study that takes a moment, and a kernel that fails on demand."""

import os
from typing import ClassVar

import attrs
import numpy as np
import pandas as pd

from chdp_core import Variable
from chdp_core.numerics import Normal
from chdp_core.recipe.spec import override

TIMED = ["seconds", "ess_per_second", "least_ess_per_second"]


def rows(seed=0, size=120):
    """Two clusters, which x tells apart, in three interleaved groups."""
    rng = np.random.default_rng(seed)
    x = rng.random(size)
    truth = rng.random(size) < 1 / (1 + np.exp(20 * (0.5 - x)))
    y = rng.normal(6.0 * truth)
    return pd.DataFrame({"g": np.resize(["a", "b", "c"], size), "x": x, "y": y, "truth": truth})


def recipe(**settings):
    """With settings by dotted key, in which "__" stands for the dot."""
    spec = {
        "data": {"response": ["y"], "group": "g"},
        "weights": {"components": 3},
        "kernels": [{"name": "gaussian", "covariate": "x"}],
        "sampler": {"chains": 1, "warmup": 20, "draws": 20},
        "study": {"variants": {"chdp": {}, "hdp": {"weights": "hdp"}}},
    }
    return override(spec, {key.replace("__", "."): value for key, value in settings.items()})


@attrs.frozen
class Brittle:
    """Flat; while ``flag`` is a file, it raises or, if ``fatal``, ends its process."""

    name: ClassVar[str] = "brittle"
    covariate: str
    flag: str
    fatal: bool = False

    def encode(self, column):
        return column

    def variables(self, data):
        return [Variable("unused", ("group", "component"), Normal(0.0, 1.0))]

    def log_kernel(self, x, group, params):
        if os.access(self.flag, os.F_OK):
            if self.fatal:
                os._exit(9)
            raise RuntimeError("snapped")
        return np.zeros_like(params["unused"][group])
