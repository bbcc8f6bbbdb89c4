"""What changes when there are many rows, or many responses."""

import attrs
import numpy as np
import pytest

import chdp_core as chdp
from chdp_core.posterior import adjusted_rand_index
from chdp_core.recipe import limits as lengths
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_core.runs import start
from chdp_plugins.likelihoods import baynorm
from chdp_plugins.likelihoods.counts import simulate_counts
from tests.runs.helpers import COLUMNS, assert_same_draws, short_fit, table

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.errors.ChdpWarning")


@pytest.fixture
def small_stages(monkeypatch):
    for name, value in {
        "_FIRST_ROWS": 100,
        "_GROWTH": 3,
        "_FIRST_SWEEPS": 60,
        "_LATER_SWEEPS": 10,
    }.items():
        monkeypatch.setattr(start, name, value)


def sampler(rows, **given):
    return prepare(spec_from_arguments(**COLUMNS, **given), table(rows)).recipe.sampler


def test_lengths_follow_the_rows_unless_they_are_given():
    few, many = sampler(lengths.MANY_ROWS), sampler(100_000, draws=777)
    assert (few.start, few.warmup, few.draws) == (None, 400, 1000)
    assert (many.start, many.warmup, many.draws, many.refit_draws) == ("growing", 80, 777, 60)
    own = sampler(100_000, initial_clusters=1)
    assert (own.start, own.warmup) == (None, 400)


def test_a_growing_start_needs_no_warm_up_and_its_recipe_repeats(small_stages, tmp_path):
    rows = table(800)
    rows.loc[:1, "g"] = "tiny"
    fit = short_fit(rows, start="growing", components=10, warmup=0, trace_only=False, out=tmp_path)
    assert fit.score(rows["truth"])["ari"] > 0.99
    assert_same_draws(fit, chdp.run(tmp_path / "recipe.toml", jobs=1, progress=False))


def test_a_growing_start_gives_new_cells_their_own_variables(small_stages):
    cells = simulate_counts(400, 100, 3, density=0.7)
    model = prepare(spec_from_arguments(components=6), cells.data).model
    state = start.start_state(model, np.random.default_rng(0), 10, start="growing")
    assert adjusted_rand_index(state["z"], cells.truth) > 0.9
    assert np.corrcoef(state["capture_efficiency"], cells.params["capture_efficiency"])[0, 1] > 0.7


def test_the_trace_of_counts_is_packed_and_every_component_is_there(tmp_path):
    options = {"chains": 1, "warmup": 20, "draws": 40, "thin": 1, "components": 30, "seed": 0}
    options["likelihood"] = {"gene_spread": 0}  # So that the prior of an empty one is known.
    cells = simulate_counts(60, 400, 2).data
    fit = chdp.fit(cells, **options, out=tmp_path, trace_only=True, progress=False, jobs=1)
    means = fit.trace["posterior"]["log_mean"].values[0]
    assert (tmp_path / "trace.nc").stat().st_size < 2 * means.nbytes / 4
    empty = np.concatenate(
        [
            np.delete(m, np.unique(z), 0)
            for m, z in zip(means, fit.clustering.allocations()[0], strict=True)
        ]
    )
    prior = fit.recipe.likelihood
    assert empty.mean() == pytest.approx(prior.log_mean_centre, abs=0.05)
    assert empty.var() == pytest.approx(prior.log_mean_variance, rel=0.05)


def test_rough_values_for_hopeless_components_change_no_density(monkeypatch):
    cells = simulate_counts(80, 1500, 4)
    plugin = prepare(spec_from_arguments(), cells.data).model.likelihood.plugin
    whole = plugin.log_predictive(cells.data, cells.params)
    monkeypatch.setattr(baynorm, "is_large", lambda data: True)
    quick = plugin.log_predictive(attrs.evolve(cells.data), cells.params)
    assert not np.allclose(quick, whole, rtol=0, atol=1e-3)
    np.testing.assert_allclose(*(np.logaddexp.reduce(each, axis=1) for each in (quick, whole)))
