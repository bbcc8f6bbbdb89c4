"""A package's plugin wins over a built-in of its name, and a run remembers whose it used."""

import tomllib

import pytest

import chdp_core as chdp
from chdp_core import ChdpError
from chdp_core.recipe import structure as migration
from chdp_core.recipe.schema import Recipe
from chdp_plugins.likelihoods.gaussian import Gaussian
from tests.contract.small import Unit, fit, heard, job, variant

RIVAL = """
from chdp_core import hookimpl
from tests.contract.small import Unit, variant

Mine = variant(Unit, "gaussian")

@hookimpl
def chdp_likelihoods():
    return [Mine]
"""


def test_the_package_wins_with_a_notice(install, tmp_path):
    install(rival=RIVAL)
    result, said = heard(lambda: fit(likelihood="gaussian", out=tmp_path / "run"))
    assert isinstance(result.model.likelihood.plugin, Unit)
    assert "'gaussian' from rival (rival) is used in place of the built-in" in said
    saved = tomllib.loads((tmp_path / "run" / "recipe.toml").read_text())
    assert saved["providers"]["likelihood"] == {"gaussian": "rival"}
    assert isinstance(chdp.load(tmp_path / "run").model.likelihood.plugin, Unit)
    install()
    with pytest.raises(ChdpError, match="came from rival, and only the built-in"):
        chdp.load(tmp_path / "run")


def test_a_run_keeps_the_built_in_that_it_used(install, tmp_path):
    first = fit(out=tmp_path / "run")
    install(rival=RIVAL)
    longer = chdp.resume(tmp_path / "run", 1, jobs=1, progress=False)
    assert type(longer.model.likelihood.plugin) is Gaussian
    again = chdp.run(tmp_path / "run" / "recipe.toml", jobs=1, trace_only=True, progress=False)
    assert again.trace["posterior"].isel(draw=slice(5)).equals(first.trace["posterior"])


def test_a_run_of_release_1_0_used_the_built_in(install):
    install(rival=RIVAL)
    recipe = Recipe.from_toml('[likelihood]\nname = "gaussian"\n[weights]\nname = "hdp"')
    assert type(recipe.likelihood) is Gaussian


def test_two_packages_with_one_name_are_still_refused(install):
    install(first=RIVAL, second=RIVAL)
    with pytest.raises(ChdpError, match=r"Two likelihood plugins.*first.*second"):
        job()


def test_a_programs_own_class_keeps_a_name_that_a_later_built_in_takes(monkeypatch):
    monkeypatch.setitem(migration.NAMES_OF_1_0, "likelihood", ())
    ready, said = heard(lambda: job(likelihood=variant(Unit, "regression")()))
    assert ready.recipe.providers["likelihood"] == {"regression": "this program"}
    assert "in place of the built-in" in said
    with pytest.raises(ChdpError, match="Give it a name of its own"):
        job(likelihood=type("Nameless", (Gaussian,), {})())
