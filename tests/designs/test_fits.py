"""Fits of studies: groups of several columns, sample sheets, the prior ``design``, the findings."""

import attrs
import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_core.testing import check
from chdp_plugins.kernels.gaussian import GaussianKernel
from chdp_plugins.kernels.spline import SplineKernel
from chdp_plugins.weights.design import DesignWeights
from tests.designs.studies import SHORT, cells

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")


def job(source, **arguments):
    return prepare(spec_from_arguments(response="u,v", **arguments), source)


def changed(table):
    return table[table["term"].str.startswith("condition") & (table["call"] == "changed")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("paired")
    chdp.fit(cells(), "u,v", ["donor", "condition"], design="condition + donor", out=out, **SHORT)
    return out


def test_a_run_has_its_effects_its_finding_and_its_pictures(folder):
    fit, table = chdp.load(folder), pd.read_csv(folder / "effects.csv")
    assert (fit.model.weights.plugin.name, fit.data.groups[:2]) == ("design", ("d0:A", "d0:B"))
    (line,) = changed(table).itertuples()
    assert set(cells()["kind"][fit.clusters["metacluster"] == line.kind]) == {"k3"}
    assert line.lower < np.log2(4 / 1.3) < line.upper
    assert [each["kind"] for each in fit.summary["findings"]] == ["design"]
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "A line joins the samples of one donor" in page
    assert "The report lacks" not in page


def test_workers_give_a_design_the_same_draws():
    options = SHORT | {"design": "condition", "chains": 2, "warmup": 5, "draws": 5}
    one, two = (
        chdp.fit(cells(), "u,v", "donor,condition", trace_only=True, **options | {"jobs": jobs})
        for jobs in (1, 2)
    )
    np.testing.assert_array_equal(*(each.trace["posterior"]["effect"] for each in (one, two)))


def test_a_finished_run_takes_another_design(folder):
    assert set(chdp.effects(folder, "condition + age")["term"]) == {"condition", "age"}
    sheet = pd.DataFrame({"donor": ["d3", "d2", "d1", "d0"], "sex": list("fmmf")})
    assert set(chdp.effects(folder, "sex", metadata=sheet)["level"]) == {"m"}
    with pytest.raises(chdp.ChdpError, match="kept no column 't'"):
        chdp.effects(folder, "condition * t")
    assert "condition:t" in set(chdp.effects(folder, "condition * t", data=cells())["term"])


def test_a_new_sample_follows_its_condition(folder):
    fit = chdp.load(folder)
    kind = changed(fit.effects())["kind"].item()
    new = pd.DataFrame({"condition": ["A", "B"]})
    weights = fit.predict_weights(new, scope="new", level="metacluster", refit=False)
    means = weights.sel(metacluster=kind).mean(("chain", "draw"))
    np.testing.assert_allclose(means, [0.1, 0.4 / 1.3], atol=0.07)
    curves = pd.read_csv(folder / "condition_weights.csv").query("metacluster == @kind")
    np.testing.assert_allclose(curves["mean"], means, atol=0.05)
    assert (curves["sample_upper"] > curves["upper"]).all()
    own = fit.weight_curves(new, scope="global", level="metacluster").query("metacluster == @kind")
    np.testing.assert_allclose(own["mean"], curves["mean"], atol=0.01)
    with pytest.warns(chdp.ChdpWarning, match="'donor'.*taken as their average"):
        assert fit.predict(new.assign(donor="d9"))["metacluster"].notna().all()


def test_the_kernels_follow_the_design(tmp_path):
    table = cells(folds=[1] * 4, delay=1.5)
    fit = chdp.fit(table, "u,v", "sample", "t", design="condition * t", out=tmp_path, **SHORT)
    assert set(changed(fit.effects())["term"]) == {"condition:t"}
    first = fit.clusters["metacluster"][table["kind"] == "k0"].mode()[0]
    curves = fit.tables()["condition_weights.csv"].query(f"metacluster == {first} and 1 < t < 2")
    means = curves.groupby("level")["mean"].mean()
    assert means["B"] > means["A"] + 0.2
    assert "at the centre of each condition" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "options",
    [
        {"subsample": 300},
        {"weights": "ddp"},
        pytest.param({"sticky": True}, marks=pytest.mark.slow),
        pytest.param({"batch": "donor", "labels": "kind"}, marks=pytest.mark.slow),
        pytest.param({"consensus": {"chains": 6, "depth": 40}}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_design_goes_with_the_other_options(options):
    fit = chdp.fit(cells(rows=200), "u,v", "sample", design="condition", **SHORT, **options)
    (line,) = changed(fit.effects()).itertuples()
    assert line.lower < np.log2(4 / 1.3) < line.upper
    assert "effects.csv" in fit.tables()


def test_a_kind_that_changes_its_state_is_not_simply_called_rarer():
    table = cells(folds=[1] * 4)
    table[["u", "v"]] += 30 * (table[["u", "v"]] > 4)
    table.loc[(table["kind"] == "k0") & (table["condition"] == "B"), "u"] -= 8
    for options in ({"group": "condition"}, {"group": "sample", "design": "condition"}):
        (finding,) = chdp.fit(table, "u,v", **options, **SHORT).summary["findings"]
        assert "may be a change of state" in finding["text"]


def test_numbered_donors_are_averaged_over_and_a_term_may_be_a_covariate_too(tmp_path):
    table = cells().assign(donor=lambda each: each["donor"].str[1].astype(int))
    options = {"design": "condition + C(donor) + t0", "out": tmp_path, **SHORT}
    table["t0"] = table["sample"].map(
        dict(zip(sorted({*table["sample"]}), [3, 1, 4, 1, 5, 9, 2, 6], strict=True))
    )
    fit = chdp.fit(table, "u,v", "sample", "t0", **options)
    assert fit.recipe.weights.samples["donor"][:2] == ["0", "1"]
    assert "The report lacks" not in (tmp_path / "report.html").read_text("utf-8")


def test_a_bad_design_is_refused_before_sampling(tmp_path):
    with pytest.raises(chdp.ChdpError, match="no replicates"):
        chdp.fit(cells(), "u,v", "condition", design="condition", out=tmp_path / "run")
    with pytest.raises(chdp.ChdpError, match="give --covariate t"):
        job(cells(), group="sample", design="condition * t")
    with pytest.raises(chdp.ChdpError, match="need a formula"):
        job(cells(), group="sample", weights="design")
    assert not (tmp_path / "run" / "trace.nc").exists()


def test_a_sample_sheet_has_a_row_for_each_group_or_file(tmp_path):
    table = cells()
    sheet = table[["sample", "condition", "age"]].drop_duplicates()
    wanted = job(table, group="sample", design="condition + age").data.sheet
    for each in (sheet, sheet.rename(columns={"sample": "tube"})):
        own = job(table[["sample", "u", "v"]], group="sample", design="condition", metadata=each)
        assert own.data.sheet["age"] == wanted["age"]
    for name, rows in table.groupby("sample"):
        rows[["u", "v"]].to_csv(tmp_path / f"{name}.csv", index=False)
    files, sheet = sorted(tmp_path.iterdir()), sheet.assign(file=sheet["sample"] + ".csv")
    assert job(files, design="condition", metadata=sheet).data.sheet["age"] == wanted["age"]
    with pytest.raises(chdp.ChdpError, match=r"has no line for .*Ad0.csv"):
        job(files, design="condition", metadata=sheet[1:])


def test_a_covariate_of_unstated_samples_gets_a_warning():
    with pytest.warns(chdp.ChdpWarning, match="'age' is constant within each 'donor'"):
        job(cells(), group="condition", covariates="age")
    with pytest.warns(chdp.ChdpWarning, match="'condition' is constant within each 'sample'"):
        job(cells(), group="donor", covariates="condition")


def test_without_a_design_findings_are_about_these_samples_and_tables_list_what_exists():
    fit = chdp.fit(cells(), "u,v", "sample", ["condition", "age"], **SHORT)
    texts = [each["text"] for each in fit.summary["findings"]]
    assert texts
    assert all(text.endswith("about these samples, and not about conditions.") for text in texts)
    listed = fit.weight_curves()[["group", "condition", "age"]].drop_duplicates()
    assert sorted(listed["group"]) == sorted(fit.data.groups)
    assert (listed["group"].str[0] == listed["condition"]).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "sweep"),
    [
        (GaussianKernel(covariate="x"), "paper"),
        (attrs.evolve(SplineKernel(covariate="x"), splines=4), "default"),
    ],
    ids=["paper", "spline"],
)
def test_centred_kernels_keep_the_joint_distribution(kernel, sweep):
    check(kernel, DesignWeights.example(), sweep=sweep, only=["audit", "geweke"], effort=0.6)


@pytest.mark.exhaustive
def test_a_design_beside_sticky_states_keeps_the_joint_distribution():
    check(DesignWeights.example(), sticky=True, sweep="default", only=["audit", "geweke"])
