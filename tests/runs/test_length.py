"""A run that is given no number of draws takes as many as help."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import chdp_core as chdp
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_core.runs import pipeline
from chdp_plugins.analyses.diagnostics import verdicts
from tests.runs.helpers import assert_same_draws, short_fit, table

OPEN = {"draws": None, "warmup": 40}


@pytest.fixture(autouse=True)
def short_default(monkeypatch):
    """Rounds of 30, 60 and 120 draws."""
    monkeypatch.setattr(pipeline, "_FEWEST_DRAWS", 20)
    gaussian = chdp.registry.installed().find("likelihood", "gaussian")
    monkeypatch.setattr(gaussian, "defaults", {"sampler.draws": 120}, raising=False)


def answering(monkeypatch, *answers):
    answers = iter(answers)
    monkeypatch.setattr(verdicts.Diagnostics, "needs_draws", property(lambda _: next(answers)))


def draws(fit):
    assert fit.recipe.sampler.draws == fit.trace["posterior"].sizes["draw"]
    return fit.recipe.sampler.draws


@pytest.mark.parametrize(
    ("answers", "expected"), [([False], 30), ([True, False], 60), ([True, True], 120)]
)
def test_draws_double_while_they_are_needed(monkeypatch, answers, expected):
    answering(monkeypatch, *answers)
    assert draws(short_fit(**OPEN)) == expected


def test_a_given_length_is_kept(monkeypatch):
    answering(monkeypatch)
    assert draws(short_fit(draws=120)) == 120


def test_wider_tables_get_more_sweeps_for_a_draw(monkeypatch):
    monkeypatch.undo()
    rows = table().assign(c=lambda t: t["a"] ** 2)
    specs = (spec_from_arguments(response=names) for names in ("a,b,c", "a,b,c,x"))
    assert [prepare(spec, rows).recipe.sampler.thin for spec in specs] == [1, 2]


def test_the_saved_recipe_repeats_the_run(tmp_path):
    first = short_fit(out=tmp_path, **OPEN)
    again = chdp.run(tmp_path / "recipe.toml", jobs=1, progress=False, trace_only=True)
    assert_same_draws(first, again)


def test_a_run_stopped_between_rounds_goes_on_alike(monkeypatch, tmp_path):
    answering(monkeypatch, True, False, True, False)
    whole = short_fit(**OPEN)

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(pipeline, "next_round", stop)
        short_fit(out=tmp_path, **OPEN)
    assert_same_draws(whole, chdp.resume(tmp_path, jobs=1, progress=False))
    assert draws(chdp.resume(tmp_path, draws=5, jobs=1, progress=False)) == 65


@pytest.mark.parametrize(
    ("verdict", "apart", "needed"),
    [("usable", 0, False), ("rough", 0, True), ("usable", 2, True), ("unsettled", 50, False)],
)
def test_draws_are_needed_unless_enough_or_hopeless(verdict, apart, needed, monkeypatch):
    log_density = np.random.default_rng(0).normal(size=(2, 200)) + np.array([[0], [apart]])
    stats = {"log_density": xr.DataArray(log_density), "n_clusters": xr.DataArray([[3] * 200] * 2)}
    monkeypatch.setattr(verdicts, "_can_judge", lambda fit: True)
    diagnostics = verdicts.Diagnostics(SimpleNamespace(trace={"sample_stats": stats}))
    diagnostics.results = {"weights": {"verdict": "usable"}, "parameters": {"verdict": verdict}}
    assert diagnostics.needs_draws == needed


@pytest.mark.slow
def test_a_run_that_stops_early_has_enough_draws_of_everything(monkeypatch):
    monkeypatch.undo()
    fit = short_fit(draws=None, warmup=None, chains=4)
    figures = fit.summary["diagnostics"]
    assert draws(fit) < 1000
    assert min(figures["min_ess"], figures["min_ess_tail"]) >= 100
