import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Forty animals of two kinds, with eight recordings each. One recording tells little."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("run")
    rows = pd.DataFrame({"animal": np.arange(320) // 8})
    rows["site"] = np.where(rows["animal"] < 20, "north", "south")
    rows["kind"] = (rows["site"] == "south") & (rows["animal"] % 2 == 0)
    rows["pitch"] = rng.normal(2.0 * rows["kind"])
    options = {
        "allocation": {"name": "together", "label": "animal"},
        "analysis": {"evenness": True},
    }
    brief = {"chains": 2, "warmup": 200, "draws": 100, "components": 4, "jobs": 1, "seed": 0}
    chdp.fit(rows, "pitch", "site", out=folder, progress=False, **options, **brief)
    return rows, folder


def test_an_animal_keeps_to_one_cluster(run):
    rows, folder = run
    fit = chdp.load(folder)
    z = fit.trace["posterior"]["z"].values.reshape(-1, 40, 8)
    assert (z == z[..., :1]).all()
    assert fit.score(rows["kind"])["ari"] > 0.85


def test_the_analysis_is_in_the_report(run):
    _, folder = run
    north, south = chdp.load(folder).analysis("evenness")["clusters"]
    assert north < south
    assert "Effective clusters." in (folder / "report.html").read_text(encoding="utf-8")
