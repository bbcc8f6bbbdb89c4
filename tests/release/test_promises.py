"""What every later release must keep: the public names, and the run folders of each format.

Each release adds its names and stored folders. Never remove from them or write them again.
The other tests here hold later releases to the folders ``release_*/``, which the scripts
``record*.py`` wrote under those releases.
"""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from tests.release.signatures import describe

HERE = Path(__file__).parent
PUBLIC = json.loads((HERE / "public.json").read_text())
FOLDERS = sorted(HERE.glob("format_*/*"))


@pytest.mark.parametrize("module", PUBLIC)
def test_no_public_name_or_parameter_is_lost(module):
    for label, parameters in PUBLIC[module].items():
        now = re.findall(r"\w+", describe(module, label))
        assert [each for each in now if each in parameters] == parameters


@pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_stored_run_opens_whole_and_can_be_extended(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "run")
    fit = chdp.load(copy)
    saved = pd.read_csv(folder / "clusters.csv")
    np.testing.assert_array_equal(fit.clusters["cluster"].astype(float), saved["cluster"])
    np.testing.assert_allclose(fit.clusters["probability"], saved["probability"], atol=1e-4)
    # The stored variables still mean what they meant when the density was recorded.
    recorded = fit.trace["sample_stats"]["log_density"].values.ravel()
    densities = [state["log_mixture"].sum() for state in fit.states()]
    if fit.data.kinds is None:
        np.testing.assert_allclose(densities, recorded, rtol=1e-5)
    else:  # A labelled row's recorded density sums over the components of its kind alone.
        free = pd.isna(fit.data.kinds)
        for state, each in zip(fit.states(), recorded, strict=True):
            own = (state["log_probability"] + state["log_likelihood"])[~free, state["z"][~free]]
            least = state["log_mixture"][free].sum() + own.sum()
            assert least - 1e-3 <= each <= state["log_mixture"].sum() + 1e-3
    before = fit.trace["posterior"]["z"].values
    fit.trace.close()
    after = chdp.resume(copy, draws=3, jobs=1, progress=False).trace["posterior"]["z"].values
    np.testing.assert_array_equal(after[:, :-3], before)


def test_arviz_opens_and_summarises_a_trace():
    import arviz

    trace = arviz.from_netcdf(HERE / "format_1" / "table" / "trace.nc")
    assert np.isfinite(
        arviz.summary(trace, var_names=["alpha", "coef"])["mean"].astype(float)
    ).all()
