"""The untuned peers' ARI on the labelled sets: python recipes/benchmarks/peers.py FOLDER [RSCRIPT]

Tables get R's mclust, which chooses its model by BIC. Cells get Leiden at resolution 1, after
Harmony if there are groups. The figures go to FOLDER/peers.json, where metaclusters.py reads them.
It needs ``r-mclust`` from conda-forge, and ``pip install scanpy harmonypy igraph``.
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import cases
from counts_real import peer as leiden

from chdp_core.posterior import adjusted_rand_index

TABLES = "wine olive crabs t_cells flow euroflow pima vehicle ecoli beans wholesale digits"
MCLUST = """suppressMessages(library(mclust)); set.seed(1)
cat(Mclust(read.csv(file("stdin")), verbose = FALSE)$classification)"""


def partition(name, rscript):
    data, arguments, labels = cases.labelled(name)
    if name in cases.CELLS:
        return next(leiden(data)), labels
    rows = data[arguments["response"]].to_csv(index=False)
    output = subprocess.check_output([rscript, "-e", MCLUST], input=rows, text=True)
    return output.split(), labels


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    folder, rscript, scores = Path(sys.argv[1]), [*sys.argv, "Rscript"][2], {}
    for name in (*TABLES.split(), *cases.CELLS):
        scores[name] = adjusted_rand_index(*partition(name, rscript))
        print(f"{name}: {scores[name]:.2f}", flush=True)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "peers.json").write_text(json.dumps(scores), encoding="utf-8")
