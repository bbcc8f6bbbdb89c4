"""Responses whose values repeat."""

import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_plugins.analyses.prediction.mixture import point_masses

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
SHORT = {"chains": 1, "warmup": 100, "draws": 40, "seed": 1, "jobs": 1, "progress": False}
RNG = np.random.default_rng(1)
NORMAL, COUNTS = RNG.normal(size=600), RNG.poisson(2, 600)


@pytest.mark.parametrize(
    ("column", "among"),
    [
        (np.maximum(NORMAL, -0.5), -0.5),
        (np.maximum(NORMAL, -0.5).round(1), -0.5),
        (np.log1p(COUNTS), 0),
        (NORMAL, None),
        (NORMAL.round(1), None),
        (NORMAL.round(), None),
        ((NORMAL / 2).round(), None),
        (np.where(COUNTS < 1, NORMAL.round(1), NORMAL.round(2)), None),
        (COUNTS, None),
        (1.0 * (NORMAL > 0), None),
    ],
)
def test_point_masses_are_told_from_rounding(column, among):
    values, _ = point_masses(column)
    assert not len(values) if among is None else among in values


def test_a_run_names_a_point_mass_and_its_cluster():
    fit = chdp.fit(pd.DataFrame({"y": np.maximum(NORMAL, -0.5)}), "y", **SHORT)
    (said,) = [each for each in fit.summary["warnings"] if "point masses" in each]
    assert f"y at -0.5 ({np.mean(NORMAL < -0.5):.0%} of the rows)" in said
    assert f"cluster {fit.clusters['cluster'][NORMAL < -0.5].mode()[0]}" in said


@pytest.mark.parametrize("seed", range(3))
def test_the_jitter_is_no_stream_that_a_user_would_draw_from(seed):
    table = pd.DataFrame({"x": np.random.default_rng(seed).random(600), "y": NORMAL.round()})
    fit = chdp.fit(
        table, "y", covariates=["x"], trace_only=True, **SHORT | {"warmup": 1, "draws": 1}
    )
    jitter = fit.model.data.y[:, 0] - table["y"]
    assert jitter.std() > 0.25
    assert abs(np.corrcoef(jitter, table["x"])[0, 1]) < 4 / np.sqrt(600)
