"""Known labels, novel cells and the prior of the genes, from default runs.

    python recipes/benchmarks/kinds.py [labels] [novel] [null] [density] [--seeds N]

``labels``: a tenth of the labels are given, and the other rows are scored beside k-nearest
neighbours on that tenth. ``novel``: one type and a quarter of the other cells are left out, and
then predicted. ``null``: 8,000 genes that do not differ are added. ``density``: the held-out log
density a cell, less that without baselines, which was release 1.1's prior.
"""

import argparse
import warnings

import anndata
import cases
import numpy as np
from scipy import sparse
from scipy.special import logsumexp
from sklearn.decomposition import PCA
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import scale

import chdp_core as chdp
from chdp_plugins.likelihoods.counts import simulate_counts


def _points(data, arguments):
    """What the peer gets: a table as it is and scaled; 20 components of the cells' log counts."""
    if "response" in arguments:
        return [data[arguments["response"]].to_numpy(), scale(data[arguments["response"]])]
    counts = data.X.toarray()
    totals = counts.sum(axis=1, keepdims=True)
    return [PCA(20, random_state=0).fit_transform(np.log1p(counts / totals * np.median(totals)))]


def labels(seed):
    for name in ("vehicle", "digits", "kang_ifnb"):
        data, arguments, truth = cases.labelled(name)
        truth = truth.astype(str).to_numpy(object)
        given = np.random.default_rng(seed).random(len(truth)) < 0.1
        getattr(data, "obs", data)["known"] = np.where(given, truth, None)
        fit = cases.fit(data, arguments, labels="known", seed=seed)
        found = fit.clusters["label"].to_numpy()
        peer = max(
            KNeighborsClassifier(k).fit(x[given], truth[given]).score(x[~given], truth[~given])
            for x in _points(data, arguments)
            for k in (1, 5)
        )
        right = found == truth
        print(
            f"{name}, seed {seed}: {right[~given].mean():.3f} right, and {right[given].mean():.0%} "
            f"of the given; the best of k-nearest neighbours {peer:.3f}",
            flush=True,
        )


def novel(seed):
    for name, kind in (("pbmc_facs", "B cell"), ("kang_ifnb", "B cells")):
        cells, arguments, truth = cases.labelled(name)
        is_kind = (truth == kind).to_numpy()
        new = is_kind | (np.random.default_rng(seed).random(len(truth)) < 0.25)
        fit = cases.fit(cells[~new].copy(), arguments, seed=seed, trace_only=False)
        called = fit.predict(cells[new].copy(), limit=20)["novel"].to_numpy(bool)
        shares = called[is_kind[new]].mean(), called[~is_kind[new]].mean()
        print(
            f"{name}, seed {seed}: novel are {shares[0]:.1%} of the B cells, {shares[1]:.1%} else"
        )


def with_null_genes(cells, count, seed):
    """Each has the mean of a random real gene, follows the cells' depths, and has φ = 3."""
    rng, depth = np.random.default_rng(seed), np.ravel(cells.X.sum(axis=1))
    mean = np.outer(depth / depth.mean(), rng.choice(np.ravel(cells.X.mean(axis=0)), count))
    null = sparse.csr_matrix(rng.poisson(rng.gamma(3, mean / 3)))
    wider = anndata.AnnData(sparse.hstack([cells.X, null], "csr", np.int32), cells.obs)
    wider.var_names = [*cells.var_names, *(f"null{number}" for number in range(count))]
    return wider


def null(seed):
    simulated = simulate_counts(600, 300, 9, seed=seed).to_anndata()
    sets = {"nine simulated types": (simulated, {}, simulated.obs["truth"])}
    sets |= {name: cases.labelled(name) for name in ("pbmc_facs", "rna_mix")}
    for name, (cells, arguments, truth) in sets.items():
        for data in (cells, with_null_genes(cells, 8000, seed)):
            fit = cases.fit(data, arguments, seed=seed, chains=2, draws=30)
            found = [fit.score(truth, level=each)["ari"] for each in ("metacluster", "cluster")]
            print(f"{name}, {data.n_vars:,} genes: ARI {np.round(found, 2)}", flush=True)


def density(seed):
    for name in cases.CELLS:
        cells, arguments, _ = cases.labelled(name)
        held, scores = np.random.default_rng(seed).random(cells.n_obs) < 0.2, []
        for settings in ({}, {"likelihood.gene_spread": 0}):
            fit = cases.fit(cells[~held].copy(), arguments, seed=seed, chains=2, settings=settings)
            scores.append(logsumexp(fit.log_density(cells[held].copy(), limit=40), axis=(0, 1)))
        gain = scores[0] - scores[1]
        print(f"{name}: {gain.mean():+.2f} ± {gain.std() / np.sqrt(len(gain)):.2f}", flush=True)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (labels, novel, null, density)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    asked = parser.parse_args()
    warnings.simplefilter("ignore", chdp.ChdpWarning)
    for part in asked.parts:
        for seed in asked.seeds:
            parts[part](seed)
