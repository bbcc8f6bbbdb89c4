"""Real processes that are killed, interrupted, starved of disk or denied a cache."""

import os
import shutil
import signal
import sys
import time

import numpy as np
import pytest

import chdp_core as chdp
from tests.runs.helpers import (
    CHDP,
    CHDP_IN_SHORT_SEGMENTS,
    SHORT_SEGMENTS,
    assert_same_draws,
    finish,
    fit_arguments,
    launch,
    short_fit,
    table,
    wait_until,
)
from tests.support import ROOT

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and permissions"),
    pytest.mark.filterwarnings("ignore::chdp_core.errors.ChdpWarning"),
]
LONG = {"warmup": 60, "draws": 300}

# The command, but it stops for good halfway through the first file whose name matches a pattern.
STALLING = f"""
{SHORT_SEGMENTS}
import os, pathlib, sys, time
from chdp_core.cli import main
from chdp_core import files

pattern, marker, *arguments = sys.argv[1:]
flush = files._flush

def stall(path, flags):
    if path.match(pattern):
        os.truncate(path, path.stat().st_size // 2)
        pathlib.Path(marker).touch()
        time.sleep(3600)
    flush(path, flags)

files._flush = stall
main(arguments)
"""


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "rows.csv"
    table().to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def undisturbed(rows):
    return short_fit(rows, trace_only=False, **LONG)


def checkpoints(out):
    return {path: path.stat().st_mtime_ns for path in out.glob(".chdp/chains/*/checkpoint.npz")}


def kill(process):
    process.kill()
    finish(process, -signal.SIGKILL)


def test_sigkill_at_random_moments_and_while_writing(rows, undisturbed, tmp_path):
    out, marker, rng = tmp_path / "run", tmp_path / "stalled", np.random.default_rng(0)
    resume = ["resume", out, "--jobs", "1"]

    def kill_while_writing(pattern, arguments):
        process = launch([sys.executable, "-c", STALLING, pattern, marker, *arguments])
        wait_until(marker.exists, process)
        kill(process)
        marker.unlink()

    kill_while_writing(".draws-*", fit_arguments(rows, out, jobs=2, **LONG))
    for _ in range(3):
        before = checkpoints(out)
        # However fast the machine, this run cannot end before it is killed.
        process = launch([sys.executable, "-c", STALLING, ".trace.nc*", marker, *resume])
        wait_until(lambda: checkpoints(out) != before or marker.exists(), process)  # noqa: B023
        time.sleep(rng.uniform(0, 0.25))
        kill(process)
        marker.unlink(missing_ok=True)
    kill_while_writing(".trace.nc*", resume)
    kill_while_writing(".summary.json*", resume)
    finish(launch([*CHDP, *resume]))
    assert_same_draws(chdp.load(out), undisturbed)
    assert (out / "summary.json").exists()
    assert not list(out.rglob("*.partial"))


@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c_leaves_a_resumable_run(rows, undisturbed, tmp_path, jobs):
    stalling = [sys.executable, "-c", STALLING, ".trace.nc*", tmp_path / "stalled"]
    process = launch(
        [*stalling, *fit_arguments(rows, tmp_path, jobs=jobs, **LONG)],
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until(lambda: checkpoints(tmp_path), process)
    os.killpg(process.pid, signal.SIGINT)  # As a terminal does.
    errors = finish(process, 130)
    assert "chdp resume" in errors
    assert "Traceback" not in errors
    assert_same_draws(chdp.resume(tmp_path, jobs=1, progress=False), undisturbed)


def test_no_room_for_the_trace(rows, undisturbed, tmp_path):
    """A limit on file size makes the netCDF library's own writes fail, as a full disk does."""
    import resource

    limit = sum(array.values.nbytes for array in undisturbed.trace["posterior"].data_vars.values())
    process = launch(
        [*CHDP_IN_SHORT_SEGMENTS, *fit_arguments(rows, tmp_path, jobs=1, **LONG)],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    errors = finish(process, 2)
    assert "trace.nc" in errors
    assert "free disk space" in errors
    assert "Traceback" not in errors
    assert_same_draws(chdp.resume(tmp_path, jobs=1, progress=False), undisturbed)


def test_a_read_only_install_with_no_home_and_so_a_cold_cache(rows, tmp_path):
    """Files stand where the cache folders would go, which stops root as permissions do not."""
    site, scratch, home = tmp_path / "site", tmp_path / "scratch", tmp_path / "home"
    for package in ("chdp_core", "chdp_plugins"):
        shutil.copytree(
            ROOT / package, site / package, ignore=shutil.ignore_patterns("__pycache__")
        )
    for module in site.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    scratch.mkdir()
    home.touch()
    installed = set(site.rglob("*"))
    env = {"PYTHONPATH": site, "HOME": home, "XDG_CACHE_HOME": home, "TMPDIR": scratch}
    process = launch(
        [*CHDP, *fit_arguments(rows, tmp_path / "run", jobs=2), "--trace-only"],
        env={name: str(path) for name, path in env.items()} | {"NUMBA_CACHE_DIR": ""},
        cwd=scratch,
    )
    finish(process)
    assert list(scratch.glob("chdp-numba-*/**/*.nbi"))
    assert set(site.rglob("*")) == installed
    assert_same_draws(chdp.load(tmp_path / "run"), short_fit(rows))
