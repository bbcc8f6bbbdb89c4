import numpy as np
import pytest
import xarray as xr
from scipy import sparse

from chdp_core import ChdpError, Data
from chdp_core.runs.folder import fingerprint
from chdp_core.trace import append_draws, create_trace, data_from_trace, open_trace


def round_trip(data, path):
    create_trace(path, data, {})
    with open_trace(path) as tree:
        for node in tree.children.values():
            assert set(node.dims) <= set(node.coords)
        return data_from_trace(tree)


def test_odd_names_dates_and_gaps_survive(tmp_path):
    text = np.array(["NA", None, "", "é/<b>"], dtype=object)
    dates = np.array(["2020-02-29T01:02:03.000000007", "NaT", "1700-01-01", "2250-01-01"], "M8[ns]")
    columns = {
        "a/b": np.array([0.1, np.nan, 9.969209968386869e36, -0.0]),
        "column_0": np.arange(4.0),
        "kind_level": np.ones(4),
        "kind": text,
        " when ": dates,
        "group": text[::-1],
        "obs": np.zeros(4),
        "id": np.full(4, None, dtype=object),
        "no dates": np.full(4, "NaT", "M8[ns]"),
    }
    data = Data(
        y=np.array([[1.5, np.nan], [2, 3], [4, 5], [6, 7]]),
        responses=("$x_1$", "深さ"),
        group=np.array([1, -1, 0, 1]),
        groups=("007", "NA"),
        columns=columns,
        ids=np.array(["=A1", "", "r 3", "r 3"], dtype=object),
    )
    back = round_trip(data, tmp_path / "données.nc")
    assert (back.responses, back.groups) == (data.responses, data.groups)
    assert list(back.columns) == list(columns)
    for name, column in columns.items():
        np.testing.assert_array_equal(back.columns[name], column, strict=True)
    for name in ("y", "group", "row", "position", "ids"):
        np.testing.assert_array_equal(getattr(back, name), getattr(data, name), strict=True)
    assert fingerprint(back) == fingerprint(data)


@pytest.mark.parametrize(
    "counts", [[[0, 0, 0], [0, 70000, 1], [2, 0, 0], [0, 0, 0]], [[0] * 3] * 4]
)
def test_counts_stay_sparse(tmp_path, counts):
    y = sparse.csr_array(np.array(counts, dtype=np.int32))
    data = Data(y=y, responses=("a", "b", "c"), group=np.zeros(4, int), groups=("all",))
    back = round_trip(data, tmp_path / "trace.nc")
    assert isinstance(back.y, sparse.csr_array)
    for name in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(back.y, name), getattr(y, name), strict=True)
    assert back.ids is None


def test_blocks_land_in_their_places(tmp_path):
    path, z = tmp_path / "trace.nc", np.arange(30, dtype=np.int8).reshape(2, 5, 3)
    xr.Dataset().to_netcdf(path)
    blocks = [
        (chain, first, {"z": z[chain, first:end]})
        for chain in (1, 0)
        for first, end in ((2, 5), (0, 2))
    ]
    append_draws(path, "posterior", [("z", {"obs": [0, 2, 3]}, "int8")], 2, 5, blocks)
    with xr.open_dataset(path, group="posterior") as posterior:
        np.testing.assert_array_equal(posterior["z"].values, z, strict=True)
        assert posterior["obs"].values.tolist() == [0, 2, 3]


@pytest.mark.parametrize(
    ("attributes", "message"), [({"format_version": 4}, "newer"), ({}, "not written by chdp")]
)
def test_foreign_files_are_named(tmp_path, attributes, message):
    xr.Dataset(attrs=attributes).to_netcdf(tmp_path / "trace.nc")
    with pytest.raises(ChdpError, match=message):
        open_trace(tmp_path / "trace.nc")
