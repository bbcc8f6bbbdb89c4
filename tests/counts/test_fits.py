"""Whole fits: awkward data, threads, and the paper's third simulation."""

import attrs
import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_core.recipe.job import prepare
from chdp_core.runs.start import start_state
from chdp_core.scheduler import Scheduler
from chdp_plugins.likelihoods import counts
from chdp_plugins.likelihoods.counts.model import density
from tests.counts.plain import count_data, random_cells

SHORT = {"chains": 1, "warmup": 12, "draws": 8, "thin": 1, "refit_draws": 8, "components": 4}
QUIET = {"seed": 1, "jobs": 1, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning", "error::RuntimeWarning")


def awkward(kind):
    y, group, groups = random_cells(0, 24, 11)[0], np.arange(24) % 2, None
    if kind == "everything":  # An all-zero gene, empty cells, huge counts, groups of one and none.
        y[:, 0], y[:3], y[5, 1], y[6:12, 2], group[7] = 0, 0, 90_000, 40_000, 2
        groups = ("a", "b", "c", "d")
    elif kind == "one gene":
        y = y[:, 3:4]
    elif kind == "constant":
        y[:] = 5
    elif kind == "one count":
        y[:], y[0, 0] = 0, 1
    return count_data(y, group, groups)


@pytest.mark.parametrize("kind", ["everything", "one gene", "constant", "one count"])
@pytest.mark.parametrize(
    ("likelihood", "style"),
    [("baynorm", "default"), ("baynorm", "paper"), ("negative_binomial", "default")],
)
def test_awkward_counts_give_finite_results(kind, likelihood, style):
    data = awkward(kind)
    fit = chdp.fit(data, likelihood=likelihood, sweep=style, priors=style, **SHORT, **QUIET)
    for group in ("posterior", "refit"):
        for name, values in fit.trace[group].data_vars.items():
            assert np.isfinite(values).all(), name
    assert not fit.trace["sample_stats"]["non_finite"].any()
    assert np.isfinite(fit.log_density(data, limit=2)).all()
    assert (counts.latent_counts(fit) >= data.y.toarray()).all()
    assert counts.tail_probabilities(fit).notna().all(axis=None)
    checks = counts.predictive_checks(fit, replicates=3).sel(group=["a", "b"])
    assert np.isfinite(checks[["observed", "replicated", "p_value"]].to_dataarray()).all()


@pytest.mark.parametrize("sweep", ["default", "paper"])
def test_the_number_of_threads_changes_no_draw(monkeypatch, sweep):
    data = counts.simulate_counts(120, 40, 3).data
    spec = {"likelihood": "baynorm", "weights": {"components": 12}, "sampler": {"sweep": sweep}}
    job = prepare(spec, attrs.evolve(data, columns={}))
    monkeypatch.setattr(density, "is_large", lambda _: True)
    results = []
    for count in (1, 3):
        monkeypatch.setattr(density, "allowed_threads", lambda count=count: count)
        rng = np.random.default_rng(0)
        state, scheduler = start_state(job.model, rng, 2), job.scheduler()
        for _ in range(4):
            scheduler.run(rng, state)
        results.append(state.to_arrays())
    np.testing.assert_equal(*results)


@pytest.mark.parametrize("likelihood", ["baynorm", "negative_binomial"])
def test_holding_out_frees_cells_that_their_cluster_has_overfitted(likelihood):
    """Six cells lie between two clusters, and start in the one that they resemble less."""
    rng, truth = np.random.default_rng(3), np.arange(60) % 2
    between = np.arange(60) < 6
    place = np.where(between, 0.42 + 0.16 * truth, truth)[:, None]
    first, second = rng.normal(0.5, 0.35, (2, 4000))
    data = count_data(rng.poisson(np.exp(first + place * (second - first))))
    job = prepare({"likelihood": likelihood, "weights": {"components": 2}}, data)
    start = np.where(between, 1 - truth, truth)
    settled = start_state(attrs.evolve(job.model, fixed={"z": start}), rng, 0)
    wrong = []
    for drop in (["holdout_search"], []):
        state = chdp.State(job.model, {key: settled[key] for key in job.model.variables}, 60)
        scheduler = Scheduler(
            job.model, drop=[*drop, "cluster_search", "split_merge", "birth_death"]
        )
        for _ in range(45):
            scheduler.run(rng, state)
        wrong.append(np.count_nonzero(state["z"] != truth))
    assert wrong[0] > wrong[1] == 0


def test_a_quadratic_trend_is_recovered():
    rng = np.random.default_rng(2)
    log_mean = rng.uniform(0, 5, 120)
    phi = np.exp(rng.normal(-1 + 1.5 * log_mean - 0.25 * log_mean**2, 0.2))
    data = count_data(rng.negative_binomial(phi, phi / (phi + np.exp(log_mean)), (300, 120)))
    options = SHORT | {"warmup": 30, "draws": 60, "components": 2}
    likelihood = {"name": "negative_binomial", "trend_degree": 2}
    fit = chdp.fit(data, likelihood=likelihood, trace_only=True, **options, **QUIET)
    trend = fit.trace["posterior"]["trend"].values[0]
    assert (np.abs(trend.mean(axis=0) - [-1, 1.5, -0.25]) < 4 * trend.std(axis=0)).all()
    assert trend[:, 2].std() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("start", [1, 6])
def test_simulation_3_from_file_to_markers(tmp_path, start):
    pytest.importorskip("anndata")
    simulation = counts.paper_simulation(3)
    simulation.to_anndata().write_h5ad(tmp_path / "cells.h5ad")
    likelihood = {"name": "baynorm", "capture_mean": 0.6}
    options = {"components": 6, "chains": 1, "initial_clusters": start, "out": tmp_path / "run"}
    fit = chdp.fit(
        tmp_path / "cells.h5ad", None, "group", ["t"], likelihood=likelihood, **options, **QUIET
    )
    assert fit.score(simulation.truth)["ari"] == 1
    table = pd.read_csv(tmp_path / "run" / "markers.csv").query("scope == 'global'")
    for parameter in ("mean", "dispersion"):
        called = table.loc[table["parameter"] == parameter, "gene"]
        assert sorted(called) == sorted(simulation.data.responses[:70])
