"""A kernel's own sentence among the findings."""

import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_plugins.report import findings


@pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
@pytest.mark.parametrize("period", [None, 20])
def test_the_periodic_kernel_tells_a_period_that_it_was_not_given(period):
    t = np.arange(200.0)
    rows = pd.DataFrame({"t": t, "y": np.random.default_rng(0).normal(8.0 * (t % 20 < 10))})
    kernel = {"name": "periodic", "covariate": "t", "period": period}
    short = {"chains": 1, "warmup": 60, "draws": 20, "refit_draws": 40, "seed": 1}
    fit = chdp.fit(rows, "y", covariates=[kernel], components=3, jobs=1, progress=False, **short)
    text = findings.found(fit).text
    assert "weights change with t" in text
    assert ("recur along t with a period of about 20" in text) == (period is None)
