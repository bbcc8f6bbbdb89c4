"""Another package's reader is asked first, and is named when it goes wrong."""

import pandas as pd
import pytest

from chdp_core import ChdpError, registry
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_plugins.readers.chunks import read_rows

PACKAGE = """
import pandas as pd
from scipy import sparse
from chdp_core import ChdpError, hookimpl
from chdp_core.reading import Matrix, Reader

FRAME = pd.DataFrame({{"gene_1": [1, 0, 4], "gene_2": [2, 5, 0]}}, ["p", "q", "r"])
VALUES = sparse.coo_matrix(FRAME)

def refuse():
    raise ChdpError("Line 3 is odd.")

@hookimpl
def chdp_readers():
    return {offer}
"""
ROWS = [[1, 2], [0, 5], [4, 0]]
DONORS = pd.DataFrame({"donor": ["b", "a", "a"]}, ["r", "q", "p"])


def package(read="FRAME", accepts="request.path", offer=None):
    reader = f"Reader(lambda request: {accepts}, lambda request: {read})"
    return PACKAGE.format(offer=offer or f"dict(mine={reader})")


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("gene_1,gene_2\n7,8\n9,6\n3,3\n")
    return path


def job(source, **arguments):
    return prepare(spec_from_arguments(**arguments), source)


def test_it_is_asked_before_the_built_ins(install, path):
    install(theirs=package())
    assert job(path, response="gene_1,gene_2").data.y.tolist() == ROWS
    install(other=package(accepts="False"))
    assert job(path, response="gene_1").data.y.tolist() == [[7], [9], [3]]


@pytest.mark.parametrize(
    "read",
    [
        "FRAME",
        "(FRAME[[]], Matrix(VALUES, FRAME.columns))",
        "(FRAME[[]], Matrix(FRAME.values, [*FRAME]))",
    ],
)
def test_its_counts_get_metadata_and_serve_for_new_rows(install, path, read):
    install(theirs=package(read))
    ready = job(path, metadata=DONORS, group="donor", layer="its own")
    assert ready.data.y.toarray().tolist() == ROWS
    assert ready.data.responses == ("gene_1", "gene_2")
    assert list(ready.data.group) == [0, 0, 1]
    assert read_rows(job(path), path).y.toarray().tolist() == ROWS


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (package("1 / 0"), r"failed on rows.csv.*ZeroDivisionError.*theirs.py, line"),
        (package(accepts="request.suffix"), "failed on rows.csv.*AttributeError"),
        (package("None"), r"\(NoneType\), where a DataFrame"),
        (package("(FRAME, VALUES)"), r"\(DataFrame, coo_matrix\), where"),
        (package("(FRAME, Matrix(VALUES.T, [*FRAME]))"), r"shape \(2, 3\) for 3 rows and 2"),
        (package("(FRAME, Matrix([[1]], ['a']))"), "no sparse or NumPy array"),
        (package("(FRAME, Matrix(VALUES, None))"), "no list of names"),
        (package("(FRAME, Matrix(-VALUES, [*FRAME], advice=lambda: 1 / 0))"), "ZeroDivision"),
        (package("(FRAME, Matrix(VALUES, [*FRAME], check=lambda: 0))"), "TypeError"),
        (package(offer="[refuse]"), "must give a dict of Reader"),
        (package(offer="dict(mine=refuse)"), "must give a dict of Reader"),
        (package(offer="1 / 0"), "failed: ZeroDivisionError"),
    ],
    ids=lambda value: value[-50:],
)
def test_a_fault_names_the_reader(install, path, source, message):
    install(theirs=source)
    with pytest.raises(ChdpError, match=rf"of theirs \(theirs\) .*{message}"):
        job(path)


def test_its_own_refusal_and_a_missing_file_are_not_its_fault(install, path):
    install(theirs=package("refuse()"))
    with pytest.raises(ChdpError, match=r"^Line 3 is odd\.$"):
        job(path)
    with pytest.raises(ChdpError, match=r"^There is no file"):
        job(path.with_name("absent.csv"))


def test_two_that_take_one_source_are_refused(install, path):
    install(one=package(), two=package())
    with pytest.raises(ChdpError, match=r"'mine' of one .* and 'mine' of two .* each take"):
        job(path)


def test_plain_tables_need_no_reader(path, monkeypatch):
    installed = registry.entry_points(group="chdp")
    points = [each for each in installed if each.name != "chdp_readers.cells"]
    monkeypatch.setattr(registry, "entry_points", lambda group: points)
    assert len(job(path, response="gene_1").data) == 3
    with pytest.raises(ChdpError, match="No reader of count matrices"):
        job(path)
