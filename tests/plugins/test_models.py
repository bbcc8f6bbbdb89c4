"""Whole models: every combination runs, and answers depend on neither start nor units."""

import attrs
import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_core.posterior import adjusted_rand_index
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_core.runs.start import start_state
from chdp_plugins.likelihoods.gaussian import Gaussian
from chdp_plugins.studies.design import simulate
from chdp_plugins.updates.split_merge import SplitMerge
from tests.support import shared

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")

KERNELS = [["x"], ["x:periodic"], ["kind"], ["x", "x:periodic", "kind"]]
WEIGHTS = [("hdp", []), *((name, each) for name in ("chdp", "ddp") for each in KERNELS)]
LIKELIHOODS = ["gaussian", {"name": "regression", "predictors": ["x"]}, "var"]


def chain(table, sweeps, initial_clusters=None, seed=0, **arguments):
    job, rng = prepare(spec_from_arguments(**arguments), table), np.random.default_rng(seed)
    state, scheduler = start_state(job.model, rng, sweeps, initial_clusters), job.scheduler()
    for _ in range(sweeps):
        scheduler.run(rng, state)
    return state


def blobs(rows=300, clusters=3, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.integers(clusters, size=rows)
    y = 9 * np.c_[truth % 3, truth // 3] + rng.normal(size=(rows, 2))
    columns = {"x": np.sort(rng.random(rows)), "kind": rng.choice(["p", "q"], rows)}
    return pd.DataFrame(y, columns=["u", "v"]).assign(g=np.arange(rows) % 2, truth=truth, **columns)


def agreement(state, table):
    return adjusted_rand_index(state["z"], table["truth"].to_numpy()[state.data.row])


BASE = {"response": "u,v", "group": "g"}


@pytest.mark.parametrize("sweep", ["default", "paper"])
@pytest.mark.parametrize("likelihood", [*LIKELIHOODS, "negative_binomial", "baynorm"], ids=str)
@pytest.mark.parametrize(("weights", "covariates"), WEIGHTS, ids=str)
def test_every_combination_runs(weights, covariates, likelihood, sweep):
    table = blobs(30)
    table[["u", "v"]] = table[["u", "v"]].abs().round()
    model = {"weights": weights, "covariates": covariates, "likelihood": likelihood}
    state = chain(table, 4, **BASE, **model, sweep=sweep, components=4)
    assert all(np.isfinite(value).all() for value in state.draw().values())
    assert np.isfinite(state["log_mixture"]).all()


@pytest.mark.parametrize("initial_clusters", [1, 20])
def test_warm_up_finds_the_clusters_from_either_start(initial_clusters):
    table = blobs(900, 7)
    state = chain(table, 100, initial_clusters, **BASE, covariates=["x"])
    assert agreement(state, table) > 0.95


def test_split_merge_alone_separates_two_clusters():
    table = blobs(100, 2)
    sweep = ["normal_gibbs", "xi", SplitMerge(attempts=0), "concentrations", "weights"]
    z = chain(table, 800, 1, **BASE, sweep=sweep, likelihood=Gaussian(covariance="free"))["z"]
    assert table["truth"].groupby(z).nunique().max() == 1


def test_screened_splits_separate_two_clusters_in_a_few_sweeps():
    """The anchors lie close together, so a split leaves some rows for ``allocate`` to mend."""
    table = blobs(100, 2)
    sweep = ["normal_gibbs", "xi", "split_merge", "concentrations", "weights", "allocate"]
    options = BASE | {"likelihood": Gaussian(covariance="free")}
    z = chain(table, 30, 1, **options, sweep=sweep)["z"]
    assert table["truth"].groupby(z).nunique().max() == 1
    assert agreement(chain(table, 30, 1, **options, sweep=sweep, drop="split_merge"), table) < 0.5


def test_birth_death_alone_founds_a_cluster():
    """Its weights come from the prior, so it leaves misplaced rows for ``allocate`` to mend."""
    sweep = ["birth_death", "normal_gibbs", "xi", "concentrations", "weights"]
    assert len(set(chain(blobs(100, 2), 800, 1, **BASE, sweep=sweep)["z"])) > 1


def test_duplicates_are_removed_for_a_likelihood_without_a_component_posterior():
    @attrs.frozen
    class Bare:
        name = "bare"
        inner = Gaussian(coef_mean=5.0, coef_variance=100.0, cov_dof=10.0, cov_scale=7.0)
        prepare, variables, updates = inner.prepare, inner.variables, inner.updates
        log_density, simulate, whiten = inner.log_density, inner.simulate, inner.whiten

    table = blobs(900)
    state = chain(table, 300, **BASE, likelihood=Bare(), drop=["normal_reallocate"])
    assert agreement(state, table) > 0.95


@pytest.mark.parametrize("covariate", ["x", "x:periodic"])
@pytest.mark.parametrize("likelihood", LIKELIHOODS, ids=str)
def test_the_same_seed_gives_the_same_allocation_in_any_units(likelihood, covariate):
    table = blobs(100)
    other = table.assign(u=1e4 + table["u"] / 64, v=1e6 * table["v"], x=3600 * table["x"] - 500)
    arguments = BASE | {"likelihood": likelihood, "covariates": [covariate], "components": 5}
    first, second = (chain(each, 10, **arguments) for each in (table, other))
    np.testing.assert_array_equal(first["z"], second["z"])
    jacobian = np.log(1e6 / 64)
    np.testing.assert_allclose(first["log_mixture"], second["log_mixture"] + jacobian, atol=1e-4)


def test_float32_values_near_ten_thousand_keep_their_clusters():
    table = blobs()
    table[["u", "v"]] = (1e4 + table[["u", "v"]] / 100).astype("float32")
    assert agreement(chain(table, 100, **BASE, covariates=["x"]), table) > 0.95


def test_rounding_makes_no_cluster_of_tied_values():
    table = blobs(3000, 2).round({"u": 0, "v": 0})
    assert agreement(chain(table, 200, **BASE), table) > 0.95


def point_ari(table, recipe):
    short = {"sampler": {"seed": 1, "chains": 1, "warmup": 400, "draws": 300}}
    fit = chdp.run(recipe | short, data=table, trace_only=True, progress=False)
    return adjusted_rand_index(fit.point_partition(), table["truth"].to_numpy()[fit.model.data.row])


@pytest.mark.slow
def test_the_simulation_study_reaches_its_ceiling():
    _, recipe = simulate("simulation", 0)
    files = [shared(f"data/simulation_study/replicate_{k:02}.csv") for k in range(1, 11)]
    assert np.mean([point_ari(pd.read_csv(file), recipe=recipe) for file in files]) >= 0.975


@pytest.mark.exhaustive
def test_the_autoregression_simulation_is_recovered():
    replicates = [simulate("var", seed) for seed in range(10)]
    assert np.mean([point_ari(table, recipe=recipe) for table, recipe in replicates]) >= 0.98
