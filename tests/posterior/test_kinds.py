"""What the kinds are like, which rule makes them, and new rows that are of none of them."""

import anndata
import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_plugins.analyses.novelty import NoveltyOptions, novel_among
from chdp_plugins.likelihoods.counts import paper_simulation
from tests.counts import cells

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
SHORT = {"chains": 1, "warmup": 80, "draws": 40, "seed": 1, "jobs": 1, "progress": False}
CENTRES = np.array([[0, 0, 100], [8, 0, 100], [0, -8, 100]])


def rows(count, seed):
    rng = np.random.default_rng(seed)
    kind = rng.choice(3, count, p=[0.5, 0.3, 0.2])
    return pd.DataFrame(rng.normal(CENTRES[kind]), columns=["a", "b", "c"]).assign(kind=kind)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("kinds") / "run"
    chdp.fit(rows(600, 0), "a,b,c", out=out, **SHORT)
    return out


def test_profiles_hold_each_kinds_moments(folder):
    profiles, table = pd.read_csv(folder / "profiles.csv"), rows(600, 0)
    own = table.groupby("kind")
    np.testing.assert_allclose(profiles["mean"], own.mean().to_numpy().ravel(), atol=0.02)
    np.testing.assert_allclose(profiles["sd"], own.std(ddof=0).to_numpy().ravel(), atol=0.02)
    second = profiles.query("metacluster == 2").set_index("response")
    assert second["mean_elsewhere"]["a"] == pytest.approx(
        table.query("kind != 1")["a"].mean(), abs=0.02
    )
    assert second["difference"]["a"] == pytest.approx(8, abs=0.5)
    assert abs(second["difference"]["c"]) < 0.3


def test_the_report_and_the_terminal_say_what_sets_each_kind_apart(folder):
    fit, page = chdp.load(folder), (folder / "report.html").read_text(encoding="utf-8")
    lines = fit.summary["metacluster_profiles"]
    assert lines[1].startswith("high a (")
    assert lines[2].startswith("low b (")
    assert all(" c " not in line and line in page and line in repr(fit) for line in lines)
    assert "What each metacluster is like" in page
    assert "The report lacks" not in page


def test_a_category_is_profiled_by_its_share():
    table = rows(300, 0).assign(job=lambda t: np.where(t["kind"] == 1, "cook", "clerk"))
    fit = chdp.fit(table, "a,b,job", trace_only=True, **SHORT)
    assert "job=cook (100% against 0%)" in fit.analysis("profiles").lines("metacluster")[1]


def test_a_recipe_names_the_rule_and_its_keys():
    def count(**keys):
        options = SHORT | {"analysis": {"metaclusters": keys}, "trace_only": True}
        return chdp.fit(rows(200, 0), "a,b,c", **options).tree.default

    assert count(rule="valley") == 3 > count(rule="valley", least_depth=0.999)


@pytest.mark.parametrize(
    ("analysis", "said"),
    [
        ({"metaclusters": {"rule": "valey"}}, "no fusing rule named 'valey'.*valley"),
        ({"metaclusters": {"rule": "handover"}}, "Add --sticky"),
        ({"metaclusters": {"neighbors": 5}}, "analysis.metaclusters.neighbors.*neighbours"),
        ({"metaclusters": {"least_contact": 0}}, "analysis.metaclusters.least_contact"),
        ({"novelty": {"rate": 2}}, "analysis.novelty.rate"),
    ],
)
def test_bad_keys_are_refused_before_sampling(analysis, said, tmp_path):
    with pytest.raises(chdp.ChdpError, match=said):
        chdp.fit(rows(50, 0), "a,b,c", analysis=analysis, out=tmp_path / "run", **SHORT)
    assert not (tmp_path / "run/trace.nc").exists()


@pytest.mark.parametrize("number", [1, 2])
def test_the_papers_two_count_clusters_are_two_kinds(number):
    simulation, likelihood = paper_simulation(number), {"name": "baynorm", "capture_mean": 0.6}
    options = {"covariates": "t", "likelihood": likelihood, "components": 4, "trace_only": True}
    fit = chdp.fit(simulation.data, **options, **SHORT)
    assert fit.score(simulation.truth, level="metacluster")["ari"] > 0.85


def test_a_row_of_no_fitted_kind_is_novel(folder):
    fit = chdp.load(folder)
    assert fit.predict(rows(1000, 1))["novel"].mean() < 0.05
    new = pd.DataFrame(
        {"a": [0, 8, 0, np.nan], "b": [0, -8, 0, np.nan], "c": [100, 100, 1e9, np.nan]}
    )
    assert fit.predict(new)["novel"].tolist() == [False, True, True, pd.NA]


def test_equal_rows_are_not_novel():
    points = np.random.default_rng(0).integers(3, size=(400, 2)).astype(float)
    points[-1] = 9
    assert np.flatnonzero(novel_among(points, np.zeros(300, int), NoveltyOptions())).tolist() == [
        99
    ]


@pytest.fixture(scope="module")
def some_types():
    """A fit to two of three types, and new cells of all three, with the fitted cells' names."""
    adata = cells.cells(cells.raised(3, 150, 15, 5), [[0.4, 0.4, 0.2]] * 2, 350, shift=0.3)
    is_new = (np.arange(700) % 2 == 1) | (adata.obs["kind"] == 2)
    fitted, new = adata[~is_new].copy(), adata[is_new][: np.sum(~is_new)].copy()
    new.obs_names = fitted.obs_names
    return cells.fitted(fitted, batch="sample", chains=1), new


@pytest.mark.parametrize(
    "genes", [slice(None), np.flatnonzero(np.arange(150) % 15)[::-1]], ids=["all", "most"]
)
def test_new_cells_are_annotated_and_a_new_type_is_novel(some_types, genes):
    fit, new = some_types[0], some_types[1][:, genes].copy()
    fit.annotate(new)
    obs, is_known = new.obs, new.obs["kind"] < 2
    assert obs["chdp_novel"][~is_known].mean() >= 0.9
    assert obs["chdp_novel"][is_known].mean() <= 0.1
    assert obs[is_known].groupby("kind")["chdp_metacluster"].nunique().tolist() == [1, 1]
    assert new.obsm["chdp_metacluster_probabilities"].shape == (len(obs), 2)


@pytest.mark.parametrize("share", [[0.4], [0.2], [1, 0.3], [1, 0.02]], ids=str)
def test_shallower_cells_are_not_novel_for_that(some_types, share):
    fit, new = some_types[0], some_types[1].copy()
    new.X = np.random.default_rng(0).binomial(
        new.X.toarray().astype(int), np.resize(share, (len(new), 1))
    )
    novel, is_known = fit.predict(new)["novel"].to_numpy(bool), new.obs["kind"] < 2
    assert novel[is_known].mean() <= 0.1


@pytest.mark.parametrize("genes", [150, 80])
def test_logged_cells_are_known_by_more_than_their_names(some_types, genes):
    fit, other = some_types[0], some_types[1][:, :genes].copy()
    own = other.copy()
    own.X, other.X = np.log1p(fit.data.y[:, :genes].toarray()), np.log1p(other.X.toarray())
    fit.annotate(own)
    assert own.obs["chdp_cluster"].astype(int).tolist() == fit.clusters["cluster"].tolist()
    with pytest.raises(chdp.ChdpError, match="not among those that were fitted"):
        fit.annotate(other)


def test_a_row_off_every_line_is_novel():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, 200)
    y = np.where(np.arange(200) % 2, 2 * x, 20 - 2 * x) + rng.normal(0, 0.4, 200)
    likelihood = {"name": "regression", "predictors": ["x"]}
    fit = chdp.fit(pd.DataFrame({"x": x, "y": y}), "y", likelihood=likelihood, **SHORT)
    new = pd.DataFrame({"x": [5, 1, 2], "y": [18, 10, 4]})
    assert fit.predict(new)["novel"].tolist() == [True, True, False]


def test_blank_cells_make_no_row_novel_whatever_the_units():
    fit = chdp.fit(rows(200, 0) / 1e4, "a,b,c", **SHORT)
    assert fit.predict((rows(100, 1) / 1e4).assign(c=np.nan))["novel"].mean() <= 0.1


def test_a_kind_has_no_profile_in_what_it_never_had_measured():
    table = rows(240, 0)
    table.loc[table["a"] > 4, "c"] = np.nan
    fit = chdp.fit(table, "a,b,c", likelihood={"takes_missing": True}, **SHORT)
    means = fit.analysis("profiles").table().pivot(index="metacluster", columns="response")["mean"]
    assert means["c"].isna().tolist() == (means["a"] > 4).tolist()
    assert not any("nan" in line for line in fit.analysis("profiles").lines("metacluster"))


def test_genes_that_new_cells_lack_are_summed_out():
    """Summing the density over every count of the last gene gives the density without it."""
    adata = cells.cells(cells.raised(2, 10, 3, 5), [[0.5, 0.5]], 100)
    fit = cells.fitted(adata, likelihood="negative_binomial", chains=1, trace_only=True)
    counts = np.tile(adata.X[0].toarray(), (400, 1))
    counts[:, -1] = np.arange(400)
    whole = fit.log_density(anndata.AnnData(counts, var=adata.var), limit=3)
    with pytest.warns(chdp.ChdpWarning, match=r"lack 1 of the 10 fitted genes \(g9\)"):
        part = fit.log_density(adata[:1, :9].copy(), limit=3)
    np.testing.assert_allclose(np.logaddexp.reduce(whole.values, axis=2), part[..., 0], atol=1e-4)
    with pytest.raises(chdp.ChdpError, match="lacks 5 of the 10 genes"):
        fit.log_density(adata[:1, :5].copy())
