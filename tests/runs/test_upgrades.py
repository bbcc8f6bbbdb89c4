"""A run goes on although a later release reads its input, or samples it, in another way."""

import numpy as np
import pytest

import chdp_core as chdp
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_plugins.readers.tables.sheets import Sheets
from chdp_plugins.updates import sweeps
from tests.runs.helpers import short_fit, table

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")


def test_an_untouched_input_that_now_reads_differently(tmp_path, monkeypatch):
    table().to_csv(tmp_path / "rows.csv", index=False)
    first = short_fit(tmp_path / "rows.csv", out=tmp_path / "run")
    numbers = Sheets.numbers
    monkeypatch.setattr(Sheets, "numbers", lambda self, name: numbers(self, name) + 1)
    with pytest.warns(chdp.ChdpWarning, match="goes on with its own copy"):
        longer = chdp.resume(tmp_path / "run", 2, jobs=1, progress=False)
    np.testing.assert_array_equal(longer.data.y, first.data.y)


def test_a_sweep_that_has_other_steps_now(tmp_path, monkeypatch):
    first = short_fit(out=tmp_path)
    monkeypatch.setattr(sweeps, "_BOLD_MOVES", ())
    longer = chdp.resume(tmp_path, 2, jobs=1, progress=False).trace
    assert longer["posterior"].isel(draw=slice(20)).equals(first.trace["posterior"])
    assert (longer["sample_stats"]["seconds"][:, 20:] > 0).all()


def test_a_saved_predictor_with_levels_stays_text():
    rows = table().assign(month=["01/2020", "02/2020", "03/2020"] * 20)
    levels = {"month": ["01/2020", "02/2020", "03/2020"]}
    likelihood = {"name": "regression", "predictors": ["month"], "levels": levels}
    model = prepare(spec_from_arguments(response="a", likelihood=likelihood), rows).model
    assert model.likelihood.coords["predictor"] == ["intercept", "month=02/2020", "month=03/2020"]
