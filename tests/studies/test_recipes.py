"""Every recipe that ships, shortened. The two case studies run on simulated stand-ins."""

import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_plugins.likelihoods.counts import simulate_counts
from chdp_plugins.studies.cells import plan_cells
from chdp_plugins.studies.design import Design, simulate
from tests.support import ROOT, shared

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
RECIPES = ROOT / "recipes"
SHORT = {"study.replicates": 1, "sampler.chains": 1, "sampler.warmup": 100, "sampler.draws": 40}


def results(name, index="variant", **settings):
    study = chdp.compare(RECIPES / name, settings=SHORT | settings, jobs=1, progress=False)
    assert (study.table["error"] == "").all()
    return study.table.set_index(index)


def test_each_recipe_is_listed_and_tested():
    names = {path.stem for path in RECIPES.glob("*.toml")}
    assert names == {
        "four_models",
        "truncation",
        "counts",
        "var",
        "pax6",
        "calcium",
        "weight_priors",
    }
    listing = (RECIPES / "README.md").read_text("utf-8")
    assert all(f"recipes/{name}.toml --out {name}" in listing for name in names)


@pytest.mark.slow
def test_four_models():
    table = results("four_models.toml")
    assert table.index.tolist() == ["chdp", "ddp_with_group", "hdp", "ddp"]
    assert table["heldout_group"].notna().tolist() == [True, False, True, True]
    assert table.loc["chdp", "ari"] > table.loc["hdp", "ari"]
    assert table.loc["chdp", "density_error"] < table.loc[["hdp", "ddp"], "density_error"].min()


def test_four_models_takes_a_folder_of_replicates():
    settings = {"study.files": shared("data/simulation_study")}
    planned = plan_cells(Design.read(RECIPES / "four_models.toml", settings), None)
    assert len(planned.cells) == 40
    assert planned.cells[-1].replicate == "replicate_10"
    assert all(set(truth.labels) == set("123") for _, truth in planned.sources.values())


@pytest.mark.exhaustive
def test_weight_priors():
    """The example package, which the tests install, has a ``stick_breaking`` of its own."""
    built_in = {"providers.weights.stick_breaking": "chdp-framework"}
    density = results("weight_priors.toml", **built_in)["heldout_rows"]
    assert (density.drop(["ddp", "hdp"]) > density["ddp"]).all()


@pytest.mark.slow
def test_truncation():
    table = results("truncation.toml", **{"study.grid.weights.components": [2, 8]})
    assert table.loc["components=2", "ari"] < 0.9 < table.loc["components=8", "ari"]


@pytest.mark.slow
def test_counts():
    depths = {f"study.datasets.counts{number}.consensus.depth": 40 for number in (1, 2, 3)}
    table = results("counts.toml", "dataset", **depths, **{"consensus.chains": 4})
    assert table.index.tolist() == ["counts1", "counts2", "counts3"]
    assert (table["ari"] > [0.8, 0.8, 0.99]).all()


@pytest.mark.slow
def test_var():
    table = results("var.toml")
    assert table.loc["chdp", "ari"] > max(0.9, table.loc["gaussian_mixture", "ari"])
    assert table["heldout_future"].idxmax() == "chdp"


@pytest.mark.slow
def test_pax6(tmp_path):
    pytest.importorskip("anndata")
    cells = simulate_counts(200, 150, 2, seed=1).to_anndata()
    cells.obs = cells.obs.assign(genotype=cells.obs["group"], latent_time=cells.obs["t"].clip(0, 1))
    cells.write_h5ad(tmp_path / "cells.h5ad")
    short = {"consensus.chains": 3, "consensus.depth": 40, "sampler.refit_draws": 30}
    settings = {"data.path": tmp_path / "cells.h5ad", **short}
    fit = chdp.run(RECIPES / "pax6.toml", settings=settings, jobs=1, progress=False)
    assert fit.model.components == 30
    assert fit.score(cells.obs["truth"])["ari"] > 0.8
    assert {"markers.csv", "consensus.csv"} <= set(fit.tables())


@pytest.mark.slow
def test_calcium(tmp_path):
    frames = simulate("var", 1)[0].rename(columns={"group": "experiment", "t": "time"})
    frames["y3"] = np.random.default_rng(0).normal(0, 0.1, len(frames))
    frames.sample(frac=1, random_state=0).to_csv(tmp_path / "frames.csv", index=False)
    short = {"sampler.warmup": 100, "sampler.draws": 20, "sampler.refit_draws": 20}
    settings = {"data.path": tmp_path / "frames.csv", **short}
    fit = chdp.run(RECIPES / "calcium.toml", settings=settings, jobs=1, progress=False)
    assert (fit.model.components, len(fit.model.data)) == (25, 300)
    assert fit.score(pd.read_csv(tmp_path / "frames.csv")["truth"])["ari"] > 0.8
