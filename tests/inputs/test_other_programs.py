"""The files of cytometers, of SPSS, Stata and SAS, and of other spreadsheets."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_plugins.readers import chunks
from chdp_plugins.readers.sources import read_table
from tests.inputs.test_stated import job
from tests.support import shared

flowio = pytest.importorskip("flowio")
TRUE = np.random.default_rng(0).lognormal(3, 1, (200, 3))


def fcs(path, events=TRUE, **keywords):
    with path.open("wb") as file:
        names = ["FSC-A", "FL1-A", "FL2-A"], ["", "CD3", "CD4"]
        flowio.create_fcs(file, events.ravel(), *names, metadata_dict=keywords)
    return path


def test_channels_are_found_by_their_markers_too_which_are_the_default(tmp_path):
    path = fcs(tmp_path / "tube.fcs")
    np.testing.assert_allclose(job(path, response="FSC-A,cd4").data.y, TRUE[:, ::2], rtol=1e-6)
    found = job(path, transform="asinh:5")
    assert found.recipe.data.response == ("CD3", "CD4")
    assert job(path, {"likelihood.covariance": "shared"}).recipe.likelihood.covariance == "shared"


def test_only_markers_with_a_band_of_noise_get_a_stated_noise(tmp_path):
    banded = np.where(TRUE > 20, 10 * TRUE, TRUE / 20)
    for events, noise in [(banded, 0.4), (TRUE + 100, None), (TRUE / 100, None)]:
        path = fcs(tmp_path / "tube.fcs", events)
        assert job(path, transform="asinh:5").recipe.likelihood.noise == noise


def test_a_sheet_that_names_the_files_is_not_joined_on_a_channel_by_chance(tmp_path):
    files = [fcs(tmp_path / f"s{k}.fcs", np.c_[np.arange(200), TRUE[:, 1:] + k]) for k in (0, 1)]
    sheet = pd.DataFrame({"file": ["s0.fcs", "s1.fcs"], "fsc-a": [0, 24], "dose": [1, 2]})
    table = read_table(files, metadata=sheet)
    assert table.numbers("dose").tolist() == [1] * 200 + [2] * 200
    assert table.numbers("fsc-a").tolist() == [0] * 200 + [24] * 200
    assert table.numbers("FSC-A").tolist() == [*range(200)] * 2


def test_a_bad_key_is_judged_by_the_likelihood_that_the_file_gets(tmp_path):
    with pytest.raises(chdp.ChdpError, match="noise"):
        job(fcs(tmp_path / "tube.fcs"), {"likelihood.nois": 1})


def test_the_files_own_compensation_is_applied(tmp_path):
    spilt = TRUE.copy()
    spilt[:, 1:] = TRUE[:, 1:] @ [[1, 0.3], [0.1, 1]]
    path = fcs(tmp_path / "tube.fcs", spilt, spillover="2,FL2-A,FL1-A,1,0.1,0.3,1")
    np.testing.assert_allclose(read_table(path).numbers("CD4"), TRUE[:, 2], rtol=1e-4)
    np.testing.assert_allclose(read_table(path, compensate=False).numbers("CD4"), spilt[:, 2], 1e-6)
    with pytest.raises(chdp.ChdpError, match=r"data\.compensate=false"):
        read_table(fcs(path, spillover="2,FL2-A,FL9-A,1,0.1,0.3,1"))


def test_a_truncated_or_foreign_file_is_refused(tmp_path):
    whole = (path := fcs(tmp_path / "tube.fcs")).read_bytes()
    for content, message in [(whole[:-40], "cut short"), (whole[:30], "cut"), (b"a\n1\n", "start")]:
        path.write_bytes(content)
        with pytest.raises(chdp.ChdpError, match=message):
            read_table(path)


def test_a_subsample_of_files_with_a_sample_sheet_is_read_in_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(chunks, "ROWS", (50, 80))
    files = [fcs(tmp_path / f"s{k}.fcs", TRUE * (1 + k / 9)) for k in range(4)]
    sheet = pd.DataFrame({"file": [each.name for each in files], "condition": [*"ABAB"]})
    data = job(files, metadata=sheet, design="condition", transform="log", subsample=200).data
    whole = np.log(np.vstack([TRUE[:, 1:] * (1 + k / 9) for k in range(4)]))
    np.testing.assert_allclose(data.y, whole[data.subsample.rows], atol=1e-6)
    assert data.sheet["condition"] == {"s0": "A", "s1": "B", "s2": "A", "s3": "B"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["G11.fcs", "coulter.lmd", "data1.fcs", "variable_int_example.fcs"]
)
def test_real_files_are_read_as_flowio_reads_them(name):
    path = shared(f"data/fcs/{name}")
    sets = flowio.read_multiple_data_sets(str(path), ignore_offset_error=True)
    for number, flow in enumerate(sets, 1):
        if name.startswith("variable"):  # Its time step is no number.
            del flow.text["timestep"]
        table = read_table(path, sheet=number)
        found = [table.numbers(channel.strip()) for channel in flow.pnn_labels]
        np.testing.assert_allclose(np.transpose(found), flow.as_array())


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_labels_and_missing_codes_come_with_the_values(tmp_path, kind):
    pyreadstat, path = pytest.importorskip("pyreadstat"), tmp_path / f"survey.{kind}"
    frame = pd.DataFrame({"sex": [1, 2, 1], "age": [30.0, 99.0, 41.0]})
    notes = {"variable_value_labels": {"sex": {1: "f", 2: "m"}}, "column_labels": ["Sex", "Years"]}
    if kind == "sav":
        notes["missing_ranges"] = {"age": [99]}
    else:
        frame, notes["missing_user_values"] = frame.assign(age=[30, "a", 41]), {"age": ["a"]}
    getattr(pyreadstat, f"write_{kind}")(frame, str(path), **notes)
    assert read_table(path).values("sex").tolist() == ["f", "m", "f"]
    np.testing.assert_array_equal(read_table(path).values("years"), [30, np.nan, 41])
    assert read_table(path, types={"sex": "number"}).values("sex").tolist() == [1, 2, 1]
    assert read_table(path, missing=[2]).values("sex").tolist() == ["f", None, "f"]
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(chdp.ChdpError, match="cut short"):
        read_table(path)


def test_a_sas_transport_file_is_read(tmp_path):
    pyreadstat, path = pytest.importorskip("pyreadstat"), tmp_path / "trial.xpt"
    pyreadstat.write_xport(pd.DataFrame({"DOSE": [1.5, 2.0]}), str(path))
    assert read_table(path).numbers("dose").tolist() == [1.5, 2.0]


def test_an_open_document_is_read_like_any_workbook(tmp_path):
    pytest.importorskip("python_calamine")

    def cell(value):
        if isinstance(value, str):
            inner = f'office:value-type="string"><text:p>{value}</text:p>'
        else:
            inner = f'office:value-type="float" office:value="{value}">'
        return f"<table:table-cell {inner}</table:table-cell>"

    rows = [["Ponds"], ["site", "depth"], ["p", 1.5], ["q", 7]]
    grid = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    spaces = " ".join(
        f'xmlns:{each}="urn:oasis:names:tc:opendocument:xmlns:{each}:1.0"'
        for each in ("office", "table", "text")
    )
    with zipfile.ZipFile(path := tmp_path / "ponds.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="one">{grid}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    assert read_table(path).numbers("depth").tolist() == [1.5, 7]
