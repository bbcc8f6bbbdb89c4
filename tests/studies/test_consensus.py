"""Consensus clustering, and the curves for choosing its width and depth."""

import attrs
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import chdp_core as chdp
from chdp_core.recipe.job import prepare
from chdp_core.runs.chains import HISTORY, Plan, Segment, advance, begin, candidates
from chdp_plugins.analyses.partitions.clustering import consensus_curves
from chdp_plugins.report.trace_plots import plot_consensus
from chdp_plugins.studies.design import simulate


@pytest.fixture(scope="module")
def problem():
    table, spec = simulate("simulation", 1)
    table = table.iloc[::4].reset_index(drop=True)
    table.loc[2, "y1"] = np.nan
    sampler = {"seed": 3, "refit_draws": 20, "warmup": 20}
    return table, spec | {"sampler": sampler, "consensus": {"chains": 12, "depth": 40}}


@pytest.fixture(scope="module")
def run(problem, tmp_path_factory):
    table, spec = problem
    folder = tmp_path_factory.mktemp("consensus")
    with pytest.warns(chdp.ChdpWarning):
        chdp.run(spec, folder, data=table, jobs=1, progress=False)
    return folder


def test_the_pooled_last_states_give_the_clusters_and_the_refit(problem, run):
    fit = chdp.load(run)
    z, history = fit.trace["posterior"]["z"], fit.trace["sample_stats"][HISTORY]
    assert z.shape == (12, 1, 374)
    assert history["depth"].values.tolist() == [1, *range(4, 41, 4)]
    np.testing.assert_array_equal(history.sel(depth=40), z.sel(obs=history["watched"]))
    assert fit.summarised
    assert fit.score(problem[0]["truth"])["ari"] > 0.9


def test_the_curves_are_saved_and_reported(run):
    curves = pd.read_csv(run / "consensus.csv")
    pd.testing.assert_frame_equal(curves, chdp.load(run).consensus_curves())
    assert curves["change_with_depth"].isna().equals(curves["depth"] == 1)
    assert curves["change_with_chains"].isna().equals(curves["chains"] == 1)
    page = (run / "report.html").read_text("utf-8")
    assert "enough chains" in page
    assert "rest on 12 states alone" in page
    assert "R-hat should" not in page
    assert "The report lacks" not in page


def test_the_plot_ends_with_the_widest_curve(run):
    fit = chdp.load(run)
    ax = plot_consensus(fit, "depth", ax=Figure().subplots())
    widest = fit.consensus_curves().query("chains == 12")
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), widest["change_with_depth"])
    with pytest.raises(chdp.ChdpError, match="'chains'"):
        plot_consensus(fit, "chain", ax=ax)


@pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
def test_a_chain_records_its_own_states_however_it_is_interrupted(problem):
    plan = Plan.of(prepare(problem[1], problem[0]))
    assert (plan.warmup, plan.sweeps) == (20, 40)
    rng, state = begin(plan, Segment(5))
    states = {}
    for depth in range(1, 41):
        plan.scheduler.run(rng, state)
        states[depth] = state["z"].copy()
    segment = Segment(5, seconds=0)
    while segment.sweeps < plan.sweeps:
        checkpoint, recorded = advance(plan, segment)
        segment = attrs.evolve(segment, checkpoint=checkpoint)
    expected = [states[depth] for depth in plan.watch.depths]
    np.testing.assert_array_equal(recorded["sample_stats"][HISTORY][0], expected)


def test_a_large_table_is_watched_at_a_sample_of_its_rows():
    table, spec = simulate("simulation", 1)
    plan = Plan.of(prepare(spec | {"consensus": True}, table))
    assert (plan.chains, plan.sweeps) == (100, 200)
    assert len(set(plan.watch.places)) == 1000
    assert set(table["group"].iloc[plan.watch.places]) == set(table["group"])


@pytest.mark.parametrize(("chains", "rows"), [(23, 9), (1, 4), (3, 1)])
def test_the_curves_match_the_plain_formula(chains, rows):
    z = np.random.default_rng(0).integers(3, size=(chains, 1, 3, rows))
    dims = ("chain", "draw", "depth", "watched")
    curves = consensus_curves(xr.Dataset({HISTORY: (dims, z)}, {"depth": [1, 5, 9]}))
    together = z[:, 0, :, :, None] == z[:, 0, :, None, :]
    widths = candidates(chains)

    def change(first, second):
        after, before = (together[: widths[w], d].mean(axis=0) for w, d in (first, second))
        return np.abs(after - before).sum() / max(rows * (rows - 1), 1)

    places = [(w, d) for w in range(len(widths)) for d in range(3)]
    deeper = [change((w, d), (w, d - 1)) if d else np.nan for w, d in places]
    wider = [change((w, d), (w - 1, d)) if w else np.nan for w, d in places]
    np.testing.assert_allclose(curves["change_with_depth"], deeper, atol=1e-6)
    np.testing.assert_allclose(curves["change_with_chains"], wider, atol=1e-6)


def test_an_ordinary_run_has_no_curves():
    with pytest.raises(chdp.ChdpError, match="not a consensus run"):
        consensus_curves(xr.Dataset())
