"""A study's scores, tables and folder."""

import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import chdp_core as chdp
from chdp_core.runs.folder import RunFolder
from chdp_plugins.studies import running
from chdp_plugins.studies.tables import difference_table, summary_table
from tests.studies.small import TIMED, Brittle, recipe, rows

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")


def compare(spec, out=None, data=None):
    return chdp.compare(spec, out, data=rows() if data is None else data, jobs=1, progress=False)


@pytest.fixture
def ran(monkeypatch):
    """The parts of the trials that are run. No report is drawn."""
    parts, attempt = [], running.attempt
    monkeypatch.setattr(running, "attempt", lambda s, t: parts.append(t.part) or attempt(s, t))
    monkeypatch.setattr("chdp_plugins.studies.report.write_study_report", lambda *_: None)
    return parts


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    table = rows()
    second = 1 / (1 + np.exp(20 * (0.5 - table["x"])))
    density = (1 - second) * stats.norm.pdf(table["y"]) + second * stats.norm.pdf(table["y"], 6)
    table["true_log_density"] = np.log(density)
    spec = recipe(study__seeds=[1, 2], study__holdout=["rows", "group", "future"], study__time="x")
    by_group = {"name": "categorical", "covariate": "g"}
    spec["study"]["variants"]["=<b>$x_1$"] = {"weights": "ddp", "kernels.1": by_group}
    folder = tmp_path_factory.mktemp("study")
    return compare(spec, folder, table), folder, table


def test_a_cell_scores_the_run_of_its_recipe_and_seed(full):
    study, _, table = full
    spec = recipe(study=None, sampler__seed=2)
    fit = chdp.run(spec, data=table, trace_only=True, jobs=1, progress=False)
    cell = study.table.query("variant == 'chdp' and seed == 2").iloc[0]
    assert cell[["ari", "vi"]].to_dict() == fit.score(table["truth"])
    density = np.exp(fit.log_density()).mean(["chain", "draw"]).values
    error = np.abs(density - np.exp(table["true_log_density"])).mean()
    assert cell["density_error"] == pytest.approx(error)
    figures = fit.summary["diagnostics"]["quantities"]
    sizes = [each["ess"] for name, each in figures.items() if name.startswith(("mean", "log_d"))]
    assert cell["ess_per_second"] * cell["seconds"] == pytest.approx(np.median(sizes))


def test_the_covariate_that_matters_wins(full):
    line = full[0].differences.query("variant == 'hdp' and measure == 'heldout_rows'").iloc[0]
    assert line["over"] == "rows"
    assert line["difference"] < -3 * line["se"] < 0


def test_a_variant_with_fixed_groups_says_so_and_keeps_its_other_scores(full):
    cells = full[0].table.iloc[-2:]
    assert cells["heldout_group"].isna().all()
    assert cells["notes"].str.contains("Cannot predict a new group").all()
    assert cells[["ari", "heldout_rows", "heldout_future"]].notna().all(axis=None)
    assert (full[0].table["error"] == "").all()
    assert "Cannot predict a new group" in str(full[0])


def test_the_files_hold_the_same_figures_and_names_stay_text(full):
    study, folder, _ = full
    saved = pd.read_csv(folder / "results.csv")
    assert saved["variant"].iloc[-1] == "'=<b>$x_1$"
    np.testing.assert_allclose(saved["heldout_rows"], study.table["heldout_rows"])
    dataset = xr.load_dataset(folder / "results.nc")
    assert dict(dataset.sizes) == {"dataset": 1, "replicate": 1, "variant": 3, "seed": 2}
    assert dataset["heldout_rows"].sel(variant="hdp", seed=2).item() == pytest.approx(
        saved["heldout_rows"][3]
    )
    assert tomllib.loads(dataset.attrs["recipe"])["study"]["seeds"] == [1, 2]
    page = (folder / "report.html").read_text("utf-8")
    assert "Clearly worse than chdp: hdp" in page
    assert "=&lt;b&gt;$x_1$" in page
    assert "<b>" not in page
    assert "The report lacks" not in page


def test_differences_are_paired_and_seeds_do_not_count_as_replicates():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(5, 2, 3)) + 100 * rng.normal(size=(5, 1, 1))
    values[4, 1, 0] = np.nan
    index = pd.MultiIndex.from_product(
        [["d"], list("12345"), ["a", "b"], [1, 2, 3]],
        names=["dataset", "replicate", "variant", "seed"],
    )
    table = pd.DataFrame({"ari": values.ravel()}, index).reset_index()
    gaps = np.nanmean(values[:, 1] - values[:, 0], axis=1)
    line = difference_table(table, {}, "a").iloc[0]
    assert (line["variant"], line["n"], line["over"]) == ("b", 5, "replicates")
    assert (line["difference"], line["se"]) == pytest.approx((gaps.mean(), stats.sem(gaps)))
    line = summary_table(table[table["replicate"] == "1"]).iloc[0]
    assert (line["se"], line["over"]) == (pytest.approx(stats.sem(values[0, 0])), "seeds")


def test_held_out_densities_cover_only_the_rows_that_every_variant_scores():
    table = rows().assign(g=np.arange(120) // 2 % 40)  # A third or more of the rows have no lag.
    alone = recipe(study__variants={"plain": {}}, kernels=[])
    both = recipe(study__variants={"plain": {}, "lagged": {"likelihood": "var"}}, kernels=[])
    single, paired = compare(alone, data=table), compare(both, data=table)
    assert 0 < paired.differences.set_index("measure")["n"]["heldout_rows"] < 24
    assert single.table["heldout_rows"][0] != paired.table["heldout_rows"][0]
    assert single.table["ari"][0] == paired.table["ari"][0]


def test_a_category_that_only_held_out_rows_have_fails_no_cell():
    table = rows().assign(site=lambda t: "site " + t["g"])
    variants = {"plain": {}, "by_site": {"kernels": [{"covariate": "site"}]}}
    found = compare(recipe(study__variants=variants, study__holdout=["group"]), data=table).table
    assert found["heldout_group"].notna().tolist() == [True, False]
    assert "unseen category" in found["notes"][1]
    assert (found["error"] == "").all()


def test_only_new_changed_or_damaged_fits_run_again(tmp_path, ran):
    def fits(spec, data=None):
        ran.clear()
        return compare(spec, tmp_path, data).table, sorted(ran)

    first, parts = fits(recipe())
    assert parts == ["all rows", "all rows", "rows", "rows"]
    again, parts = fits(recipe())
    assert parts == []
    pd.testing.assert_frame_equal(first, again)
    renamed = {"other name": {}, "hdp": {"weights": "hdp", "sampler.draws": 21}}
    assert fits(recipe(study__variants=renamed))[1] == ["all rows", "rows"]
    assert fits(recipe(study__holdout=["rows", "group"]))[1] == ["group", "group"]
    assert len(fits(recipe(), rows().assign(y=lambda t: t["y"].mask(t.index == 5, 0)))[1]) == 4
    for file in (tmp_path / ".chdp/trials").iterdir():
        file.write_bytes(file.read_bytes()[:100])
    mended, parts = fits(recipe())
    assert len(parts) == 4
    pd.testing.assert_frame_equal(first.drop(columns=TIMED), mended.drop(columns=TIMED))


def test_a_failure_costs_one_cell_and_is_tried_again(tmp_path, ran):
    flag = tmp_path / "flag"
    flag.touch()
    variants = {"brittle": {"kernels": [Brittle("x", str(flag))]}, "chdp": {}}
    spec = recipe(study__variants=variants)
    with pytest.warns(chdp.ChdpWarning, match="2 of 4 fits failed.*snapped"):
        study = compare(spec, tmp_path / "study")
    assert study.table["error"].str.contains(
        "'brittle', log_kernel failed with RuntimeError: snapped"
    ).tolist() == [True, False]
    assert study.table["ari"].notna().tolist() == [False, True]
    assert "snapped" in str(study)
    with pytest.raises(chdp.ChdpError, match=r"Every fit.*snapped"):
        compare(recipe(study__variants={"brittle": variants["brittle"]}))
    flag.unlink()
    ran.clear()
    assert (compare(spec, tmp_path / "study").table["error"] == "").all()
    assert len(ran) == 2


def test_a_folder_belongs_to_one_study(tmp_path, ran):
    spec = recipe(study__holdout=[], study__name="first")
    compare(spec, tmp_path)
    with RunFolder(tmp_path).locked(), pytest.raises(chdp.ChdpError, match="using"):
        compare(spec, tmp_path)
    with pytest.raises(chdp.ChdpError, match="another study, 'first'"):
        compare(recipe(study__name="second"), tmp_path, rows(1))
    compare(recipe(study__holdout=[], study__name="renamed"), tmp_path)
    assert len(ran) == 2


@pytest.mark.parametrize("name", ["trace.nc", "results.csv", "report.html"])
def test_other_results_are_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text("precious")
    with pytest.raises(chdp.ChdpError, match="already holds"):
        compare(recipe(), tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "precious")]
