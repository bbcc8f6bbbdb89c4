"""Genes that do not differ do not drown the coordinates of the cells."""

import numpy as np
import pytest
from scipy import sparse

from chdp_core import Data
from chdp_plugins.analyses.neighbours import nearest, whitened
from chdp_plugins.likelihoods.counts.model.features import corrected_counts, reduced_counts

CELLS = 400


def counts(kind, fold, seed):
    """Of 6,000 genes, each kind raises 25."""
    rng = np.random.default_rng(seed)
    mean = np.full((CELLS, 6000), 1.0)
    for each in np.unique(kind):
        mean[kind == each, 25 * each : 25 * (each + 1)] *= fold
    y = sparse.csr_array(rng.poisson(rng.gamma(3, mean / 3)).astype(np.int32))
    return Data(y=y, responses=tuple(map(str, range(6000))), group=0 * kind, groups=("all",))


def purity(points, kind):
    return np.mean(kind[nearest(points, points, 6)[1][:, 1:]] == kind[:, None])


@pytest.mark.parametrize("seed", [0, 1])
def test_neighbours_are_of_one_kind(seed):
    kind = np.arange(CELLS) % 4
    data = counts(kind, 4, seed)
    assert purity(reduced_counts(data), kind) > 0.8
    assert purity(corrected_counts(data, None, kind), kind) > 0.95


@pytest.mark.parametrize("clusters", [1, 2, 8])
def test_choosing_genes_by_the_clusters_invents_no_gap(clusters):
    z = np.arange(CELLS) % clusters
    points = whitened(corrected_counts(counts(z, 1, 0), None, z), z)
    assert purity(points, z) == pytest.approx(1 / clusters, abs=0.07)
