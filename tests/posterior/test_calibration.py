"""Short versions of the calibration benchmark: whole fits, judged by their files."""

import numpy as np
import pytest
from scipy.stats import binom

from recipes.benchmarks import calibration

SHORT = {"sampler.chains": 2, "sampler.warmup": 150, "sampler.draws": 150, "sampler.refit_draws": 5}
REPLICATES = 4


@pytest.mark.parametrize(
    "name",
    [
        *(pytest.param(each, marks=pytest.mark.slow) for each in ("many groups", "cycle")),
        *(
            pytest.param(each, marks=pytest.mark.exhaustive)
            for each in ("groups", "scales", "spells")
        ),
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
        # Each group of each replicate gives about one independent interval. For the 160 of "many
        # groups", a true 95% falls below the bound, which is 89%, once in a thousand times.
        intervals = REPLICATES * calibration.CASES[name].groups
        least = binom.ppf(0.001, intervals, 0.95) / intervals
        assert np.mean([each["coverage"] for each in results]) >= max(least, 0.7)
