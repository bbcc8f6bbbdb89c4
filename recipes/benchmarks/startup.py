"""Fixed costs of the command: python recipes/benchmarks/startup.py

The time to the first sweep is bounded by that of a whole run of one sweep a chain, which also
settles the starting state and writes trace.nc. Compiled code is cached by a first, untimed run.
"""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from table_size import CHDP, FLAGS, simulated_table


def median_seconds(command, repeats):
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


if __name__ == "__main__":
    print(f"Python doing nothing:    {median_seconds([sys.executable, '-c', ''], 5):.2f} s")
    print(f"chdp --help:             {median_seconds([*CHDP, '--help'], 5):.2f} s (target: 0.5)")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.csv")
        simulated_table(1500).to_csv(path, index=False)
        fit = [*CHDP, "fit", path, *FLAGS, "--out", Path(folder, "run"), "--overwrite"]
        fit += ["--chains", "2", "--warmup", "0", "--draws", "1", "--trace-only", "--jobs"]
        for jobs in "12":
            seconds = median_seconds([*fit, jobs], 3)
            print(f"one sweep with --jobs {jobs}: {seconds:.2f} s (target: a few seconds)")
