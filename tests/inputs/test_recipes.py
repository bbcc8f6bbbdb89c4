"""Recipes: their keys, their errors, settings, and repeating a run from the saved one."""

import re
from typing import Any, ClassVar

import attrs
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from chdp_core import ChdpError, registry
from chdp_core.recipe.job import Job, prepare
from chdp_core.recipe.schema import Recipe
from chdp_core.recipe.spec import override, parse_setting, read_spec, spec_from_arguments
from tests.support import shared

MODEL = {"response": "length_mm,mass_g", "group": "site", "covariates": ["day", "kind"]}


@attrs.frozen
class Spread:
    low: float = attrs.field(default=1.0, validator=attrs.validators.gt(0))
    high: float | None = None


@attrs.frozen
class Flat:
    """A likelihood with a field of each kind."""

    name: ClassVar[str] = "flat"
    defaults: ClassVar[dict] = {"sampler.draws": 7, "weights.components": 5}
    spread: Spread = Spread(2.0, 3.0)
    pair: tuple[float, float] = (1.0, 1.0)
    anything: Any = None

    def resolve(self, data, priors):
        if self.pair[0] < 0:
            raise ValueError("pair must not start below zero")
        return attrs.evolve(self, anything=data.y.mean(axis=0)) if self.anything is None else self

    def variables(self, data):
        return []

    def log_density(self, data, params):
        return np.zeros((len(data), 1))


@attrs.frozen
class Idle:
    name: ClassVar[str] = "idle"
    repeats: int = 1

    def steps(self, model):
        return []


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry.installed(), "entries", list(registry.installed().entries))


def test_the_reference_recipes_load():
    recipes = sorted(shared("exact").glob("*/recipe.toml"))
    assert [len(prepare(read_spec(path)).model.data) for path in recipes] == [6] * 9


def test_defaults(job, frame):
    recipe = job(frame, **MODEL).recipe
    sampler = recipe.sampler
    assert (recipe.likelihood.name, recipe.weights.name) == ("gaussian", "chdp")
    assert [kernel.name for kernel in recipe.kernels] == ["gaussian", "categorical"]
    assert (sampler.chains, sampler.warmup, sampler.draws, sampler.refit_draws) == (
        4,
        400,
        1000,
        250,
    )
    assert sampler.initial_clusters == recipe.weights.components
    plain = job(frame, response=["mass_g"])
    assert (plain.recipe.weights.name, plain.data.groups) == ("hdp", ("all",))
    assert plain.recipe.sampler.seed != sampler.seed


def test_the_saved_recipe_repeats_the_job_from_anywhere(job, frame, write, tmp_path, monkeypatch):
    write(frame.to_csv(), "data/table.csv")
    monkeypatch.chdir(tmp_path / "data")
    first = job("table.csv", **MODEL)
    monkeypatch.chdir(tmp_path)
    text = first.recipe.to_toml()
    again = prepare(read_spec(write(text, "run/recipe.toml")))
    rebuilt = Job.rebuild(Recipe.from_toml(text), first.data)
    assert again.recipe.to_toml() == text
    for other in (again, rebuilt):
        for ours, theirs in zip(first.model.parts, other.model.parts, strict=True):
            draws = [part.draw(np.random.default_rng(0)) for part in (ours, theirs)]
            for name in ours.variables:
                assert_array_equal(draws[0][name], draws[1][name])


def test_a_recipe_names_no_file_that_was_not_read(job, frame):
    assert job(frame, path="other.csv", **MODEL).recipe.data.path is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("path", [r'"new\table.csv"', r'"new\\table.csv"', r"'new\table.csv'"])
def test_a_recipe_saved_on_windows(frame, write, encoding, path):
    write(frame.to_csv(), "new/table.csv")
    text = f'[data]\r\npath = {path}\r\nresponse\xa0= "mass_g"\r\n'
    assert len(prepare(read_spec(write(text, "recipe.toml", encoding))).data) == 30


def test_bad_toml_is_placed(write):
    with pytest.raises(ChdpError, match=r"r\.toml is not valid TOML.*line 2.*curly"):
        read_spec(write("[data]\npath = “a.csv”\n", "r.toml"))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("sampler.chain=2", "key 'sampler.chain'. Did you mean 'chains'"),
        ("samplr.chains=2", "key 'samplr'. Did you mean 'sampler'"),
        ("data.respons=a", "Did you mean 'response'"),
        ("likelihood.spread.lo=1", "'likelihood.spread.lo'. Did you mean 'low'"),
        ("weights.name=chpd", "No weights plugin named 'chpd'"),
        ("kernels.0.name=gausian", "Did you mean 'gaussian'"),
        ("kernels.dai.range=[0,1]", "Did you mean 'day'"),
        ("kernels.day.range=[1,0]", "kernels.0.range"),
        ("sampler.draws=2.5", "sampler.draws must be a whole number"),
        ("sampler.draws=true", "sampler.draws must be a whole number"),
        ("sampler.draws=0", "sampler.draws: must be at least 1"),
        ("sampler.seed=-1", "sampler.seed"),
        ("sampler.fixed=3", "sampler.fixed must be a table"),
        ("sampler.sweep=3", "sampler.sweep must be a name or a list"),
        ("sampler=3", "sampler"),
        ("sampler.initial_clusters=6", "weights.components is only 5"),
        ("weights.components=0", "weights.components"),
        ("likelihood.pair=[1]", "likelihood.pair must be a list of 2"),
        ("likelihood.pair=[1,nan]", "likelihood.pair must be"),
        ("likelihood.pair=[-1,1]", "likelihood (flat): pair must not"),
        ("likelihood.spread.low=-1", "likelihood.spread.low: 'low' must be > 0"),
        ("data.encoding=latin-99", "data.encoding"),
        ("data.decimal=x", "data.decimal must be '.' or ','"),
        ("priors=papers", "priors must be"),
        ("consensus.depth=0", "consensus.depth"),
        ("weights=hdp", "takes no covariates"),
        ("study.seeds=[1]", "run it with chdp compare"),
        ("sampler.seed", "KEY=VALUE"),
    ],
)
def test_a_mistake_is_named(job, frame, setting, message):
    with pytest.raises(ChdpError, match=re.escape(message)):
        job(frame, dict([parse_setting(setting)]), likelihood=Flat, **MODEL)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("1", 1), ("1e-3", 0.001), (".5", 0.5), ("true", True), ("paper", "paper")],
        *[("007", "007"), ("a=b", "a=b"), ('"1"', "1"), ("[1, 2]", [1, 2]), ("[a,b]", ["a", "b"])],
        ("{mean = 1}", {"mean": 1}),
    ],
)
def test_a_setting_is_toml_or_a_bare_word(text, value):
    assert parse_setting(f"a.b={text}") == ("a.b", value)


@pytest.mark.parametrize("key", ["kernels.1", "kernels[1]", "kernels.time.s", "kernels[time.s]"])
def test_a_kernel_is_picked_by_number_or_covariate(key):
    spec = spec_from_arguments(covariates=["x:periodic", "time.s"])
    changed = override(spec, {f"{key}.centre.mean": 0.2})
    assert changed["kernels"][1] == {"covariate": "time.s", "centre": {"mean": 0.2}}
    assert spec == {"kernels": [{"name": "periodic", "covariate": "x"}, {"covariate": "time.s"}]}


def test_instances_need_no_packaging(job, frame):
    updates = {"sweep": ["metropolis", Idle(3)], "add": [Idle]}
    recipe = job(frame, {"likelihood.spread.high": 9}, likelihood=Flat(), **updates, **MODEL).recipe
    saved = Recipe.from_toml(recipe.to_toml())
    assert saved.likelihood == Flat(Spread(2, 9), anything=list(recipe.likelihood.anything))
    assert (saved.sampler.sweep, saved.sampler.add) == (("metropolis", Idle(3)), (Idle(),))


def test_the_likelihood_sets_defaults_that_the_user_can_change(job, frame):
    recipe = job(frame, likelihood=Flat, **MODEL).recipe
    assert (recipe.sampler.draws, recipe.sampler.refit_draws, recipe.weights.components) == (
        7,
        7,
        5,
    )
    assert job(frame, likelihood=Flat, draws=9, **MODEL).recipe.sampler.draws == 9


def test_an_instance_cannot_take_an_installed_name(job, frame):
    impostor = type("Impostor", (Flat,), {"name": "gaussian"})
    with pytest.raises(ChdpError, match="a name of its own"):
        job(frame, likelihood=impostor(), **MODEL)
    assert job(frame, **MODEL).recipe.likelihood.name == "gaussian"


def test_fixed_and_drop_reach_the_sweep(job, frame):
    whole = job(frame, **MODEL).scheduler()
    dropped = next(step.name for step in whole.steps if step.warmup_only or len(step.writes) > 2)
    changed = job(frame, fixed={"alpha": 2}, drop=dropped, **MODEL).scheduler()
    assert "alpha" not in {name for step in changed.steps for name in step.writes}
    assert dropped not in changed.names
