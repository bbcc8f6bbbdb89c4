"""Each way of saving a table gives the rows of the clean one, or a message with the cause."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from chdp_core import ChdpError, ChdpWarning
from chdp_plugins.readers.sources import read_table

pytestmark = pytest.mark.filterwarnings("error::chdp_core.errors.ChdpWarning")


def assert_holds(table, frame):
    assert len(table) == len(frame)
    for name in ("site", "kind"):
        assert list(table.values(name)) == list(frame[name])
    for name in ("day", "length_mm", "mass_g"):
        assert_array_equal(table.values(name), frame[name].to_numpy())


def csv(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def r_table(frame, sep):
    return csv(frame.set_axis(range(1, 31)), index=True, index_label=False, sep=sep, quoting=2)


LAYOUTS = {
    "plain": csv,
    "tabs": lambda f: csv(f, sep="\t"),
    "bars": lambda f: csv(f, sep="|"),
    "semicolons": lambda f: csv(f, sep=";"),
    "decimal commas": lambda f: csv(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: csv(f, decimal=","),
    "windows lines": lambda f: csv(f, lineterminator="\r\n"),
    "old mac lines": lambda f: csv(f, lineterminator="\r"),
    "no last line end": lambda f: csv(f).strip(),
    "title": lambda f: "Survey, 2020\n\n" + csv(f),
    "padded title": lambda f: "Survey of sites,,,,\n,,,,\n" + csv(f),
    "export details": lambda f: "Exported;2024-01-02\nBy;lab 3\n" + csv(f, sep=";", decimal=","),
    "comments": lambda f: "# made by a logger\n" + csv(f) + "# end\n",
    "separator line": lambda f: "sep=;\n" + csv(f, sep=";"),
    "empty rows": lambda f: csv(f).replace("\nEast", "\n\n,,,,\n  \nEast") + "\n,,,,\n\n",
    "blank lines": lambda f: csv(f).replace("\nEast", "\n\nEast"),
    "trailing separator": lambda f: csv(f).replace("\n", ",\n"),
    "spaces after separators": lambda f: csv(f, quoting=1).replace(",", ", "),
    "spaces around values": lambda f: csv(f).replace(",", " , "),
    "names in capitals": lambda f: csv(f.rename(columns=lambda name: f" {name.upper()} ")),
    "names as words": lambda f: csv(f.rename(columns={"length_mm": "Length (mm)"})),
    "R's write.csv": lambda f: csv(f, index=True, quoting=2),
    "R's write.table": lambda f: r_table(f, " "),
    "R's write.table with tabs": lambda f: r_table(f, "\t"),
    "decomposed accents": lambda f: csv(f).replace("ü", "u\u0308", 1),
    "day first": lambda f: csv(f, date_format="%d/%m/%Y"),
    "month first": lambda f: csv(f, date_format="%m/%d/%y"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("columns", [(), ("mass_g", "site")], ids=["unaided", "aided"])
def test_layouts(frame, write, layout, columns):
    assert_holds(read_table(write(LAYOUTS[layout](frame)), columns), frame)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode(frame, write, encoding):
    assert_holds(read_table(write(csv(frame), encoding=encoding)), frame)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", "São Tomé"), ("cp1251", "Нижний Новгород"), ("cp932", "さいたま市")],
)
def test_a_guessed_code_page_is_announced(frame, write, encoding, name):
    frame["site"] = name
    path = write(csv(frame), encoding=encoding)
    with pytest.warns(ChdpWarning, match=f"{encoding}.*{name}.*data.encoding"):
        assert_holds(read_table(path), frame)
    assert_holds(read_table(path, encoding=encoding), frame)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compression_is_known_by_content(frame, write, module):
    packed = module.compress(csv(frame).encode("utf-16"))
    assert_holds(read_table(write(packed)), frame)
    with pytest.raises(ChdpError, match="damaged or cut short"):
        read_table(write(packed[:-30]))


def test_zip(frame, tmp_path):
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", csv(frame))
    assert_holds(read_table(tmp_path / "t.zip"), frame)


def test_typed_sources(frame, tmp_path):
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    frame.to_xarray().to_netcdf(tmp_path / "t.nc")
    in_memory = frame, frame.convert_dtypes(), frame.astype(object), frame.astype(str)
    for source in (*in_memory, frame.to_xarray(), frame.to_dict("list"), *tmp_path.iterdir()):
        assert_holds(read_table(source), frame)


def test_the_sheet_with_the_columns_is_found(frame, tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["Collected in spring"]}).to_excel(book, sheet_name="About")
        frame.to_excel(book, sheet_name="2020", index=False)
        frame[:3].to_excel(book, sheet_name="Later", index=False)
    with pytest.warns(ChdpWarning, match="'2020'.*'Later'.*data.sheet"):
        assert_holds(read_table(path, ["mass_g"]), frame)
    assert [len(read_table(path, sheet=sheet)) for sheet in (2020, "later", 3)] == [30, 3, 3]
    with pytest.raises(ChdpError, match="Did you mean 'Later'"):
        read_table(path, sheet="Latter")


def test_a_stored_number_in_excel_is_never_grouped(tmp_path):
    book = openpyxl.Workbook()
    for row in (["a", "b", "g"], [1.234, "1,5", 1.125], [850, "2,25", "007"]):
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    table = read_table(tmp_path / "t.xlsx")
    assert [list(table.numbers(name)) for name in "ab"] == [[1.234, 850], [1.5, 2.25]]
    assert list(table.labels("g")) == ["1.125", "007"]


@pytest.mark.parametrize(
    ("source", "ids"),
    [
        ('"","y","x"\n"a",1,2\n"b",3,4\n', ["a", "b"]),
        ("y\tx\na\t1\t2\nb\t3\t4\n", ["a", "b"]),
        ("ID,y\n007,1\n,3\n", ["007", ""]),
        ("y,x\n1,2\n3,4\n", None),
        (pd.DataFrame({"y": [1, 3]}, [5, 9]), ["5", "9"]),
        (pd.DataFrame({"y": [1, 3]}), None),
    ],
)
def test_row_names_become_ids(write, source, ids):
    table = read_table(write(source) if isinstance(source, str) else source)
    assert list(table.numbers("y")) == [1, 3]
    assert (None if table.ids() is None else list(table.ids())) == ids


def test_one_column_with_decimal_commas(write):
    assert list(read_table(write("y\n1,5\n2,25\n3,5\n")).numbers("y")) == [1.5, 2.25, 3.5]


def test_header_and_separator_can_be_set(write):
    table = read_table(write("a:b:c\nx:y\n1:2\n"), header=2, separator=":")
    assert (table.names, list(table.numbers("y"))) == (["x", "y"], [2])


def test_a_totals_row_and_a_short_line_are_announced(write):
    with pytest.warns(ChdpWarning, match="Line 5.*totals"):
        assert len(read_table(write("g,y\na,1\nb,2\na,3\nTotal,6\n"))) == 3
    with pytest.warns(ChdpWarning, match="first line 3.*fewer fields"):
        table = read_table(write("g,x,y\na,1,2\nb,2\na,3,4\n"))
    assert_array_equal(table.numbers("y"), [2, np.nan, 4])


def test_a_footnote_is_left_out(write):
    with pytest.warns(ChdpWarning, match="line 6 .* footnote"):
        table = read_table(write("y,g\n1,a\n\n2,b\n,\nSource: our survey,\nAll in mm,\n"))
    assert list(table.numbers("y")) == [1, 2]


def test_a_line_break_in_a_value_keeps_the_line_numbers_right(write):
    table = read_table(write('note,y\n"two\nlines",1\n\nplain,oops\nlast,2\n'))
    assert table.labels("note")[0] == "two\nlines"
    with pytest.raises(ChdpError, match=r"'oops' in row 2 \(line 5 "):
        table.numbers("y")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows below its header"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "Line 3 .* 3 fields"),
        ('y,note\n1,"open\n2,b\n3,c\n4,d\n', "quote on line 2 .* never closed"),
        ("x,Y ,Y\n1,2,3\n", "could be either"),
        ("x,yy\n1,2\n", "no column 'y'.*Did you mean 'yy'"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "Save it as .xlsx"),
        (b"PAR1 cut short", "damaged"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "not text"),
        ("y,g\n1,é\n2,è\n3,ü\n".encode() + b"4,\xe9\n", "line 5 has bytes in another encoding"),
    ],
)
def test_refusals(write, content, message):
    with pytest.raises(ChdpError, match=message):
        read_table(write(content), ["y"]).numbers("y")


def test_what_is_no_table(tmp_path):
    for source, message in [(tmp_path / "no.csv", "no file"), (tmp_path, "folder"), (3, "int")]:
        with pytest.raises(ChdpError, match=message):
            read_table(source)


def test_a_gridded_dataset_has_a_row_for_each_point(job):
    values = np.random.default_rng(0).normal(size=(2, 4))
    dataset = xr.Dataset(
        {"heat": (("site", "time"), values), "other": ("z", [1, 2])},
        {"site": ["a", "b"], "time": np.arange(4.0)},
    )
    data = job(dataset, response="heat", group="site", covariates=["time"]).data
    assert_array_equal(data.y[:, 0], values.ravel())
    assert list(data.group) == [0] * 4 + [1] * 4
    assert list(data.columns["time"]) == [0, 1, 2, 3] * 2


@pytest.mark.parametrize("response", ["y", "u,v"])
def test_a_dataset_may_hold_its_responses_in_one_variable(job, response):
    values = np.random.default_rng(0).normal(size=(6, 2))
    dataset = xr.Dataset(
        {"y": (("obs", "name"), values), "g": ("obs", list("aabbcc"))}, {"name": ["u", "v"]}
    )
    data = job(dataset, response=response, group="g").data
    assert data.responses == ("u", "v")
    assert_array_equal(data.y, values)
