"""New rows that lack some of their responses."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import chdp_core as chdp
from tests.runs.helpers import short_fit

NEW = pd.DataFrame({"a": [8.0, 0.0, np.nan], "b": np.nan, "x": [0.1, 0.9, 0.1], "g": "p"})


@pytest.mark.parametrize("options", [{}, {"likelihood": "regression"}, {"sticky": True}], ids=str)
@pytest.mark.parametrize("columns", ["abxg", "axg"])
def test_a_row_is_scored_on_what_it_has(options, columns):
    with pytest.warns(chdp.ChdpWarning):
        fit = short_fit(trace_only=False, **options)
    high = fit.clusters["metacluster"][fit.data.y[:, 0].argmax()]
    found = fit.predict(NEW[list(columns)])
    assert (found["metacluster"][:2] == high).tolist() == [True, False]
    assert found["log_density"].notna().tolist() == [True, True, False]


def test_its_density_is_the_joint_one_with_the_rest_integrated_out():
    fit, grid = short_fit(), np.linspace(-60, 60, 2401)
    whole = fit.log_density(NEW.iloc[[0] * len(grid)].assign(b=grid), limit=4).values
    expected = logsumexp(whole, axis=-1) + np.log(grid[1] - grid[0])
    np.testing.assert_allclose(fit.log_density(NEW[:1], limit=4)[..., 0], expected, atol=1e-3)


def test_a_likelihood_that_cannot_do_so_says_so():
    fit = short_fit(likelihood="student_t")
    with pytest.warns(chdp.ChdpWarning, match="student_t likelihood cannot score the rest"):
        fit.predict_mean(NEW)


def test_a_cell_that_lacks_a_count_is_left_out_with_a_warning():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.poisson(3, (40, 2)), columns=["a", "b"]).assign(x=rng.random(40), g="p")
    fit = short_fit(rows, likelihood="negative_binomial")
    with pytest.warns(chdp.ChdpWarning, match="lack a count"):
        found = fit.log_density(rows[:2].assign(b=[np.nan, 1]))
    assert np.isnan(found[0, 0]).values.tolist() == [True, False]
