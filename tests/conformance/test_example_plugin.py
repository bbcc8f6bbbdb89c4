"""The example package, used as its readers would. Its own tests run the checks on each plugin."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from chdp_core.posterior import adjusted_rand_index
from tests.support import ROOT

EXAMPLE = ROOT / "docs" / "example_plugin" / "chdp_example"


@pytest.fixture
def chdp():
    pytest.importorskip("chdp_example", reason="docs/example_plugin is not installed")

    def run(*arguments):
        command = [sys.executable, "-m", "chdp_core.cli", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, encoding="utf-8")
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


@pytest.mark.parametrize("name", ["kernel.py", "likelihood.py"])
def test_a_plugin_is_a_short_file_with_no_sampler(name):
    source = (EXAMPLE / name).read_text(encoding="utf-8")
    assert len(source.splitlines()) <= 50
    assert "def updates" not in source
    assert "numba" not in source


def test_the_tutorial_shows_the_real_files():
    tutorial = (ROOT / "docs" / "guides" / "plugins.md").read_text(encoding="utf-8")
    for name in ("kernel.py", "likelihood.py", "update.py"):
        source = (EXAMPLE / name).read_text(encoding="utf-8")
        assert source[source.index("\n@") :].strip() in tutorial, name


@pytest.mark.slow
def test_check_from_the_command_line(chdp):
    lines = chdp("check", "poisson_gibbs").splitlines()
    assert any(line.startswith("ok    update poisson_gibbs: geweke ") for line in lines)
    assert lines[-1] == f"{len(lines) - 1} of {len(lines) - 1} checks passed."


@pytest.mark.slow
def test_fit_predict_and_report_from_the_command_line(chdp, tmp_path):
    rng, rows = np.random.default_rng(0), 300
    hour = rng.uniform(0, 24, rows)
    truth = np.argmax(-np.abs(hour[:, None] - [6, 18]) / 3 + rng.gumbel(size=(rows, 2)), axis=1)
    rates = np.array([[2.0, 30.0], [25.0, 4.0]])
    table = pd.DataFrame(rng.poisson(rates[truth]), columns=["a", "b"])
    table.assign(hour=hour, site=rng.choice(["n", "s"], rows)).to_csv(
        tmp_path / "t.csv", index=False
    )
    (tmp_path / "new.csv").write_text("site,hour\nn,5\ns,19\n")
    run = tmp_path / "run"
    options = (
        "--response a,b --group site --covariate hour:laplace --likelihood poisson "
        "--weights stick_breaking --set sampler.add=poisson_gibbs --components 4 "
        "--chains 2 --warmup 400 --draws 200 --seed 1 --jobs 1"
    )
    chdp("fit", tmp_path / "t.csv", *options.split(), "--out", run)
    chdp("predict", run, tmp_path / "new.csv", "--out", tmp_path / "predicted.csv")

    assert adjusted_rand_index(pd.read_csv(run / "clusters.csv")["cluster"], truth) > 0.9
    assert json.loads((run / "summary.json").read_text())["n_clusters"] >= 2
    assert "poisson" in (run / "report.html").read_text(encoding="utf-8")
    means = pd.read_csv(tmp_path / "predicted.csv")[["mean_a", "mean_b"]].to_numpy()
    # The far cluster has 2% of the weight there, and the two are 25 apart.
    assert np.abs(means - rates).max() < 3
