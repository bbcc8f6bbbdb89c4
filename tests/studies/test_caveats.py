"""What a study says on the console is in its report and its table too."""

import html
import time
import warnings

import numpy as np
import pandas as pd
import pytest

import chdp_core as chdp
from chdp_plugins.studies import trials

ROWS = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)), columns=["a", "b", "c"])
BASE = {
    "data": {"response": ["a", "b"]},
    "weights": {"components": 3},
    "sampler": {"chains": 1, "warmup": 5, "draws": 10},
}


def compared(variants, rows=ROWS, out=None):
    recipe = BASE | {"study": {"variants": variants}}
    return chdp.compare(recipe, out, data=rows, jobs=1, progress=False)


def test_densities_of_other_responses_are_not_ranked_and_no_caveat_is_lost(tmp_path):
    variants = {
        "two": {},
        "swapped": {"data": {"response": ["b", "a"]}},
        "three": {"data": {"response": ["a", "b", "c"]}},
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = compared(variants, ROWS.assign(c=ROWS["c"].where(ROWS.index > 0)), tmp_path)
    held_out = study.differences.query("measure == 'heldout_rows'")
    assert held_out["variant"].tolist() == ["swapped"]
    assert study.table["heldout_rows"].notna().all()
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert "cannot be compared: three." in page
    said = [str(each.message).removeprefix("Variant 'three': ") for each in caught]
    assert len(said) == 2
    line = " ".join(pd.read_csv(tmp_path / "results.csv").iloc[2][["notes", "warnings"]])
    assert all(each in page and each in line for each in said)


@pytest.mark.filterwarnings("ignore::chdp_core.ChdpWarning")
def test_seconds_are_those_of_the_processor(monkeypatch):
    assert trials.process_time is time.process_time
    monkeypatch.setattr(trials, "process_time", iter([10.0, 17.0]).__next__)
    assert compared({"only": {}}).table["seconds"].tolist() == [7.0]
