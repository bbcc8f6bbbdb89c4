"""A made-up count matrix with barcodes, and ways to save and read it."""

import io

import numpy as np
import pandas as pd
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import mmwrite

from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import override, spec_from_arguments


def made_up(cells=16, genes=10):
    """Cells by genes, with no name that shows a gene."""
    rng = np.random.default_rng(2)
    barcodes = ["".join(rng.choice(list("ACGT"), 16)) + "-1" for _ in range(cells)]
    values = rng.poisson(rng.uniform(1, 6, genes), (cells, genes))
    return pd.DataFrame(values, barcodes, [f"Zq{gene}x" for gene in range(genes)])


COUNTS = made_up()
DONORS = pd.DataFrame({"donor": ["a", "b"] * 8}, COUNTS.index)


def read(source, group=None, **options):
    """The ``Data`` that a fit would get with these keys of ``[data]``."""
    settings = {f"data.{key}": value for key, value in options.items()}
    return prepare(override(spec_from_arguments(group=group), settings), source).data


def assert_reads(source, expected=COUNTS, **options):
    data = read(source, **options)
    assert list(data.responses) == list(expected.columns)
    assert list(data.ids) == list(expected.index)
    assert_array_equal(data.y.toarray(), expected)
    if "group" in options:
        assert list(np.array(data.groups)[data.group]) == list(DONORS["donor"])


def as_mtx(values):
    content = io.BytesIO()
    mmwrite(content, sparse.coo_array(values))
    return content.getvalue()
