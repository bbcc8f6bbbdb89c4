"""Short versions of the calibration benchmark: whole fits, judged by their files."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import binom

import chdp_core as chdp
from chdp_plugins.analyses.findings.sentences import Findings
from chdp_plugins.weights.stick_breaking import StickBreaking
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


def findings_of(rows, **model):
    fit = chdp.fit(rows, "y", group="site", settings=SHORT, jobs=1, progress=False, seed=0, **model)
    return Findings(fit)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
def test_spells_are_warned_of_beside_a_finding_on_another_covariate():
    rng = np.random.default_rng(0)
    group, t = np.indices((3, 200)).reshape(2, -1)
    dose = rng.random(600)
    kind = np.where(rng.random(600) < 0.6 * dose**2, 2, (rng.random(600) < 1 / 20).cumsum() % 2)
    rows = pd.DataFrame({"y": rng.normal(8 * kind), "site": group, "t": t, "dose": dose})
    findings = findings_of(rows, covariates=["t", "dose"])
    assert any("dose" in each.covariates for each in findings.found)
    assert "times too narrow" in " ".join(findings.warnings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
def test_trends_that_differ_by_a_column_of_the_groups_are_not_taken_for_spells():
    rng = np.random.default_rng(0)
    group, t = np.indices((4, 200)).reshape(2, -1)
    kind = rng.random(800) < expit((t - 100) / 15 * (-1) ** group)
    rows = pd.DataFrame({"y": rng.normal(8 * kind), "site": group, "t": t})
    rows["arm"] = np.where(group % 2, "treated", "control")
    findings = findings_of(rows, covariates=["t", "arm"], weights=StickBreaking())
    assert any("t" in each.covariates for each in findings.found)
    assert not findings.warnings
