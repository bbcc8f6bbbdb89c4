"""Each kind's markers against the rest, and where they are shown."""

import anndata
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import chdp_core as chdp
from chdp_plugins.likelihoods import counts
from chdp_plugins.report.counts import plots
from tests.counts.cells import cells, fitted, raised

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
UP = [f"g{g}" for g in range(100)]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """In the smaller of two types, 100 of 300 genes are up 3-fold."""
    adata = cells(raised(2, 300, 100, 3) * [[1], [0]], [[0.4, 0.6]], 300)
    adata.obsm["X_umap"] = np.random.default_rng(0).normal(size=(300, 2))
    folder = tmp_path_factory.mktemp("ranking")
    adata.write_h5ad(folder / "cells.h5ad")
    return adata, fitted(folder / "cells.h5ad", out=folder / "run"), folder / "run"


def test_threefold_genes_are_found_within_the_false_discovery_rate(run):
    table = counts.ranked_markers(run[1]).query("marker")
    true = (table["metacluster"] == 2) & table["gene"].isin(UP)
    assert true.sum() >= 95
    assert (~true).mean() <= 0.05
    assert table["lower"][true].lt(np.log(3)).mean() > 0.85
    assert table["upper"][true].gt(np.log(3)).mean() > 0.85


def test_the_other_types_markers_do_not_pass_for_unchanged_genes():
    """Against the rest, the rare type lowers 60 genes alike, and leaves only 40 as they are."""
    adata = cells(raised(4, 120, 20, 6), [[0.3, 0.3, 0.3, 0.1]], 500)
    table = counts.ranked_markers(fitted(adata)).query("metacluster == 4 and marker")
    true = table["gene"].isin([f"g{g}" for g in range(60, 80)])
    assert true.sum() == 20
    assert (~true).mean() <= 0.05
    assert table["log_fold_change"][true].median() == pytest.approx(np.log(6), abs=0.15)


def test_the_shares_expressing_are_the_cells_own(run):
    adata, fit, _ = run
    line = counts.ranked_markers(fit).query("metacluster == 2").iloc[0]
    seen, inside = adata[:, line["gene"]].X.toarray()[:, 0] > 0, fit.partition() == 1
    assert line["rank"] == 1
    assert line["expressing"] == pytest.approx(seen[inside].mean())
    assert line["expressing_elsewhere"] == pytest.approx(seen[~inside].mean())


def test_the_file_has_both_levels_and_the_report_speaks_of_cells(run):
    table, page = pd.read_csv(run[2] / "ranked_markers.csv"), (run[2] / "report.html").read_text()
    assert set(table["level"]) == {"cluster", "metacluster"}
    assert "The 300 cells fall into 2 metaclusters, judged by 300 genes" in page
    assert "The picture came with the data" in page


def test_homogeneous_counts_have_no_markers():
    fit = fitted(cells(np.zeros((1, 200)), [[1.0]], 200))
    assert not fit.tables()["ranked_markers.csv"]["marker"].any()
    assert fit.tables()["markers.csv"].empty


def test_annotate_lays_markers_out_as_scanpy_does(run, tmp_path):
    adata = run[0].copy()
    run[1].annotate(adata)
    adata.write_h5ad(tmp_path / "annotated.h5ad")
    found = anndata.read_h5ad(tmp_path / "annotated.h5ad").uns
    assert found["rank_genes_groups"]["params"]["groupby"] == "chdp_metacluster"
    assert found["chdp_cluster_markers"]["params"]["groupby"] == "chdp_cluster"
    results = found["chdp_metacluster_markers"]
    assert results["names"].dtype.names == tuple(adata.obs["chdp_metacluster"].cat.categories)
    assert set(results["names"]["2"][:20]) <= set(UP)
    assert np.median(results["logfoldchanges"]["2"][:100]) == pytest.approx(np.log2(3), abs=0.15)


def test_annotate_leaves_the_users_own_ranking(run):
    adata = run[0].copy()
    adata.uns["rank_genes_groups"] = own = {"params": {"method": "wilcoxon"}}
    run[1].annotate(adata)
    assert adata.uns["rank_genes_groups"] is own


def test_the_embedding_is_the_files_own_after_loading(run):
    points = plots.embedding(chdp.load(run[2])).sort_index()
    assert list(points) == ["UMAP 1", "UMAP 2"]
    np.testing.assert_allclose(points, run[0].obsm["X_umap"])


def test_without_one_it_is_made_and_keeps_the_types_apart():
    adata = cells(raised(2, 60, 15, 6), [[0.5, 0.5]], 80)
    points = plots.embedding(fitted(adata)).sort_index()
    assert list(points) == ["t-SNE 1", "t-SNE 2"]
    distance = np.square(points.values[:, None] - points.values).sum(axis=2) + 1e9 * np.eye(80)
    kind = adata.obs["kind"].to_numpy()
    assert np.mean(kind[distance.argmin(axis=1)] == kind) > 0.95


def test_the_dots_have_the_areas_of_the_shares(run):
    adata, fit, _ = run
    ax = plots.plot_dots(fit, ["g0", "g299"], ax=Figure().subplots())
    seen = adata[:, ["g0", "g299"]].X.toarray() > 0
    shares = np.ravel([seen[fit.partition() == k].mean(axis=0) for k in (0, 1)])
    areas = ax.collections[0].get_sizes()
    np.testing.assert_allclose(areas / areas[0], shares / shares[0])
