"""General checks on tables, the options that overrule them, and ``chdp inspect``."""

import io
import warnings

import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_core.cli import main
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import override, spec_from_arguments
from chdp_plugins.readers.chunks import read_rows
from chdp_plugins.readers.sources import read_table
from chdp_plugins.weights.stick_breaking import StickBreaking

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"site": ["p", "q"] * 20, "a": RNG.normal(size=40), "b": RNG.normal(size=40)})
BODY = TABLE.to_csv(index=False, header=False)


def job(source, settings=None, **arguments):
    return prepare(override(spec_from_arguments(**arguments), settings or {}), source)


def saved(folder, text, name="table.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def inspected(capsys, *words):
    with pytest.raises(SystemExit) as ending:
        main(["inspect", *map(str, words)])
    return ending.value.code, "".join(capsys.readouterr())


@pytest.mark.parametrize("extra", [",mm,g\n", "Where?,How long?,How heavy?\nid 1,id 2,id 3\n"])
@pytest.mark.parametrize("workbook", [False, True])
def test_lines_that_do_not_fit_their_columns_are_header_lines(tmp_path, extra, workbook):
    path = saved(tmp_path, text := "site,a,b\n" + extra + BODY)
    if workbook:
        pd.read_csv(io.StringIO(text)).to_excel(path := tmp_path / "table.xlsx", index=False)
    with pytest.warns(chdp.ChdpWarning, match="left out as part of the header.*data.skip"):
        data = job(path, response="a,b", group="site").data
    np.testing.assert_allclose(data.y, TABLE[["a", "b"]])
    assert data.groups == ("p", "q")
    with pytest.raises(chdp.ChdpError, match=r"set data.skip=\[2\]"):
        job(path, response="a,b", skip=[])


@pytest.mark.parametrize(
    ("first", "row"), [("Strongly agree,Other", "Agree,No"), ("<0.5,<0.5", "1.5,2.5")]
)
def test_a_first_row_with_rare_labels_or_bounds_is_a_row(tmp_path, first, row):
    assert len(read_table(saved(tmp_path, f"u,v\n{first}\n" + f"{row}\n" * 30))) == 31


def test_a_stated_header_is_the_whole_header(tmp_path):
    path = saved(tmp_path, "site,a,b\n,mm,g\n" + BODY)
    assert len(read_table(path, header=1)) == 41
    with pytest.raises(chdp.ChdpError, match="lists line 200"):
        read_table(path, header=[1, 200])


def test_a_sheet_does_not_overrule_a_column_that_varies_within_a_sample():
    rows, sheet = TABLE.assign(visit=[1, 1, 2, 2] * 10), {"site": ["p", "q"], "visit": [1, 2]}
    with pytest.warns(chdp.ChdpWarning, match="20 row.* not in"):
        found = job(rows, response="a", group="site", covariates="visit", metadata=sheet)
    assert found.data.columns["visit"].tolist() == rows["visit"].tolist()


def test_a_line_that_names_another_file_matches_no_row(tmp_path):
    files = [saved(tmp_path, "site,a,b\n" + BODY, name) for name in ("u.csv", "v.csv")]
    sheet = {"file": ["u.csv", "v.csv", "v.csv"], "site": [*"ppq"], "dose": [1, 2, 3]}
    with pytest.warns(chdp.ChdpWarning, match="20 row.* not in"):
        table = read_table(files, response="a", group="site", metadata=sheet)
    np.testing.assert_array_equal(table.numbers("dose"), [1, np.nan] * 20 + [2, 3] * 20)
    assert table.labels("site").tolist() == ["p", "q"] * 40


def test_a_files_line_spares_a_column_that_varies_within_it(tmp_path):
    text = TABLE.assign(time=[0, 24] * 20).to_csv(index=False)
    files = [saved(tmp_path, text, name) for name in ("u.csv", "v.csv")]
    sheet = {"file": ["u", "v"], "time": [0, 24], "dose": [1, 2]}
    with pytest.warns(chdp.ChdpWarning, match="'time' of .* is not used"):
        table = read_table(files, response="a", metadata=sheet)
    assert table.numbers("dose").tolist() == [1] * 40 + [2] * 40
    assert table.numbers("time").tolist() == [0, 24] * 40


@pytest.mark.parametrize("arm", [["u", "v"], ["v", "u"], [None, "u.csv"]])
def test_a_label_that_happens_to_name_a_file_changes_no_join(tmp_path, arm):
    files = [
        saved(tmp_path, TABLE[TABLE["site"] == site].to_csv(index=False), name)
        for site, name in zip("pq", ("u.csv", "v.csv"), strict=True)
    ]
    sheet = {"site": ["p", "q"], "arm": arm, "file": ["u.csv", "v.csv"], "dose": [1, 2]}
    assert read_table(files, metadata=sheet).numbers("dose").tolist() == [1] * 20 + [2] * 20
    with pytest.raises(chdp.ChdpError, match=r"no line for .*v\.csv"):
        read_table(files, metadata={"site": ["p", "q"], "file": "u.csv"})


@pytest.mark.parametrize(
    ("sheet", "outcome"),
    [
        ({"control": [None, "u", None], "sample": [*"uvw"]}, None),
        ({"ref_file": ["v.csv", "w.csv", "u.csv"], "File": [*"uvw"]}, None),
        ({"ref_file": ["v.csv", "w.csv", "u.csv"], "file_name": [*"uvw"]}, "Several columns"),
        ({"pair": [*"vwu"], "sample": [*"uvw"]}, "Several columns .* 'file'"),
        ({"file": ["u.csv", "x.csv", "w.csv"], "control": [None, None, "v.csv"]}, "no line for"),
        ({"sample": [*"uxw"], "control": [None, None, "v"]}, r"one line for .*v\.csv"),
        ({"file": ["u.csv", "v.cvs", "w.csv"], "pair": [*"vwu"]}, r"no line for .*v\.csv"),
        ({"pair": [*"vwu"], "path": ["u.csv", "v.cvs", "w.csv"]}, "Several columns"),
        ({"file": ["u.csv", None, "w.csv"]}, r"one line for .*v\.csv"),
    ],
)
def test_a_file_never_takes_the_line_that_has_it_for_a_control(tmp_path, sheet, outcome):
    files = [saved(tmp_path, TABLE.to_csv(index=False), f"{name}.csv") for name in "uvw"]
    sheet = sheet | {"dose": [1, 2, 3]}
    if outcome:
        with pytest.raises(chdp.ChdpError, match=outcome):
            read_table(files, response="a", metadata=sheet)
    else:
        doses = read_table(files, response="a", metadata=sheet).numbers("dose")
        assert doses.tolist() == np.repeat([1, 2, 3], 40).tolist()


@pytest.mark.parametrize(
    ("names", "sheet"),
    [
        (["1.csv", "2.csv", "3.csv"], {"replicate": [2, 1, 1], "sample": [1, 2, 3]}),
        (["a/x.csv", "b/x.csv"], {"file": "x.csv", "path": ["a/x.csv", "b/x.csv"]}),
        (["u.csv"], {"control": [None, "u", None], "filename": ["u.csv", "v.csv", "w.csv"]}),
    ],
)
def test_the_column_that_tells_the_files_apart_is_theirs(tmp_path, names, sheet):
    for folder in "ab":
        (tmp_path / folder).mkdir()
    files = [saved(tmp_path, TABLE.to_csv(index=False), name) for name in names]
    sheet = pd.DataFrame(sheet).assign(dose=lambda lines: 10 + lines.index)
    doses = read_table(files, response="a", metadata=sheet).numbers("dose")
    assert doses.tolist() == np.repeat(sheet["dose"][: len(files)], 40).tolist()


def test_a_sheet_may_list_more_files_and_as_many_lines_as_a_file_has_rows(tmp_path):
    files = [saved(tmp_path, TABLE[:3].to_csv(index=False), name) for name in ("u.csv", "v.csv")]
    sheet = {"profile": [*"vuw"], "file": ["u.csv", "v.csv", "w.csv"], "dose": [1, 2, 3]}
    table = read_table(files, response="a", metadata=sheet)
    assert table.numbers("dose").tolist() == [1, 1, 1, 2, 2, 2]
    with pytest.warns(chdp.ChdpWarning, match="1 row.* not in"):
        table = read_table(files, response="a", metadata=sheet | {"site": [*"ppq"]})
    np.testing.assert_array_equal(table.numbers("dose"), [1, np.nan, 1, 2, np.nan, 2])


def test_a_stray_cell_in_one_column_leaves_the_others_overruled():
    rows = TABLE.assign(visit=[2] + [1] * 39, arm="old")
    sheet = {"site": ["p", "q"], "visit": [1, 1], "arm": ["new", "old"]}
    with pytest.warns(chdp.ChdpWarning) as said:
        table = read_table(rows, response="a", group="site", metadata=sheet)
    assert table.labels("arm")[1:4].tolist() == ["old", "new", "old"]
    assert any("overrules 'arm'" in str(each.message) for each in said)


def test_unlike_names_do_not_stop_a_join_by_position():
    rows = TABLE.assign(cell=[f"cell-{k}" for k in range(40)])
    notes = pd.DataFrame({"note": [f"seen by {chr(200 + k)}" for k in range(40)]})
    with pytest.warns(chdp.ChdpWarning, match="joined by position"):
        table = read_table(rows, response="a", metadata=notes)
    assert table.labels("note").tolist() == notes["note"].tolist()
    with pytest.raises(chdp.ChdpError, match="Spell them alike"):
        read_table(rows, response="a", metadata={"name": rows["cell"][::-1].str.upper().values})


def test_one_mistyped_time_begins_no_series():
    table = TABLE.assign(t=np.where(np.arange(40) == 30, 12, np.arange(40)))
    with pytest.raises(chdp.ChdpError, match="have the same 't'"):
        job(table, response="a", likelihood={"name": "var", "time": "t"})


def test_new_rows_may_have_any_batches_of_several_columns():
    table = TABLE.assign(plate=[*"uuvvw"] * 8)
    short = {"chains": 1, "warmup": 5, "draws": 5, "refit_draws": 5, "jobs": 1, "progress": False}
    with warnings.catch_warnings(action="ignore"):
        fit = chdp.fit(table, "a,b", batch="site,plate", **short)
        for rows in (table[:1], table[:6].assign(plate="z")):
            assert np.isfinite(fit.predict(rows)["log_density"]).all()


def test_any_line_can_be_skipped(tmp_path):
    rows = (BODY * 8).splitlines(keepends=True)
    path = saved(tmp_path, "".join(["site,a,b\n", "1,1,1\n", *rows, "a,note,too,wide\n", *rows]))
    assert len(read_table(path, skip=[2, 323])) == 640


@pytest.mark.parametrize("top", ["run,x,x\npart,nose,ear\nsite,at,at\n", ",nose,ear\nsite,at,at\n"])
def test_a_header_of_several_lines_is_joined(tmp_path, top):
    path, lines = saved(tmp_path, top + BODY), top.count("\n")
    for header in (None, [lines - 1, lines]):
        data = job(path, response="nose_at,ear_at", group="site", header=header).data
        np.testing.assert_allclose(data.y, TABLE[["a", "b"]])
    with pytest.raises(chdp.ChdpError, match="either of 'nose_at' and 'ear_at'"):
        job(path, response="at")


def test_a_columns_type_can_be_stated(tmp_path):
    table = TABLE.assign(kids=["0", "1", "2", "3+"] * 10, picks=["1", "2", "1,2", "3"] * 10)
    table.assign(day=20240101 + np.arange(40) % 9).to_csv(path := tmp_path / "t.csv", index=False)
    with pytest.raises(chdp.ChdpError, match=r"data\.types\.kids=text"):
        job(path, response="a,kids")
    with pytest.warns(chdp.ChdpWarning, match="If it lists several answers"):
        job(path, response="a,picks")
    for settings in (
        {"data.types.kids": "text"},
        {"likelihood": {"name": "mixed", "categories": "kids"}},
    ):
        assert job(path, settings, response="a,kids").data.categories["kids"][-1] == "3+"
    assert read_table(path).measures("day").dtype.kind == "M"
    assert read_table(path, types={"day": "number"}).measures("day")[0] == 20240101


def test_inf_among_words_is_a_word():
    assert read_table(pd.DataFrame({"state": ["Ctl", "Inf"] * 5})).holds_labels("state")


@pytest.mark.parametrize("code", [-99, -8, -1, 9, 99, -2147483648])
def test_a_lone_value_far_from_a_few_answers_is_a_suspected_code(code):
    answers = np.append(np.arange(38) % 5 + 1, [code] * 2)
    with pytest.warns(chdp.ChdpWarning, match=rf"data.missing=\[{code}\]"):
        job(TABLE.assign(q=answers), response="a,q")


def test_two_valued_responses_get_mixed():
    table = TABLE.assign(u=[1, 2] * 20, v=[0, 0, 1, 1] * 10)
    assert job(table, response="u,v,a").recipe.likelihood.name == "mixed"
    assert job(table, response="u,a", likelihood="gaussian").recipe.likelihood.name == "gaussian"
    with pytest.warns(chdp.ChdpWarning, match="use --likelihood mixed"):
        assert job(table, response="u,a,b").recipe.likelihood.name == "gaussian"


def test_a_name_may_hold_a_comma():
    table = TABLE.assign(**{"Weight, kg": TABLE["a"] ** 3, "a,b": TABLE["b"] ** 3})
    for given, wanted in [
        ("Weight, kg,b", ("Weight, kg", "b")),
        (["a", "b"], ("a", "b")),
        ("a,b", ("a,b",)),
    ]:
        found = job(table, response=given)
        assert found.data.responses == found.recipe.data.response == wanted
        assert read_rows(found, table).responses == wanted


def test_cells_are_joined_on_all_the_keys_and_never_by_a_position_that_disagrees(tmp_path):
    keys = pd.DataFrame({"fov": np.arange(30) // 10 + 1, "cell_ID": np.arange(30) % 10 + 1})
    names = ["ACE2", "CD4", "VIM", "Blank-1", "NegPrb3"]
    counts = keys.join(pd.DataFrame(np.random.default_rng(0).poisson(3, (30, 5)), columns=names))
    counts.to_csv(path := tmp_path / "counts.csv", index=False)
    about = keys.assign(x=np.arange(30.0) + 0.5)[::-1].reset_index(drop=True)
    with pytest.warns(chdp.ChdpWarning, match="'Blank-1', are not genes"):
        data = job(path, group="fov", covariates="x", metadata=about).data
    assert (data.columns["x"].tolist(), data.responses) == ([*np.arange(30) + 0.5], (*names[:3],))
    with pytest.raises(chdp.ChdpError, match="not in the same order"):
        job(path, group="fov", covariates="x", metadata=about.drop(columns="cell_ID"))


def test_tables_that_are_no_count_matrices_are_refused_with_the_cause(tmp_path):
    long = pd.DataFrame({"sample": [*"abcd"] * 3, "cell_group": [*"xyz"] * 4, "count": range(12)})
    with pytest.raises(chdp.ChdpError, match="chdp effects with --labels"):
        job(long)
    with pytest.raises(chdp.ChdpError, match=r"groups thousands, set data\.decimal"):
        job(saved(tmp_path, "cell;ACTB;CD4\nc1;3.619;2\nc2;714;9\nc3;80;1\n"))


def test_obsm_gives_coordinates():
    anndata = pytest.importorskip("anndata")
    cells = anndata.AnnData(np.random.default_rng(0).poisson(3, (40, 6)))
    cells.obsm["spatial"] = TABLE[["a", "b"]].to_numpy()
    assert job(cells, covariates="spatial:spatial").data.columns["spatial_2"][0] == TABLE["b"][0]
    with pytest.raises(chdp.ChdpError, match="obsm gives the columns spatial_1"):
        job(cells, covariates="x,y:spatial")


def walks():
    """Three recordings of 20 frames, each from a place of its own."""
    trial, frame = np.divmod(np.arange(60), 20)
    steps = np.random.default_rng(0).normal(size=(3, 20)).cumsum(axis=1).ravel()
    return pd.DataFrame({"animal": "a", "trial": trial, "frame": frame, "y": steps + 300 * trial})


@pytest.mark.parametrize("time", [None, "frame"])
def test_a_time_that_starts_again_a_new_file_or_a_column_begins_a_series(tmp_path, time):
    options = {"response": "y", "group": "animal", "likelihood": {"name": "var", "time": time}}
    with pytest.warns(chdp.ChdpWarning, match="'frame' starts again 2 time"):
        found = [job(walks(), **options)]
    for trial, rows in walks().groupby("trial"):
        rows.to_csv(tmp_path / f"day{trial}.csv", index=False)
    found += [job(sorted(tmp_path.iterdir()), **options), job(walks(), series="trial", **options)]
    for each in found:
        assert {*range(60)} - {*each.model.data.row} == {0, 20, 40}


@pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
def test_a_cycle_is_no_new_series_and_a_run_keeps_its_series(tmp_path):
    steady = walks().assign(y=lambda each: np.sin(each.index / 9))
    assert job(steady, response="y", covariates="frame", sticky=True).data.series is None
    short = {"chains": 1, "warmup": 5, "draws": 5, "jobs": 1, "progress": False, "out": tmp_path}
    chdp.fit(walks(), "y", likelihood="var", series="trial", trace_only=True, **short)
    assert len(chdp.load(tmp_path).model.data) == 57


def test_a_transform_applies_to_new_rows_too():
    table = TABLE.assign(a=np.exp(TABLE["a"]))
    found = job(table, response="a,b", transform="asinh:5")
    for data in (found.data, read_rows(found, table)):
        np.testing.assert_allclose(data.y, np.arcsinh(table[["a", "b"]] / 5))
    for transform, message in [("log", "'b' has -.* in row"), ("asinh", "asinh:COFACTOR")]:
        with pytest.raises(chdp.ChdpError, match=message):
            job(table, response="a,b", transform=transform)
    with pytest.raises(chdp.ChdpError, match="takes raw counts"):
        job(table.assign(a=1, b=2), response="a,b", transform="log", likelihood="multinomial")


def test_inspect_shows_each_column_and_a_repeated_flag_is_not_dropped(tmp_path, capsys):
    path = saved(tmp_path, "Survey\n\nsite,a,b\n,mm,g\n" + BODY + "p,,1\n")
    sheet = saved(tmp_path, "site,depth\nq,2\np,7\n", "sites.csv")
    flags = ["--response", "a", "--group", "site", "--metadata", sheet, "--seed", 1, "--seed", 2]
    code, said = inspected(capsys, path, *flags)
    lines = [" ".join(line.split()) for line in said.splitlines()]
    assert code == 0
    for start in (
        "table.csv: header on line 3",
        "sites.csv: header on line 1; separator ','; joined by site",
        "site group 0 categories, 2 (p, q)",
        "a response 1 numbers from",
        "b left out 0",
        "Warning: Line 4 of table.csv",
        "Warning: --seed is given more than once",
    ):
        assert any(line.startswith(start) for line in lines), start
    assert "numbers from" in inspected(capsys, path)[1]
    assert inspected(capsys, path, "--response", "c")[0] == 2


@pytest.mark.parametrize(
    "more", [{"batch": ["run", "plate"]}, {"design": "arm"}, {"sticky": {"time": "t"}}], ids=str
)
def test_a_regressions_default_predictors_are_the_covariates_alone(more):
    t = np.arange(40)
    rows = TABLE.assign(site=t % 4, arm=t % 2, run=t // 20, plate=t % 3, t=t)
    made = job(rows, response="a", group="site", covariates="b", likelihood="regression", **more)
    assert made.recipe.likelihood.predictors == ("b",)
    if "sticky" not in more:
        with pytest.raises(chdp.ChdpError, match="needs predictors"):
            job(rows, response="a", group="site", likelihood="regression", **more)


def test_a_regression_on_prepared_rows_takes_all_their_columns():
    rows = job(TABLE.assign(c=np.arange(40.0)), response="a", covariates=["b", "c"]).data
    made = prepare({"likelihood": {"name": "regression"}}, rows)
    assert made.recipe.likelihood.predictors == ("b", "c")


@pytest.mark.parametrize("weights", ["chdp", StickBreaking()], ids=["kernels", "sticks"])
@pytest.mark.parametrize(
    ("column", "more"), [("run", {"batch": "run"}), ("t", {"sticky": {"time": "t"}})]
)
def test_a_covariate_that_has_another_use_is_still_a_predictor(weights, column, more):
    rows = TABLE.assign(run=np.repeat(["p", "q"], 20), t=np.arange(40))
    model = {"likelihood": "regression", "weights": weights, **more}
    made = job(rows, response="a", covariates=["b", column], **model)
    assert set(made.recipe.likelihood.predictors) == {"b", column}


def test_a_resolved_design_gives_a_regression_no_predictor():
    t = np.arange(40)
    rows = TABLE.assign(site=t % 4, arm=t % 2)
    spec = job(rows, response="a", group="site", covariates="b", design="arm").recipe.to_mapping()
    made = prepare({**spec, "likelihood": {"name": "regression"}}, rows)
    assert made.recipe.likelihood.predictors == ("b",)
