"""Time and memory against the number of rows: python recipes/benchmarks/table_size.py [SCALE]

Each figure is of a whole ``chdp fit``, from the CSV file to the report. Memory is the peak of the
resident sets of the command and its workers, added together. SCALE multiplies every size.
"""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

CHDP = [sys.executable, "-m", "chdp_core.cli"]
FLAGS = ["--response", "a,b", "--group", "group", "--covariate", "x", "--seed", "1"]


def simulated_table(rows):
    """Three Gaussian clusters in five groups, each cluster commonest at its own value of x."""
    rng = np.random.default_rng(1)
    x, group = rng.random(rows), rng.integers(5, size=rows)
    logits = rng.normal(size=(5, 3))[group] - 10 * (x[:, None] - [0.2, 0.5, 0.8]) ** 2
    z = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)
    y = np.array([[0, 0], [4, 4], [0, 4]])[z] + rng.normal(size=(rows, 2))
    return pd.DataFrame({"a": y[:, 0], "b": y[:, 1], "x": x, "group": group})


def measure(rows, *flags):
    """Seconds, and peak gigabytes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "rows.csv")
        simulated_table(rows).to_csv(path, index=False)
        command = [*CHDP, "fit", path, *FLAGS, *flags, "--out", Path(folder, "run")]
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(command, stdout=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.05)
        if process.returncode:
            sys.exit(f"The run on {rows} rows failed.")
        return time.perf_counter() - started, peak / 1e9


if __name__ == "__main__":
    scale = float(sys.argv[1]) if sys.argv[1:] else 1
    small, large, huge = (round(scale * rows) for rows in (1500, 15_000, 1_000_000))
    short = ["--chains", "2", "--warmup", "10", "--draws", "10"]
    measure(small, *short)  # Compile, if need be.
    (base, _), (seconds, _) = measure(small), measure(large)
    print(f"{small:,} rows, default settings: {base:.1f} s")
    print(f"{large:,} rows: {seconds:.1f} s, {seconds / base:.1f} times as long (target: about 10)")
    seconds, peak = measure(huge, *short)
    print(f"{huge:,} rows, 2 chains of 20 sweeps: {seconds:.0f} s, peak {peak:.2f} GB (target: 2)")
