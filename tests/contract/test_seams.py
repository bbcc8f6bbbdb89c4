"""The engine runs with few plugins, and another package can stand where a built-in does."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import chdp_core as chdp
from chdp_core import registry

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")

BRIEF = {"chains": 1, "warmup": 30, "draws": 20, "seed": 0, "jobs": 1, "progress": False}


def three_kinds():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"y": rng.normal(np.arange(60) % 3 * 20), "x": rng.random(60)})


def test_a_table_reaches_the_trace_with_one_plugin_of_each_kind(tmp_path, monkeypatch):
    expected = chdp.fit(three_kinds(), "y", covariates="x", trace_only=True, **BRIEF)
    wanted = {"gaussian_kernel", "gaussian_likelihood", "chdp_weights", "updates"}
    points = [each for each in registry.entry_points(group="chdp") if each.name in wanted]
    monkeypatch.setattr(registry, "entry_points", lambda group: points)
    registry.installed.cache_clear()
    chdp.fit(three_kinds(), "y", covariates="x", out=tmp_path / "run", **BRIEF)
    with xr.open_datatree(tmp_path / "run" / "trace.nc") as trace:
        assert trace["posterior"].equals(expected.trace["posterior"])


def test_plugins_that_are_named_need_no_default_beside_them(monkeypatch):
    wanted = {"student_t_likelihood", "ddp_weights", "updates"}
    points = [each for each in registry.entry_points(group="chdp") if each.name in wanted]
    monkeypatch.setattr(registry, "entry_points", lambda group: points)
    fit = chdp.fit(three_kinds(), "y", likelihood="student_t", weights="ddp", **BRIEF)
    assert fit.trace["posterior"]["z"].shape == (1, 20, 60)


def test_finding_the_plugins_loads_nothing_that_only_results_need():
    code = "import sys, chdp_core.registry as r; r.installed(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "chdp_plugins.likelihoods.var" in loaded
    families = [f"chdp_plugins.{name}" for name in ("analyses", "report", "readers", "studies")]
    assert {*families, "pyarrow", "matplotlib", "pandas", "xarray"}.isdisjoint(loaded)


ALL_ONE = """
import numpy as np
from chdp_core import Analysis, hookimpl
from chdp_core.posterior import Tree

def all_one(fit):
    others = np.arange(1, fit.point_partition().max() + 1)
    return Tree(np.column_stack([0 * others, others]), 0.0 * others)

@hookimpl
def chdp_analyses():
    return {"metaclusters": Analysis(all_one, of_cut=False)}
"""


def test_an_analysis_takes_the_place_of_a_built_in(install):
    install(all_one=ALL_ONE)
    with pytest.warns(chdp.ChdpWarning, match="in place of the built-in"):
        fit = chdp.fit(three_kinds(), "y", **BRIEF)
    assert fit.partition("cluster").max() == 2
    assert fit.summary["n_metaclusters"] == 1
    assert set(fit.clusters["metacluster"]) == {1}


COUNTING = """
from chdp_core import hookimpl

class Counting:
    done = 0

    def stream(self, function, shared, queue):
        while queue:
            task = queue.popleft()
            Counting.done += 1
            yield task, function(shared, task)

    def close(self):
        pass

@hookimpl
def chdp_executors(scheduler):
    return Counting() if scheduler == "counting" else None
"""


def test_an_executor_runs_the_same_chains(install):
    install(counting=COUNTING)
    here = chdp.fit(three_kinds(), "y", trace_only=True, **BRIEF)
    there = chdp.fit(three_kinds(), "y", trace_only=True, scheduler="counting", **BRIEF)
    assert sys.modules["counting"].Counting.done > 0
    assert there.trace["posterior"].equals(here.trace["posterior"])
