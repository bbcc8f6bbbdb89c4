"""Large inputs, from the file to the report: python large.py CASE FOLDER

CASE is one of those below. Its file is simulated into FOLDER unless it is there. Each is one
default ``chdp fit`` in a process of its own; the memory is its peak, with its workers'.
"""

import sys
import time
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import psutil
from scipy import sparse
from sklearn.mixture import BayesianGaussianMixture

from chdp_core.posterior import adjusted_rand_index
from chdp_plugins.likelihoods.counts import simulate_counts
from chdp_plugins.likelihoods.counts.model.density import draw_counts

# Cells, genes, the types' relative sizes, and further flags.
CELLS = {
    "pax6": (8378, 2529, [1] * 14, []),
    "cells": (100_000, 2000, [1] * 14, []),
    "atlas": (1_000_000, 2000, [25, 20, 15, 12, 10, 8, 5, 3, 1.5, 0.5], ["--subsample", "10000"]),
}
BLOCK = 20_000


def write_cells(path, cells, genes, sizes):
    """A block at a time, with the parameters of one small simulation."""
    small, rng = simulate_counts(2000, genes, len(sizes), sizes=sizes), np.random.default_rng(1)
    truth = rng.choice(len(sizes), cells, p=np.divide(sizes, sum(sizes)))
    obs = pd.DataFrame(
        {
            "truth": truth,
            "t": rng.normal((truth + 0.5) / len(sizes), 0.15),
            "group": pd.Categorical(rng.choice(["a", "b"], cells)),
        },
        index=[f"cell{i}" for i in range(cells)],
    )
    anndata.AnnData(obs=obs, var=pd.DataFrame(index=list(small.data.responses))).write_h5ad(path)
    theta = small.params["log_mean"], small.params["log_dispersion"]
    with h5py.File(path, "a") as file:
        for z in np.split(truth, range(BLOCK, cells, BLOCK)):
            block = sparse.csr_matrix(draw_counts(rng, *theta, rng.beta(5, 78, len(z)), z))
            if "X" in file:
                anndata.io.sparse_dataset(file["X"]).append(block)
            else:
                anndata.io.write_elem(file, "X", block, dataset_kwargs={"indptr_dtype": "int64"})


def write_table(path, rows=200_000):
    """Five clusters in four responses, whose weights change with x."""
    rng = np.random.default_rng(0)
    x = rng.random(rows)
    logits = -0.5 * np.square((x[:, None] - np.linspace(0.1, 0.9, 5)) / 0.25)
    truth = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)
    y = 5 * np.vstack([np.zeros(4), np.eye(4)])[truth] + rng.normal(size=(rows, 4))
    table = pd.DataFrame(y, columns=list("abcd"))
    table.assign(x=x, group=rng.choice(list("pqr"), rows), truth=truth).to_parquet(path)


def fit(path, truth, *flags):
    out, started, peak = path.with_suffix(""), time.perf_counter(), 0
    command = [sys.executable, "-m", "chdp_core.cli", "fit", path, "--group", "group", *flags]
    with psutil.Popen([*command, "--seed", "1", "--out", out, "--overwrite"]) as process:
        while process.poll() is None:
            family = psutil.Process().children(recursive=True)
            peak = max(peak, sum(memory_of(each) for each in family))
            time.sleep(0.5)
    seconds, found = time.perf_counter() - started, pd.read_csv(out / "clusters.csv")
    scores = [adjusted_rand_index(found[level], truth) for level in ("metacluster", "cluster")]
    print(f"{seconds:.0f} s, {peak / 1e9:.2f} GB; ARI {scores[0]:.3f}, of clusters {scores[1]:.3f}")
    rarest = truth == np.bincount(truth).argmin()
    own = found["metacluster"] == found["metacluster"][rarest].mode()[0]
    print(f"The rarest kind: {own[rarest].mean():.3f} found, {rarest[own].mean():.3f} pure")


def memory_of(process):
    try:
        return process.memory_info().rss
    except psutil.Error:  # It has ended.
        return 0


def table(folder):
    if not (path := folder / "table.parquet").exists():
        write_table(path)
    rows, started = pd.read_parquet(path), time.perf_counter()
    peer = BayesianGaussianMixture(n_components=20, max_iter=100, tol=0, random_state=0)
    score = adjusted_rand_index(peer.fit_predict(rows[list("abcd")]), rows["truth"])
    print(f"scikit-learn: {time.perf_counter() - started:.0f} s; ARI {score:.3f}", flush=True)
    fit(path, rows["truth"].to_numpy(), "--response", "a,b,c,d", "--covariate", "x")


def cells(case, folder):
    *shape, flags = CELLS[case]
    if not (path := folder / f"{case}.h5ad").exists():
        write_cells(path, *shape)
    fit(path, anndata.read_h5ad(path, "r").obs["truth"].to_numpy(), "--covariate", "t", *flags)


if __name__ == "__main__":
    if len(sys.argv) != 3 or sys.argv[1] not in ("table", *CELLS):
        sys.exit(f"{__doc__}\nCases: table, {', '.join(CELLS)}")
    table(Path(sys.argv[2])) if sys.argv[1] == "table" else cells(sys.argv[1], Path(sys.argv[2]))
