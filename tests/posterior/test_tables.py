"""The tables of a fit, the files they go into, and how a fit shows itself."""

import json

import numpy as np
import pandas as pd
import pytest

from chdp_core import ChdpError, ChdpWarning
from chdp_core.posterior import hpd, write_csv
from chdp_core.registry import installed
from chdp_plugins.analyses.prediction import weights as grid
from tests.posterior import toys
from tests.posterior.toys import prior_fit, table

NAMES = ("007", "NA", "<b>", "$x_1$", "=A1")


def read_text(path):
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def thirds(rows):
    return np.resize([0, 1, 2], (1, 1, rows)).repeat(20, axis=1)


@pytest.fixture(scope="module")
def fit():
    frame = table(42, NAMES)
    frame.loc[3, "y"], frame.loc[5, "g"] = np.nan, None
    with pytest.warns(ChdpWarning):
        return prior_fit(frame, z=np.tile(np.repeat([2, 0, 1], [5, 25, 10]), (2, 20, 1)))


def test_the_run_files(fit, tmp_path):
    fit.write(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {
        "clusters.csv",
        "weights.csv",
        "metacluster_weights.csv",
        "cluster_parameters.csv",
        "profiles.csv",
        "summary.json",
    }
    clusters = read_text(tmp_path / "clusters.csv")
    assert list(clusters)[:5] == ["row", "id", "group", "cluster", "probability"]
    assert list(clusters)[5:] == ["metacluster", "metacluster_probability"]
    assert clusters["row"].tolist() == [str(row) for row in range(42)]
    assert clusters["group"][:6].tolist() == ["007", "NA", "<b>", "$x_1$", "'=A1", ""]
    assert clusters["cluster"].tolist() == [*"333", "", "3", "", "3", *"1" * 25, *"2" * 10]
    assert clusters["probability"][3] == ""
    assert float(clusters["probability"][0]) == fit.cluster_probabilities().sel(row=0, cluster=3)
    weights = read_text(tmp_path / "weights.csv")
    assert list(weights) == ["group", "cluster", "x", "mean", "lower", "upper"]
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert summary == fit.summary
    assert (summary["n_clusters"], summary["cluster_sizes"]) == (3, [25, 10, 5])
    assert summary["seconds"] == 20


def test_only_formulas_are_changed_in_a_csv_file(tmp_path):
    kept = ["-1", "+2.5e3", "-0,5", "+/-", "-", "a=b", "007", "NA", 'é\n"x"', "'quoted"]
    marked = ["=A1", "+A1", "-1+2", "@sum(1)", "\t=1", "-ctrl"]
    frame = pd.DataFrame({"=name": kept + marked, "number": -1.5})
    frame["category"] = frame["=name"].astype("category")
    write_csv(frame, tmp_path / "t.csv")
    found = read_text(tmp_path / "t.csv")
    assert (
        found["'=name"].tolist() == found["category"].tolist() == kept + [f"'{m}" for m in marked]
    )
    assert set(found["number"]) == {"-1.5"}
    assert frame["=name"].tolist() == kept + marked


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(frame, file, **options):
        file.write("half")
        raise OSError(28, "No space left on device")

    (tmp_path / "t.csv").write_text("old")
    monkeypatch.setattr(pd.DataFrame, "to_csv", full)
    with pytest.raises(ChdpError, match="No space left"):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path / "t.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["clusters.csv", "tables/extra.csv", "trace.nc"])
def test_a_plugins_table_needs_a_name_of_its_own(name, monkeypatch):
    first, second = (prior_fit(z=thirds(40)) for _ in range(2))
    call = installed().call

    def offer(name):
        answers = lambda hook, fit: [*call(hook, fit=fit), {name: table()}]  # noqa: E731
        monkeypatch.setattr(installed(), "call", answers)

    offer("extra.csv")
    assert set(first.tables()) == {
        "clusters.csv",
        "weights.csv",
        "metacluster_weights.csv",
        "cluster_parameters.csv",
        "profiles.csv",
        "extra.csv",
    }
    offer(name)
    with pytest.raises(ChdpError, match="plain file name"):
        second.tables()


def test_weight_curves_summarise_the_draws_in_the_users_units(fit):
    curves = fit.weight_curves()
    assert (curves["x"].min(), curves["x"].max(), len(curves)) == (10, 30, 5 * 3 * 101)
    np.testing.assert_allclose(curves.groupby(["group", "x"])["mean"].sum(), 1)
    line = curves.iloc[777]
    draws = fit.predict_weights(pd.DataFrame({"g": [line["group"]], "x": [line["x"]]}), refit=False)
    draws = draws.sel(cluster=line["cluster"]).values.ravel()
    np.testing.assert_allclose(
        [line["mean"], line["lower"], line["upper"]], [draws.mean(), *hpd(draws)]
    )
    assert set(fit.weight_curves(scope="global")["group"]) == {"global"}
    assert len(fit.weight_curves(scope="new", points=7)) == 21


def test_dates_stay_dates_and_cycles_are_resolved(tmp_path):
    frame = table().assign(x=pd.date_range("2016-01-01", periods=40, freq="100D"))
    fit = prior_fit(frame, z=thirds(40), kernels=[toys.Wave(covariate="x")])
    assert fit.weight_curves()["x"].nunique() >= 40 * 15
    fit.write(tmp_path)
    assert read_text(tmp_path / "weights.csv")["x"].iloc[[0, -1]].tolist() == [
        "2016-01-01",
        "2026-09-05",
    ]


def test_without_covariates_there_is_a_line_for_each_group_and_cluster():
    curves = prior_fit(z=thirds(40), kernels=[]).weight_curves()
    assert list(curves) == ["group", "cluster", "mean", "lower", "upper"]
    assert len(curves) == 6


@pytest.mark.parametrize(("covariates", "groups"), [(2, 2), (8, 2), (1, 200)])
def test_the_grid_stays_bounded(covariates, groups, monkeypatch):
    monkeypatch.setattr(grid, "_LINES", 6000)
    frame, rng = table(400, [f"g{number}" for number in range(groups)]), np.random.default_rng(0)
    names = ["mean", *"abcdefh"][:covariates]
    frame[names] = rng.random((400, covariates))
    fit = prior_fit(frame, z=thirds(400), kernels=[toys.Bump(covariate=name) for name in names])
    curves = fit.weight_curves()
    assert 3000 < len(curves) <= 6000
    assert curves["group"].nunique() == groups
    assert curves["covariate_mean"].nunique() >= 10
    along = fit.weight_curves(along="mean")
    assert (along[names[1:]].nunique() == 1).all()


def test_shares_call_only_clear_differences():
    z = np.concatenate([np.resize([0, 1], 200), np.full(100, 2), [3, 3]])
    frame = table(302).assign(g=["a", "b"] * 50 + ["b", "a"] * 50 + ["a"] * 99 + ["b", "a", "b"])
    shares = prior_fit(frame, z=z[None, None], weights=toys.Shares(4), refit=False).shares()
    shares = shares.set_index(["cluster", "group"])
    assert shares.loc[(3, "a")].tolist() == [99, 99 / 200, 0.99, 200 / 302, "over"]
    assert shares["representation"][[(3, "b"), (4, "a"), (4, "b")]].tolist() == [
        "under",
        "stable",
        "stable",
    ]


def test_similarity_and_scores_speak_of_input_rows(fit):
    assert fit.similarity([0, 7], [6, 41]).values.tolist() == [[1, 0], [0, 0]]
    assert fit.similarity(limit=10).shape == (10, 10)
    with pytest.raises(ChdpError, match="Row 3 "):
        fit.similarity([3])
    labels = pd.Series(np.repeat(["u", "v", "w"], [7, 25, 10]), index=range(100, 142))
    assert fit.score(labels) == pytest.approx({"ari": 1, "vi": 0})
    assert fit.credible_ball().radius == pytest.approx(0)
    np.testing.assert_array_equal(fit.point_partition("binder"), fit.point_partition())


def test_a_fit_shows_what_it_found(fit):
    assert "3, of 25, 10, 5 rows" in repr(fit)
    assert "2 more not modelled" in repr(fit)
    assert "&lt;b&gt;" in fit._repr_html_()
    assert "<b>" not in fit._repr_html_()


def test_results_go_back_into_an_anndata(fit, tmp_path):
    anndata = pytest.importorskip("anndata")
    adata = anndata.AnnData(np.zeros((42, 2)), var=pd.DataFrame(index=["other", "y"]))
    fit.annotate(adata)
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    assert adata.obs["chdp_cluster"].value_counts().to_dict() == {"1": 25, "2": 10, "3": 5}
    assert adata.obs["chdp_cluster"].isna().to_numpy().nonzero()[0].tolist() == [3, 5]
    assert adata.obsm["chdp_probabilities"].shape == (42, 3)
    assert json.loads(adata.uns["chdp"]["summary"]) == fit.summary
    layer, modelled = adata.layers["chdp_doubled"], fit.model.data
    np.testing.assert_allclose(layer[modelled.row, 1:], 2 * modelled.y, rtol=1e-6)
    assert np.isnan(layer[:, 0]).all() and np.isnan(layer[3]).all()
    with pytest.raises(ChdpError, match="not among"):
        fit.annotate(anndata.AnnData(np.zeros((50, 1))))
