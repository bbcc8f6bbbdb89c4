"""A default sweep at the size of the Pax6 data: python recipes/benchmarks/counts_speed.py [SCALE]

8,378 cells × 2,529 genes, 23% non-zero, J = 30 with 14 components occupied; then ten times the
cells. The baseline is one dense pass of scipy.stats.nbinom.logpmf over all cells, genes and
components, timed on a slice and scaled. Each size runs in a process of its own, whose peak
resident memory, simulation included, is reported. SCALE multiplies the number of cells.
"""

import multiprocessing
import resource
import sys
import time

import attrs
import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from chdp_core import State
from chdp_core.numerics.threads import allowed_threads, allowing_threads
from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_core.runs.start import start_state
from chdp_plugins.likelihoods.counts import simulate_counts

GENES, CLUSTERS, COMPONENTS = 2529, 14, 30


def dense_pass(state, cells=100):
    """Seconds for SciPy to score every count under every component."""
    y = state.data.y[:cells].toarray()
    mean, dispersion = np.exp(state["log_mean"]), np.exp(state["log_dispersion"])
    started = time.perf_counter()
    for row, capture in zip(y, state["capture_efficiency"], strict=False):
        stats.nbinom.logpmf(row, dispersion, dispersion / (dispersion + mean * capture)).sum(axis=1)
    return (time.perf_counter() - started) * len(state.data) / len(y)


def measure(cells, sweeps):
    threadpool_limits(1)
    simulation, rng = simulate_counts(cells, GENES, CLUSTERS), np.random.default_rng(0)
    spec = spec_from_arguments(likelihood="baynorm", covariates=["t"], components=COMPONENTS)
    job = prepare(spec, simulation.data)
    settled = start_state(attrs.evolve(job.model, fixed={"z": simulation.truth}), rng, warmup=0)
    state = State(job.model, {key: settled[key] for key in job.model.variables})
    scheduler, seconds = job.scheduler(), {}
    for _ in range(sweeps // 4):  # Compile, and build what is built once.
        scheduler.run(rng, state)
    for threads in sorted({1, min(2, allowed_threads())}):
        with allowing_threads(threads):
            times = [scheduler.run(rng, state)[:, 3] for _ in range(sweeps)]
        seconds[threads] = np.mean(times, axis=0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    peak /= 1000 if sys.platform == "darwin" else 1
    baseline, one = dense_pass(state), seconds[1].sum()
    print(
        f"{cells:,} cells, {state.data.y.nnz / cells / GENES:.0%} non-zero, "
        f"{len(np.unique(state['z']))} occupied, mean of {sweeps} sweeps, peak {peak:.2f} GB"
    )
    print(f"  SciPy's dense pass: {baseline:.1f} s")
    print(f"  one core: {1000 * one:.0f} ms, 1/{baseline / one:.0f} of that (target: 1/250, 1/750)")
    if 2 in seconds:
        print(f"  two cores: {1000 * seconds[2].sum():.0f} ms")
    for name, each in zip(scheduler.names, seconds[1], strict=True):
        if each > 0.01 * one:
            print(f"    {name:24}{1000 * each:8.1f} ms")
    print("    (The first update that needs the log-likelihood pays for it.)", flush=True)
    return one, peak


if __name__ == "__main__":
    cells = round(8378 * (float(sys.argv[1]) if sys.argv[1:] else 1))
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        small, large = (pool.apply(measure, (size, 60)) for size in (cells, 10 * cells))
    time_ratio, memory_ratio = np.divide(large, small)
    print(f"Ten times the cells: {time_ratio:.1f} × the time, {memory_ratio:.1f} × the memory")
