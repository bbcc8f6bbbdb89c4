"""A recipe that release 1.0 saved means the same model, and so does ``priors = "paper"``.

Each is judged at states that 1.0 drew, against the densities that 1.0 computed there.
"""

import tomllib

import numpy as np
import pytest

import chdp_core as chdp
from tests.release.shared import LIKELIHOODS, STORED, meaning, sample_briefly

# Each recipe, and the stored states of the model that it stands for.
RECIPES = {
    "default.toml": "default.npz",
    "paper.toml": "paper.npz",
    "paper_unresolved.toml": "paper.npz",
}
# Releases 1.0 and 1.1 did not estimate the trend's prior as the paper does. All else must match.
ESTIMATED_WRONGLY = ("baynorm", "paper_unresolved.toml")


def trend_of_1_0():
    saved = tomllib.loads((STORED / "baynorm" / "paper.toml").read_text("utf-8"))["likelihood"]
    return {f"likelihood.{key}": saved[key] for key in ("trend_mean", "trend_shape", "trend_scale")}


def arrays_under(path, prefix):
    with np.load(path) as stored:
        return {key.removeprefix(prefix): stored[key] for key in stored if key.startswith(prefix)}


@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_recipe_means_the_same_model(likelihood, recipe):
    settings = trend_of_1_0() if (likelihood, recipe) == ESTIMATED_WRONGLY else None
    model = sample_briefly(STORED / likelihood / recipe, STORED / "rows.csv", settings).model
    shapes = {key: part.shape(name) for part in model.parts for name, key in part.keys.items()}
    shapes["z"] = (len(model.data),)
    states = STORED / likelihood / RECIPES[recipe]
    for number in (0, 1):
        variables = arrays_under(states, f"{number}:variable:")
        assert shapes == {key: value.shape for key, value in variables.items()}
        found = meaning(chdp.State(model, variables))
        for name, value in arrays_under(states, f"{number}:meaning:").items():
            np.testing.assert_allclose(found[name], value, rtol=1e-6, atol=1e-6, err_msg=name)
