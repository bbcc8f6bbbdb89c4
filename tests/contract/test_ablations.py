"""Changing one update, or the start, and nothing else."""

import numpy as np
import pytest

import chdp_core as chdp
from chdp_core import ChdpError
from chdp_core.runs.chains import Plan, Segment, begin
from tests.contract.small import fit, heard, job, steps, table

KERNEL_WALKS = {"metropolis:x_centre", "metropolis:x_log_bandwidth"}


@pytest.mark.parametrize(
    ("options", "starved"),
    [
        ({"drop": "gaussian_marginal"}, "x_centre, x_log_bandwidth"),
        ({"drop": "normal_gibbs", "priors": "paper"}, "cov, coef"),
        ({"drop": "expression_laplace", "likelihood": "baynorm"}, "log_mean, log_dispersion"),
    ],
)
def test_a_drop_that_starves_a_variable_warns(options, starved):
    assert f"only occasional or partial moves change {starved}," in steps(**options)[1]


def test_a_harmless_drop_does_not():
    assert steps(drop=["split_merge", "kernel_refresh"])[1] == ""


def test_the_generic_update_takes_over_what_is_left():
    before = set(steps()[0])
    names, said = steps(replace={"gaussian_marginal": "metropolis"})
    assert set(names) == before - {"gaussian_marginal:x"} | KERNEL_WALKS
    assert said == ""


def test_a_periodic_kernel_leaves_z_and_the_generic_walk_in_the_sweep():
    """Recipes for earlier releases may replace that walk, or add steps that read z."""
    options = {"covariates": ["x:periodic"], "fixed": {"x_bandwidth_spread": 1.0}}
    sweep = job(**options, replace={"metropolis": "metropolis"}).scheduler()
    assert "periodic_curves:x" in sweep.names
    assert not any("z" in step.integrates_out for step in sweep.steps)


def test_replacing_in_the_papers_sweep_and_in_a_listed_one():
    names, _ = steps(sweep="paper", replace={"paper_centre": "metropolis"})
    assert names.index("xi") < names.index("metropolis:x_centre") < names.index("paper_u")
    listed = ["normal_gibbs", "xi", "concentrations", "weights", "kernel_hierarchy"]
    listed += ["gaussian_marginal", "allocate"]
    names, _ = steps(sweep=listed, replace={"normal_gibbs": "metropolis"})
    assert names[: names.index("xi")][-2:] == ["metropolis:coef", "metropolis:empty"]


def test_other_updates_take_their_own_stages():
    paper = ["paper_u", "paper_centre", "paper_bandwidth"]
    names, _ = steps(replace={"gaussian_marginal": paper}, drop="kernel_refresh")
    assert names.index("xi") < names.index("paper_centre:x") < names.index("weights")


def test_an_added_update_takes_its_stage(install):
    pytest.importorskip("chdp_example", reason="docs/example_plugin is not installed")
    install(example="from chdp_example import chdp_kernels, chdp_updates")
    names, _ = steps(covariates=["x:laplace"], add=["laplace_jump"])
    assert names.index("xi") < names.index("laplace_jump:x") < names.index("weights")
    with pytest.raises(ChdpError, match="'laplace_jump' does not apply"):
        steps(add=["laplace_jump"])


def test_replacing_what_is_not_there():
    with pytest.raises(ChdpError, match=r"not in this sweep. Did you mean 'gaussian_marginal'"):
        job(replace={"gausian_marginal": "metropolis"}).scheduler()


def test_the_refit_follows_the_recipe():
    ready = job(replace={"gaussian_marginal": "metropolis"}, drop="rescale", add="normal_gibbs")
    names = set(Plan.of_refit(ready, np.arange(20) % 2).scheduler.names)
    assert names >= KERNEL_WALKS | {"normal_gibbs (2)"}
    assert not names & {"gaussian_marginal:x", "rescale"}


def test_the_refit_takes_the_default_sweep_if_the_recipes_starves_a_variable():
    refit = Plan.of_refit(job(drop="gaussian_marginal"), np.arange(20) % 2)
    assert "gaussian_marginal:x" in refit.scheduler.names


def test_a_saved_recipe_repeats_a_replacement(tmp_path):
    stand_in = {"name": "metropolis", "collapse": False}
    first = fit(replace={"gaussian_marginal": stand_in}, drop="kernel_refresh", out=tmp_path)
    again = chdp.run(tmp_path / "recipe.toml", jobs=1, trace_only=True, progress=False)
    assert again.trace["posterior"].equals(first.trace["posterior"])
    assert "metropolis:x_centre" in again.trace["sample_stats"]["update"]


def start(rows=None, **options):
    ready, _ = heard(lambda: Plan.of(job(rows, seed=1, **options)))
    return begin(ready, Segment(0))[1].to_arrays()


@pytest.mark.parametrize("options", [{"sweep": "paper"}, {"drop": "gaussian_marginal"}])
def test_every_sampler_starts_from_the_same_state(options):
    np.testing.assert_equal(start(**options), start())


def labelled():
    rows = table().assign(a=lambda t: t["a"] + 50 * (t.index >= 10), kind=["u"] * 10 + ["v"] * 10)
    rows.loc[[3, 15], "kind"] = None
    return rows


def test_a_start_from_labels_fills_their_gaps():
    z = start(labelled(), initial_labels="kind")["variable:z"]
    assert z.tolist() == [0] * 10 + [1] * 10


def test_the_labels_are_kept_with_the_run(tmp_path):
    first = fit(labelled(), initial_labels="kind", out=tmp_path)
    assert chdp.load(tmp_path).data.labels.tolist() == first.data.labels.tolist()
    again = chdp.run(tmp_path / "recipe.toml", jobs=1, trace_only=True, progress=False)
    assert again.trace["posterior"].equals(first.trace["posterior"])
    assert chdp.resume(tmp_path, 1, jobs=1, progress=False).trace["posterior"].sizes["draw"] == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial_labels": "x"}, "20 different sampler.initial_labels"),
        ({"initial_labels": "knd"}, "Did you mean 'kind'"),
        ({"start": "labels"}, "needs sampler.initial_labels"),
        ({"start": "kmean"}, "no start named 'kmean'. Did you mean 'kmeans'"),
    ],
)
def test_a_bad_start_is_refused_before_the_folder_is_made(options, message, tmp_path):
    with pytest.raises(ChdpError, match=message):
        fit(labelled(), out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_a_package_can_add_a_start_and_extend_the_default_sweep(install):
    install(
        extra="""
from chdp_core import hookimpl
from chdp_core.moves import named_sweep

@hookimpl
def chdp_starts():
    return {"by_group": lambda rng, model, clusters: model.data.group}

@hookimpl
def chdp_sweep(name, model):
    return [*named_sweep("default", model), "normal_gibbs"] if name == "longer" else None
"""
    )
    assert start(start="by_group")["variable:z"].tolist() == [0, 1] * 10
    assert steps(sweep="longer")[0] == [*steps()[0], "normal_gibbs (2)"]
