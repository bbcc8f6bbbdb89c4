"""The cost and mixing of a sweep on replicate 1 (1,500 rows, J = 8), on one core.

    python recipes/benchmarks/sweep.py

The baseline is one iteration of scikit-learn's BayesianGaussianMixture with 8 components, timed
in turn with the sweeps. Mixing is the ESS of E[y | x, group] at x = 0.1, …, 0.9 (90 quantities).
"""

import time
import warnings

import cases
import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from sklearn.mixture import BayesianGaussianMixture
from threadpoolctl import threadpool_limits

from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_core.runs.start import start_state

CHAINS, DRAWS = 4, 2500


def variational_iteration(y):
    """Seconds, less the start."""

    def fitting(iterations):
        started = time.perf_counter()
        BayesianGaussianMixture(n_components=8, max_iter=iterations, tol=0, random_state=0).fit(y)
        return time.perf_counter() - started

    with warnings.catch_warnings(action="ignore"):
        return (fitting(210) - fitting(10)) / 200


def timings(table, arguments):
    """Median seconds of a sweep and of the baseline, and of each update."""
    job, rng = prepare(spec_from_arguments(**arguments), table), np.random.default_rng(1)
    scheduler, state = job.scheduler(), start_state(job.model, rng, 1000)
    for _ in range(1200):
        scheduler.run(rng, state)
    sweeps, baselines, tables = [], [], []
    for _ in range(9):
        started = time.perf_counter()
        tables += [scheduler.run(rng, state) for _ in range(200)]
        sweeps.append((time.perf_counter() - started) / 200)
        baselines.append(variational_iteration(job.data.y))
    profile = dict(zip(scheduler.names, np.mean(tables, axis=0)[:, -1], strict=True))
    return np.median(sweeps), np.median(baselines), profile


def mixing(table, arguments):
    """ESS per sweep, within each chain and averaged: of the 90 means, of α and of α₀."""
    result = cases.fit(table, arguments, chains=CHAINS, draws=DRAWS)
    grid = pd.MultiIndex.from_product([table["group"].unique(), np.arange(1, 10) / 10])
    means = result.predict_mean(grid.to_frame(index=False, name=["group", "x"])).values
    posterior = result.trace["posterior"]
    return [
        np.mean([array_stats.ess(each[None], chain_axis=0, draw_axis=1) for each in draws], axis=0)
        / DRAWS
        for draws in (means, posterior["alpha"].values, posterior["alpha_0"].values)
    ]


if __name__ == "__main__":
    table, base, _ = cases.study()
    for sweep, priors in (("default", "paper"), ("default", "default"), ("paper", "paper")):
        arguments = base | {"sweep": sweep, "priors": priors}
        with threadpool_limits(1):
            seconds, baseline, profile = timings(table, arguments)
        means, alpha, alpha_0 = mixing(table, arguments)
        print(
            f"sweep {sweep}, priors {priors}: {seconds * 1e3:.2f} ms "
            f"(scikit-learn: {baseline * 1e3:.2f} ms); ESS per 1,000 sweeps: median "
            f"{np.median(means) * 1e3:.0f}, least {means.min() * 1e3:.1f}; ESS per second: "
            f"α {alpha / seconds:.0f}, α₀ {alpha_0 / seconds:.0f}"
        )
        print("   µs:", ", ".join(f"{name} {cost * 1e6:.0f}" for name, cost in profile.items()))
