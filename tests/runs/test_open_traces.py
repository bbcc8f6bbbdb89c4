"""A fit reads its own draws, whatever happens to its folder and in other threads."""

import gc
import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import chdp_core as chdp
from chdp_core import netcdf
from tests.runs.helpers import assert_same_draws, finish, launch, short_fit, table

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")


def allocations(fit):
    return fit.trace["posterior"]["z"].values


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("chdp_plugins.report.write_report", lambda fit, path: path.touch())


@pytest.mark.parametrize("holder", [chdp.load, lambda out: xr.open_datatree(out / "trace.nc")])
def test_overwriting_a_run_that_is_still_open(tmp_path, holder, no_report):
    earlier = short_fit(table(60), out=tmp_path, trace_only=False)
    held = holder(tmp_path)
    later = short_fit(table(45), out=tmp_path, trace_only=False, overwrite=True)
    fresh = short_fit(table(45), trace_only=False)
    assert_same_draws(later, fresh)
    written = pd.read_csv(tmp_path / "clusters.csv")
    assert written["cluster"].tolist() == fresh.clusters["cluster"].tolist()
    assert_same_draws(earlier, short_fit(table(60), trace_only=False))
    del held


def test_resuming_and_summarising_a_run_that_is_still_open(tmp_path, no_report):
    first = short_fit(out=tmp_path)
    longer = chdp.resume(tmp_path, 5, jobs=1, progress=False)
    summarised = chdp.summarise(tmp_path, jobs=1, progress=False)
    assert_same_draws(summarised, short_fit(draws=25, trace_only=False))
    assert_same_draws(longer, short_fit(draws=25))
    assert_same_draws(first, short_fit())


def test_a_closed_trace_reopens_only_on_its_own_file(tmp_path):
    fit = short_fit(out=tmp_path)
    z = allocations(fit)
    fit.trace.close()
    copy = pickle.loads(pickle.dumps(fit.trace))
    np.testing.assert_array_equal(allocations(fit), z)
    np.testing.assert_array_equal(copy["posterior"]["z"].values, z)
    fit = chdp.load(tmp_path)
    fit.trace.close()
    short_fit(out=tmp_path, seed=4, overwrite=True)
    with pytest.raises(chdp.ChdpError, match="has been replaced"):
        allocations(fit)


def test_many_fits_hold_few_files(tmp_path, monkeypatch):
    z = allocations(short_fit(out=tmp_path))
    gc.collect()
    most = len(netcdf._open_files) + 2
    monkeypatch.setattr(netcdf, "_MOST_OPEN", most)
    fits = [chdp.load(tmp_path) for _ in range(5)]
    for fit in fits:
        np.testing.assert_array_equal(allocations(fit), z)
        assert len(netcdf._open_files) <= most


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs Linux's list of open files")
def test_where_an_open_file_cannot_be_replaced(tmp_path, monkeypatch, no_report):
    """The rule of Windows, laid over this system."""

    def refusing(method):
        def guarded(self, *target, **options):
            held = {link.resolve() for link in Path("/proc/self/fd").iterdir()}
            if held & {Path(path).resolve() for path in (self, *target)}:
                raise PermissionError(13, "The file is being used by another process")
            return method(self, *target, **options)

        return guarded

    monkeypatch.setattr(Path, "replace", refusing(Path.replace))
    monkeypatch.setattr(Path, "unlink", refusing(Path.unlink))
    fits = [short_fit(out=tmp_path)]
    fits.append(chdp.resume(tmp_path, 5, jobs=1, progress=False))
    fits.append(chdp.summarise(tmp_path, jobs=1, progress=False))
    fits.append(short_fit(out=tmp_path, seed=4, overwrite=True))
    assert_same_draws(fits[-1], short_fit(seed=4))
    with pytest.raises(chdp.ChdpError, match="has been replaced"):
        allocations(fits[0])


def fit_and_read_in_threads(folder):
    warnings.simplefilter("ignore", chdp.ChdpWarning)
    tables = [table(40 + number) for number in range(6)]
    for number, rows in enumerate(tables):
        rows.loc[:number, "a"] = np.nan  # Each run has a warning of its own.
    expected = [short_fit(rows) for rows in tables]

    def work(number):
        short_fit(tables[number], out=folder / str(number))
        for _ in range(8):
            fit = chdp.load(folder / str(number))
            assert_same_draws(fit, expected[number])
        assert fit.trace.attrs["warnings"] == expected[number].trace.attrs["warnings"]

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(len(tables))))


def test_fits_in_several_threads(tmp_path):
    """In a process of its own, since the failure is a crash."""
    code = (
        "from pathlib import Path; from tests.runs.test_open_traces import *; "
        "fit_and_read_in_threads(Path(sys.argv[1]))"
    )
    errors = finish(launch([sys.executable, "-c", code, tmp_path], cwd=Path(__file__).parents[2]))
    assert "HDF5" not in errors


@pytest.mark.parametrize(
    "name",
    ["\u2126", "\u1112\u1161\u11ab", "x" * 250, "深" * 90, "\u212b\u0301"],
    ids=["ohm", "decomposed", "long", "long in bytes", "combining"],
)
def test_any_covariate_name_reaches_the_trace_and_comes_back(tmp_path, name, no_report):
    rows = table().rename(columns={"x": name})
    rows[name + "\u212a"] = np.where(rows["truth"], "u", "v")
    odd = short_fit(rows, covariates=[name, name + "\u212a"], out=tmp_path, trace_only=False)
    plain = short_fit(rows.set_axis([*table(), "k"], axis=1), covariates=["x", "k"])
    for (key, dims, _), (other, _, _) in zip(odd.model.layout(), plain.model.layout(), strict=True):
        stored = odd.trace["posterior"][key]
        assert stored.dims == ("chain", "draw", *dims)
        np.testing.assert_array_equal(stored.values, plain.trace["posterior"][other].values)
    assert name in pd.read_csv(tmp_path / "weights.csv")
    assert allocations(chdp.resume(tmp_path, 2, jobs=1, progress=False)).shape[1] == 22


def test_names_that_netcdf_would_merge_stay_apart():
    rows = table().assign(**{"\u2126": lambda t: t["x"], "\u03a9": lambda t: -t["x"]})
    posterior = short_fit(rows, covariates=["\u2126", "\u03a9"]).trace["posterior"]
    ohm, omega = (
        {key[1:] for key in posterior.data_vars if key[0] == letter} for letter in "\u2126\u03a9"
    )
    assert ohm == omega != set()
