"""No command writes over an input or a run's own files, and old results outlast a failure."""

import os
import shutil

import pytest

import chdp_core as chdp
from chdp_core.runs import pipeline
from chdp_plugins.analyses.effects.sources import write_effects
from chdp_plugins.analyses.streaming import write_predictions
from chdp_plugins.studies.running import StudyFolder
from tests.release.shared import command
from tests.runs.helpers import assert_same_draws, short_fit, table

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
QUIET = {"jobs": 1, "progress": False}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    table().to_csv(folder / "rows.csv", index=False)
    short_fit(folder / "rows.csv", out=folder / "run", trace_only=False)
    return folder


@pytest.fixture
def place(finished, tmp_path, monkeypatch):
    """A working folder with a run, a copy of it, new rows, and other names for some of those."""
    for name in ("run", "other", "bare"):
        shutil.copytree(finished / "run", tmp_path / name)
    monkeypatch.chdir(tmp_path)
    shutil.rmtree("bare/.chdp")
    table(10).to_csv("new.csv", index=False)
    (tmp_path / "parts").mkdir()
    table(10).to_parquet("parts/0.parquet")
    os.link("new.csv", "hard.csv")
    (tmp_path / "soft.csv").symlink_to("new.csv")
    (tmp_path / "alias").symlink_to("run")
    return tmp_path


def contents(folder, pattern="**/*"):
    return {path: path.read_bytes() for path in folder.glob(pattern) if path.is_file()}


@pytest.mark.parametrize(
    ("run", "source", "out"),
    [
        *(("run", "new.csv", out) for out in ("new.csv", "run/../new.csv", "hard.csv", "soft.csv")),
        *(("run", "new.csv", f"run/{out}") for out in ("trace.nc", ".chdp/run.json")),
        *(("run", "new.csv", f"absent/../{out}") for out in ("new.csv", "run/trace.nc")),
        ("run", "new.csv", "alias/metacluster_weights.csv"),
        ("run", "new.csv", "other/clusters.csv"),
        ("run", "parts", "parts/0.parquet"),
        ("bare", "new.csv", "bare/cluster_parameters.csv"),
    ],
)
def test_predictions_replace_no_input_and_no_file_of_a_run(place, run, source, out):
    before = contents(place)
    assert command("predict", run, source, "--out", out, "--overwrite").status == 2
    assert contents(place) == before


def test_predictions_replace_earlier_ones_but_not_the_fitted_rows(place, finished):
    words = "predict", "run", "new.csv", "--overwrite", "--out"
    assert [command(*words, "run/mine.csv").status for _ in range(2)] == [0, 0]
    assert "write over its input" in command(*words, finished / "rows.csv").err


@pytest.mark.parametrize("name", ["weights.csv", "metacluster_weights.csv"])
def test_a_table_of_the_run_does_not_replace_the_input(tmp_path, name):
    table().to_csv(tmp_path / name, index=False)
    before = (tmp_path / name).read_bytes()
    with pytest.raises(chdp.ChdpError, match="write over its input"):
        short_fit(tmp_path / name, out=tmp_path, overwrite=True, trace_only=False)
    assert (tmp_path / name).read_bytes() == before


def test_a_recipe_that_no_run_wrote_is_kept(finished, tmp_path):
    shutil.copy(finished / "run" / "recipe.toml", tmp_path)
    with pytest.raises(chdp.ChdpError, match="write over its input"):
        chdp.run(tmp_path / "recipe.toml", tmp_path, overwrite=True, **QUIET)


def test_a_study_does_not_replace_its_input(tmp_path):
    table().to_csv(tmp_path / "results.csv", index=False)
    recipe = {"data": {"path": str(tmp_path / "results.csv"), "response": ["a"]}, "study": {}}
    with pytest.raises(chdp.ChdpError, match="write over its input"):
        chdp.compare(recipe, tmp_path, **QUIET)


@pytest.mark.parametrize("stage", ["Run", "write_summaries"])
def test_results_stay_until_those_of_more_draws_are_whole(place, monkeypatch, stage):
    def stop(*_, **__):
        raise KeyboardInterrupt

    before = contents(place / "run", "*")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pipeline, stage, stop)
        chdp.resume("run", 5, **QUIET)
    assert contents(place / "run", "*") == before
    assert_same_draws(chdp.resume("run", **QUIET), short_fit(draws=25, trace_only=False))
    after = contents(place / "run", "*")
    assert after.keys() == before.keys()
    assert after[place / "run" / "summary.json"] != before[place / "run" / "summary.json"]


def test_a_run_is_seen_through_a_folder_that_does_not_exist_yet(place):
    with pytest.raises(chdp.ChdpError, match="already holds a run"):
        short_fit(table(), out="absent/../run")


def test_a_users_file_with_the_name_of_a_plugins_table_is_kept(tmp_path):
    (tmp_path / "cluster_parameters.csv").write_text("mine")
    with pytest.warns(chdp.ChdpWarning, match="is now cluster_parameters.old1.csv"):
        short_fit(table(), out=tmp_path, trace_only=False)
    assert (tmp_path / "cluster_parameters.old1.csv").read_text() == "mine"


def test_writing_a_fits_tables_spares_its_input(tmp_path):
    table().to_csv(tmp_path / "weights.csv", index=False)
    fit = short_fit(tmp_path / "weights.csv", trace_only=False)
    with pytest.raises(chdp.ChdpError, match="over its input"):
        fit.write(tmp_path)


def test_predictions_do_not_replace_a_studys_results(place):
    StudyFolder(place / "study").claim("trial")
    (results := place / "study" / "results.csv").write_text("data,variant\n")
    options = {"means": True, "overwrite": True, "jobs": 1, "scheduler": None}
    with pytest.raises(chdp.ChdpError, match="among a study's results"):
        write_predictions(place / "run", place / "new.csv", results, None, **options)
    with pytest.raises(chdp.ChdpError, match="among a study's results"):
        write_effects(place / "new.csv", results, {}, None, {}, overwrite=True)
    assert results.read_text() == "data,variant\n"
