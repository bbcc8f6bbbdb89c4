"""Throughput of two local workers against one: python recipes/benchmarks/workers.py [DRAWS]

Four chains on 1,500 rows. The times are of the whole call, so they include starting the workers and
writing the trace. The target is a ratio of at least 1.7, on two idle cores.
"""

import sys
import time

from table_size import simulated_table

import chdp_core as chdp

CHAINS = 4


def sweeps_per_second(jobs, draws):
    table, started = simulated_table(1500), time.perf_counter()
    chdp.fit(
        table,
        ["a", "b"],
        "group",
        ["x"],
        components=8,
        chains=CHAINS,
        warmup=0,
        draws=draws,
        seed=1,
        jobs=jobs,
        trace_only=True,
        progress=False,
    )
    return CHAINS * draws / (time.perf_counter() - started)


if __name__ == "__main__":
    draws = int(sys.argv[1]) if sys.argv[1:] else 8000
    sweeps_per_second(1, 2)  # Compile, or load the compiled code.
    one, two = (sweeps_per_second(jobs, draws) for jobs in (1, 2))
    print(f"one worker:  {one:.0f} sweeps a second")
    print(f"two workers: {two:.0f} sweeps a second, {two / one:.2f} times as many (target: 1.7)")
