"""The engine runs with few plugins, and another package can stand where a built-in does."""

import pickle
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

COUNT_OF_KINDS = """
from chdp_core import Measure

@hookimpl
def chdp_measures():
    return {"kinds": Measure("Kinds", 0, lambda evidence: evidence.fit.tree.default)}
"""


def test_an_analysis_takes_the_place_of_a_built_in(install, tmp_path):
    install(all_one=ALL_ONE)
    fit = chdp.fit(three_kinds(), "y", out=tmp_path / "run", **BRIEF)
    assert fit.partition("cluster").max() == 2
    assert set(fit.clusters["metacluster"]) == {1}
    assert any("in place of the built-in" in each for each in fit.summary["warnings"])
    install()
    bereft = chdp.load(tmp_path / "run")
    assert bereft.point_partition().max() == 2
    for needs_it in (bereft.partition, lambda: chdp.resume(tmp_path / "run", 5, jobs=1)):
        with pytest.raises(chdp.ChdpError, match="takes the analysis 'metaclusters' from all_one"):
            needs_it()
    assert not (tmp_path / "run" / ".chdp" / "draft").exists()


NEAR = """
import attrs
import numpy as np
from chdp_core import hookimpl

@attrs.frozen
class Near:
    name = "near"
    reach: float = 1.0

    def gaps(self, sample):
        def gap(first, second):
            a, b = (sample.points[np.isin(sample.z, each)].mean() for each in (first, second))
            return float(abs(a - b) > self.reach)
        return gap

@hookimpl
def chdp_fusing_rules():
    return {"near": Near}
"""


def test_a_package_offers_a_fusing_rule_and_the_run_keeps_its_tree(install, tmp_path):
    install(near=NEAR)
    options = {"analysis": {"metaclusters": {"rule": "near"}}, **BRIEF}
    assert chdp.fit(three_kinds(), "y", **options).partition().max() == 2
    settings = {"analysis.metaclusters.reach": 1e3}
    chdp.fit(three_kinds(), "y", settings=settings, out=tmp_path / "run", **options)
    install()
    assert chdp.load(tmp_path / "run").summary["n_metaclusters"] == 1


def test_a_recipe_chooses_between_two_stand_ins(install):
    install(first=ALL_ONE.replace("0.0 * others", "1.0 + others"), second=ALL_ONE)
    with pytest.raises(chdp.ChdpError, match="Remove one"):
        chdp.fit(three_kinds(), "y", **BRIEF)
    settings = {"providers.analysis.metaclusters": "second"}
    assert not chdp.fit(three_kinds(), "y", settings=settings, **BRIEF).partition().any()


def test_a_run_keeps_the_built_in_analysis_that_it_had(install, tmp_path):
    chdp.fit(three_kinds(), "y", out=tmp_path / "run", trace_only=True, **BRIEF)
    install(all_one=ALL_ONE)
    assert chdp.load(tmp_path / "run").partition().max() == 2
    again = chdp.run(tmp_path / "run" / "recipe.toml", jobs=1, progress=False)
    assert again.partition().max() == 2
    assert not any("in place of" in each for each in again.summary["warnings"])


def test_a_study_can_vary_an_analysis(install):
    install(all_one=ALL_ONE + COUNT_OF_KINDS)
    built_in = {"providers": {"analysis": {"metaclusters": registry.BUILT_IN}}}
    recipe = {
        "data": {"response": ["y"]},
        "sampler": {"chains": 1, "warmup": 30, "draws": 20},
        "study": {"variants": {"theirs": {}, "ours": built_in}, "holdout": []},
    }
    table = chdp.compare(recipe, data=three_kinds(), jobs=1, progress=False).table
    assert dict(zip(table["variant"], table["kinds"], strict=True)) == {"theirs": 1, "ours": 3}


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ("1 / 0", "The analysis 'metaclusters' of faulty .* failed: ZeroDivisionError"),
        ("Tree([[0, 1]], [0.5])", "The tree has 2 clusters, and the fit 3"),
        ("Tree([[0, 1], [0, 1]], [0.0, 0.0])", "must join all the clusters"),
        ("Tree([[0, 1], [0, 3]], [0.0, 0.0])", "must join all the clusters"),
    ],
)
def test_a_faulty_analysis_gets_a_message(install, result, message):
    install(faulty=ALL_ONE.replace("Analysis(all_one", f"Analysis(lambda fit: {result}"))
    with pytest.raises(chdp.ChdpError, match=message):
        chdp.fit(three_kinds(), "y", trace_only=True, **BRIEF).partition()


def test_a_fit_pickles_once_its_analyses_have_run():
    fit = chdp.fit(three_kinds(), "y", **BRIEF).cut(2)
    expected = fit.summary, fit.clusters
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.summary == expected[0]
    assert copy.clusters.equals(expected[1])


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
