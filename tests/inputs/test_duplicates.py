"""Copies of rows are named, and ties that coarse values make are not."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import chdp_core as chdp
from chdp_plugins.readers.duplicates import duplicates_warning

RNG = np.random.default_rng(0)
FINE = {
    "two decimals": RNG.normal(0, 3, (200, 2)).round(2),
    "with blanks": np.where(RNG.random((200, 4)) < 0.1, np.nan, RNG.normal(size=(200, 4))),
    "counts": sparse.csr_array(RNG.poisson(1, (200, 50))),
}
COARSE = {
    "one rounded response": RNG.normal(size=(2000, 1)).round(2),
    "logs of counts": np.log1p(RNG.poisson(RNG.gamma(1, 8, (2000, 1)), (2000, 2))),
    "a fixed total": RNG.multinomial(10, [0.3, 0.3, 0.4], 300).astype(float),
    "two texts": np.hstack([np.eye(3)[RNG.integers(3, size=300)] for _ in range(2)]),
    "ages": RNG.integers(20, 70, (3000, 1)).astype(float),
    "ratings": RNG.integers(5, size=(2000, 4)).astype(float),
    "correlated and rounded": RNG.normal(RNG.normal(0, 3, (2000, 1)), 0.3, (2000, 3)).round(1),
    "many zeros": RNG.lognormal(size=(500, 3)) * (RNG.random((500, 1)) < 0.5),
    "few counts": sparse.csr_array(RNG.poisson(0.3, (2000, 6))),
}


def warning(y):
    names = tuple(map(str, range(y.shape[1])))
    data = chdp.Data(y=y, responses=names, group=np.zeros(y.shape[0], int), groups=("all",))
    return duplicates_warning(data)


@pytest.mark.parametrize("y", FINE.values(), ids=FINE)
@pytest.mark.parametrize("copied", [200, 30])
def test_copies_are_named(y, copied):
    assert warning(y) is None
    said = warning(y[np.r_[:200, :copied]])
    assert f"{copied} of the {200 + copied} rows are duplicates" in said
    assert "row 201 does those of row 1" in said


def test_copies_of_one_response_or_of_coarse_ones_are_named_if_every_row_has_them():
    rng = np.random.default_rng(1)
    assert warning(rng.normal(size=(200, 1)).repeat(rng.integers(3, 8, 200), axis=0))
    assert warning(np.tile(rng.normal(size=(100, 2)).round(1), (5, 1)))


@pytest.mark.parametrize("rows", [120, 500])
def test_uneven_copies_of_rounded_rows_are_named(rows):
    for rng in map(np.random.default_rng, range(10)):
        y = (rng.normal(size=(rows, 2)) + 5 * rng.integers(3, size=(rows, 1))).round(1)
        assert warning(y) is None
        assert warning(y.repeat(rng.integers(2, 8, rows), axis=0))


@pytest.mark.parametrize("y", COARSE.values(), ids=COARSE)
def test_ties_by_chance_are_no_duplicates(y):
    assert warning(y) is None


def test_duplicates_get_no_advice_to_add_components():
    rows = pd.DataFrame(np.tile(FINE["two decimals"][:6], (30, 1)), columns=["a", "b"])
    options = {"chains": 1, "warmup": 40, "draws": 20, "refit_draws": 5, "seed": 1, "jobs": 1}
    with pytest.warns(chdp.ChdpWarning, match="duplicates"):
        summary = chdp.fit(rows, ["a", "b"], components=3, progress=False, **options).summary
    assert summary["diagnostics"]["components"]["all_used"] > 0.9
    assert "--components" not in " ".join(summary["warnings"])
