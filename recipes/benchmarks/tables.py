"""Metaclusters on simulated tables, and the shared covariance, from default runs.

    python recipes/benchmarks/tables.py [study] [blobs] [shapes] [density] [--seeds N]

``density`` is the held-out log density a row under the default prior, less that under
``covariance = "free"``, which was release 1.0's; its runs are those of priors.py.
"""

import argparse
import warnings
from functools import partial

import cases
import numpy as np
import priors
import shapes

import chdp_core as chdp

LABELLED = {name: partial(cases.labelled, name) for name in ("wine", "olive", "crabs", "t_cells")}
LABELLED["penguins, flipper"] = partial(cases.penguins, "flipper_length_mm")
STUDY = {f"replicate {number}": partial(cases.study, number) for number in range(1, 11)}
BLOBS = {
    f"{responses} responses, {rows} rows, differing in {'all' if dense else 'four'}": partial(
        shapes.blobs, responses, rows, dense
    )
    for responses, rows, dense in [
        (20, 200, True),
        (20, 600, False),
        (50, 200, False),
        (50, 600, True),
        (500, 200, True),
        (500, 600, False),
    ]
}
SHAPES = {
    f"{shape}, {other:.0%} apart": partial(shapes.population, shape, 2, other)
    for shape in ("log-normal", "student", "banana")
    for other in (0.0, 0.02)
}
UNLABELLED = {
    "study": cases.study,
    "weather": cases.weather,
    "calcium": partial(cases.calcium, 22, 800),
    "gestures": cases.gestures,
}


def recover(tables, seeds):
    for name, case in tables.items():
        data, arguments, labels = case()
        for seed in seeds:
            fit = cases.fit(data, arguments, seed=seed)
            found = (
                f"{fit.partition(level).max() + 1} {level}s, ARI "
                f"{fit.score(labels, level=level)['ari']:.3f}"
                for level in ("metacluster", "cluster")
            )
            print(f"{name}, seed {seed}:", "; ".join(found), flush=True)


def density(seeds):
    for name, case in (LABELLED | UNLABELLED).items():
        data, arguments, _ = case()
        free = {"settings": {"likelihood.covariance": "free"}}
        for seed in seeds:
            default = priors.held_out(data, arguments | {"seed": seed})
            gain = default - priors.held_out(data, arguments | {"seed": seed} | free)
            print(f"{name}: {gain.mean():+.3f} ± {gain.std() / np.sqrt(len(gain)):.3f}", flush=True)


if __name__ == "__main__":
    parts = {
        "study": partial(recover, STUDY),
        "blobs": partial(recover, BLOBS),
        "shapes": partial(recover, SHAPES),
        "density": density,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    asked = parser.parse_args()
    warnings.simplefilter("ignore", chdp.ChdpWarning)
    for part in asked.parts:
        parts[part](asked.seeds)
