"""Limits on memory, odd file systems and paths, and what a run leaves in the user's process."""

import shutil
import subprocess
import sys

import pytest

import chdp_core as chdp
from chdp_core import machine
from tests.runs.helpers import (
    CHDP,
    assert_same_draws,
    finish,
    fit_arguments,
    launch,
    short_fit,
    table,
)
from tests.support import ROOT

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
UNLIMITED = str(2**63 - 4096)


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "5000"}),
        ("0::/job/step/task", {"job/memory.max": "5000", "job/step/task/memory.max": "max"}),
        ("0::/job/step", {"job/memory.max": "9000", "job/step/memory.max": "5000"}),
        ("4:memory:/docker/abc\n0::/", {"memory/memory.limit_in_bytes": "5000"}),
        (
            "5:cpu:/other\n4:hugetlb,memory:/slurm/job/step",
            {
                "memory/memory.limit_in_bytes": UNLIMITED,
                "memory/other/memory.limit_in_bytes": "10",
                "memory/slurm/job/memory.limit_in_bytes": "5000",
                "memory/slurm/job/step/memory.limit_in_bytes": UNLIMITED,
            },
        ),
    ],
)
def test_the_tightest_control_group_counts(tmp_path, monkeypatch, membership, files):
    for name, text in {"cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(machine, "_CONTROL_GROUPS", tmp_path)
    assert machine.memory_limit(0).size == 5000


@linux
@pytest.mark.parametrize("flag", ["-v", "-d"])
def test_a_job_too_large_for_ulimit_is_refused(tmp_path, flag):
    table(50_000).to_csv(tmp_path / "rows.csv", index=False)
    arguments = fit_arguments(tmp_path / "rows.csv", tmp_path / "run", components=2000, jobs=1)
    limited = ["sh", "-c", f'ulimit {flag} 5000000 && exec "$@"', "sh"]
    assert f"'ulimit {flag}' leaves" in finish(launch([*limited, *CHDP, *arguments]), 2)
    assert not (tmp_path / "run").exists()


def failing_locks(tmp_path, below):
    """An environment in which flock fails ``below`` a folder, as on NFS with no lock daemon."""
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    source = f"""
        #include <errno.h>
        #include <stdio.h>
        #include <string.h>
        #include <unistd.h>
        #include <sys/syscall.h>
        int flock(int file, int how) {{
            char link[64], name[4096] = "";
            sprintf(link, "/proc/self/fd/%d", file);
            readlink(link, name, 4095);
            if (strstr(name, "{below}") != name) return syscall(SYS_flock, file, how);
            errno = ENOLCK;
            return -1;
        }}
    """
    library = tmp_path / "no_locks.so"
    command = ["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", library]
    subprocess.run(command, input=source, text=True, check=True)
    return {"LD_PRELOAD": str(library)}


@pytest.fixture
def without_locks(tmp_path):
    return failing_locks(tmp_path, "/")


@linux
def test_a_folder_without_locks_needs_no_change_to_hdf5(tmp_path):
    path, out = tmp_path / "rows.csv", tmp_path / "run"
    table().to_csv(path, index=False)
    environment = failing_locks(tmp_path, out) | {"HDF5_USE_FILE_LOCKING": "TRUE"}
    assert "without locks" in finish(
        launch([*CHDP, *fit_arguments(path, out, jobs=1)], environment)
    )
    assert_same_draws(chdp.load(out), short_fit(path, trace_only=False))


@linux
@pytest.mark.parametrize("name", ["back\\slash", "caf\udce9"], ids=["backslash", "not UTF-8"])
def test_a_path_that_netcdf_would_misread(tmp_path, name):
    short_fit(out=tmp_path / name)
    fit = chdp.resume(tmp_path / name, draws=2, jobs=1, progress=False)
    assert_same_draws(fit, short_fit(draws=22))
    assert [each.name for each in tmp_path.iterdir()] == [name]


AFTER_A_FIT = """
import multiprocessing, os, numba, numpy as np
from tests.runs.helpers import short_fit
short_fit(trace_only=False)
short_fit(jobs=2)
assert "HDF5_USE_FILE_LOCKING" not in os.environ
multiprocessing.set_start_method("fork")

@numba.njit(parallel=True)
def total(values):
    return values.sum()

child = multiprocessing.Process(target=total, args=(np.ones(100),))
child.start()
child.join()
assert child.exitcode == 0
"""


@linux
def test_a_fit_leaves_the_users_process_as_it_was(monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    finish(launch([sys.executable, "-c", AFTER_A_FIT], cwd=ROOT))


@linux
def test_a_run_on_a_file_system_without_locks(tmp_path, without_locks, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    path, out = tmp_path / "rows.csv", tmp_path / "run"
    table().to_csv(path, index=False)
    arguments = [*fit_arguments(path, out, jobs=1), "--trace-only"]
    code = f"import chdp_core.cli as c; c.app({arguments}, standalone_mode=False); c.main()"
    resume = ["resume", out, "--draws", 2, "--jobs", 1]
    errors = finish(launch([sys.executable, "-c", code, *resume], without_locks))
    assert "without locks" in errors
    assert_same_draws(chdp.load(out), short_fit(path, draws=22))
    insisting = without_locks | {"HDF5_USE_FILE_LOCKING": "TRUE"}
    errors = finish(launch([*CHDP, *resume], insisting), 2)
    assert "HDF5_USE_FILE_LOCKING=FALSE" in errors
    assert "damaged" not in errors
