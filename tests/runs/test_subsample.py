"""Fitting a subsample, and assigning the other rows a chunk at a time."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from typer.testing import CliRunner

import chdp_core as chdp
from chdp_core import ChdpError
from chdp_core.cli.commands import app
from chdp_core.data import Reason
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_plugins.readers import chunks
from chdp_plugins.readers import sources as sources
from chdp_plugins.report.findings import cluster_table
from tests.runs.helpers import assert_same_draws, short_fit, table

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.errors.ChdpWarning")
OPTIONS = {"subsample": 300, "trace_only": False, "warmup": 40}


@pytest.fixture(autouse=True)
def short_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "ROWS", (700, 700))


@pytest.fixture
def largest_read(monkeypatch):
    """Gives the most rows that were read from a source at once."""
    sizes, read = [], sources.read_source

    def counting(request):
        result = read(request)
        sizes.append(result[0].length)
        return result

    monkeypatch.setattr(sources, "read_source", counting)
    return lambda: max(sizes)


def sampled(source, **options):
    return prepare(spec_from_arguments(seed=1, **options), source).data


def cells(count=3000):
    anndata, rng = pytest.importorskip("anndata"), np.random.default_rng(0)
    kind = np.where(np.arange(count) % 200 == 7, 2, rng.integers(2, size=count))
    means = np.full((3, 90), 0.3) + 8 * np.kron(np.eye(3), np.arange(30) < 15)
    obs = pd.DataFrame(
        {
            "kind": kind,
            "g": pd.Categorical(rng.choice(["p", "q"], count)),
            "note": pd.array(rng.integers(5, size=count), "Int64"),
        },
        index=[f"cell{i}" for i in range(count)],
    )
    counts = rng.poisson(means[kind] * rng.uniform(0.5, 2, (count, 1)))
    var = pd.DataFrame(index=[f"gene{g}" for g in range(90)])
    return anndata.AnnData(sparse.csr_matrix(counts), obs, var)


def test_the_sample_keeps_small_groups_and_rare_kinds():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.normal(size=(40_000, 3)), columns=list("abc")).assign(g="large")
    rows.loc[:19, "g"], rows.loc[100:139, "a"] = "small", rng.normal(12, 1, 40)
    taken = sampled(rows, response="a,b,c", group="g", subsample=1000).subsample
    assert len(taken.rows) == 1000
    assert np.isin(np.arange(20), taken.rows).all()
    assert np.isin(np.arange(100, 140), taken.rows).sum() >= 30
    assert 25 <= taken.added <= 50


def test_a_kind_that_is_common_enough_gains_few_rows():
    values = np.random.default_rng(0).normal(size=(60_000, 3))
    values[:600, 0] += 15
    data = sampled(pd.DataFrame(values, columns=list("abc")), response="a,b,c", subsample=2000)
    assert 45 <= (data.subsample.rows < 600).sum() <= 60


@pytest.mark.parametrize("draw", ["normal", "random", "exponential"])
def test_tails_are_no_rare_kinds(draw):
    values = getattr(np.random.default_rng(0), draw)(size=(40_000, 3))
    data = sampled(pd.DataFrame(values, columns=list("abc")), response="a,b,c", subsample=1000)
    assert data.subsample.added == 0


@pytest.mark.parametrize("form", ["h5ad", "dense", "zarr", "backed", "parquet"])
def test_cells_are_read_in_chunks_and_give_the_same_sample(tmp_path, form, largest_read):
    adata, source = cells(), tmp_path / f"cells.{form}"
    if form == "zarr":
        pytest.importorskip("zarr")
        adata.write_zarr(source)
    elif form == "parquet":
        adata.to_df().assign(g=adata.obs["g"]).to_parquet(source, row_group_size=1100)
    else:
        adata.write_h5ad(source, as_dense=["X"] * (form == "dense"))
        source = (
            pytest.importorskip("anndata").read_h5ad(source, "r") if form == "backed" else source
        )
    data = sampled(source, group="g", subsample=400)
    assert largest_read() <= 700
    rows = data.subsample.rows
    assert data.ids.tolist() == adata.obs_names[rows].tolist()
    assert (data.y != adata.X[rows]).nnz == 0
    assert np.array(data.groups)[data.group].tolist() == adata.obs["g"].iloc[rows].tolist()
    assert (adata.obs["kind"].iloc[rows] == 2).sum() == 15
    np.testing.assert_array_equal(rows, sampled(adata, group="g", subsample=400).subsample.rows)


def test_every_row_gets_its_cluster(tmp_path, largest_read):
    rows, path, out = table(2500), tmp_path / "rows.parquet", tmp_path / "run"
    rows.loc[1800, "a"] = np.nan
    rows.to_parquet(path)
    fit = short_fit(path, out=out, **OPTIONS)
    assert largest_read() <= 700
    written = pd.read_csv(out / "clusters.csv")
    assert written["row"].tolist() == list(range(2500))
    assert written["group"].tolist() == rows["g"].tolist()
    assert written.index[written["cluster"].isna()].tolist() == [1800]
    assert fit.score(rows["truth"], level="metacluster")["ari"] > 0.99
    about = json.loads((out / "summary.json").read_text())["subsample"]
    assert (about["rows"], about["of"], sum(about["metacluster_sizes"])) == (300, 2500, 2499)
    assert "rests on a subsample of 300 of the 2,500 rows" in (out / "report.html").read_text(
        "utf-8"
    )

    path.unlink()
    assert set(chdp.load(out).cut(1).clusters["metacluster"].dropna()) == {1}
    pd.testing.assert_frame_equal(short_fit(rows, **OPTIONS).clusters, fit.clusters)


def test_a_list_of_files_and_an_anndata_in_memory(tmp_path):
    adata, paths = cells(1600), [tmp_path / "first.h5ad", tmp_path / "second.h5ad"]
    adata[:1000].copy().write_h5ad(paths[0])
    adata[1000:].copy().write_h5ad(paths[1])
    fit = short_fit(paths, response=None, group=None, covariates=None, chains=1, **OPTIONS)
    assert fit.clusters["group"].value_counts().to_dict() == {"first": 1000, "second": 600}
    fit.annotate(adata)
    assert pd.crosstab(adata.obs["kind"], adata.obs["chdp_metacluster"]).max(axis=1).sum() == 1600


def test_rows_that_were_not_at_hand_are_assigned_later(tmp_path):
    rows = table(1500)
    short_fit(rows, out=tmp_path, **OPTIONS | {"trace_only": True})
    with pytest.warns(chdp.ChdpWarning, match="only the subsample"):
        part = chdp.summarise(tmp_path, jobs=1, progress=False).clusters
    with pytest.raises(ChdpError, match="not where they were"):
        chdp.summarise(tmp_path, data=rows[::-1], jobs=1, progress=False)
    whole = chdp.summarise(tmp_path, data=rows, jobs=1, progress=False).clusters
    assert (len(part), len(whole)) == (300, 1500)
    assert whole["cluster"][part["row"]].tolist() == part["cluster"].tolist()


def test_predictions_stream_and_equal_those_made_at_once(tmp_path, largest_read):
    fit, rows = short_fit(out=tmp_path / "run", trace_only=False), table(2000)
    rows.loc[:699, ["a", "b"]] = np.nan
    rows.to_parquet(tmp_path / "new.parquet")
    words = ["predict", tmp_path / "run", tmp_path / "new.parquet", "--jobs", 1, "--out"]
    for name, more in (("all.csv", []), ("few.csv", ["--clusters-only"])):
        assert (
            CliRunner().invoke(app, [*map(str, words), str(tmp_path / name), *more]).exit_code == 0
        )
    assert largest_read() <= 700
    expected = fit.predict(rows)
    found = pd.read_csv(tmp_path / "all.csv", dtype={"novel": "boolean"})
    pd.testing.assert_frame_equal(found.iloc[:, :-1], expected.iloc[:, :-1], check_dtype=False)
    # Novelty also draws on the other new rows at hand, so a chunk's may differ at the margin.
    assert found["novel"].isna().equals(expected["novel"].isna())
    assert (found["novel"] == expected["novel"]).mean() > 0.95
    assert pd.read_csv(tmp_path / "few.csv").columns.tolist() == ["row", *expected.columns[-5:]]


def test_a_bad_value_is_placed_in_the_input(tmp_path):
    rows = table(2100)
    rows.loc[1500, "a"] = np.inf
    rows.to_parquet(tmp_path / "rows.parquet")
    with pytest.raises(ChdpError, match="row 1501 of"):
        sampled(tmp_path / "rows.parquet", response="a,b", subsample=100)


def test_an_even_index_names_the_rows(tmp_path):
    table(2000).set_index(pd.RangeIndex(100, 4100, 2, name="n")).to_parquet(tmp_path / "n.parquet")
    data = sampled(tmp_path / "n.parquet", response="a,b", id="n", subsample=100)
    assert data.ids.tolist() == [str(100 + 2 * row) for row in data.subsample.rows]


def test_metadata_may_lack_a_whole_chunk(tmp_path):
    adata = cells(2100)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    metadata = pd.DataFrame({"cell": adata.obs_names[800:], "site": "north"})
    data = sampled(tmp_path / "cells.h5ad", metadata=metadata, group="site", subsample=100)
    assert data.subsample.rows.min() >= 800


@pytest.mark.parametrize("options", [{"sticky": True}, {"likelihood": "var"}])
def test_series_are_refused(options):
    with pytest.raises(ChdpError, match="depends on the one before"):
        sampled(table(500), response="a,b", subsample=100, **options)


def test_an_input_that_is_small_enough_is_fitted_whole():
    assert sampled(table(100), response="a,b", subsample=100).subsample is None


def uneven(column, seed=0, count=12_000):
    """One large label, whose second kind grows with x; and ten small ones, where it is common."""
    rng = np.random.default_rng(seed)
    label, x = np.where(rng.random(count) < 0.96, 0, rng.integers(1, 11, count)), rng.random(count)
    kind = rng.random(count) < np.where(label == 0, 0.02 + 0.3 * x, 0.95 - 0.2 * x)
    rows = pd.DataFrame(rng.normal(np.outer(kind, [8, 0])), columns=["a", "b"])
    return rows.assign(**{column: label.astype(str)}, x=x, kind=kind)


ENRICHING = {
    "small batches": ("plate", {"batch": "plate", "group": None}),
    "small groups that the weights pool": ("g", {"weights": "ddp"}),
}


@pytest.mark.parametrize(("column", "options"), ENRICHING.values(), ids=ENRICHING)
def test_weights_and_predictions_describe_the_input(column, options):
    rows = uneven(column)
    fit = short_fit(rows, **OPTIONS | options | {"subsample": 1000, "warmup": 100, "draws": 60})
    assert rows["kind"][fit.data.subsample.rows].mean() > rows["kind"].mean() + 0.08
    second = fit.clusters["metacluster"][rows["kind"]].mode()[0]
    for half in (rows[rows["x"] < 0.5][:500], rows[rows["x"] > 0.5][:500]):
        truth = rows["kind"][(rows["x"] < 0.5) == (half["x"].iloc[0] < 0.5)].mean()
        weights = fit.predict_weights(half, level="metacluster", refit=False)
        # Each half has about 275 uniformly sampled rows, and so an error of 0.027 at most.
        assert weights.sel(metacluster=second).mean() == pytest.approx(truth, abs=0.08)
        assert fit.predict(half)["mean_a"].mean() == pytest.approx(8 * truth, abs=8 * 0.08)
    assert fit.trace["posterior"]["log_q"].shape[2] == len(fit.model.weights.data.groups)


def test_a_rare_kind_keeps_its_own_weight_through_a_resumed_run(tmp_path):
    values = np.random.default_rng(0).normal(size=(20_000, 2))
    values[:60, 0] += 14
    rows, options = pd.DataFrame(values, columns=["a", "b"]), {"group": None, "covariates": None}
    options |= OPTIONS | {"subsample": 600}
    short_fit(rows, out=tmp_path, **options)
    fit = chdp.resume(tmp_path, 20, data=rows, jobs=1, progress=False)
    assert_same_draws(fit, short_fit(rows, draws=40, **options))
    assert (fit.data.taken_for == Reason.OTHER).sum() > 40
    rare = fit.weight_curves(level="metacluster").iloc[1]
    assert rare["lower"] <= 0.003 <= rare["upper"] < 0.02
    assert fit.shares(level="metacluster")["size"].tolist() == [19_940, 60]


def test_shares_and_sentences_count_all_the_rows(tmp_path):
    rows = uneven("g")
    fit = short_fit(rows, out=tmp_path, covariates=None, **OPTIONS | {"subsample": 800})
    assert fit.data.taken_for.max() == Reason.GIVEN
    sizes = rows["kind"].value_counts()
    (finding,) = fit.summary["findings"]
    assert any(f"{size / len(rows):.0%} of all rows" in finding["text"] for size in sizes)
    assert sorted(fit.shares(level="metacluster").groupby("metacluster")["size"].sum()) == sorted(
        sizes
    )
    for text in (repr(fit), (tmp_path / "report.html").read_text("utf-8")):
        assert all(f"{size:,}" in text for size in sizes)


def test_more_draws_are_refused_while_the_input_is_away(tmp_path):
    path, out = tmp_path / "rows.csv", tmp_path / "run"
    table(1500).to_csv(path, index=False)
    short_fit(path, out=out, **OPTIONS)
    path.unlink()
    before = {file: file.read_bytes() for file in out.rglob("*") if file.is_file()}
    with pytest.raises(ChdpError, match="needs the input"):
        chdp.resume(out, draws=4, jobs=1, progress=False)
    assert before == {file: file.read_bytes() for file in out.rglob("*") if file.is_file()}


def test_more_draws_without_rows_that_were_in_memory_keep_their_clusters(tmp_path):
    short_fit(table(1500), out=tmp_path, **OPTIONS)
    before = (tmp_path / "clusters.csv").read_bytes()
    with pytest.warns(chdp.ChdpWarning, match="kept in"):
        assert len(chdp.resume(tmp_path, draws=4, jobs=1, progress=False).clusters) == 300
    assert (tmp_path / "clusters_at_20_draws.csv").read_bytes() == before


@pytest.mark.parametrize("weights", ["hdp", "ddp"])
def test_small_groups_show_in_the_findings_and_do_not_sway_the_means(weights):
    rows = uneven("g")
    rows.loc[rows["kind"] & (rows["g"] != "0"), "b"] += 1.5
    fit = short_fit(rows, covariates=None, weights=weights, **OPTIONS | {"subsample": 800})
    assert "groups" in [each["kind"] for each in fit.summary["findings"]]
    shown = cluster_table(fit, "metacluster").set_index("metacluster")["mean b"]
    means = rows["b"].groupby(fit.clusters["metacluster"]).mean()
    # The smaller kind has about 70 uniform rows, and so an error of 0.14. All the sampled ones are
    # 0.8 too high.
    np.testing.assert_allclose(shown, means, atol=0.42)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_tail_is_no_rare_kind(seed):
    rows = pd.DataFrame(np.random.default_rng(seed).lognormal(size=(30_000, 2)), columns=["a", "b"])
    assert sampled(rows, response="a,b", subsample=1000).subsample.added < 30
