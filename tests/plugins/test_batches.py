"""A shift for each batch in the normal family, and ``data.batch`` itself."""

import tomllib

import attrs
import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_plugins.likelihoods import var
from chdp_plugins.likelihoods.batches import batch_effects
from chdp_plugins.likelihoods.batches.prior import offsets
from chdp_plugins.likelihoods.gaussian import Gaussian

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
SHORT = {"chains": 2, "warmup": 100, "draws": 100, "components": 8, "jobs": 1, "progress": False}
CENTRES = np.array([[0.0, 0], [7, 0], [0, 8]])
SHARES = [[0.8, 0.2, 0.0], [0.2, 0.5, 0.3]]
SHIFT = np.array([9.0, -5])


def rows(shift=SHIFT, noise_columns=0, seed=0):
    rng = np.random.default_rng(seed)
    kind = np.concatenate([rng.choice(3, 200, p=each) for each in SHARES])
    y = np.pad(CENTRES[kind] + np.outer(np.arange(400) >= 200, shift), [(0, 0), (0, noise_columns)])
    table = pd.DataFrame(y + rng.normal(size=y.shape)).add_prefix("y")
    return table.assign(site=np.repeat(["a", "b"], 200), kind=kind)


def fitted(table, **options):
    responses = list(table.filter(like="y"))
    return chdp.fit(table, responses, **{**SHORT, "seed": 1, "batch": "site", **options})


@pytest.fixture(scope="module")
def fit():
    return fitted(rows(), group="site")


@pytest.mark.parametrize("shift", [SHIFT, 0 * SHIFT], ids=["shifted", "in place"])
@pytest.mark.parametrize("seed", range(4))
def test_a_difference_in_make_up_is_not_taken_for_a_shift(shift, seed):
    table = rows(shift, seed=seed)
    found = offsets(table[["y0", "y1"]].to_numpy(), np.arange(400) // 200)
    np.testing.assert_allclose(found[1] - found[0], shift, atol=1)


@pytest.mark.parametrize("spread", [0, 3])
def test_many_small_batches_are_aligned(spread):
    rng, batch = np.random.default_rng(0), np.arange(600) // 20
    shifts = rng.normal(0, spread, (30, 2))
    y = rng.normal(CENTRES[rng.integers(3, size=600)]) + shifts[batch]
    assert np.abs(offsets(y, batch) - shifts + shifts.mean(axis=0)).max() < 2.5


def test_a_change_of_batch_within_a_series_is_a_gap():
    table = rows()[["y0"]].assign(site=["lone", *np.repeat([10, 5, 20], 133)])
    fit = fitted(table, likelihood="var", trace_only=True, warmup=5, draws=5)
    assert set(range(400)) - set(fit.model.data.row) == {0, 1, 134, 267}
    assert list(fit.trace["posterior"]["batch"].values) == ["5", "10", "20"]


def test_kinds_are_shared_and_the_shift_is_found(fit):
    assert fit.score(rows()["kind"], level="metacluster")["ari"] > 0.98
    table = batch_effects(fit).query("batch == 'b'")
    np.testing.assert_allclose(table["versus_first"], SHIFT, atol=0.4)
    np.testing.assert_allclose(table["mean"], table["versus_first"] / 2)


def test_a_wide_table_takes_batches_too():
    table = rows(noise_columns=33)
    fit = fitted(table)
    assert fit.model.likelihood.plugin.name == "factor"
    assert fit.score(table["kind"], level="metacluster")["ari"] > 0.98
    found = batch_effects(fit).query("batch == 'b'")["versus_first"]
    np.testing.assert_allclose(found, np.pad(SHIFT, (0, 33)), atol=0.5)


def test_the_batch_is_no_predictor_of_a_regression():
    table = rows().assign(x=np.random.default_rng(1).random(400))
    fit = fitted(table, covariates=["x"], likelihood="regression", trace_only=True, draws=5)
    assert fit.recipe.likelihood.predictors == ("x",)


def test_a_series_is_shifted_in_level_and_forecast_there():
    rng, y = np.random.default_rng(0), np.zeros((2, 300))
    for t in range(1, 300):
        y[:, t] = 0.6 * y[:, t - 1] + rng.normal(size=2)
    table = pd.DataFrame(
        {"y": (y + np.array([[0], [20]])).ravel(), "site": np.repeat(["a", "b"], 300)}
    )
    fit = fitted(table, group="site", likelihood="var")
    assert fit.summary["n_metaclusters"] == 1
    ahead = var.forecast(fit, 30).isel(step=-1).mean(("chain", "draw", "response"))
    np.testing.assert_allclose(ahead, [0, 20], atol=0.7)
    assert abs(var.fitted_means(fit)["mean"][-200:].mean() - 20) < 0.7


def test_a_new_batch_is_predicted_as_the_average_one_with_a_warning(fit):
    new = pd.DataFrame({"site": ["c"], "y0": [7 + SHIFT[0] / 2], "y1": [SHIFT[1] / 2]})
    with pytest.warns(chdp.ChdpWarning, match="no shift for the batch c"):
        predicted = fit.predict(new)
    assert predicted["metacluster"][0] == fit.clusters["metacluster"][rows()["kind"] == 1].mode()[0]


def test_the_saved_recipe_names_the_batch_once_and_repeats_the_run(fit):
    saved = tomllib.loads(fit.recipe.to_toml())
    assert saved["data"]["batch"] == "site"
    assert "column" not in saved["likelihood"]["batch_effects"]
    again = chdp.run(saved, data=rows(), jobs=1, progress=False)
    assert again.clusters.equals(fit.clusters)
    del saved["data"]["batch"]
    without = chdp.run(saved, data=rows(), jobs=1, progress=False)
    assert "batch_effect" not in without.model.variables
    assert any("--batch site" in each for each in without.summary["warnings"])


def test_groups_with_kinds_of_their_own_get_no_advice():
    fit = fitted(rows(0 * SHIFT), group="site", batch=None)
    assert not any("--batch" in each for each in fit.summary["warnings"])


@attrs.frozen(kw_only=True)
class Tempered(Gaussian):
    name = "tempered_for_batches"

    def log_density(self, data, params):
        return super().log_density(data, params) / 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": Tempered}, "cannot allow for batches"),
        ({"batch": "y0"}, "both the batch and a response"),
        ({"batch": "kind", "covariates": ["kind"]}, "both the batch, which is a label"),
        ({"batch": "sight"}, "site"),
    ],
)
def test_a_batch_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(chdp.ChdpError, match=message):
        fitted(rows(), **options)
