"""Time and memory of the search for the partition of least expected variation of information.

    python recipes/benchmarks/partition.py [--rows 100000] [--draws 500] [--clusters 10]

The draws allocate overlapping Gaussian clusters at random by their posterior probabilities, with
the centres perturbed and the labels permuted in each. Target: under 60 s and 1 GB.
"""

import argparse
import resource
import sys
import time

import numpy as np

from chdp_core.posterior import adjusted_rand_index, expected_loss, point_partition


def simulate(rng, rows, count, clusters):
    """The generating partition (rows,) and the draws (count, rows)."""
    truth = rng.integers(clusters, size=rows)
    y = (3.0 * truth + rng.standard_normal(rows)).astype(np.float32)
    draws = np.empty((count, rows), np.int8)
    for draw in draws:
        centres = (3.0 * np.arange(clusters) + rng.normal(0, 0.05, clusters)).astype(np.float32)
        total = np.exp(-0.5 * (y - centres[:, None]) ** 2).cumsum(axis=0)
        z = (total[:-1] < rng.random(rows, np.float32) * total[-1]).sum(axis=0)
        draw[:] = rng.permutation(clusters)[z]
    return truth, draws


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--clusters", type=int, default=10)
    size = parser.parse_args()
    truth, draws = simulate(np.random.default_rng(0), size.rows, size.draws, size.clusters)
    point_partition(draws[:10, :50])  # Compiles the loops, or loads them.

    started = time.perf_counter()
    found = point_partition(draws)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024

    print(f"{size.rows:,} rows × {size.draws:,} draws")
    print(f"time          {seconds:.1f} s (target: 60 s at 100,000 × 500)")
    print(
        f"peak memory   {peak / 1e9:.2f} GB (target: 1 GB; "
        f"a float32 similarity matrix would take {4 * size.rows**2 / 1e9:.1f} GB)"
    )
    print(
        f"clusters      {found.max() + 1}, ARI {adjusted_rand_index(found, truth):.3f} to the truth"
    )
    print(
        f"expected VI   {expected_loss(found, draws):.4f} "
        f"(the truth: {expected_loss(truth, draws):.4f}; "
        f"the best of five draws: {min(expected_loss(z, draws) for z in draws[:5]):.4f})"
    )


if __name__ == "__main__":
    main()
