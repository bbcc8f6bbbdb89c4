"""Simulated cells of a few types, in batches."""

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

import chdp_core as chdp

SHORT = {"chains": 2, "warmup": 60, "draws": 40, "thin": 1, "components": 8, "jobs": 1}


def cells(log_fold, shares, size, shift=0.0, seed=0):
    """``log_fold`` is (types, genes); ``shares`` is (batches, types); ``size`` is each batch's."""
    rng = np.random.default_rng(seed)
    kinds, genes = log_fold.shape
    batch = np.repeat(np.arange(len(shares)), size)
    kind = np.concatenate([rng.choice(kinds, size, p=each) for each in shares])
    factors = rng.normal(0, shift, (len(shares), genes))
    mean = np.exp(rng.normal(0, 1, genes) + log_fold[kind] + factors[batch])
    mean *= rng.gamma(8, 1 / 8, (len(kind), 1))
    counts = sparse.csr_matrix(rng.poisson(rng.gamma(3, mean / 3)).astype(np.int32))
    names = pd.Index([f"c{c}" for c in range(len(kind))], dtype=object)
    obs = pd.DataFrame({"sample": pd.Categorical(batch + 1), "kind": kind}, names)
    var = pd.DataFrame(index=pd.Index([f"g{g}" for g in range(genes)], dtype=object))
    return anndata.AnnData(counts, obs, var, uns={"factors": factors})


def raised(kinds, genes, each, fold):
    """(types, genes) log-fold changes: each type raises ``each`` genes of its own."""
    return np.log(fold) * (np.arange(genes) // each == np.arange(kinds)[:, None])


def fitted(adata, **options):
    return chdp.fit(adata, **{**SHORT, "seed": 1, "progress": False, **options})
