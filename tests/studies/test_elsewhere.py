"""Studies on other processes, and studies that are cut short."""

import subprocess
import sys
import time

import pandas as pd
import pytest
import tomli_w

import chdp_core as chdp
from tests.studies.small import TIMED, Brittle, recipe, rows

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")]


def scores(spec, out=None, **where):
    return chdp.compare(spec, out, progress=False, **where).table.drop(columns=TIMED)


def test_processes_and_dask_give_the_same_scores():
    distributed = pytest.importorskip("distributed")
    spec = recipe(study__seeds=[1, 2], study__holdout=["rows", "group"])
    expected = scores(spec, data=rows(), jobs=1)
    pd.testing.assert_frame_equal(scores(spec, data=rows(), jobs=2), expected, check_exact=True)
    shape = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        distributed.LocalCluster(**shape, dashboard_address="127.0.0.1:0") as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        found = scores(spec, data=rows(), scheduler=client)
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def test_a_cell_that_kills_its_worker_loses_no_other(tmp_path):
    fatal = {"kernels": [Brittle("x", str(tmp_path), fatal=True)]}
    spec = recipe(study__variants={"chdp": {}, "fatal": fatal, "hdp": {"weights": "hdp"}})
    table = scores(spec, data=rows(), jobs=2, settings={"study.holdout": []})
    assert table["ari"].notna().tolist() == [True, False, True]
    assert "died" in table["error"][1]


def test_a_killed_study_goes_on_from_its_finished_fits(tmp_path):
    rows().to_csv(tmp_path / "rows.csv", index=False)
    file, out = tmp_path / "study.toml", tmp_path / "out"
    file.write_text(tomli_w.dumps(recipe(data__path="rows.csv", study__seeds=list(range(6)))))
    command = [sys.executable, "-m", "chdp_core.cli", "compare", file, "--out", out, "--jobs", "1"]

    def finished():
        return {path: path.stat().st_mtime_ns for path in out.glob(".chdp/trials/*.npz")}

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and len(finished()) < 3:
            time.sleep(0.01)
        process.kill()
    before = finished()
    assert 3 <= len(before) < 24
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert f"{len(before)} of the study's 24 fits are already done" in done.stderr
    assert "difference from chdp" in done.stdout
    assert before.items() < finished().items()
    pd.testing.assert_frame_equal(scores(file, out), scores(file, jobs=1), check_exact=True)
