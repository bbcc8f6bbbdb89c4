"""A small table, and ways to run on it and compare the results."""

import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import xarray as xr

import chdp_core as chdp

COLUMNS = {"response": ["a", "b"], "group": "g", "covariates": ["x"]}
SHORT = {"components": 4, "chains": 2, "warmup": 15, "draws": 20, "refit_draws": 10, "seed": 3}
CHDP = [sys.executable, "-m", "chdp_core.cli"]
# The same command, with a checkpoint after every few sweeps.
SHORT_SEGMENTS = (
    "from chdp_core.runs import checkpoints as c; c._SHORTEST_SEGMENT = c._LONGEST_SEGMENT = 0.05"
)
CHDP_IN_SHORT_SEGMENTS = [
    sys.executable,
    "-c",
    f"{SHORT_SEGMENTS}; import chdp_core.cli as c; c.main()",
]


def table(rows=60):
    rng = np.random.default_rng(0)
    x = rng.random(rows)
    truth = (rng.random(rows) < x).astype(int)
    a, b = rng.normal(8 * truth, 1, (2, rows))
    return pd.DataFrame({"a": a, "b": b, "x": x, "g": rng.choice(["p", "q"], rows), "truth": truth})


def short_fit(data=None, **options):
    defaults = COLUMNS | SHORT | {"jobs": 1, "progress": False, "trace_only": True}
    return chdp.fit(table() if data is None else data, **defaults | options)


def fit_arguments(path, out, **options):
    """The command line that does what ``short_fit`` does."""
    flags = SHORT | options
    words = ["fit", path, "--response", "a,b", "--group", "g", "--covariate", "x", "--out", out]
    words += ["--set", f"sampler.refit_draws={flags.pop('refit_draws')}"]
    words += [word for name, value in flags.items() for word in (f"--{name}", value)]
    return [str(word) for word in words]


def assert_same_draws(one, other):
    """Every group is the same, bit for bit, but for the timings."""
    assert set(one.trace.children) == set(other.trace.children)
    for name in one.trace.children:
        first, second = (fit.trace[name].to_dataset() for fit in (one, other))
        xr.testing.assert_identical(
            first.drop_vars("seconds", errors="ignore"),
            second.drop_vars("seconds", errors="ignore"),
        )


def launch(command, env=None, **options):
    return subprocess.Popen(
        [str(word) for word in command],
        env=os.environ | (env or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def finish(process, status=0):
    """Wait for a process, check how it ended, and return its standard error."""
    try:
        _, errors = process.communicate(timeout=900)
    finally:
        process.kill()
    assert process.returncode == status, errors
    return errors


def wait_until(condition, process=None):
    """The limit is only there to end a test that would hang."""
    limit = time.monotonic() + 600
    while not condition():
        assert process is None or process.poll() is None, process.communicate()
        assert time.monotonic() < limit
        time.sleep(0.005)
