"""Seeded property tests: whatever is written is read back."""

import csv
import datetime
import gzip
import io
import unicodedata

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from chdp_core import ChdpError
from chdp_core.recipe.job import prepare
from chdp_core.recipe.schema import Recipe
from chdp_plugins.readers.sources import read_table

pytestmark = pytest.mark.filterwarnings("ignore::chdp_core.errors.ChdpWarning")
seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)

words = st.text(st.sampled_from([*"abNA07 ,;|\"'=<é中\t"]), min_size=1, max_size=6)
labels = words.map(str.strip).filter(bool)
reals = st.floats(allow_nan=False, allow_infinity=False)
moments = st.datetimes(datetime.datetime(1700, 1, 1), datetime.datetime(2200, 1, 1))
rows = st.lists(st.tuples(labels, st.none() | reals, moments), min_size=1, max_size=8)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table.txt"


@seeded
@given(
    rows=rows,
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    gap=st.sampled_from(["", "NA", "NaN", "#N/A"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], [["A survey"], []]]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_a_table_is_read_back(
    path, rows, separator, decimal, gap, end, quoting, title, encoding, pack
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting)
    writer.writerows([*title, ["Group", "y ", "when"]])
    for label, y, moment in rows:
        writer.writerow([label, gap if y is None else f"{y:.17e}".replace(".", decimal), moment])
    path.write_bytes(pack(text.getvalue().encode(encoding)))
    table = read_table(path, ["group", "y", "when"])
    names, values, times = zip(*rows, strict=True)
    assert list(table.labels("group")) == [unicodedata.normalize("NFC", name) for name in names]
    assert_array_equal(table.numbers("y"), np.array(values, dtype=float))
    assert_array_equal(table.values("when"), np.array(times, dtype="datetime64[ns]"))


@seeded
@given(
    st.binary(max_size=60)
    | st.text(st.sampled_from([*'y1,;." \n\t-e']), max_size=40).map(str.encode)
)
def test_any_file_is_read_or_refused_in_words(path, content):
    path.write_bytes(content)
    try:
        table = read_table(path, ["y"])
        lengths = {len(table.values(name)) for name in table.names}
    except ChdpError as error:
        assert path.name in str(error)
    else:
        assert lengths <= {len(table)}


@seeded
@given(
    cells=st.lists(
        st.lists(st.sampled_from([0, 0, 1, 7, 54321]), min_size=3, max_size=3),
        min_size=2,
        max_size=6,
    ),
    separator=st.sampled_from(",;\t "),
    genes_in=st.sampled_from(["rows", "columns"]),
    corner=st.sampled_from([None, False]),
)
def test_counts_are_read_back(path, cells, separator, genes_in, corner):
    frame = pd.DataFrame([[1, 2, 3], *cells], columns=["A1", "B-2", "c.3"]).rename("x{}".format)
    (frame.T if genes_in == "rows" else frame).to_csv(path, sep=separator, index_label=corner)
    data = prepare({"data": {"genes_in": genes_in}}, path).data
    assert_array_equal(data.y.toarray(), frame)
    assert (list(data.responses), list(data.ids)) == (list(frame.columns), list(frame.index))


positive = st.floats(1e-300, 1e300)
names = st.text(min_size=1)


@seeded
@given(
    data=st.fixed_dictionaries(
        {},
        optional={
            "path": names | st.lists(names),
            "response": st.lists(names),
            "group": names,
            "missing": st.lists(names | reals),
            "sheet": names | st.integers(1, 9),
        },
    ),
    scale=positive,
    prior=st.tuples(positive, positive),
    kernels=st.lists(st.tuples(names, st.floats(-1e9, 1e9)), max_size=2),
    seed=st.integers(0, 2**63 - 1),
    sweep=st.just("paper") | st.lists(names, min_size=1),
    analysis=st.dictionaries(names, st.dictionaries(names, reals | names | st.booleans())),
    consensus=st.booleans(),
)
def test_a_recipe_is_read_back(data, scale, prior, kernels, seed, sweep, analysis, consensus):
    recipe = Recipe.from_mapping(
        {
            "data": data,
            "likelihood": {"name": "gaussian", "cov_scale": scale},
            "weights": {"name": "chdp", "alpha_prior": prior},
            "kernels": [
                {"name": "gaussian", "covariate": name, "centre": {"mean": mean}}
                for name, mean in kernels
            ],
            "sampler": {"seed": seed, "sweep": sweep, "fixed": {"alpha": scale}},
            "consensus": consensus,
            "analysis": analysis,
        }
    )
    assert Recipe.from_toml(recipe.to_toml()) == recipe
