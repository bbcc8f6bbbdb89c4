"""A sweep with the example plugins against one with the built-ins, on one core.

    python recipes/benchmarks/example_plugin.py [SWEEPS]

Needs ``pip install docs/example_plugin``. Every model is fitted to the same 1,500 rows of counts
in five groups, and they are timed in turn. The target is a ratio of at most 5.
"""

import sys
import time

import numpy as np
from table_size import simulated_table
from threadpoolctl import threadpool_limits

from chdp_core.recipe.job import prepare
from chdp_core.recipe.spec import spec_from_arguments
from chdp_core.runs.start import start_state

ROUNDS = 5
BUILT_IN = ("gaussian", "gaussian", "chdp")
MODELS = [BUILT_IN, ("laplace", "poisson", "chdp"), ("laplace", "poisson", "stick_breaking")]


def timer(table, plugins, components, sweeps):
    """A function that times ``sweeps`` more sweeps of a warmed-up chain."""
    kernel, likelihood, weights = plugins
    spec = spec_from_arguments(
        response="a,b",
        group="group",
        covariates=[f"x:{kernel}"],
        likelihood=likelihood,
        weights=weights,
        components=components,
    )
    job, rng = prepare(spec, table), np.random.default_rng(1)
    scheduler, state = job.scheduler(), start_state(job.model, rng, 2 * sweeps)

    def seconds():
        started = time.perf_counter()
        for _ in range(sweeps):
            scheduler.run(rng, state)
        return (time.perf_counter() - started) / sweeps

    while state.adapting:
        seconds()
    return seconds


if __name__ == "__main__":
    sweeps, table = int(sys.argv[1]) if sys.argv[1:] else 200, simulated_table(1500)
    table[["a", "b"]] = np.random.default_rng(1).poisson(np.exp(2 + table[["a", "b"]] / 2))
    for components in (8, 20):
        with threadpool_limits(1):
            timers = [timer(table, plugins, components, sweeps) for plugins in MODELS]
            times = np.median([[each() for each in timers] for _ in range(ROUNDS)], axis=0)
        for plugins, seconds in zip(MODELS, times, strict=True):
            ratio = f"{seconds / times[0]:.1f} times the built-ins (target: at most 5)"
            note = "the built-ins" if plugins is BUILT_IN else ratio
            print(f"J = {components}, {' + '.join(plugins)}: {seconds * 1e3:.2f} ms, {note}")
