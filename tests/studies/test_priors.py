"""Before a fit: draws from the prior, and calibration. And a verdict that knows its samplers."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import chdp_core as chdp
from chdp_core.cli import main
from tests.generic import weights as own

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
TABLE = own.samples(0, groups=2, rows=15)
QUIET = {"jobs": 1, "progress": False}
BASE = {
    "data": {"response": ["a", "b"], "group": "donor"},
    "weights": {"components": 4},
    "sampler": {"chains": 1, "warmup": 30, "draws": 40, "thin": 1},
}


def test_the_number_of_clusters_is_that_of_the_urn():
    """With one set of Dirichlet(α₀ / J) weights, a component is empty with a known chance."""
    found = chdp.draw_prior(
        TABLE, "a,b", weights="ddp", components=5, fixed={"alpha_0": 2.0}, draws=2000, seed=1
    )
    empty = np.prod((1.6 + np.arange(30)) / (2 + np.arange(30)))
    clusters = found.clusters["clusters"]
    assert clusters.mean() == pytest.approx(5 * (1 - empty), abs=4 * clusters.sem())
    assert found.trace["log_q"].shape == (1, 2000, 1, 5)
    assert len(found.plot().axes) == 6
    pyplot.close("all")


def test_the_command_writes_curves_and_spares_them(tmp_path, capsys):
    TABLE.to_csv(tmp_path / "rows.csv", index=False)
    command = f"fit {tmp_path}/rows.csv --response a,b --group donor --covariate x --covariate arm"
    command += f" --prior-only --draws 20 --out {tmp_path}/prior"
    for status in (0, 2):
        with pytest.raises(SystemExit) as ended:
            main(command.split())
        assert ended.value.code == status
    assert "In 20 draws from the prior" in capsys.readouterr().out
    curves = pd.read_csv(tmp_path / "prior" / "prior_weights.csv")
    assert set(curves["along"]) == {"x", "arm"}
    totals = curves.groupby(["draw", "along", "value"])["weight"].sum()
    assert totals.between(0.8, 1 + 1e-6).all()
    assert "The report lacks" not in (tmp_path / "prior" / "prior.html").read_text()


def test_a_verdict_says_when_the_samplers_differ_or_have_not_converged(tmp_path):
    variants = {
        "hdp": {},
        "same": {"weights.components": 5},
        "cut": {"sampler.drop": ["split_merge"]},
    }
    variants["cut"] |= {"sampler.chains": 4, "sampler.warmup": 0, "sampler.draws": 25}
    study = {"variants": variants, "seeds": [1, 2], "labels": "truth"}
    found = chdp.compare(BASE | {"study": study}, tmp_path, data=TABLE, **QUIET)
    page = (tmp_path / "report.html").read_text()
    for text in (page, repr(found)):
        assert "cut ran other updates than hdp: without split_merge." in text
        assert "The chains of cut did not converge" in text
        assert "same ran other" not in text
    assert "cut (but it ran other updates and its chains did not converge" in page
    titles = [ax.get_title() for ax in found.plot().axes]
    assert titles[:2] == ["adjusted Rand index", "adjusted Rand index of the metaclusters"]
    assert found.plot("differences").axes
    pyplot.close("all")
    with pytest.raises(chdp.ChdpError, match="no figure of 'ranks'"):
        found.plot("ranks")


def test_in_a_calibration_each_variant_keeps_its_own_model():
    variants = {"blind": {"weights": "hdp"}, "seeing": {}}
    study = {"simulation": "prior", "replicates": 2, "holdout": [], "variants": variants}
    recipe = BASE | {"kernels": [{"covariate": "x"}], "study": study}
    found = chdp.compare(recipe, data=TABLE, **QUIET)
    assert found.table["rank_alpha"].notna().all()
    assert "seeing ran other updates than blind: with kernel_refresh" in repr(found)
    assert "too few replicates" in repr(found)


@pytest.mark.exhaustive
def test_calibration_passes_the_baseline_and_fails_another_prior(tmp_path):
    variants = {"right": {}, "wrong": {"weights.alpha_0_prior": [20.0, 1.0]}}
    study = {"simulation": "prior", "replicates": 40, "holdout": [], "variants": variants}
    lengths = {"sampler.warmup": 100, "sampler.draws": 200}
    found = chdp.compare(BASE | {"study": study}, tmp_path, data=TABLE, settings=lengths, **QUIET)
    for text in (repr(found), (tmp_path / "report.html").read_text()):
        assert "right shows no miscalibration" in text
        assert "wrong is not calibrated" in text
    assert found.table["rank_clusters"].between(0, 1).all()
    assert "alpha_0" in [ax.get_title() for ax in found.plot("ranks").axes]
    pyplot.close("all")
