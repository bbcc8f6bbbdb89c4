"""Simulated batches and markers: python recipes/benchmarks/batches.py [REPLICATES]

Run it from the project's folder, as it takes its cells from the tests. Two batches of 200 cells
differ by a factor for each of 300 genes, with a deviation of 0.6 in the log. One of three types is
in the second batch alone. Each type raises 30 genes 3-fold.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import chdp_core as chdp
from chdp_plugins.likelihoods.counts import ranked_markers

sys.path.insert(0, ".")
from tests.counts.cells import cells, raised

SHARES = np.array([[0.7, 0.3, 0.0], [0.2, 0.5, 0.3]])
CHANGES = raised(3, 300, 30, 3)


def replicate(seed):
    adata = cells(CHANGES, SHARES, 200, shift=0.6, seed=seed)
    fit = chdp.fit(
        adata, group="sample", batch="sample", chains=2, seed=seed, jobs=1, progress=False
    )
    kind = pd.crosstab(fit.partition(), adata.obs["kind"].values).idxmax(axis=1).to_numpy()
    weights = fit.weight_curves(level="metacluster")
    truth = SHARES[weights["group"].astype(int) - 1, kind[weights["metacluster"] - 1]]
    covered = (weights["lower"] <= truth) & (truth <= weights["upper"])
    called = ranked_markers(fit).query("marker")
    real = CHANGES[kind[called["metacluster"] - 1], called["gene"].str[1:].astype(int)] > 0
    return {
        "ARI": fit.score(adata.obs["kind"], level="metacluster")["ari"],
        "coverage of the weights above zero": covered[truth > 0].mean(),
        "upper end of the weight that is zero": weights["upper"][truth == 0].max(),
        "share of the markers found": real.sum() / np.count_nonzero(CHANGES),
        "false discovery rate": np.mean(~real),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", chdp.ChdpWarning)
    results = pd.DataFrame(map(replicate, range(int(sys.argv[1]) if sys.argv[1:] else 12)))
    print(results.agg(["mean", "min", "max"]).T.round(3).to_string())
