"""Small jobs, from the file to the report, in turn with another release and with the peer.

    python recipes/benchmarks/small.py [--sets demo wine pbmc_facs] [--seeds 1 2] [--cold]
        [--baseline PYTHON] [--mclust RSCRIPT] [--scanpy PYTHON]

Each is one default command in a process of its own, on all the cores. The memory is the peak of
its processes together. With --cold nothing is compiled beforehand.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cases
import pandas as pd
import psutil
from large import memory_of

from chdp_core.posterior import adjusted_rand_index

SETS = "demo crabs ecoli pima wholesale olive euroflow pbmc_facs rna_mix kang_ifnb"
MCLUST = """library(mclust); rows <- read.csv(commandArgs(TRUE)[1])
invisible(Mclust(rows[setdiff(names(rows), c("label", "group"))], verbose = FALSE))"""
SCANPY = """import sys, scanpy as sc; cells = sc.read_h5ad(sys.argv[1])
for step in sc.pp.normalize_total, sc.pp.log1p, sc.pp.scale, sc.tl.pca, sc.pp.neighbors: step(cells)
sc.tl.leiden(cells, flavor="igraph")"""


def timed(command, **environment):
    started, peak = time.perf_counter(), 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen(command, env=os.environ | environment, **quiet) as process:
        while process.poll() is None:
            peak = max(peak, sum(map(memory_of, psutil.Process().children(recursive=True))))
            time.sleep(0.1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return {"seconds": time.perf_counter() - started, "GB": peak / 1e9}


def file_of(name):
    return next(cases.DATA.rglob(f"{name}.{'h5ad' if name in cases.CELLS else 'csv'}"))


def arguments_of(name):
    """Those of the command, and the true labels."""
    if name == "demo":
        return ["demo"], cases.penguins()[2]
    _, options, labels = cases.labelled(name)
    options = options | {"response": ",".join(options.get("response", ()))}
    flags = [f"--{key}={value}" for key, value in options.items() if value]
    return ["fit", file_of(name), *flags], labels


def own(python, name, seed, cold, *more):
    arguments, labels = arguments_of(name)
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run")
        command = [Path(python).with_name("chdp"), *arguments, "--out", out, *more]
        cache = {"NUMBA_CACHE_DIR": str(Path(folder, "compiled"))} if cold else {}
        figures = timed([*command, "--set", f"sampler.seed={seed}"], **cache)
        found = pd.read_csv(out / "clusters.csv")["metacluster"].dropna()
        judged = json.loads((out / "summary.json").read_text(encoding="utf-8"))["diagnostics"]
    return figures | {
        "ARI": adjusted_rand_index(found, labels.to_numpy()[found.index]),
        "R-hat": judged["quantities"]["log_density"]["rhat"],
        "least ESS a second": (judged["min_ess"] or 0) / figures["seconds"],
    }


def peer(asked, name):
    if name in cases.CELLS:
        return asked.scanpy and timed([asked.scanpy, "-c", SCANPY, file_of(name)])
    return name != "demo" and asked.mclust and timed([asked.mclust, "-e", MCLUST, file_of(name)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sets", nargs="+", default=SETS.split())
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--cold", action="store_true")
    for option in ("--baseline", "--mclust", "--scanpy"):
        parser.add_argument(option)
    asked = parser.parse_args()
    releases = {"this": sys.executable} | ({"baseline": asked.baseline} if asked.baseline else {})
    lines, kinds = [], {(each == "demo", each in cases.CELLS): each for each in asked.sets}
    for python in () if asked.cold else releases.values():
        for name in kinds.values():  # So that nothing compiles later.
            own(python, name, 0, False, "--set", "sampler.warmup=10", "--set", "sampler.draws=20")
    for name in kinds.values():
        peer(asked, name)
    for name in asked.sets:
        for seed in asked.seeds:
            runs = {key: own(python, name, seed, asked.cold) for key, python in releases.items()}
            for release, figures in (runs | {"peer": peer(asked, name)}).items():
                if figures:
                    lines.append({"set": name, "release": release} | figures)
                    print(lines[-1], flush=True)
    print(pd.DataFrame(lines).groupby(["set", "release"], sort=False).median().round(2).to_string())
