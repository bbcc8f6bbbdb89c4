"""The effects of a design on given counts: their rates, their meaning, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import binom, t

import chdp_core as chdp
from chdp_core.cli import main
from chdp_plugins.analyses.effects.regression import Outliers, regress
from tests.designs.studies import cells, counts
from tests.support import shared


def called(table, term="condition"):
    return set(table["kind"][(table["term"] == term) & (table["fdr"] <= 0.05)])


def test_false_calls_are_rare_and_intervals_cover():
    tables = [
        chdp.effects(counts(np.random.default_rng(s), alike=30), "condition") for s in range(60)
    ]
    assert sum(map(bool, map(called, tables))) <= binom.ppf(0.99, 60, 0.05)
    whole = pd.concat(tables)
    assert np.mean((whole["lower"] <= 0) & (whole["upper"] >= 0)) > 0.9


def test_with_two_kinds_and_no_outliers_it_is_the_t_test():
    rng, x = np.random.default_rng(0), np.column_stack([np.ones(10), np.arange(10) >= 5])
    odds = rng.normal(0.6 * x[:, 1], 0.5)
    rows = 1e6 * np.array([[expit(odds), expit(-odds)]])
    found = regress(x, rows, np.ones(2, bool), Outliers(1e-9, 2))[0]
    slope, error = odds[5:].mean() - odds[:5].mean(), np.sqrt(odds.reshape(2, 5).var(1).sum() / 4)
    assert found.mean[1] == pytest.approx(slope, rel=1e-3)
    assert found.p_values()[1] == pytest.approx(2 * t.sf(abs(slope) / error, 8), rel=0.05)


def test_doubt_in_the_clustering_widens_the_interval():
    rng, x = np.random.default_rng(0), np.column_stack([np.ones(8), np.arange(8) >= 4])
    sure = counts(rng).iloc[:, 2:].to_numpy(float).T[None]
    moved = rng.normal(0, 60, (20, 1, 1)) * np.outer([1, -1, 0, 0], x[:, 1])
    fits = (regress(x, sure + k * moved, np.ones(4, bool), Outliers(0.02, 4))[0] for k in (0, 1))
    narrow, wide = (each.quantile(0.975)[1] - each.quantile(0.025)[1] for each in fits)
    assert wide > 1.5 * narrow


def test_one_kind_changes_and_the_others_make_room():
    table = counts(np.random.default_rng(0), (4, 1, 1, 1), donors=12, alike=300)
    found = chdp.effects(table, "condition").set_index("kind").sort_index()
    assert found["call"].tolist() == ["changed", *["made room"] * 3]
    truth = np.log2(np.array([4, 1, 1, 1]) / 2.2)
    np.testing.assert_allclose(found["log2_fold_change"], truth, atol=0.25)
    assert found[["term", "level", "baseline"]].drop_duplicates().values.tolist() == [
        ["condition", "B", "A"]
    ]


def test_an_outlier_neither_hides_an_effect_nor_makes_one():
    table = counts(np.random.default_rng(0), (1, 1, 1, 2), donors=8, alike=300)
    table.loc[0, "k3"] *= 8
    table.loc[9, "k1"] *= 6
    assert called(chdp.effects(table, "condition")) == {"k3"}


def test_terms_are_adjusted_for_each_other():
    rng = np.random.default_rng(0)
    table = counts(rng, donors=10, alike=300)
    table["age"] = rng.normal(np.where(table["condition"] == "B", 60, 42), 9).round()
    table["k3"] = (table["k3"] * np.exp(0.05 * (table["age"] - 50))).round()
    assert called(chdp.effects(table.drop(columns="age"), "condition")) == {"k3"}
    both = chdp.effects(table, "condition + age")
    assert (called(both), called(both, "age")) == (set(), {"k3"})


def test_a_kind_that_one_condition_lacks_is_called():
    table = counts(np.random.default_rng(0))
    table.loc[table["condition"] == "A", "k3"] = 0
    found = chdp.effects(table.assign(never=0), "condition")
    assert called(found) == {"k3"}
    assert np.isfinite(found[["lower", "upper"]]).all(axis=None)
    assert "never" not in set(found["kind"])


def test_a_crossed_term_shows_a_delay_and_where_it_is():
    given = "condition * t", "sample", "kind"
    assert not chdp.effects(cells(folds=[1] * 4, rows=300), *given)["fdr"].le(0.05).any()
    found = chdp.effects(cells(folds=[1] * 4, rows=300, delay=1.5), *given)
    assert not called(found)
    late = found[(found["term"] == "condition:t") & (found["call"] == "changed")]
    assert (late.query("kind == 'k0'")["log2_fold_change"] > 0).any()
    assert (late["start"] < late["end"]).all()
    assert not found.duplicated(["term", "level", "kind"]).any()


def test_rows_wide_counts_and_long_counts_give_one_table():
    rows = cells()
    long = rows.value_counts(["sample", "condition", "kind"]).reset_index()
    wide = long.pivot(index=["sample", "condition"], columns="kind", values="count").reset_index()
    wanted = chdp.effects(rows, "condition", ["condition", "donor"], "kind")
    pd.testing.assert_frame_equal(chdp.effects(long, "condition", "sample", "kind"), wanted)
    with pytest.warns(chdp.ChdpWarning, match="'all' is the others' total"):
        pd.testing.assert_frame_equal(chdp.effects(wide.assign(all=100), "condition"), wanted)


def test_the_baseline_can_be_chosen_and_donors_may_be_numbered():
    table = counts(np.random.default_rng(0), (1, 1, 1, 3)).assign(donor=[1, 2, 3, 4] * 2)
    found = chdp.effects(table, "C(condition, contr.treatment('B')) + C(donor)").iloc[0]
    assert (found["kind"], found["level"], found["baseline"]) == ("k3", "A", "B")
    assert found["upper"] < 0
    with pytest.warns(chdp.ChdpWarning, match=r"write C\(donor\)"):
        chdp.effects(table, "condition + donor")


def test_a_term_is_averaged_over_its_interaction():
    table = counts(np.random.default_rng(0), (1, 1, 1, 2), donors=8, alike=1000)
    table["age"] = np.tile(np.linspace(40, 75, 8), 2)
    table["k3"] = (table["k3"] * np.exp(0.03 * (table["age"] - 57) * (table.index >= 8))).round()
    plain, crossed = (chdp.effects(table, f"condition {sign} age").iloc[0] for sign in "+*")
    assert crossed["log2_fold_change"] == pytest.approx(plain["log2_fold_change"], abs=0.05)


def test_conditions_that_never_meet_along_a_covariate_are_not_compared_there():
    found = chdp.effects(cells(delay=100), "condition * t", "sample", "kind")
    assert set(found["term"]) == {"condition"}


def test_a_sheet_finds_its_samples_by_name_and_adds_no_kind():
    table = counts(np.random.default_rng(0), (1, 1, 1, 3))
    names = table.pop("condition") + table.pop("donor")
    sheet = pd.DataFrame({"name": names, "condition": names.str[0], "age": range(30, 38)})
    sheet = sheet.iloc[[5, 0, 7, 2, 1, 4, 3, 6]].reset_index(drop=True)
    found = chdp.effects(table.assign(tube=names), "condition", metadata=sheet)
    assert (called(found), len(found)) == ({"k3"}, 4)
    with pytest.raises(chdp.ChdpError, match="the names differ"):
        chdp.effects(table.assign(tube="x" + names), "condition", metadata=sheet)
    numbered = sheet.assign(order=range(8), number=sheet["age"] - 30)
    with pytest.raises(chdp.ChdpError, match="Several columns"):
        chdp.effects(table.assign(tube=range(8)), "condition", "tube", metadata=numbered)


@pytest.mark.parametrize(
    ("design", "group", "message"),
    [
        ("condition", "condition", "no replicates"),
        ("condition + sample", "sample", "sample is aliased with condition"),
        ("donor + age", "sample", "age is aliased with donor"),
        ("condition", "donor", "'condition' varies within the sample 'd.': it is . in row"),
        ("condition + t", "sample", "'t' varies within"),
        ("conditon", "sample", "Did you mean 'condition'"),
        ("u ~ condition", "sample", "no left side"),
        ("condition + (1|donor)", "sample", "cannot be read"),
        ("condition + print(age)", "sample", "It may call C, I"),
        ("log(age - 31)", "sample", "infinite"),
        ("I(age * t) + condition", "sample", "computes with a covariate"),
        ("condition", None, "need samples"),
    ],
)
def test_a_design_that_cannot_be_estimated_is_refused(design, group, message):
    with pytest.raises(chdp.ChdpError, match=message):
        chdp.effects(cells(), design, group, "kind")


def test_the_command_writes_the_table_and_keeps_what_is_there(tmp_path, capsys):
    source, out = tmp_path / "counts.csv", tmp_path / "effects.csv"
    counts(np.random.default_rng(0), (1, 1, 1, 3)).to_csv(source, index=False)

    def run(*words):
        with pytest.raises(SystemExit) as ending:
            main([*map(str, words), "--design", "condition"])
        return ending.value.code, "".join(capsys.readouterr())

    code, said = run("effects", source, "--out", out)
    assert (code, called(pd.read_csv(out))) == (0, {"k3"})
    assert "With condition B, against A, k3 is" in said
    assert "--overwrite" in run("effects", source, "--out", out)[1]
    assert run("effects", source, "--out", source, "--overwrite")[0] == 2
    for group in ([], ["--group", "donor,condition"]):
        code, said = run("fit", source, *group, "--out", tmp_path / "run")
        assert code == 2
        assert "use chdp effects" in said


def test_the_published_answers():
    ageing = chdp.effects(shared("data/designs/pbmc_ageing.csv"), "age + sex")
    assert "CD8.Naive" in called(ageing, "age")
    mice = chdp.effects(shared("data/designs/haber.csv"), "condition")
    assert mice[mice["level"] == "Salm"].iloc[0]["kind"] == "Enterocyte"
