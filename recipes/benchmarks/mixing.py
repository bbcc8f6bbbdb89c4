"""Whether the chains of default fits meet on the labelled tables of up to 1,500 rows.

    python recipes/benchmarks/mixing.py [--seeds 1 2 3] [--sets wine olive] [--baseline PYTHON]

Each fit has a process and a core of its own, and two run at a time. PYTHON is an interpreter that
has another release installed. Its fit of each table runs beside this release's.
"""

import argparse
import json
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import pandas as pd

SETS = "wine crabs ecoli pima wholesale olive beans digits vehicle euroflow"
MET = 1.05


def measure(path, seed):
    """It uses only what every release has."""
    from arviz_stats.base import array_stats

    import chdp_core as chdp
    from chdp_core.posterior import adjusted_rand_index

    warnings.simplefilter("ignore")
    table = pd.read_csv(path)
    responses = [column for column in table if column not in ("label", "group")]
    options = {"jobs": 1, "progress": False}
    given = table, responses, "group" if "group" in table else None
    chdp.fit(*given, chains=1, warmup=20, draws=5, **options)  # So that nothing compiles later.
    started = time.process_time()
    fit = chdp.fit(*given, seed=seed, **options)
    seconds = time.process_time() - started
    trace = fit.trace["sample_stats"]["log_density"].values
    return {
        "rhat": float(array_stats.rhat(trace, chain_axis=0, draw_axis=1)),
        "ess": float(array_stats.ess(trace, chain_axis=0, draw_axis=1)),
        "draws": trace.shape[1],
        "ari": float(adjusted_rand_index(fit.clusters["metacluster"], table["label"])),
        "seconds": seconds,
    }


def in_own_process(name, seed, release, python):
    import cases

    path = cases.DATA / "labelled" / f"{name}.csv"
    command = [python, __file__, "--measure", str(path), "--seeds", str(seed)]
    figures = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    print(name, seed, release, figures, flush=True)
    return {"set": name, "release": release} | figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--sets", nargs="+", default=SETS.split())
    parser.add_argument("--baseline")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.measure:
        print(json.dumps(measure(asked.measure, asked.seeds[0])))
        sys.exit()
    releases = {"this": sys.executable} | ({"baseline": asked.baseline} if asked.baseline else {})
    jobs = product(asked.seeds, asked.sets, releases)
    with ThreadPoolExecutor(2) as pool:
        fits = pool.map(lambda job: in_own_process(job[1], job[0], job[2], releases[job[2]]), jobs)
        found = pd.DataFrame(fits)
    print(found.pivot_table(index="set", columns="release", aggfunc="median").round(2))
    print((found["rhat"] <= MET).groupby(found["release"]).agg(["sum", "size"]))
