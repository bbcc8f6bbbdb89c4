import errno
import json
import os
import shutil
import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr

import chdp_core as chdp
from chdp_core import ChdpError, ChdpWarning
from chdp_core.runs import chains
from chdp_core.runs import checkpoints as store
from chdp_core.runs.folder import RunFolder
from tests.runs.helpers import assert_same_draws, short_fit, table

QUIET = {"jobs": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.errors.ChdpWarning")


def gappy():
    rows = table()
    rows.loc[4, "a"] = np.nan
    return rows


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    short_fit(gappy(), out=folder, trace_only=False)
    return folder


@pytest.fixture
def finished(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


@pytest.fixture(scope="module")
def undisturbed():
    return short_fit()


def stop_after(monkeypatch, writes, failure=KeyboardInterrupt):
    """Make every sweep a segment of its own, and fail in place of one write to the store."""
    write, left = store.write_arrays, iter(range(writes, -1, -1))

    def failing(path, groups):
        if next(left, None) == 0:
            raise failure
        write(path, groups)

    monkeypatch.setattr(store, "_SHORTEST_SEGMENT", 0)
    monkeypatch.setattr(store, "_LONGEST_SEGMENT", 0)
    monkeypatch.setattr(store, "write_arrays", failing)


def test_the_layout(original):
    names = {"trace.nc", "clusters.csv", "weights.csv", "summary.json", "recipe.toml"}
    assert names | {"report.html"} <= {path.name for path in original.iterdir()}
    kept = {path.name for path in (original / ".chdp").rglob("*") if path.is_file()}
    assert kept - {"lock"} == {"run.json", "checkpoint.npz"}
    with xr.open_datatree(original / "trace.nc") as tree:
        groups = {"posterior", "sample_stats", "observed_data", "constant_data", "refit"}
        assert set(tree.children) == groups
        assert not tree.variables
        assert tree.attrs["format_version"] == 3
        assert "numpy" in json.loads(tree.attrs["versions"])
        assert all(set(node.dims) <= set(node.coords) for node in tree.children.values())
        z = tree["posterior"]["z"]
        assert (z.dims, z.shape, z.dtype) == (("chain", "draw", "obs"), (2, 20, 59), np.int8)
        assert 4 not in z["obs"]
        assert tree["observed_data"].sizes["obs"] == 60
        np.testing.assert_allclose(tree["refit"]["probability"].sum("component"), 1, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_arviz_opens_and_summarises_the_trace(original):
    arviz = pytest.importorskip("arviz")
    summary = arviz.summary(arviz.from_netcdf(original / "trace.nc"), var_names=["alpha"])
    alpha = chdp.load(original).trace["posterior"]["alpha"]
    assert float(summary.loc["alpha", "mean"]) == pytest.approx(float(alpha.mean()), rel=0.1)


def test_summarise_needs_only_the_trace_and_keeps_the_warnings(original, tmp_path):
    with pytest.warns(ChdpWarning) as raised:
        short_fit(gappy(), out=tmp_path / "first")
    assert not (tmp_path / "first" / "clusters.csv").exists()
    (tmp_path / "first" / "trace.nc").rename(tmp_path / "trace.nc")
    assert_same_draws(chdp.summarise(tmp_path, **QUIET), chdp.load(original))
    for name in ("clusters.csv", "weights.csv"):
        assert (tmp_path / name).read_bytes() == (original / name).read_bytes()
    noted = json.loads((tmp_path / "summary.json").read_text())["warnings"]
    assert noted.count(str(raised.pop(ChdpWarning).message)) == 1


def test_the_saved_recipe_repeats_a_run_on_a_table_in_memory(tmp_path):
    first = short_fit(out=tmp_path, seed=None)
    assert_same_draws(chdp.run(tmp_path / "recipe.toml", trace_only=True, **QUIET), first)


def test_extending_equals_a_longer_run(finished, monkeypatch):
    monkeypatch.setattr(chains, "SEGMENT_BYTES", 10_000)
    longer = short_fit(gappy(), draws=27, trace_only=False)
    assert_same_draws(chdp.resume(finished, draws=7, **QUIET), longer)
    assert "draws = 27" in (finished / "recipe.toml").read_text()


def test_fits_that_are_still_open_keep_their_draws(tmp_path):
    """With variable-length strings in the trace, HDF5 fails to open it the third time."""
    fits = [short_fit(out=tmp_path), chdp.load(tmp_path)]
    fits.append(chdp.resume(tmp_path, draws=1, **QUIET))
    assert [fit.trace["posterior"]["z"].values.shape[1] for fit in fits] == [20, 20, 21]


def test_resuming_a_finished_run_changes_nothing(finished):
    before = {path: path.stat().st_mtime_ns for path in finished.glob("*.*") if path.is_file()}
    chdp.resume(finished, **QUIET)
    assert before == {path: path.stat().st_mtime_ns for path in before}


@pytest.mark.parametrize("writes", [0, 7, 41])
def test_an_interrupted_run_resumes_to_the_same_draws(tmp_path, monkeypatch, undisturbed, writes):
    with monkeypatch.context() as patch:
        stop_after(patch, writes)
        with pytest.raises(KeyboardInterrupt, match="chdp resume"):
            short_fit(out=tmp_path)
    with pytest.raises(ChdpError, match="unfinished"):
        chdp.load(tmp_path)
    assert_same_draws(chdp.resume(tmp_path, **QUIET), undisturbed)


def test_an_interrupted_extension_resumes(tmp_path, monkeypatch):
    short_fit(out=tmp_path)
    with monkeypatch.context() as patch:
        stop_after(patch, 5)
        with pytest.raises(KeyboardInterrupt):
            chdp.resume(tmp_path, draws=10, **QUIET)
    assert chdp.load(tmp_path).trace["posterior"].sizes["draw"] == 20
    assert_same_draws(chdp.resume(tmp_path, **QUIET), short_fit(draws=30))


@pytest.mark.parametrize("flushes", [2, 6, 10, 14, 16])
def test_a_full_disk_leaves_a_resumable_run(tmp_path, monkeypatch, undisturbed, flushes):
    left = iter(range(flushes, 0, -1))
    monkeypatch.setattr(store, "_SHORTEST_SEGMENT", float("inf"))

    def fsync(_):
        if not next(left, 0):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(ChdpError, match=r"No space left.*chdp resume"):
            short_fit(out=tmp_path)
    assert not list(tmp_path.rglob("*.partial"))
    assert_same_draws(chdp.resume(tmp_path, data=table(), **QUIET), undisturbed)


def test_a_run_too_large_for_the_disk_is_refused_at_once(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(ChdpError, match="MB of disk"):
        short_fit(out=tmp_path / "run", draws=5000)
    assert not (tmp_path / "run").exists()


def test_changed_data_are_refused(tmp_path):
    path, out, changed = tmp_path / "rows.csv", tmp_path / "run", table()
    changed.loc[7, "b"] += 1e-9
    table().to_csv(path, index=False)
    short_fit(path, out=out)
    for rows in (changed, table().drop(columns="x"), table().iloc[:-1]):
        rows.to_csv(path, index=False)
        with pytest.raises(ChdpError, match=r"data have changed.*rows\.csv"):
            chdp.resume(out, draws=1, **QUIET)
    table().assign(remark="unused").to_csv(path, index=False)
    chdp.resume(out, draws=1, **QUIET)
    path.unlink()
    assert chdp.resume(out, draws=1, **QUIET).trace["posterior"].sizes["draw"] == 22
    with pytest.raises(ChdpError, match="data have changed"):
        chdp.resume(out, draws=1, data=changed, **QUIET)


def test_a_result_is_replaced_only_when_asked(finished):
    (finished / "mine.txt").write_text("keep")
    before = (finished / "trace.nc").read_bytes()
    with pytest.raises(ChdpError, match="--overwrite"):
        short_fit(out=finished)
    with pytest.raises(ChdpError, match="missing_column"):
        short_fit(out=finished, overwrite=True, group="missing_column")
    assert (finished / "trace.nc").read_bytes() == before
    assert_same_draws(short_fit(out=finished, overwrite=True, seed=9), short_fit(seed=9))
    names = {path.name for path in finished.iterdir()}
    assert names == {".chdp", "mine.txt", "recipe.toml", "trace.nc"}


def test_an_input_is_never_overwritten(tmp_path):
    table().to_csv(tmp_path / "weights.csv", index=False)
    with pytest.raises(ChdpError, match="over its input"):
        short_fit(tmp_path / "weights.csv", out=tmp_path, overwrite=True)
    assert (tmp_path / "weights.csv").exists()


def test_two_runs_cannot_share_a_folder(finished):
    attempts = (
        lambda: short_fit(out=finished),
        lambda: short_fit(out=finished, overwrite=True),
        lambda: chdp.resume(finished, draws=1),
        lambda: chdp.summarise(finished),
    )
    with RunFolder(finished).locked():
        for attempt in attempts:
            with pytest.raises(ChdpError, match="Another run"):
                attempt()


@pytest.mark.parametrize("name", ["trace.nc", ".chdp/run.json", ".chdp/chains/chain-1/*.npz"])
@pytest.mark.parametrize("harm", ["cut", "removed"])
def test_damage_is_named(finished, name, harm):
    (path,) = finished.glob(name)
    if harm == "cut":
        os.truncate(path, path.stat().st_size // 2)
    else:
        path.unlink()
    with pytest.raises(ChdpError, match="damaged"):
        chdp.resume(finished, draws=1, **QUIET)


def test_damage_deep_in_the_trace_is_named(tmp_path):
    import h5py

    short_fit(out=tmp_path).trace.close()
    with h5py.File(tmp_path / "trace.nc") as file:
        chunk = file["posterior/z"].id.get_chunk_info(0)
    with (tmp_path / "trace.nc").open("r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes(chunk.size))
    with pytest.raises(ChdpError, match="damaged"):
        chdp.summarise(tmp_path, **QUIET)


@pytest.mark.parametrize("entry", [chdp.load, chdp.summarise, chdp.resume])
def test_a_newer_format_is_named(finished, entry):
    with netCDF4.Dataset(finished / "trace.nc", "a") as file:
        file.format_version = 4
    with pytest.raises(ChdpError, match="format_version 4"):
        entry(finished)


def test_a_missing_plugin_is_named(finished):
    with netCDF4.Dataset(finished / "trace.nc", "a") as file:
        file.recipe = file.recipe.replace('name = "chdp"', 'name = "exotic"')
    with pytest.raises(ChdpError, match="No weights plugin named 'exotic'"):
        chdp.load(finished)


def test_without_a_folder_nothing_is_left_behind(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with warnings.catch_warnings(action="ignore"):
        fit = short_fit(gappy(), trace_only=False)
    assert not list(tmp_path.iterdir())
    assert len(fit.clusters) == 60
    assert any("incomplete" in message for message in fit.summary["warnings"])


def test_a_mistyped_table_of_options_is_pointed_out():
    with pytest.warns(chdp.ChdpWarning, match="Did you mean 'metaclusters'"):
        short_fit(analysis={"metacluster": {"rule": "dip"}})
