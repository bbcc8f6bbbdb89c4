"""Both levels of a whole run: its files, its predictions and another cut."""

import json
import shutil

import anndata
import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_core.cli import main
from chdp_plugins.report.findings import cluster_table
from tests.posterior.toys import Bare

SHORT = {"chains": 1, "warmup": 150, "draws": 60, "seed": 1, "jobs": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")


@pytest.fixture(scope="module")
def table():
    """A skewed population, a round one, and a row far from both."""
    rng = np.random.default_rng(0)
    x = rng.random(700)
    kind = rng.random(700) < 0.6 * x
    y = np.where(kind[:, None], rng.normal(-12, 1, (700, 2)), rng.lognormal(0, 0.7, (700, 2)))
    y[0], kind[0] = (-14, -45), True
    return pd.DataFrame({"a": y[:, 0], "b": y[:, 1], "x": x, "g": ["p", "q"] * 350, "kind": kind})


@pytest.fixture(scope="module")
def folder(table, tmp_path_factory):
    out = tmp_path_factory.mktemp("levels") / "run"
    chdp.fit(table, ["a", "b"], "g", ["x"], components=10, out=out, **SHORT)
    return out


@pytest.fixture(scope="module")
def fit(folder):
    return chdp.load(folder)


def test_the_files_have_both_levels(folder, table):
    clusters = pd.read_csv(folder / "clusters.csv")
    summary = json.loads((folder / "summary.json").read_text())
    assert list(clusters)[3:] == [
        "cluster",
        "probability",
        "metacluster",
        "metacluster_probability",
    ]
    assert (clusters["metacluster"] == 1 + table["kind"]).all()
    assert summary["n_metaclusters"] == 2 < summary["n_clusters"] - 1
    assert 0 in summary["outliers"]
    assert clusters["metacluster_probability"][0] < 0.5
    members = clusters.groupby("metacluster")["cluster"].unique().map(sorted).tolist()
    assert members == summary["metaclusters"]


def test_the_report_and_the_terminal_lead_with_metaclusters(folder, fit):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "fall into 2 metaclusters" in page
    assert "The tree of clusters" in page
    assert "The report lacks" not in page
    assert repr(fit).index("Metaclusters") < repr(fit).index("Clusters") < repr(fit).index("Outl")


def test_results_add_up_from_the_clusters(fit, table):
    def summed(values):
        return np.stack([values.sel(cluster=own).sum("cluster") for own in members], axis=-1)

    members, rows = fit.summary["metaclusters"], table.iloc[1:20]
    for method in (fit.predict_weights, fit.cluster_probabilities):
        np.testing.assert_allclose(method(rows, level="metacluster"), summed(method(rows)))
    assert fit.score(table["kind"], level="metacluster")["ari"] == 1
    assert fit.score(table["kind"])["ari"] < 0.9
    sizes = fit.shares(level="metacluster").groupby("metacluster")["size"].sum()
    assert sizes.tolist() == fit.summary["metacluster_sizes"]
    assert (fit.predict(rows)["metacluster"].to_numpy() == 1 + rows["kind"]).all()
    curve = fit.weight_curves(level="metacluster", points=3).query("metacluster == 2")
    np.testing.assert_allclose(curve["mean"], 0.6 * curve["x"], atol=0.2)
    with pytest.raises(chdp.ChdpError, match="metacluster"):
        fit.shares(level="metaclusters")


def test_an_outlier_is_doubted_in_predictions_and_left_out_of_the_means(fit, table):
    assert fit.predict(table[:1])["metacluster_probability"][0] < 0.5
    mean = cluster_table(fit, "metacluster")["mean b"][1]
    assert mean == pytest.approx(table[1:].query("kind")["b"].mean())


def test_annotate_writes_both_levels(fit, table):
    cells = anndata.AnnData(table[["a", "b"]].to_numpy())
    fit.annotate(cells)
    assert cells.obs["chdp_metacluster"].nunique() == 2
    assert cells.obs["chdp_cluster"].nunique() == fit.summary["n_clusters"]
    np.testing.assert_allclose(cells.obsm["chdp_metacluster_probabilities"].sum(axis=1), 1)


def test_a_cut_leaves_the_fit_that_it_came_from(fit):
    finer = fit.cut(3)
    assert (finer.summary["n_metaclusters"], fit.summary["n_metaclusters"]) == (3, 2)
    assert finer.clusters["cluster"].equals(fit.clusters["cluster"])
    assert finer.cut().clusters.equals(fit.clusters)


def test_cut_from_the_command_line(folder, tmp_path, monkeypatch, capsys):
    def command(*flags):
        monkeypatch.setattr("sys.argv", ["chdp", "cut", str(run), *flags])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code or 0

    run = shutil.copytree(folder, tmp_path / "run")
    assert command("--metaclusters", "3") == 0
    assert pd.read_csv(run / "clusters.csv")["metacluster"].max() == 3
    assert chdp.load(run).summary["n_metaclusters"] == 3
    assert (run / "trace.nc").read_bytes() == (folder / "trace.nc").read_bytes()
    assert command("--metaclusters", "99") == 2
    assert "must be a whole number from 1 to" in capsys.readouterr().err
    assert command() == 0
    assert (run / "clusters.csv").read_bytes() == (folder / "clusters.csv").read_bytes()


def test_a_third_partys_likelihood_gets_metaclusters():
    """Its clusters have unit variance, so a wider population needs several."""
    rng, kind = np.random.default_rng(0), np.arange(400) % 2
    table = pd.DataFrame({"y": rng.normal(10 * kind - 5, 1.6)})
    fit = chdp.fit(table, ["y"], likelihood=Bare(), components=8, trace_only=True, **SHORT)
    assert fit.score(kind, level="metacluster")["ari"] > 0.97


def test_regression_lines_that_cross_stay_apart():
    rng, kind = np.random.default_rng(0), np.arange(400) % 2
    x = rng.normal(size=400)
    table = pd.DataFrame({"x": x, "y": (2 * kind - 1) * x + rng.normal(0, 0.1, 400)})
    likelihood = {"name": "regression", "predictors": ["x"]}
    fit = chdp.fit(table, ["y"], likelihood=likelihood, components=6, **SHORT)
    assert fit.summary["n_metaclusters"] == 2
    assert fit.score(kind, level="metacluster")["ari"] > 0.75


def test_regression_lines_that_meet_end_to_end_are_one_curve():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 600)
    table = pd.DataFrame({"x": x, "y": x**2 + rng.normal(0, 0.4, 600)})
    fit = chdp.fit(table, ["y"], covariates=["x"], likelihood="regression", components=6, **SHORT)
    assert fit.summary["n_clusters"] > 1 == fit.summary["n_metaclusters"]
