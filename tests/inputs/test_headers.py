"""Headers that are comments or absent, and further ways to pack and encode a file."""

import bz2
import lzma
import tarfile

import pyarrow as pa
import pytest

from chdp_core import ChdpError, ChdpWarning
from chdp_plugins.readers.sources import read_table

pytestmark = pytest.mark.filterwarnings("error::chdp_core.errors.ChdpWarning")

NAMES = ("time", "length", "mass")
MARKS = ("%", "//", ";", ";;", "!", "##", "#!", "*", "--")
LABELS = ("#Fields:", "# Columns:", "#L", "#fields", "#! FIELDS", "Columns:")
ROWS = [[0, 11.5, 200], [1, 14.5, 202], [2, 10.5, 196], [3, 9.5, 190]]


def text(top, separator):
    return top + "".join(separator.join(map(str, row)) + "\n" for row in ROWS)


def values(table, names=NAMES):
    return [list(row) for row in zip(*map(table.numbers, names), strict=True)]


@pytest.mark.parametrize("separator", [" ", "   ", ",", "\t", ";"])
@pytest.mark.parametrize(
    "top",
    [
        *(f"{mark}time_length_mass\n" for mark in ("# ", "#", "## ", "% ", "// ", "#_")),
        "# A run of the model with seed 3\n#\n# time_length_mass\n",
        "# time_length_mass\n\n",
        "Run\n# time_length_mass\n",
        "# made by hand\ntime_length_mass\n",
    ],
)
@pytest.mark.parametrize("wanted", [(), ("time",), NAMES])
def test_a_header_in_a_comment(write, top, separator, wanted):
    path = write(text(top.replace("_", separator), separator))
    assert values(read_table(path, wanted)) == ROWS


@pytest.mark.parametrize(
    ("top", "separator"),
    [
        ("# time,length,mass\n", " "),
        ("# time, length, mass\n", " "),
        ("# time length mass\n", ","),
        ("# time length mass\n", "\t"),
        ("# time length mass\n# s mm g\n", " "),
    ],
)
def test_names_parted_otherwise_than_the_values(write, top, separator):
    assert values(read_table(write(text(top, separator)), NAMES)) == ROWS


@pytest.mark.parametrize("top", ["# time (s) length (mm) mass\n", "# time s  length mm  mass\n"])
def test_names_with_units(write, top):
    names = ("time_s", "length_mm", "mass")
    assert values(read_table(write(text(top, " ")), names), names) == ROWS


def test_the_line_of_a_commented_header_can_be_given(write):
    assert values(read_table(write(text("A run\n# time length mass\n", " ")), header=2)) == ROWS


def test_names_that_cannot_be_matched_to_columns_are_refused(write):
    with pytest.raises(ChdpError, match="one name for each of the 3 columns"):
        read_table(write(text("# time body length mass\n", " ")), NAMES)


@pytest.mark.parametrize(
    ("first", "separator"), [("#", ","), ("#", " "), ("# of eggs", ","), ("#n", " "), ("%", ";")]
)
def test_a_mark_may_be_a_name(write, first, separator):
    names = (first, "length", "mass")
    path = write(text(separator.join(names) + "\n", separator))
    assert values(read_table(path, names), names) == ROWS


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
@pytest.mark.parametrize("wanted", [(), ("mass",)])
@pytest.mark.parametrize(
    "top",
    [
        "# mass against time\n# time_length_mass\n",
        "# time_length_mass\n# mass against time\n",
        "# time_length_mass\n# made by numpy\n",
        "# Data from run\n# time_length_mass\n# mass in\n",
        "# mass in grams\ntime_length_mass\n",
        "# mass, in grams, roughly\ntime_length_mass\n",
        "# one more note\n" * 9 + "time_length_mass\n",
    ],
)
def test_prose_with_a_word_for_each_column_is_no_header(write, top, separator, wanted):
    path = write(text(top.replace("_", separator), separator))
    assert values(read_table(path, wanted)) == ROWS


def test_two_comments_that_could_be_the_header_are_refused(write):
    path = write(text("# time length mass\n# mass in grams\n", " "))
    with pytest.raises(ChdpError, match=r"could be line 1 .* or line 2 .*data\.header"):
        read_table(path, ["mass"])
    assert values(read_table(path, ["mass"], header=1)) == ROWS


def test_a_padded_comment_is_no_header(write):
    assert read_table(write(text("# note,,\nday,2019,2020\n", ","))).names == [
        "day",
        "2019",
        "2020",
    ]


@pytest.mark.parametrize("separator", [" ", "\t"])
@pytest.mark.parametrize("wanted", [(), ("mass",), NAMES])
@pytest.mark.parametrize("mark", MARKS + LABELS)
def test_no_mark_shifts_the_names(write, mark, separator, wanted):
    path = write(text(separator.join([mark, *NAMES]) + "\n", separator))
    assert values(read_table(path, wanted)) == ROWS


@pytest.mark.parametrize("top", ["#length mass", "#Fields: length mass", "#Q time length mass"])
def test_a_comment_with_a_name_too_few_or_too_many_is_refused(write, top):
    with pytest.raises(ChdpError, match="one name for each of the 3 columns"):
        read_table(write(text(top + "\n", " ")), ["mass"])


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
def test_a_column_of_row_numbers_called_by_a_mark(write, separator):
    path = write("# A run\n" + "#_x_y\n1_5_6\n2_7_8\n".replace("_", separator))
    assert values(read_table(path, ["y"]), ("#", "x", "y")) == [[1, 5, 6], [2, 7, 8]]


def test_a_mark_that_may_stand_for_a_missing_name_is_announced(write):
    with pytest.warns(ChdpWarning, match="only if '#' names the first"):
        table = read_table(write(text("# length mass\n", " ")), ["mass"])
    assert values(table, ("#", "length", "mass")) == ROWS


@pytest.mark.parametrize("separator", [",", "  "])
def test_one_mark_does_not_stand_for_another(write, separator):
    table = read_table(write(text(f"% eggs{separator}x{separator}y\n", separator)), ["% eggs"])
    assert (table.names[0], "# eggs" in table) == ("% eggs", False)


def test_a_bare_name_that_fits_two_marked_ones_is_refused(write):
    with pytest.raises(ChdpError, match="either of '% eggs' and '# eggs'"):
        read_table(write(text("% eggs,# eggs,y\n", ","))).numbers("eggs")


@pytest.mark.parametrize("top", ["", "# a,b,c\n\n", "sep=,\n"])
def test_no_header(write, top):
    table = read_table(write(text(top, ",")), header=False)
    assert values(table, ("V1", "V2", "V3")) == ROWS
    assert f"line {top.count(chr(10)) + 1} " in table.place(0, "V1")


def test_a_first_row_that_starts_with_a_mark_is_kept(write):
    assert list(read_table(write("#N/A,1\n5,2\n6,3\n"), header=False).numbers("V2")) == [1, 2, 3]


def test_a_header_that_looks_like_data_is_named_as_the_cause(write):
    with pytest.raises(ChdpError, match=r"looks like data.*data\.header=false"):
        read_table(write(text("", ",")), NAMES).numbers("time")


PACKERS = {
    "bzip2 -1": lambda data: bz2.compress(data, 1),
    "bzip2 -5": lambda data: bz2.compress(data, 5),
    "lzma": lambda data: lzma.compress(data, lzma.FORMAT_ALONE),
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "lz4": lambda data: pa.compress(data, "lz4", asbytes=True),
}


@pytest.mark.parametrize("packer", PACKERS)
def test_compression(write, packer):
    packed = PACKERS[packer](text("time,length,mass\n", ",").encode())
    assert values(read_table(write(packed))) == ROWS
    with pytest.raises(ChdpError, match="damaged or cut short"):
        read_table(write(packed[:-20]))


def test_a_tar_archive_is_refused(write, tmp_path):
    with tarfile.open(tmp_path / "t.tgz", "w:gz") as archive:
        archive.add(write(text("time,length,mass\n", ",")), "t.csv")
    with pytest.raises(ChdpError, match="tar archive"):
        read_table(tmp_path / "t.tgz")


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("gbk", "男 女 未知"),
        ("gbk", "北京 上海 广州"),
        ("cp949", "서울 부산 金"),
        ("cp949", "서울 부산 대구"),
        ("cp949", "남 여 미상"),
        ("cp950", "男 女 未知"),
        ("cp932", "男 女 不明"),
    ],
)
def test_short_east_asian_labels(write, encoding, words):
    path = write("g,y\n" + "".join(f"{word},1\n" for word in words.split()), encoding=encoding)
    with pytest.warns(ChdpWarning, match=r"data\.encoding"):
        assert list(read_table(path).labels("g")) == words.split()


@pytest.mark.parametrize(("first", "second"), [("男", "女"), ("对照", "处理")])
def test_words_that_fit_several_code_pages_are_shown_in_each(write, first, second):
    with pytest.warns(ChdpWarning, match=f"gb18030.*'{first}'"):
        read_table(write(f"g,y\n{first},1\n{second},2\n", encoding="gbk"))
