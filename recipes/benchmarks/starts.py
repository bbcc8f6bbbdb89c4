"""Agreement between a run started from one cluster and a run started from J.

    python recipes/benchmarks/starts.py [--sweep default|paper] [--chains N] [CASE ...]

Targets for the default sweep: ARI 0.95, and 0.8 on kang_ifnb.
"""

import argparse
import time
from functools import partial

import cases

from chdp_core.posterior import adjusted_rand_index

CASES = {
    "study": cases.study,
    "var": cases.autoregression,
    "counts_3": cases.counts_3,
    "rare_cluster": cases.rare_cluster,
    "kang_ifnb": partial(cases.single_cell, "kang_ifnb"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(CASES))
    parser.add_argument("--sweep", default="default")
    parser.add_argument("--chains", type=int)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    for name in options.names:
        data, arguments, labels = CASES[name]()
        arguments |= {"sweep": options.sweep, "chains": options.chains}
        started = time.perf_counter()
        fits = [
            cases.fit(data, arguments, initial_clusters=1, seed=options.seed),
            cases.fit(data, arguments, seed=options.seed + 1),
        ]
        one, many = (each.point_partition() for each in fits)
        print(
            f"{name:13} agreement {adjusted_rand_index(one, many):.3f}; "
            f"clusters {one.max() + 1} and {many.max() + 1}; "
            f"ARI to the labels {cases.ari(fits[0], labels):.3f} and "
            f"{cases.ari(fits[1], labels):.3f}; {time.perf_counter() - started:.0f} s",
            flush=True,
        )
