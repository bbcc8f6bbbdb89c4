"""The built-in simulations against the models that they claim to come from."""

import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_core.recipe.job import prepare
from chdp_plugins.studies.design import simulate
from tests.support import shared

NAMES = ["simulation", "var", "counts", "counts1", "counts2", "counts3"]


@pytest.mark.parametrize("name", NAMES)
def test_a_seed_gives_one_table_whose_modelled_rows_have_a_truth(name):
    table, spec = simulate(name, 1)
    pd.testing.assert_frame_equal(table, simulate(name, 1)[0])
    assert not table.equals(simulate(name, 2)[0])
    modelled = prepare(spec, table).model.data.row
    np.testing.assert_array_equal(np.flatnonzero(table["truth"].notna()), modelled)
    np.testing.assert_array_equal(np.flatnonzero(np.isfinite(table["true_log_density"])), modelled)


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(chdp.ChdpError, match="Did you mean 'simulation'"):
        simulate("simulaton", 1)


@pytest.mark.parametrize("name", ["simulation", "var"])
def test_the_true_density_is_normalised(name):
    """E[g(y) / f(y)] = 1 for any density g: here, a narrow normal about one cluster's mean."""
    tables = pd.concat(simulate(name, seed)[0] for seed in range(20))
    y = tables[["y1", "y2"]].to_numpy()
    if name == "var":  # Where the first cluster, which both series have, is the true one.
        residual, variance = y - np.roll(y, 1, axis=0) @ [[0.9, 0.1], [-0.1, 0.8]], 0.0005
        rows = (tables["t"] > 0) & (tables["group"] == "g1") & (tables["t"] % 0.3 < 0.03)
    else:
        residual, variance, rows = y - [0, 4], 0.3, tables["x"] > 0.7
    log_g = -0.5 * (residual**2).sum(axis=1) / variance - np.log(2 * np.pi * variance)
    ratios = np.exp(log_g - tables["true_log_density"])[rows]
    assert ratios.sem() < 0.08
    assert abs(ratios.mean() - 1) < 4 * ratios.sem()


def test_each_series_has_one_shared_cluster_and_one_of_its_own():
    table = simulate("var", 1)[0].dropna()
    assert table.groupby("group")["truth"].apply(set).to_dict() == {"g1": {1, 2}, "g2": {1, 3}}


def test_the_gaussian_study_resembles_the_papers_replicates():
    def figures(table):
        by_cluster = table.groupby("truth")
        products = by_cluster.apply(lambda rows: rows["y1"].cov(rows["y2"]), include_groups=False)
        means = by_cluster[["x", "y1", "y2"]].mean().to_numpy().ravel()
        return [*means, *products, *by_cluster.size()]

    files = sorted(shared("data/simulation_study").glob("*.csv"))
    theirs = pd.DataFrame(figures(pd.read_csv(file)) for file in files)
    ours = pd.DataFrame(figures(simulate("simulation", seed)[0]) for seed in range(60))
    error = ours.std() * np.sqrt(1 / len(theirs) + 1 / len(ours))
    assert ((ours.mean() - theirs.mean()).abs() < 4 * error).all()
