"""Short versions of the calibration benchmark: whole fits, judged by their files."""

import numpy as np
import pytest

from recipes.benchmarks import calibration

SHORT = {"sampler.chains": 2, "sampler.warmup": 150, "sampler.draws": 150, "sampler.refit_draws": 5}
REPLICATES = 4


@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("groups", "cycle")),
        *(pytest.param(each, marks=pytest.mark.exhaustive) for each in ("scales", "spells")),
    ],
)
def test_whole_fits_say_what_is_true(name):
    results = [calibration.replicate(name, SHORT, seed) for seed in range(REPLICATES)]
    true = set(calibration.CASES[name].true)
    assert all(true <= each["found"] for each in results)
    assert sum(len(each["found"] - true) for each in results) <= 1
    stated, right = (np.concatenate([each[key] for each in results]) for key in ("stated", "right"))
    assert abs(stated.mean() - right.mean()) < 0.05
    if name == "spells":
        assert all("times too narrow" in " ".join(each["warnings"]) for each in results)
    else:
        assert np.mean([each["coverage"] for each in results]) >= 0.7
