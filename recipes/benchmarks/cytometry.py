"""Cytometry from its files: which likelihood keeps the kinds apart, and how large a study can be.

    python recipes/benchmarks/cytometry.py kinds [SEEDS]
    python recipes/benchmarks/cytometry.py size

``kinds`` fits the real files of designs/bcr_xl, under the folder that CHDP_DATA names, against
rough model-labelled gates; and a simulated study against its true kinds. ``size`` runs the command
on 20 simulated files of 100,000 events, beside the time that FlowIO takes to read them.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import flowio
import numpy as np
import pandas as pd
import psutil

import chdp_core as chdp
from chdp_core.posterior import adjusted_rand_index

LIKELIHOODS = {
    "default": None,
    "learned covariances": "gaussian",
    "censored at 0": {"name": "censored", "limit": 0},
    "censored at 0, tied": {"name": "censored", "limit": 0, "sharing": 1e4},
}
SHORT = {"chains": 3, "warmup": 300, "draws": 60, "refit_draws": 5}


def write_study(folder, seed, files, events, markers, kinds=8):
    """Ion counts with randomised zeros, in paired samples. Returns each event's kind."""
    rng, truth, lines = np.random.default_rng(seed), [], []
    levels = np.where(rng.random((kinds, markers)) < 0.35, rng.uniform(2.5, 5, (kinds, markers)), 0)
    shares, names = rng.dirichlet(np.full(kinds, 3.0)), [f"M{g}" for g in range(markers)]
    for number in range(files):
        truth.append(rng.choice(kinds, events, p=rng.dirichlet(100 * shares)))
        means = levels[truth[-1]]
        logs = rng.normal(means, np.where(means > 0, 0.6, 1.2)) + rng.normal(0, 0.3, (events, 1))
        counts = rng.poisson(np.exp(logs)) - rng.random(logs.shape)
        with (folder / f"s{number:02}.fcs").open("wb") as file:
            flowio.create_fcs(file, counts.ravel(), [f"ch{n}" for n in names], names)
        lines.append((f"s{number:02}.fcs", "AB"[number % 2], f"p{number // 2}"))
    sheet = pd.DataFrame(lines, columns=["file_name", "condition", "patient_id"])
    sheet.to_csv(folder / "samples.csv", index=False)
    return np.concatenate(truth)


def gates(y):
    """None for an event that is in no gate."""
    t_cell = y["CD3"] > 1.5
    monocyte = ((y["CD33"] > 1) | (y["CD14"] > 1.3)) & (y["CD7"] < 2)
    tests = [t_cell & (y["CD4"] > 2), t_cell, y["CD20"] > 2, y["CD7"] > 2, monocyte]
    return np.select(tests, ["CD4 T", "other T", "B", "NK", "monocyte"], None)


def scored(task):
    """The metaclusters' ARI, and the share of the kinds that are the commonest in one of them."""
    source, name, seed = task
    warnings.simplefilter("ignore", chdp.ChdpWarning)
    with tempfile.TemporaryDirectory() as temporary:
        folder, markers, truth = Path(temporary), None, None
        if source == "bcr_xl":
            folder = Path(os.environ["CHDP_DATA"], "designs", source)
            markers = list(
                pd.read_csv(folder / "panel.csv").query("marker_class == 'type'").antigen
            )
        else:
            truth = write_study(folder, seed, 8, 600, 12)
        fit = chdp.fit(
            sorted(folder.glob("*.fcs")),
            markers,
            metadata=folder / "samples.csv",
            transform="asinh:5",
            design="condition + patient_id",
            likelihood=LIKELIHOODS[name],
            **{"seed": seed, "jobs": 1, "progress": False, **SHORT},
        )
    truth = gates(pd.DataFrame(fit.data.y, columns=markers)) if truth is None else truth
    known, found = pd.notna(truth), fit.partition()
    leading = pd.crosstab(truth[known], found[known]).idxmax().nunique()
    return adjusted_rand_index(found[known], truth[known]), leading / len({*truth[known]})


def kinds(seeds):
    with ProcessPoolExecutor(2) as pool:
        for source in ("bcr_xl", "simulated"):
            for name in LIKELIHOODS:
                tasks = [(source, name, seed) for seed in range(11, 11 + seeds)]
                ari, apart = np.transpose(list(pool.map(scored, tasks)))
                print(f"{source}, {name}: ARI {ari.round(2)}, apart {apart.round(2)}", flush=True)


def size():
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        truth, files = write_study(folder, 0, 20, 100_000, 30), sorted(folder.glob("*.fcs"))
        start = time.perf_counter()
        for file in files:
            flowio.FlowData(file).as_array()
        reading, start, peak = time.perf_counter() - start, time.perf_counter(), 0
        flags = "--transform asinh:5 --design condition+patient_id --subsample 10000 --seed 1"
        paths = ["--metadata", folder / "samples.csv", "--out", folder / "run"]
        with subprocess.Popen(["chdp", "fit", *files, *flags.split(), *paths]) as process:
            while process.poll() is None:
                with suppress(psutil.Error):
                    family = psutil.Process().children(recursive=True)
                    peak = max(peak, sum(each.memory_info().rss for each in family))
                time.sleep(0.2)
        seconds = time.perf_counter() - start
        ari = adjusted_rand_index(pd.read_csv(folder / "run/clusters.csv")["metacluster"], truth)
    print(
        f"{seconds:.0f} s, {peak / 1e9:.1f} GB, ARI {ari:.2f}; FlowIO reads them in {reading:.1f} s"
    )


if __name__ == "__main__":
    size() if sys.argv[1] == "size" else kinds(int(sys.argv[2]) if sys.argv[2:] else 4)
