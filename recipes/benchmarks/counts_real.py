"""Real single cells, beside Harmony and Leiden: python recipes/benchmarks/counts_real.py FOLDER

FOLDER holds the files below, which are not distributed with the project. Each is fitted by one
``chdp fit --group group --batch group`` for each seed; further arguments are the seeds. The peer
needs ``pip install scanpy harmonypy igraph``. Only the labels of cell_lines are independent of the
counts, so elsewhere ARI is agreement with an expert and not with the truth.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import harmonypy
import numpy as np
import pandas as pd
import scanpy

from chdp_core.posterior import adjusted_rand_index

FILES = ("labelled/cell_lines.h5ad", "kang_ifnb.h5ad", "paul15.h5ad")
RESOLUTIONS = (1.0, 0.5, 0.25)


def peer(adata):
    """Leiden at each resolution, after Harmony on 30 components of the scaled log counts."""
    scanpy.pp.normalize_total(adata)
    scanpy.pp.log1p(adata)
    scanpy.pp.scale(adata, max_value=10)
    scanpy.tl.pca(adata, 30)
    points = adata.obsm["X_pca"]
    if "group" in adata.obs and adata.obs["group"].nunique() > 1:
        points = np.asarray(harmonypy.run_harmony(points, adata.obs, "group", verbose=False).Z_corr)
    adata.obsm["harmony"] = points if len(points) == len(adata) else points.T
    scanpy.pp.neighbors(adata, use_rep="harmony")
    for resolution in RESOLUTIONS:
        scanpy.tl.leiden(adata, resolution=resolution, flavor="igraph")
        yield adata.obs["leiden"].to_numpy()


def own(path, seed):
    """clusters.csv and ranked_markers.csv."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run")
        flags = ["--group", "group", "--batch", "group", "--seed", seed, "--out", out]
        command = [sys.executable, "-m", "chdp_core.cli", "fit", path, *flags]
        subprocess.run(command, check=True, capture_output=True)
        print(f"  trace.nc has {(out / 'trace.nc').stat().st_size / 1e6:.0f} MB")
        return pd.read_csv(out / "clusters.csv"), pd.read_csv(out / "ranked_markers.csv")


def describe(rows, markers, labels):
    """Each metacluster's commonest label, its rarest group's share, and its first markers."""
    for number, own_rows in rows.groupby("metacluster"):
        genes = markers.query(f"level == 'metacluster' and number == {number} and marker")["gene"]
        label = pd.Series(labels[own_rows.index]).mode()[0]
        rarest = min(np.mean(own_rows["group"] == group) for group in rows["group"].unique())
        names = " ".join(gene.partition("_")[0] for gene in genes.head(10))
        print(f"    {len(own_rows):5} {label}; rarest group {rarest:.0%}: {names}")


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    for name in FILES:
        path = Path(sys.argv[1], name)
        adata = scanpy.read_h5ad(path)
        labels = adata.obs["label"].to_numpy()
        scores = " / ".join(f"{adjusted_rand_index(z, labels):.2f}" for z in peer(adata))
        started = time.perf_counter()
        list(peer(scanpy.read_h5ad(path)))  # Now that it is compiled.
        print(f"{name}: Harmony and Leiden {scores}; {time.perf_counter() - started:.0f} s")
        for seed in sys.argv[2:] or ["1"]:
            started = time.perf_counter()
            rows, markers = own(path, seed)
            levels = [
                f"{rows[level].max()} {level}s, ARI {adjusted_rand_index(rows[level], labels):.3f}"
                for level in ("metacluster", "cluster")
            ]
            print(f"  seed {seed}: {'; '.join(levels)}; {time.perf_counter() - started:.0f} s")
            describe(rows, markers, labels)
