import json
import subprocess
import sys
import tomllib
from types import SimpleNamespace

import attrs
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_core import registry
from chdp_core.cli import main
from tests.runs.helpers import assert_same_draws, fit_arguments, short_fit, table

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.errors.ChdpWarning")


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs chdp in a folder that holds rows.csv; checks the status and returns the output."""
    monkeypatch.chdir(tmp_path)
    table().to_csv("rows.csv", index=False)

    def run(*words, status=0):
        with pytest.raises(SystemExit) as ending:
            main([str(word) for word in words])
        output = capsys.readouterr()
        assert ending.value.code == status, output.err
        return output

    return run


def test_help_imports_nothing_heavy():
    words = [sys.executable, "-X", "importtime", "-m", "chdp_core.cli", "--help"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "numba", "xarray", "matplotlib"}
    for name in ("demo", "fit", "run", "summarise", "resume", "predict", "compare", "check"):
        assert name in done.stdout


def test_version(command):
    assert command("--version").out.startswith("chdp 1.")


def test_from_a_file_to_predictions(command, tmp_path):
    output = command(*fit_arguments("rows.csv", "run", jobs=1), "--trace-only")
    assert "Sampling" in output.err
    assert "Sampling" not in output.out
    assert_same_draws(chdp.load("run"), short_fit("rows.csv"))
    command("run", "run/recipe.toml", "--out", "again", "--trace-only", "--jobs", 1)
    assert_same_draws(chdp.load("again"), chdp.load("run"))
    command("resume", "run", "--draws", 5, "--jobs", 1)
    assert chdp.load("run").trace["posterior"].sizes["draw"] == 25
    command("summarise", "run", "--jobs", 1)
    assert json.loads((tmp_path / "run/summary.json").read_text())["n_clusters"] == 2
    command("predict", "run", "rows.csv", "--out", "new.csv")
    columns = ["row", "log_density", "mean_a", "mean_b", "cluster", "probability"]
    columns += ["metacluster", "metacluster_probability", "novel"]
    assert list(pd.read_csv("new.csv")) == columns
    assert "--overwrite" in command("predict", "run", "rows.csv", "--out", "new.csv", status=2).err


def test_flags_and_settings_reach_the_recipe(command, tmp_path):
    flags = {"weights": "ddp", "sweep": "paper", "thin": 2, "consensus": "3x4", "jobs": 1}
    settings = ["--set", "priors=paper", "--set", "weights.components=3"]
    command(*fit_arguments("rows.csv", "run", **flags), *settings, "--trace-only")
    recipe = tomllib.loads((tmp_path / "run/recipe.toml").read_text())
    assert recipe["priors"] == "paper"
    assert (recipe["weights"]["name"], recipe["weights"]["components"]) == ("ddp", 3)
    assert (recipe["sampler"]["sweep"], recipe["sampler"]["thin"]) == ("paper", 2)
    assert (recipe["consensus"]["chains"], recipe["consensus"]["depth"]) == (3, 4)
    assert chdp.load("run").trace["posterior"].sizes["chain"] == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent.csv --response a --out run", "absent.csv"),
        ("fit rows.csv --response [bold]<b> --out run", "[bold]<b>"),
        ("fit rows.csv --response a --likelihood gausian --out run", "'gaussian'"),
        ("fit rows.csv --response a --set sampler.drawz=3 --out run", "'draws'"),
        ("fit rows.csv --response a --set nonsense --out run", "KEY=VALUE"),
        ("fit rows.csv --response a --draws 0 --out run", "draws"),
        ("fit rows.csv --response a --draws many --out run", "--draws"),
        ("fit rows.csv --response a --jobs 0 --out run", "--jobs"),
        ("fit rows.csv --response a --sweep quick --out run", "'quick'"),
        ("fit rows.csv --response a --consensus 100 --out run", "100x200"),
        ("fit rows.csv --response a --out rows.csv", "is a file"),
        ("fit rows.csv --response a --out rows.csv/run", "Cannot write"),
        ("fit rows.csv --response a", "--out"),
        ("run absent.toml --out run", "absent.toml"),
        ("resume run", "does not exist"),
        ("summarise .", "not a run folder"),
        ("predict run rows.csv --out new.csv", "does not exist"),
        ("plugins gausian", "'gaussian'"),
        ("check gausian", "'gaussian'"),
        ("demo pengiuns", "'penguins'"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_nothing(command, tmp_path, line, message):
    errors = command(*line.split(), status=2).err
    assert message in errors
    assert errors.count("Error") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["rows.csv"]


@pytest.mark.slow
def test_the_demo_recovers_the_species(command, tmp_path):
    short = ["sampler.chains=2", "sampler.warmup=200", "sampler.draws=150"]
    output = command("demo", "--jobs", 1, *(word for each in short for word in ("--set", each)))
    assert output.err.count("incomplete") == 1
    assert "incomplete" not in output.out
    assert float(output.out.split("Adjusted Rand index: ")[1].split()[0]) >= 0.9
    assert len(pd.read_csv(tmp_path / "chdp-demo-penguins/penguins.csv")) == 344


def test_plugins_shows_options_clashes_and_failures(command, monkeypatch):
    def stranger():
        @attrs.frozen
        class Twin:
            """A [bold]twin.

            With more to say.
            """

            name = "twin"
            covariate: str
            width: float = 2.5

            def log_kernel(self): ...

        return Twin

    crowded = registry.Registry([])
    crowded.entries += [registry.Entry("kernel", "twin", stranger(), each, each) for each in "AB"]
    crowded.broken.append("rotten failed to load")
    monkeypatch.setattr("chdp_plugins.listing.installed", lambda: crowded)
    output = command("plugins")
    assert "kernel twin, from A\n    A [bold]twin.\n" in output.out
    assert "covariate (required), width = 2.5" in output.out
    assert "from A and B" in output.err
    assert "rotten failed to load" in output.err
    assert "With more to say." in command("plugins", "twin").out


@pytest.mark.parametrize("passed", [True, False])
def test_check_fails_if_any_check_does(command, monkeypatch, passed):
    results = [
        SimpleNamespace(plugin="twin", name="shapes", passed=True, detail=""),
        SimpleNamespace(plugin="twin", name="bounded", passed=passed, detail="largest K is 3"),
    ]
    monkeypatch.setattr("chdp_core.testing.check_named", lambda name: results)
    assert "largest K is 3" in command("check", "twin", status=0 if passed else 1).out
