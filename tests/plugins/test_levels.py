"""Categories are coded without pandas."""

import numpy as np
import pytest

from chdp_core import ChdpError
from chdp_plugins.options import as_levels, distinct, level_codes, places_in


@pytest.mark.parametrize(
    "column",
    [
        np.array(["b", "c", "a", "b"], dtype=object),
        np.array([2.0, 10.5, -1.0, 2.0]),
        np.array(["2021", "2022", "2020", "2021"], dtype="datetime64[ns]"),
    ],
    ids=["text", "numbers", "dates"],
)
def test_each_value_gets_its_place(column):
    levels = as_levels(distinct(column))
    assert level_codes(column, levels, "c").tolist() == [1, 2, 0, 1]
    assert level_codes(column[:0], levels, "c").dtype == np.int64
    with pytest.raises(ChdpError, match="does not know"):
        level_codes(column, levels[:2], "c")


def test_a_missing_or_unknown_value_comes_after_the_levels():
    column = np.array(["None", None, "new", "a"], dtype=object)
    assert places_in(column, ("a", "None")).tolist() == [1, 2, 2, 0]
