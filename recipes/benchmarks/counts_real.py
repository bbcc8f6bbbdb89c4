"""Two real count matrices, from file to markers: python recipes/benchmarks/counts_real.py FOLDER

FOLDER holds paul15.h5ad and kang_ifnb.h5ad, which are not distributed with the project. Each is
fitted by one ``chdp fit`` with default settings; further arguments are passed on to it. The labels
come from the same measurements, so ARI is a sanity check and not a score against the truth.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import anndata
import pandas as pd

from chdp_core.posterior import adjusted_rand_index

# The covariate, and the ARI of scanpy's Leiden at resolutions 1, 0.5 and 0.25.
FILES = {
    "paul15.h5ad": ("pseudotime", "0.30 / 0.55 / 0.49"),
    "kang_ifnb.h5ad": ("donor", "0.44 / 0.46 / 0.41"),
}

if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    for name, (covariate, leiden) in FILES.items():
        path = Path(sys.argv[1], name)
        with tempfile.TemporaryDirectory() as folder:
            out, started = Path(folder, "run"), time.perf_counter()
            flags = ["--group", "group", "--covariate", covariate, "--seed", "1", "--out", out]
            command = [sys.executable, "-m", "chdp_core.cli", "fit", path, *flags, *sys.argv[2:]]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            seconds = time.perf_counter() - started
            clusters = pd.read_csv(out / "clusters.csv")["cluster"]
            genes = pd.read_csv(out / "markers.csv")["gene"].nunique()
        labels = anndata.read_h5ad(path).obs["label"].to_numpy()
        purity = pd.crosstab(clusters, labels).max(axis=1).sum() / len(labels)
        print(
            f"{name}: {seconds:.0f} s (target: 300), {clusters.max()} clusters, {genes} marker "
            f"genes, ARI {adjusted_rand_index(clusters, labels):.2f} (Leiden: {leiden}); "
            f"{purity:.0%} of cells have their cluster's commonest label",
            flush=True,
        )
