"""Reading a study's recipe, and refusing a wrong one before anything runs."""

import tomllib

import numpy as np
import pytest
import tomli_w

import chdp_core as chdp
from chdp_plugins.studies.cells import plan_cells
from chdp_plugins.studies.design import Design, layered
from tests.studies.small import recipe, rows


def cells(spec, data=None, **settings):
    return plan_cells(Design.read(spec, settings), data)


def test_a_grid_is_crossed_with_the_variants_and_the_seeds():
    spec = recipe(study__grid={"weights": {"components": [2, 5]}}, study__seeds=[4, 7])
    planned = cells(spec, rows())
    names = [f"{name}, components={size}" for name in ("chdp", "hdp") for size in (2, 5)]
    assert [(c.variant, c.seed) for c in planned.cells] == [(n, s) for n in names for s in (4, 7)]
    last = planned.cells[-1].trials["rows"].spec
    assert last["weights"] == {"name": "hdp", "components": 5}
    assert (last["kernels"], last["sampler"]["seed"]) == ([], 7)


def test_variants_hold_out_the_same_rows_and_share_one_copy_of_the_responses():
    planned = cells(recipe(study__seeds=[1, 2]), rows())
    first, second, rival, _ = (cell.trials["rows"].held for cell in planned.cells)
    assert first.sum() == 24
    assert np.array_equal(first, rival)
    assert not np.array_equal(first, second)
    (one, _), (other, _) = planned.sources.values()
    assert one.y is other.y


def test_a_plugin_inherits_only_the_options_that_it_has():
    base = {
        "weights": {"name": "chdp", "components": 4, "alpha_prior": [2, 1]},
        "kernels": [{"name": "gaussian", "covariate": "x", "range": [0, 1], "centre": {"sd": 1}}],
    }
    changed = layered(base, tomllib.loads("weights = 'ddp'\nkernels.x.name = 'periodic'"))
    assert changed["weights"] == {"name": "ddp", "components": 4}
    assert changed["kernels"] == [{"name": "periodic", "covariate": "x", "range": [0, 1]}]


def test_paths_start_at_the_recipe_or_if_set_at_the_working_folder(tmp_path, monkeypatch):
    for name in ("study/reps/r2.csv", "study/reps/r10.csv", "study/field.csv", "other.csv"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        rows(len(name)).to_csv(tmp_path / name, index=False)
    (tmp_path / "study/reps/README.md").write_text("Not data.")
    datasets = {"folder": {}, "pattern": {"files": "reps/r1*"}, "one": {"data.path": "field.csv"}}
    spec = recipe(study__files="reps", study__datasets=datasets, study__variants={})
    file = tmp_path / "study/study.toml"
    file.write_text(tomli_w.dumps(spec))
    monkeypatch.chdir(tmp_path)
    found = [(cell.dataset, cell.replicate) for cell in cells(file).cells]
    assert found == [("folder", "r2"), ("folder", "r10"), ("pattern", "r10"), ("one", "1")]
    assert cells(file, **{"study.files": "other.csv"}).cells[0].replicate == "other"


def test_a_simulation_brings_its_recipe_and_its_truth():
    planned = cells({"study": {"simulation": "var", "replicates": 2}})
    assert [(cell.replicate, cell.variant) for cell in planned.cells] == [
        ("1", "base"),
        ("2", "base"),
    ]
    (first, truth), (second, _) = planned.sources.values()
    assert not np.array_equal(first.y, second.y)
    assert set(truth.labels) == {None, "1", "2", "3"}
    assert np.isnan(truth.log_density).sum() == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"study": None}, r"no \[study\] table"),
        ({"study.seed": [1]}, "Did you mean 'seeds'"),
        ({"study.seeds": [1, 1]}, "distinct"),
        ({"study.seeds": 3}, "study.seeds must be a list"),
        ({"study.baseline": "hpd"}, "Did you mean 'hdp'"),
        ({"study.variants": ["a"]}, "study.variants must be a table"),
        ({"study.variants.x": {"wieghts": "hdp"}}, "study.variants.x.wieghts.*'weights'"),
        ({"study.variants.x": {"weights": "ddpp"}}, "Variant 'x'.*Did you mean 'ddp'"),
        ({"study.variants.x": {"weights.component": 2}}, "Variant 'x'.*'components'"),
        ({"study.variants.x": {"kernels.0.covariate": "z"}}, "Variant 'x'.*column.*'z'"),
        ({"study.variants.x": {"sampler.sweep": "papre"}}, "Variant 'x'.*'paper'"),
        ({"study.variants.x": {"sampler.seed": 2}}, "study.seeds"),
        ({"study.variants.x": {"data.path": "a.csv"}}, "same rows"),
        ({"study.grid": {"weights.components": 3}}, "must list the values"),
        ({"study.grid": {"weights.components": [3, 3]}}, "twice"),
        ({"study.labels": "turth"}, "Did you mean 'truth'"),
        ({"study.holdout": ["groups"]}, "study.holdout.*'group'"),
        ({"study.holdout_share": 1.5}, "study.holdout_share"),
        ({"study.holdout": "future"}, "study.time"),
        ({"study.holdout": "group", "data.group": None}, "two groups"),
        ({"study.simulation": "vra"}, "no simulation named 'vra'"),
        ({"study.replicates": 3}, "needs a simulation or files"),
        ({"study.files": "nowhere/*.csv"}, "no data file at"),
        ({"study.datasets.a": {"replicate": 2}}, "study.datasets.a.replicate.*'replicates'"),
    ],
)
def test_a_mistake_is_named_before_the_folder_is_made(tmp_path, settings, message):
    with pytest.raises(chdp.ChdpError, match=message):
        chdp.compare(recipe(), tmp_path / "study", data=rows(), settings=settings)
    assert not (tmp_path / "study").exists()
